//! Drives this node's copy: the founding, and then the replica's start, upkeep and end.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    DiskError, GroupId, LogStore, Network,
    call::Caller,
    founding::{Card, Founding, Standing},
    identity::PeerId,
    kv::{Machine, Types},
    replica::Replica,
    store::Disk,
    wire::{Answer, RAFT, Request},
};

const CARD: &str = "card";
/// Set once it has been in the group. One that is removed after that stays out.
const ADMITTED: &str = "admitted";
/// The time between rounds of greetings while it is in no group, and once it is.
const TICKS: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];
const GREETING_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a peer that has shown its card counts as in sight, announced or not.
const HEARD: Duration = Duration::from_secs(3);
/// The pause before a store that has failed is opened again.
const REOPEN_PAUSE: Duration = Duration::from_secs(2);

pub(crate) enum Input {
    Card(PeerId, Card),
    Rival(PeerId, GroupId),
    /// The reply is the card that the peer shows now. There is none if it does not answer.
    Greet(PeerId, oneshot::Sender<Option<Card>>),
    /// The reply comes once it is done.
    Keep(GroupId, oneshot::Sender<()>),
}

/// What the host shows to those who answer requests.
#[derive(Default, Clone)]
pub(crate) struct View {
    pub(crate) card: Option<Card>,
    pub(crate) replica: Option<Arc<Replica>>,
    /// The peers that were met in other groups.
    pub(crate) rivals: BTreeMap<PeerId, GroupId>,
    /// Why there is no replica.
    pub(crate) obstacle: Option<String>,
}

/// The file, opened and checked.
pub(crate) struct Opened {
    disk: Disk,
    stores: (LogStore<Types>, Machine),
    card: Card,
    is_admitted: bool,
}

pub(crate) struct Host {
    pub(crate) caller: Caller,
    pub(crate) network: Network<Types>,
    pub(crate) inputs: mpsc::Receiver<Input>,
    pub(crate) path: PathBuf,
    pub(crate) expect: u8,
    /// The group that an operator has chosen over its own.
    pub(crate) kept: Option<GroupId>,
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

impl Host {
    pub(crate) async fn open(&mut self) -> Result<Opened, DiskError> {
        let disk = Disk::open(&self.path).await?;
        let new = || Card::new(self.caller.shared.me, rand::random(), self.expect);
        let mut card = disk.load(CARD).await?.unwrap_or_else(new);
        card.expect = self.expect;
        if let Some(kept) = self.kept.filter(|_| card.standing == Standing::Free) {
            card.standing = Standing::Joiner(kept);
        }
        disk.save(CARD, card.clone()).await?;
        let mut stores = (LogStore::on(disk.clone()).await?, Machine::open(disk.clone()).await?);
        stores.0.snapshots = Some(stores.1.snapshots.clone());
        Ok(Opened { is_admitted: disk.load(ADMITTED).await?.unwrap_or(false), disk, stores, card })
    }

    pub(crate) async fn run(mut self, opened: Opened) {
        let (shared, mut opened) = (self.caller.shared.clone(), Ok(opened));
        shared
            .discovery
            .set_data(RAFT, "")
            .unwrap_or_else(|error| tracing::warn!("cannot announce Raft: {error}"));
        loop {
            let ended = match opened {
                Ok(opened) => shared.stop.run_until_cancelled(self.live(opened)).await,
                Err(error) => Some(Err(Failure::from(error))),
            };
            self.network.leave();
            let last = shared.view.send_replace(View::default());
            if let Some(replica) = last.replica {
                replica.shutdown().await;
            }
            let ended = match ended {
                Some(Ok((aside, done))) => self.put_aside(aside).await.map(|()| _ = done.send(())),
                Some(Err(error)) => Err(error),
                None => return,
            };
            if let Err(error) = ended {
                if last.obstacle != Some(error.to_string()) {
                    tracing::error!("Raft has stopped, and will be started again: {error}");
                }
                shared.view.send_modify(|view| view.obstacle = Some(error.to_string()));
                let Some(()) = shared.stop.run_until_cancelled(sleep(REOPEN_PAUSE)).await else {
                    return;
                };
            }
            opened = self.open().await;
        }
    }

    /// Ends well when another group is kept, with the name for its own data.
    async fn live(&mut self, opened: Opened) -> Result<(String, oneshot::Sender<()>), Failure> {
        let (Opened { disk, stores, card, mut is_admitted }, shared) =
            (opened, self.caller.shared.clone());
        let mut founding =
            Founding::new(shared.me, card, shared.config.settle_time, Instant::now());
        let (mut replica, mut heard) = (None::<Arc<Replica>>, BTreeMap::new());
        let (mut greetings, mut joining, mut next_round) =
            (JoinSet::new(), JoinSet::new(), Instant::now());
        loop {
            let now = Instant::now();
            heard.retain(|_, at| now < *at + HEARD);
            let peers =
                BTreeSet::from_iter(shared.replicas().into_iter().chain(heard.keys().copied()));
            founding.handle_peers(&peers, now);
            while founding.poll_card(now) {
                disk.save(CARD, founding.card().clone()).await?;
                next_round = now;
            }
            let card = founding.card().clone();
            if let Some(group) = card.group().filter(|_| replica.is_none()) {
                tracing::info!("this node is in the Raft group {group}");
                let started =
                    Replica::start((group, &card), stores.clone(), &self.network, &shared.config);
                replica = Some(Arc::new(started.await?));
            }
            self.show(&founding, replica.clone());

            if next_round <= now {
                next_round = now + TICKS[usize::from(is_admitted)];
                let members = replica.as_ref().map(|replica| replica.members()).unwrap_or_default();
                let strangers =
                    peers.into_iter().filter(|peer| !members.values().any(|key| key == peer));
                strangers.for_each(|peer| {
                    _ = greetings.spawn(greet(
                        self.caller.clone(),
                        peer,
                        Request::Hello { card: card.clone() },
                    ))
                });
                if let Some(replica) = &replica {
                    replica.check_alive().await?;
                    replica.tend(&shared.config).await;
                    let (caller, group) = (self.caller.clone(), replica.group);
                    if !is_admitted && members.contains_key(&card.id) {
                        is_admitted = disk.save(ADMITTED, true).await.map(|()| true)?;
                    } else if !is_admitted && joining.is_empty() {
                        joining.spawn(join(caller, group, card.id));
                    } else if let Some((leader, (&peer, &group))) =
                        replica.leader().zip(founding.rivals().first_key_value())
                    {
                        greetings.spawn(greet(caller, leader, Request::Rival { peer, group }));
                    }
                }
            }
            let (peer, card) = tokio::select! {
                Some(input) = self.inputs.recv() => match input {
                    Input::Card(peer, card) => (peer, Some(card)),
                    Input::Rival(peer, group) => {
                        founding.handle_rival(peer, group);
                        continue;
                    }
                    Input::Greet(peer, reply) => {
                        let greeted = greet(self.caller.clone(), peer, Request::Hello { card });
                        greetings.spawn(async {
                            greeted.await.inspect(|(_, card)| _ = reply.send(card.clone()))
                        });
                        continue;
                    }
                    Input::Keep(kept, done) => match founding.card() {
                        card if card.group() == Some(kept) || card.standing == Standing::Free => {
                            founding.handle_kept();
                            self.show(&founding, replica.clone());
                            done.send(()).ok();
                            continue;
                        }
                        card => {
                            self.kept = Some(kept);
                            return Ok((format!("{:016x}.aside", card.id), done));
                        }
                    },
                },
                Some(greeted) = greetings.join_next() => match greeted {
                    Ok(Some(shown)) => shown,
                    _ => continue,
                },
                Some(_) = joining.join_next() => continue,
                () = tokio::time::sleep_until(next_round.into()) => continue,
            };
            heard.extend(card.as_ref().map(|_| (peer, Instant::now())));
            founding.handle_card(peer, card);
        }
    }

    fn show(&self, founding: &Founding, replica: Option<Arc<Replica>>) {
        let (card, rivals) = (founding.card().clone(), founding.rivals().clone());
        let obstacle = replica.is_none().then(|| founding.obstacle());
        let last = self.caller.shared.view.send_replace(View {
            card: Some(card),
            replica,
            rivals,
            obstacle,
        });
        if let Some(other) = founding.rivals().values().next().filter(|_| last.rivals.is_empty()) {
            tracing::error!(
                "met the Raft group {other}, and takes no writes until an operator keeps one"
            );
        }
    }

    async fn put_aside(&mut self, extension: String) -> Result<(), Failure> {
        let (path, aside) = (self.path.clone(), self.path.with_extension(extension));
        tracing::warn!(
            "another Raft group is kept, and this one's data goes to {}",
            aside.display()
        );
        Ok(tokio::task::spawn_blocking(|| std::fs::rename(path, aside)).await??)
    }
}

/// Returns the peer's card, if that is its answer.
async fn greet(caller: Caller, peer: PeerId, request: Request) -> Option<(PeerId, Option<Card>)> {
    match timeout(GREETING_TIMEOUT, caller.ask(peer, request)).await.ok()? {
        Answer::Card(card) => Some((peer, card)),
        _ => None,
    }
}

async fn join(caller: Caller, group: GroupId, id: u64) {
    if let Err(error) = caller.call(Request::Join { group, id }).await {
        tracing::debug!("not yet a learner: {error}");
        sleep(TICKS[1]).await;
    }
}
