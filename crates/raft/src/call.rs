//! Finds the leader for a request.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::{mpsc, watch},
    time::sleep_until,
};
use tokio_util::sync::CancellationToken;

use crate::{
    Config, Error,
    discovery::{Discovery, internal::DiscoveryExt},
    host::{Input, View},
    identity::PeerId,
    rpc::{self, Rpc},
    serve,
    wire::{Answer, RAFT, Request},
};

/// With no answer after this long, another replica is asked who leads.
const PAUSE: Duration = Duration::from_millis(200);
/// How many members are asked whether they are replicas, when none announces itself.
const MAX_GUESSES: usize = 64;

pub(crate) struct Shared {
    pub(crate) me: PeerId,
    pub(crate) discovery: Discovery,
    pub(crate) config: Config,
    pub(crate) view: watch::Sender<View>,
    pub(crate) inputs: mpsc::Sender<Input>,
    pub(crate) stop: CancellationToken,
    pub(crate) started: Instant,
    /// Who last answered as the leader.
    pub(crate) leader: Mutex<Option<PeerId>>,
}

impl Shared {
    /// The other members that may keep a copy, and are not known to be gone.
    pub(crate) fn replicas(&self) -> BTreeSet<PeerId> {
        let (membership, directory) =
            (self.discovery.pubsub().membership(), self.discovery.directory());
        let announced = directory.iter().filter(|entry| entry.data.contains_key(RAFT));
        let mut peers = BTreeSet::from_iter(
            announced.map(|entry| &entry.addr).chain(&self.config.peers).map(|addr| addr.id()),
        );
        if !self.discovery.is_announcing() {
            peers.extend(self.guesses());
        }
        peers.retain(|peer| {
            *peer != self.me && membership.member(*peer).is_none_or(|m| m.state.is_living())
        });
        peers
    }

    /// Some living members, any of which may keep a copy that it has not announced.
    pub(crate) fn guesses(&self) -> impl Iterator<Item = PeerId> {
        let members = self.discovery.pubsub().membership().members().into_iter();
        members.filter(|member| member.state.is_living()).map(|m| m.id()).take(MAX_GUESSES)
    }
}

#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) shared: Arc<Shared>,
    pub(crate) rpc: Rpc<Request, Answer>,
}

impl Caller {
    /// One peer's answer, which may be this node's.
    pub(crate) async fn ask(&self, peer: PeerId, request: Request) -> Answer {
        let Shared { me, discovery, config, .. } = &*self.shared;
        if peer == *me {
            return serve::answer(self.shared.clone(), peer, request).await;
        }
        let given =
            config.peers.iter().find(|addr| addr.id() == peer).cloned().unwrap_or(peer.into());
        self.rpc.call(rpc::locate(discovery, &given), request).await.unwrap_or_else(|error| {
            Answer::Elsewhere {
                leader: None,
                reason: format!("{} cannot be reached ({error})", peer.short()),
            }
        })
    }

    pub(crate) async fn call(&self, request: Request) -> Result<Answer, Error> {
        self.call_within(self.shared.config.timeout, request).await
    }

    /// A replica that is slow to answer may be the leader at work, or dead. So it is neither given up
    /// nor asked twice, and the others are asked meanwhile.
    pub(crate) async fn call_within(
        &self,
        waited: Duration,
        request: Request,
    ) -> Result<Answer, Error> {
        let (deadline, mut detail) =
            (Instant::now() + waited, "no leader has a majority".to_owned());
        let (mut open, mut busy) = (FuturesUnordered::new(), BTreeSet::new());
        let (mut next, mut last, mut may_follow) = (self.first_guess(), self.first_guess(), true);
        let mut pause_ends = Instant::now() + if next.is_some() { PAUSE } else { Duration::ZERO };
        loop {
            if let Some(peer) = next.take().filter(|peer| busy.insert(*peer)) {
                let answer = self.ask(peer, request.clone());
                open.push(async move { (peer, answer.await) });
            }
            tokio::select! {
                biased;
                Some((peer, answer)) = open.next() => match answer {
                    Answer::Elsewhere { leader, reason } => {
                        busy.remove(&peer);
                        detail = if reason.is_empty() { detail } else { reason };
                        // Two may name each other for a moment.
                        next = leader.filter(|_| std::mem::take(&mut may_follow));
                    }
                    Answer::Failed(error) => return Err(error),
                    answer => {
                        *self.shared.leader.lock().expect("no holder panics") = Some(peer);
                        return Ok(answer);
                    }
                },
                () = sleep_until(pause_ends.min(deadline).into()) => {
                    let (now, all) = (Instant::now(), self.everyone());
                    let is_settled = now >= deadline.min(self.shared.started + self.shared.config.timeout);
                    if all.is_empty() && busy.is_empty() && last.is_none() && is_settled {
                        return Err(Error::NoReplica);
                    } else if now >= deadline {
                        return Err(Error::NoQuorum { waited, detail });
                    }
                    let rivals = self.shared.view.borrow().rivals.clone();
                    let free = || all.difference(&busy).copied().filter(|peer| !rivals.contains_key(peer));
                    next = free().find(|peer| Some(*peer) > last).or_else(|| free().next());
                    (last, may_follow, pause_ends) = (next.or(last), true, now + PAUSE);
                }
            }
        }
    }

    /// All who may keep a copy, this node included.
    pub(crate) fn everyone(&self) -> BTreeSet<PeerId> {
        let mut all = self.shared.replicas();
        all.extend(self.shared.config.replica.as_ref().map(|_| self.shared.me));
        all
    }

    fn first_guess(&self) -> Option<PeerId> {
        let own = self.shared.view.borrow().replica.as_ref().and_then(|replica| replica.leader());
        own.or(*self.shared.leader.lock().expect("no holder panics"))
    }
}
