//! Answers a [`Request`], whether it comes from another member or from this node.

use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use crate::{
    error::{Error, LeaderError},
    identity::PeerId,
    ids::RaftId,
    info::ReplicaInfo,
    kv::{ChangePage, StateMachine},
    mailbox::HostHandle,
    replica::LocalReplica,
    status::Status,
    wire::{Answer, Request, WatchPosition},
};

/// How long the leader holds a watch request open while it has nothing to report.
pub(crate) const LONG_POLL_TIME: Duration = Duration::from_secs(2);

/// Every node has one, also a node that keeps no copy. Each request runs in its caller's task, so a
/// slow one holds up no other.
pub(crate) struct Server {
    pub(crate) me: PeerId,
    pub(crate) host: HostHandle,
    /// Whether this node is set to keep a copy. Its replica may not be running all the same.
    pub(crate) is_replica: bool,
    /// How long the leader works on one request.
    pub(crate) timeout: Duration,
}

impl Server {
    pub(crate) async fn answer(&self, from: PeerId, request: Request) -> Answer {
        let replica = self.host.view().replica.clone();
        let obstacle = self.host.view().obstacle.clone();

        match self.try_answer(replica.as_deref(), from, request).await {
            Ok(answer) => answer,
            Err(LeaderError::Failed(error)) => Answer::Failed(error),
            Err(LeaderError::NotLeader) => Answer::Elsewhere {
                leader: replica.and_then(|replica| replica.leader()),
                reason: obstacle.unwrap_or_default(),
            },
        }
    }

    async fn try_answer(
        &self,
        replica: Option<&LocalReplica>,
        from: PeerId,
        request: Request,
    ) -> Result<Answer, LeaderError> {
        match (request, replica) {
            (Request::Hello { info }, _) => self.answer_greeting(from, info),
            (Request::Rival { peer, group }, _) => {
                Ok(Answer::Done(self.host.report_rival(peer, group)))
            }
            (Request::Keep { group }, _) => Ok(Answer::Done(self.host.keep(group).await)),
            // Before its admission a replica's copy is empty, and every key would seem to be
            // absent.
            (Request::Stale { key }, Some(replica)) if replica.is_admitted() => {
                Ok(Answer::Value(replica.state_machine().read(|state| state.get(&key))))
            }
            (request, Some(replica)) if replica.is_leader() => {
                // A leader that has lost its quorum would otherwise hold the request for ever.
                match timeout(self.timeout, self.answer_as_leader(replica, from, request)).await {
                    Ok(result) => result,
                    Err(_) => Err(LeaderError::NotLeader),
                }
            }
            _ => Err(LeaderError::NotLeader),
        }
    }

    fn answer_greeting(&self, from: PeerId, theirs: ReplicaInfo) -> Result<Answer, LeaderError> {
        self.host.report_info(from, theirs);

        let ours = self.host.view().info.clone();
        // A replica whose file is not open yet must not say that it keeps no copy. It may be in a
        // group, and the peer would stop waiting for it and found a second one.
        if ours.is_none() && self.is_replica {
            return Err(LeaderError::NotLeader);
        }
        Ok(Answer::Info(ours))
    }

    async fn answer_as_leader(
        &self,
        replica: &LocalReplica,
        from: PeerId,
        request: Request,
    ) -> Result<Answer, LeaderError> {
        let rival_group = self.host.view().rivals.values().next().copied();
        let conflict = rival_group.map(|other| Error::TwoGroups { ours: replica.group(), other });
        let machine = replica.state_machine();

        match request {
            Request::Write(command) => {
                // Only writes stop when two groups meet. Reads go on, so that data can be rescued.
                if let Some(conflict) = conflict {
                    return Err(conflict.into());
                }
                Ok(Answer::Done(replica.write(command).await?))
            }
            Request::Get { key } => {
                replica.read_barrier().await?;
                Ok(Answer::Value(machine.read(|state| state.get(&key))))
            }
            Request::List { prefix, after } => {
                replica.read_barrier().await?;
                Ok(Answer::Page(machine.read(|state| state.page(&prefix, after.as_deref()))))
            }
            Request::Watch { prefix, after } => answer_watch(replica, &prefix, after).await,
            Request::Status {} => {
                // The barrier proves that a quorum still follows this node.
                replica.read_barrier().await?;
                let problem = conflict.map(|conflict| conflict.to_string());
                Ok(Answer::Status(Status { leader: Some(self.me), problem, ..replica.status() }))
            }
            Request::Join { group, id } if group == replica.group() => {
                replica.reconfigurer().add_learner(from, id).await?;
                Ok(Answer::Done(true))
            }
            Request::Promote { peer } => {
                self.promote(replica, peer).await?;
                Ok(Answer::Done(true))
            }
            Request::Remove { peer } => {
                Ok(Answer::Done(replica.reconfigurer().remove(peer).await?))
            }
            // This node is the leader, but not of the group that the caller wants to join.
            Request::Join { .. } => Err(LeaderError::NotLeader),
            // These need no leader, and are answered before it comes to this.
            Request::Hello { .. }
            | Request::Rival { .. }
            | Request::Keep { .. }
            | Request::Stale { .. } => Err(LeaderError::NotLeader),
        }
    }

    async fn promote(&self, replica: &LocalReplica, peer: PeerId) -> Result<(), LeaderError> {
        // A replica that was removed never asks to join again, so the leader has to add it.
        if !replica.members().values().any(|member| *member == peer) {
            let id = self.ask_for_raft_id(replica, peer).await?;
            replica.reconfigurer().add_learner(peer, id).await?;
        }
        replica.reconfigurer().promote(peer).await
    }

    /// Greets the peer to learn its Raft id. An info from earlier will not do: the peer may have
    /// lost its data since, and the group would then get a member that never answers.
    async fn ask_for_raft_id(&self, replica: &LocalReplica, peer: PeerId) -> Result<RaftId, Error> {
        let problem = match self.host.greet(peer).await {
            Ok(Some(info)) if info.group() == Some(replica.group()) => return Ok(info.id),
            Ok(_) => "keeps no copy of this Raft store",
            Err(_) => "does not answer",
        };
        Err(Error::Refused(format!("{} {problem}", peer.short())))
    }
}

async fn answer_watch(
    replica: &LocalReplica,
    prefix: &str,
    after: Option<WatchPosition>,
) -> Result<Answer, LeaderError> {
    let group = replica.group();
    let machine = replica.state_machine();

    let page = match after {
        // A revision of another group means nothing here.
        Some((theirs, revision)) if theirs == group => long_poll(machine, prefix, revision).await,
        _ => None,
    };

    let Some(page) = page else {
        // The watcher starts afresh, behind every write that has been acknowledged so far.
        replica.read_barrier().await?;
        let revision = machine.read(|state| state.revision());
        return Ok(Answer::Changes(None, (group, revision)));
    };

    // A leader that is cut off sees no changes either. It must send its watchers elsewhere, and not
    // tell them for ever that nothing has happened.
    if page.changes.is_empty() {
        replica.read_barrier().await?;
    }
    Ok(Answer::Changes(Some(page.changes), (group, page.revision)))
}

/// Waits for changes under `prefix` that come after `revision`. The page is empty if none comes in
/// time, and there is no page if the history does not reach back that far.
async fn long_poll(machine: &StateMachine, prefix: &str, revision: u64) -> Option<ChangePage> {
    let deadline = Instant::now() + LONG_POLL_TIME;
    let mut page = ChangePage { changes: Vec::new(), revision };

    // Changes to other keys leave the page empty, but move its revision on.
    while page.changes.is_empty() {
        if timeout_at(deadline, machine.wait_for_change_after(page.revision)).await.is_err() {
            break;
        }
        page = machine.changes_after(page.revision, prefix)?;
    }
    Some(page)
}
