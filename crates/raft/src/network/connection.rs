//! openraft's calls to one peer.

use std::{error::Error, fmt, iter, time::Duration};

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

use super::{Answer, Call, Chunk, Network, Request};
use crate::rpc::CallError;

/// The pause after a peer could not be reached.
const BACKOFF: Duration = Duration::from_millis(200);
/// How long entries have to be answered, before they are sent again.
const PATIENCE: Duration = Duration::from_secs(10);

type Outcome<C, T, E = openraft::error::Infallible> = Result<
    T,
    RPCError<
        <C as RaftTypeConfig>::NodeId,
        <C as RaftTypeConfig>::Node,
        RaftError<<C as RaftTypeConfig>::NodeId, E>,
    >,
>;
type Pending<C> = BoxFuture<'static, Result<Answer<C>, CallError>>;

/// Entries whose answer is still to come.
struct Sent<C: RaftTypeConfig> {
    start: (Vote<C::NodeId>, Option<LogId<C::NodeId>>),
    last: LogId<C::NodeId>,
    /// The mutex is never locked. It only makes the future `Sync`, as openraft demands.
    answer: std::sync::Mutex<Pending<C>>,
}

/// What a [`Network`] makes for each peer.
pub struct Connection<C: RaftTypeConfig> {
    network: Network<C>,
    target: C::NodeId,
    sent: Option<Sent<C>>,
}

impl<C: RaftTypeConfig> Connection<C> {
    pub(super) fn new(network: Network<C>, target: C::NodeId) -> Self {
        Self { network, target, sent: None }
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
            tokio::spawn(tokio::time::timeout(BACKOFF, self.call(Request::Append(empty))));
        }
        let sent = sent.unwrap_or_else(|| {
            let answer = tokio::time::timeout(PATIENCE, self.call(Request::Append(request)));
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
        let half = request.entries.len() as u64 / 2;
        let answer = match request.entries.last().map(|entry| entry.get_log_id().clone()) {
            Some(last) => self.send_entries(request, last).await,
            None => self.call(Request::Append(request)).await,
        };
        match answer {
            Ok(Answer::Append(response)) => Ok(response),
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
