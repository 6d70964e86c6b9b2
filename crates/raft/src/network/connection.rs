//! openraft's calls to one peer.

use std::{
    error::Error,
    fmt, iter,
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

use super::{Answer, Call, Chunk, Network, Request};
use crate::rpc::CallError;

/// The pause after a peer could not be reached.
const BACKOFF: Duration = Duration::from_millis(200);
/// How long entries have to be answered, before they are sent again.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long the news of a commit waits for further entries to go with.
const NOTICE_DELAY: Duration = Duration::from_millis(2);

type Outcome<C, T, E = openraft::error::Infallible> = Result<
    T,
    RPCError<
        <C as RaftTypeConfig>::NodeId,
        <C as RaftTypeConfig>::Node,
        RaftError<<C as RaftTypeConfig>::NodeId, E>,
    >,
>;
type Pending<C> = BoxFuture<'static, Result<Answer<C>, CallError>>;
/// A leader, and a place in its log.
type Position<C> =
    (Vote<<C as RaftTypeConfig>::NodeId>, Option<LogId<<C as RaftTypeConfig>::NodeId>>);

/// Entries whose answer is still to come.
struct Sent<C: RaftTypeConfig> {
    start: Position<C>,
    last: LogId<C::NodeId>,
    /// The mutex is never locked. It only makes the future `Sync`, as openraft demands.
    answer: std::sync::Mutex<Pending<C>>,
}

/// What a [`Network`] makes for each peer.
pub struct Connection<C: RaftTypeConfig> {
    network: Network<C>,
    target: C::NodeId,
    sent: Option<Sent<C>>,
    /// The end of the last entries that the peer took, and when it said so.
    taken: Option<(Position<C>, Instant)>,
    notice: Option<AbortHandle>,
}

impl<C: RaftTypeConfig> Connection<C> {
    pub(super) fn new(network: Network<C>, target: C::NodeId) -> Self {
        Self { network, target, sent: None, taken: None, notice: None }
    }

    fn call(&self, request: Request<C>) -> Pending<C> {
        let (Network { shared, rpc }, to) = (self.network.clone(), self.target.clone());
        async move {
            let failed = |why: &str| CallError::Failed(why.into());
            let (group, from) =
                shared.table().own.clone().ok_or(failed("this node is in no group"))?;
            let addr = shared.locate(&to).ok_or(failed("no peer is known to have that id"))?;
            rpc.call(addr, Call { group, from, to, request }).await
        }
        .boxed()
    }

    /// openraft follows each commit with an empty append, and the next entries wait for its answer.
    /// If the peer has only just taken all that there is, that answer is known.
    fn is_mere_notice(&self, request: &AppendEntriesRequest<C>) -> bool {
        let is_answered = |((vote, end), time): &(Position<C>, Instant)| {
            *vote == request.vote && *end == request.prev_log_id && time.elapsed() < NOTICE_DELAY
        };
        request.entries.is_empty() && self.taken.as_ref().is_some_and(is_answered)
    }

    fn send_later(&mut self, request: AppendEntriesRequest<C>) {
        let call = self.call(Request::Append(request));
        let task = tokio::spawn(sleep(NOTICE_DELAY).then(|()| timeout(BACKOFF, call)));
        self.notice = Some(task.abort_handle());
    }

    /// Waits until this node has synced its own log that far.
    async fn own_sync(&self, end: Option<&LogId<C::NodeId>>) -> Result<(), CallError> {
        let unsynced = self.network.shared.table().unsynced.clone();
        let Some((unsynced, end)) = unsynced.zip(end) else { return Ok(()) };
        unsynced.passes(end.index).await.map_err(|error| CallError::Failed(error.to_string()))
    }

    /// openraft waits only one heartbeat for an answer, and then asks again. On a slow link or disk
    /// that would never end, so the second call takes over the wait of the first.
    async fn send_entries(
        &mut self,
        request: AppendEntriesRequest<C>,
        last: LogId<C::NodeId>,
    ) -> Result<Answer<C>, CallError> {
        let start = (request.vote.clone(), request.prev_log_id.clone());
        let sent = self.sent.take().filter(|sent| sent.start == start && sent.last <= last);
        if sent.is_some() {
            // If the first was lost, the peer would hear nothing meanwhile and stand for election.
            let (vote, prev_log_id) = start.clone();
            let empty = AppendEntriesRequest {
                vote,
                prev_log_id,
                entries: Vec::new(),
                leader_commit: None,
            };
            tokio::spawn(timeout(BACKOFF, self.call(Request::Append(empty))));
        }
        let sent = sent.unwrap_or_else(|| {
            let answer = timeout(PATIENCE, self.call(Request::Append(request)));
            let answer =
                answer.map(|answer| answer.unwrap_or(Err(CallError::Failed("no answer".into()))));
            Sent { start, last: last.clone(), answer: answer.boxed().into() }
        });
        let answer = self.sent.insert(sent).answer.get_mut().expect("it is never locked").await;
        let matching = self.sent.take().map(|sent| sent.last).filter(|sent| *sent != last);
        match answer? {
            Answer::Append(AppendEntriesResponse::Success) if matching.is_some() => {
                Ok(Answer::Append(AppendEntriesResponse::PartialSuccess(matching)))
            }
            answer => Ok(answer),
        }
    }
}

impl<C: RaftTypeConfig> RaftNetwork<C> for Connection<C> {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<C>,
        _: RPCOption,
    ) -> Outcome<C, AppendEntriesResponse<C::NodeId>> {
        // This request has the same news, or later.
        self.notice.take().inspect(AbortHandle::abort);
        if self.is_mere_notice(&request) {
            self.send_later(request);
            return Ok(AppendEntriesResponse::Success);
        }
        let (half, vote) = (request.entries.len() as u64 / 2, request.vote.clone());
        let last = request.entries.last().map(|entry| entry.get_log_id().clone());
        let end = last.clone().or(request.prev_log_id.clone());
        let answer = match last.clone() {
            Some(last) => self.send_entries(request, last).await,
            None => self.call(Request::Append(request)).await,
        };
        match self.own_sync(end.as_ref()).await.and(answer) {
            Ok(Answer::Append(response)) => {
                let is_taken = last.is_some() && response.is_success();
                self.taken = is_taken.then(|| ((vote, last), Instant::now()));
                Ok(response)
            }
            Err(CallError::TooLarge) if half > 0 => {
                Err(RPCError::PayloadTooLarge(PayloadTooLarge::new_entries_hint(half)))
            }
            other => failure::<C, _, _>(other),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<C::NodeId>,
        _: RPCOption,
    ) -> Outcome<C, VoteResponse<C::NodeId>> {
        match self.call(Request::Vote(request)).await {
            Ok(Answer::Vote(response)) => Ok(response),
            other => failure::<C, _, _>(other),
        }
    }

    async fn install_snapshot(
        &mut self,
        mut request: InstallSnapshotRequest<C>,
        _: RPCOption,
    ) -> Outcome<C, InstallSnapshotResponse<C::NodeId>, InstallSnapshotError> {
        let data = std::mem::take(&mut request.data).into();
        match self.call(Request::Snapshot(Chunk { without_data: request, data })).await {
            Ok(Answer::Snapshot(result)) => {
                result.map_err(|error| RemoteError::new(self.target.clone(), error).into())
            }
            other => failure::<C, _, _>(other),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(iter::repeat(BACKOFF))
    }
}

#[allow(clippy::result_large_err, reason = "the type is openraft's")]
fn failure<C: RaftTypeConfig, T, E: Error>(
    answer: Result<Answer<C>, CallError>,
) -> Outcome<C, T, E> {
    let error = match answer {
        Ok(Answer::Refused(reason)) => CallError::Failed(reason),
        Ok(_) => CallError::Failed("it answered another question".into()),
        Err(error) => error,
    };
    Err(Unreachable::new(&error).into())
}

impl<C: RaftTypeConfig> fmt::Debug for Connection<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(&self.target).finish()
    }
}
