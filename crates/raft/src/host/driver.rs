//! The driver of the [`Host`] state machine: it feeds it events, and carries out its actions.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::oneshot,
    task::JoinSet,
    time::{sleep_until, timeout},
};

use super::file::OpenFile;
use crate::{
    client::{caller::Caller, peers::Peers},
    config::Config,
    error::ReplicaFailure,
    identity::PeerId,
    ids::{GroupId, RaftId},
    info::ReplicaInfo,
    kv::TypeConfig,
    mailbox::{Input, Mailbox, View},
    network::Network,
    proto::host_machine::{Action, Host, JoinOutcome, KeepDecision},
    replica::LocalReplica,
    wire::{Answer, Request},
};

/// How long a peer has to answer a greeting, or the report of a rival.
const GREETING_TIMEOUT: Duration = Duration::from_secs(2);

/// What lasts from one opening of the file to the next.
pub(crate) struct Driver {
    config: Arc<Config>,
    peers: Arc<Peers>,
    caller: Arc<Caller>,
    network: Network<TypeConfig>,
    mailbox: Mailbox,
    /// It is kept outside the [`Run`], because it must be shut down also when a run is cancelled.
    replica: Option<Arc<LocalReplica>>,
}

/// What lasts while the file is open. Dropping it aborts its tasks.
struct Run {
    host: Host,
    file: OpenFile,
    /// The open greetings and reports of rivals.
    greetings: JoinSet<Option<Greeted>>,
    /// The open request for admission, if there is one.
    join: JoinSet<JoinOutcome>,
}

/// A peer's answer to a greeting. It has no info if it keeps no copy.
struct Greeted {
    peer: PeerId,
    info: Option<ReplicaInfo>,
}

/// An operator has kept another group, so this replica's file is to be set aside.
pub(crate) struct SetAside {
    pub(crate) id: RaftId,
    pub(crate) kept_group: GroupId,
    /// Tells the operator that it has been done.
    pub(crate) done: oneshot::Sender<()>,
}

impl Driver {
    pub(crate) fn new(
        config: Arc<Config>,
        peers: Arc<Peers>,
        caller: Arc<Caller>,
        network: Network<TypeConfig>,
        mailbox: Mailbox,
    ) -> Self {
        Self { config, peers, caller, network, mailbox, replica: None }
    }

    /// Runs a new host on `file`, until the file must be set aside or something fails. Call
    /// [`stop_replica`](Self::stop_replica) afterwards, also if the future was dropped.
    pub(crate) async fn run(&mut self, file: OpenFile) -> Result<SetAside, ReplicaFailure> {
        let host = Host::new(
            self.peers.me(),
            file.info.clone(),
            file.is_admitted,
            self.config.settle_time,
            Instant::now(),
        );
        let mut run = Run { host, file, greetings: JoinSet::new(), join: JoinSet::new() };

        loop {
            // The driver subscribes to none of discovery's events. It reads the list in each turn,
            // and a turn comes at least once in each round.
            let now = Instant::now();
            run.host.handle_peers(self.peers.other_replicas(), now);
            self.perform_actions(&mut run).await?;

            // The members are read only here, because the actions above may have started openraft.
            if run.host.poll_timeout() <= now {
                run.host.handle_timeout(&self.members(), now);
                self.perform_actions(&mut run).await?;
            }

            tokio::select! {
                Some(input) = self.mailbox.inputs.recv() => {
                    if let Some(set_aside) = self.handle_input(&mut run, input).await? {
                        return Ok(set_aside);
                    }
                }
                Some(greeting) = run.greetings.join_next() => {
                    if let Ok(Some(Greeted { peer, info })) = greeting {
                        run.host.handle_info(peer, info, Instant::now());
                    }
                }
                Some(outcome) = run.join.join_next() => {
                    let outcome = outcome.unwrap_or(JoinOutcome::Failed);
                    run.host.handle_join_ended(outcome, Instant::now());
                }
                () = sleep_until(run.host.poll_timeout().into()) => {}
            }
        }
    }

    /// Stops openraft if it runs, and empties the view. Returns the obstacle that the view showed.
    pub(crate) async fn stop_replica(&mut self) -> Option<String> {
        // No new message or request may reach the replica while it shuts down.
        self.network.leave();
        let last_view = self.mailbox.view.send_replace(View::default());

        if let Some(replica) = self.replica.take() {
            replica.shutdown().await;
        }
        last_view.obstacle
    }

    /// Shows in the view why the replica has stopped.
    pub(crate) fn publish_failure(&self, message: String) {
        self.mailbox.view.send_modify(|view| view.obstacle = Some(message));
    }

    /// Returns something only if the input ends the run.
    async fn handle_input(
        &mut self,
        run: &mut Run,
        input: Input,
    ) -> Result<Option<SetAside>, ReplicaFailure> {
        match input {
            Input::Info { peer, info } => run.host.handle_info(peer, Some(info), Instant::now()),
            Input::Rival { peer, group } => run.host.handle_rival(peer, group),
            // The host decides nothing about this greeting. It only gets the answer, like that of
            // any other.
            Input::Greet { peer, reply } => {
                let hello = Request::Hello { info: run.host.info().clone() };
                let greeting = greet(self.caller.clone(), peer, hello);
                run.greetings.spawn(async move {
                    // With no answer `reply` is dropped, which tells the requester so.
                    let greeted = greeting.await?;
                    reply.send(greeted.info.clone()).ok();
                    Some(greeted)
                });
            }
            Input::Keep { group, done } => match run.host.handle_keep(group) {
                KeepDecision::Stay => {
                    self.perform_actions(run).await?;
                    done.send(()).ok();
                }
                KeepDecision::SetAside(id) => {
                    return Ok(Some(SetAside { id, kept_group: group, done }));
                }
            },
        }
        Ok(None)
    }

    async fn perform_actions(&mut self, run: &mut Run) -> Result<(), ReplicaFailure> {
        while let Some(action) = run.host.poll_action() {
            self.perform(run, action).await?;
        }
        Ok(())
    }

    async fn perform(&mut self, run: &mut Run, action: Action) -> Result<(), ReplicaFailure> {
        match action {
            Action::SaveInfo(info) => run.file.save_info(info).await?,
            Action::SaveAdmitted => run.file.save_admitted().await?,
            Action::StartReplica { group, info } => {
                tracing::info!("this node is in the Raft group {group}");
                let log = run.file.log.clone();
                let machine = run.file.state_machine.clone();
                let replica =
                    LocalReplica::start(group, &info, log, machine, &self.network, &self.config);
                self.replica = Some(Arc::new(replica.await?));
            }
            Action::Publish { info, rivals, obstacle } => {
                let replica = self.replica.clone();
                // The info and the replica go into one view, so that no request sees an info that
                // names a group before that group's replica runs.
                let view = View { info: Some(info), replica, rivals, obstacle };
                self.mailbox.view.send_replace(view);
            }
            Action::WarnOfRival(group) => tracing::error!(
                "met the Raft group {group}, and takes no writes until an operator keeps one"
            ),
            Action::Maintain => {
                if let Some(replica) = &self.replica {
                    // The error ends this run, and the supervisor then opens the file again.
                    replica.check_alive().await?;
                    replica.maintain(&self.config).await;
                }
            }
            Action::Greet { peer, info } => {
                run.greetings.spawn(greet(self.caller.clone(), peer, Request::Hello { info }));
            }
            Action::Join { group, id } => {
                // The search for the leader can take seconds, and the rounds must go on meanwhile.
                run.join.spawn(join(self.caller.clone(), group, id));
            }
            Action::ReportRival { peer, group } => {
                if let Some(leader) = self.replica.as_ref().and_then(|replica| replica.leader()) {
                    let report = Request::Rival { peer, group };
                    run.greetings.spawn(greet(self.caller.clone(), leader, report));
                }
            }
        }
        Ok(())
    }

    fn members(&self) -> BTreeMap<RaftId, PeerId> {
        match &self.replica {
            Some(replica) => replica.members(),
            None => BTreeMap::new(),
        }
    }
}

/// Sends one request to one peer, and returns its answer if that is its info.
async fn greet(caller: Arc<Caller>, peer: PeerId, request: Request) -> Option<Greeted> {
    match timeout(GREETING_TIMEOUT, caller.ask(peer, request)).await {
        Ok(Answer::Info(info)) => Some(Greeted { peer, info }),
        _ => None,
    }
}

async fn join(caller: Arc<Caller>, group: GroupId, id: RaftId) -> JoinOutcome {
    match caller.call(Request::Join { group, id }).await {
        Ok(_) => JoinOutcome::Accepted,
        Err(error) => {
            tracing::debug!("not yet a learner: {error}");
            JoinOutcome::Failed
        }
    }
}
