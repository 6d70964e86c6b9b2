//! openraft's calls to one peer.
//!
//! Votes and snapshots are passed on as they are. Appends get three kinds of special care:
//!
//! - An append that openraft repeats takes over the wait for the first one, so that entries get
//!   through a slow link ([`Connection::send_entries`]).
//! - The notice of a commit is delayed a little, so that it can go with the next entries
//!   ([`Connection::is_commit_notice`]).
//! - An answer is held back until the leader has synced the same entries
//!   ([`Connection::wait_for_own_sync`]).

use std::{
    error::Error,
    fmt, iter,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use openraft::{
    LogId, RaftLogId, RaftNetwork, RaftTypeConfig, Vote,
    error::{InstallSnapshotError, PayloadTooLarge, RPCError, RaftError, RemoteError, Unreachable},
    network::{Backoff, RPCOption},
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest,
        InstallSnapshotResponse, VoteRequest, VoteResponse,
    },
};
use tokio::{
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{
    messages::{RaftAnswer, RaftCall, RaftRequest, SnapshotChunk, heartbeat},
    routes::Routes,
};
use crate::rpc::{Rpc, RpcError};

/// The pause after a peer could not be reached.
const BACKOFF: Duration = Duration::from_millis(200);
/// How long entries have to be answered, before they are sent again.
const APPEND_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the task lives that sends an append whose answer nobody needs.
const BACKGROUND_TIMEOUT: Duration = Duration::from_millis(200);
/// How long the notice of a commit waits for further entries to go with.
const NOTICE_DELAY: Duration = Duration::from_millis(2);

/// What openraft expects from a call. `E` is an error that the peer's openraft may return.
type NetworkResult<C, T, E = openraft::error::Infallible> = Result<
    T,
    RPCError<
        <C as RaftTypeConfig>::NodeId,
        <C as RaftTypeConfig>::Node,
        RaftError<<C as RaftTypeConfig>::NodeId, E>,
    >,
>;
type AnswerFuture<C> = BoxFuture<'static, Result<RaftAnswer<C>, RpcError>>;

/// What a [`Network`](crate::Network) makes for each peer.
pub struct Connection<C: RaftTypeConfig> {
    routes: Arc<Routes<C>>,
    rpc: Rpc<RaftCall<C>, RaftAnswer<C>>,
    target: C::NodeId,
    in_flight: Option<InFlight<C>>,
    last_accepted: Option<Accepted<C>>,
    /// The task that is about to send the notice of a commit.
    delayed_notice: Option<AbortHandle>,
}

/// Entries that have been sent, and whose answer is still to come.
struct InFlight<C: RaftTypeConfig> {
    vote: Vote<C::NodeId>,
    prev_log_id: Option<LogId<C::NodeId>>,
    last_log_id: LogId<C::NodeId>,
    /// The mutex is never locked. It only makes the future `Sync`, as openraft demands.
    answer: Mutex<AnswerFuture<C>>,
}

/// Entries that the peer has accepted.
struct Accepted<C: RaftTypeConfig> {
    vote: Vote<C::NodeId>,
    last_log_id: LogId<C::NodeId>,
    at: Instant,
}

impl<C: RaftTypeConfig> Connection<C> {
    pub(super) fn new(
        routes: Arc<Routes<C>>,
        rpc: Rpc<RaftCall<C>, RaftAnswer<C>>,
        target: C::NodeId,
    ) -> Self {
        Self { routes, rpc, target, in_flight: None, last_accepted: None, delayed_notice: None }
    }

    /// The future does not borrow the connection, so that it can be stored or spawned.
    fn call(&self, request: RaftRequest<C>) -> AnswerFuture<C> {
        let routes = self.routes.clone();
        let rpc = self.rpc.clone();
        let to = self.target.clone();

        Box::pin(async move {
            let Some((group, from)) = routes.own() else {
                return Err(RpcError::failed("this node is in no group"));
            };
            // The peer is looked up for each call, which is how it is followed when it moves.
            let Some(addr) = routes.locate(&to) else {
                return Err(RpcError::failed("no peer is known to have that id"));
            };
            rpc.call(addr, RaftCall { group, from, to, request }).await
        })
    }

    /// Whether a request only tells of a commit, and its answer is known.
    ///
    /// openraft follows each commit with an empty append, and the next entries wait for its answer.
    /// That would cost a lone client a second round trip for each write. If the peer has only just
    /// accepted all the entries that there are, it will accept the empty append too.
    fn is_commit_notice(&self, request: &AppendEntriesRequest<C>) -> bool {
        let Some(accepted) = &self.last_accepted else { return false };

        request.entries.is_empty()
            && request.vote == accepted.vote
            && request.prev_log_id.as_ref() == Some(&accepted.last_log_id)
            && accepted.at.elapsed() < NOTICE_DELAY
    }

    /// Sends the notice of a commit soon, unless another append comes first.
    fn delay_notice(&mut self, request: AppendEntriesRequest<C>) {
        let call = self.call(RaftRequest::Append(request));
        let delay = sleep(NOTICE_DELAY);
        let task = tokio::spawn(async move {
            delay.await;
            timeout(BACKGROUND_TIMEOUT, call).await.ok();
        });
        self.delayed_notice = Some(task.abort_handle());
    }

    /// Sends an append whose entries end with `last_log_id`.
    ///
    /// openraft waits only one heartbeat for an answer. Then it drops this future, and asks again.
    /// On a slow link or disk no attempt would ever finish, so the wait is kept in the connection,
    /// and the next attempt takes it over.
    async fn send_entries(
        &mut self,
        request: AppendEntriesRequest<C>,
        last_log_id: LogId<C::NodeId>,
    ) -> Result<RaftAnswer<C>, RpcError> {
        let in_flight = match self.in_flight.take() {
            Some(earlier) if earlier.is_prefix_of(&request, &last_log_id) => {
                // If the earlier append was lost, the peer would hear nothing during the wait, and
                // would stand for election.
                let heartbeat = heartbeat(request.vote, request.prev_log_id);
                let call = self.call(RaftRequest::Append(heartbeat));
                tokio::spawn(timeout(BACKGROUND_TIMEOUT, call));
                earlier
            }
            _ => self.start_append(request, last_log_id.clone()),
        };
        let last_sent = in_flight.last_log_id.clone();

        // The wait is stored before it begins, since openraft may drop this future at the await.
        let in_flight = self.in_flight.insert(in_flight);
        let answer = in_flight.answer.get_mut().expect("it is never locked").await;
        self.in_flight = None;

        match answer? {
            // The earlier append had fewer entries, and the peer has accepted only those.
            RaftAnswer::Append(AppendEntriesResponse::Success) if last_sent != last_log_id => {
                Ok(RaftAnswer::Append(AppendEntriesResponse::PartialSuccess(Some(last_sent))))
            }
            answer => Ok(answer),
        }
    }

    fn start_append(
        &self,
        request: AppendEntriesRequest<C>,
        last_log_id: LogId<C::NodeId>,
    ) -> InFlight<C> {
        let vote = request.vote.clone();
        let prev_log_id = request.prev_log_id.clone();

        let call = timeout(APPEND_TIMEOUT, self.call(RaftRequest::Append(request)));
        let answer = async move {
            match call.await {
                Ok(answer) => answer,
                Err(_) => Err(RpcError::failed("no answer")),
            }
        };
        InFlight { vote, prev_log_id, last_log_id, answer: Mutex::new(answer.boxed()) }
    }

    /// Waits until this node has synced its own log up to `log_id`. openraft already counts this
    /// node as having the entries, so a follower's answer could otherwise commit them too early.
    async fn wait_for_own_sync(&self, log_id: Option<&LogId<C::NodeId>>) -> Result<(), RpcError> {
        if let Some(log_id) = log_id
            && let Some(pending_sync) = self.routes.pending_sync()
        {
            pending_sync.wait_through(log_id.index).await.map_err(RpcError::failed)?;
        }
        Ok(())
    }
}

impl<C: RaftTypeConfig> InFlight<C> {
    /// Whether `request`, whose entries end with `last_log_id`, starts with all of these entries.
    fn is_prefix_of(
        &self,
        request: &AppendEntriesRequest<C>,
        last_log_id: &LogId<C::NodeId>,
    ) -> bool {
        self.vote == request.vote
            && self.prev_log_id == request.prev_log_id
            && self.last_log_id <= *last_log_id
    }
}

impl<C: RaftTypeConfig> RaftNetwork<C> for Connection<C> {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<C>,
        _: RPCOption,
    ) -> NetworkResult<C, AppendEntriesResponse<C::NodeId>> {
        // This request carries the same commit index as the delayed notice, or a later one.
        if let Some(notice) = self.delayed_notice.take() {
            notice.abort();
        }
        if self.is_commit_notice(&request) {
            self.delay_notice(request);
            return Ok(AppendEntriesResponse::Success);
        }

        let vote = request.vote.clone();
        let entry_count = request.entries.len() as u64;
        let last_entry = request.entries.last().map(|entry| entry.get_log_id().clone());
        // A success says that the peer's log matches this far, also if there were no entries.
        let matched = last_entry.clone().or(request.prev_log_id.clone());

        let answer = match last_entry.clone() {
            Some(last_log_id) => self.send_entries(request, last_log_id).await,
            None => self.call(RaftRequest::Append(request)).await,
        };
        if let Err(error) = self.wait_for_own_sync(matched.as_ref()).await {
            return report_unreachable::<C, _, _>(Err(error));
        }

        match answer {
            Ok(RaftAnswer::Append(response)) => {
                self.last_accepted = match last_entry {
                    Some(last_log_id) if response.is_success() => {
                        Some(Accepted { vote, last_log_id, at: Instant::now() })
                    }
                    _ => None,
                };
                Ok(response)
            }
            // The hint makes openraft try again with half as many entries.
            Err(RpcError::TooLarge) if entry_count > 1 => {
                Err(RPCError::PayloadTooLarge(PayloadTooLarge::new_entries_hint(entry_count / 2)))
            }
            other => report_unreachable::<C, _, _>(other),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<C::NodeId>,
        _: RPCOption,
    ) -> NetworkResult<C, VoteResponse<C::NodeId>> {
        match self.call(RaftRequest::Vote(request)).await {
            Ok(RaftAnswer::Vote(response)) => Ok(response),
            other => report_unreachable::<C, _, _>(other),
        }
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<C>,
        _: RPCOption,
    ) -> NetworkResult<C, InstallSnapshotResponse<C::NodeId>, InstallSnapshotError> {
        match self.call(RaftRequest::Snapshot(SnapshotChunk::new(request))).await {
            Ok(RaftAnswer::Snapshot(Ok(response))) => Ok(response),
            Ok(RaftAnswer::Snapshot(Err(error))) => {
                Err(RemoteError::new(self.target.clone(), error).into())
            }
            other => report_unreachable::<C, _, _>(other),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(iter::repeat(BACKOFF))
    }
}

/// Reports a failed call or an unfitting answer as [`Unreachable`], which is the error that makes
/// openraft pause before it tries again.
#[allow(clippy::result_large_err, reason = "the type is openraft's")]
fn report_unreachable<C: RaftTypeConfig, T, E: Error>(
    answer: Result<RaftAnswer<C>, RpcError>,
) -> NetworkResult<C, T, E> {
    let error = match answer {
        Ok(RaftAnswer::Refused(reason)) => RpcError::Failed(reason),
        Ok(_) => RpcError::failed("it answered another question"),
        Err(error) => error,
    };
    Err(Unreachable::new(&error).into())
}

impl<C: RaftTypeConfig> fmt::Debug for Connection<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(&self.target).finish()
    }
}
