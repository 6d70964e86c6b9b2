//! Sends requests to replicas. It is the driver of the [`Call`] state machine.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::sleep_until;

use super::peers::Peers;
use crate::{
    error::Error,
    identity::PeerId,
    proto::call::{Action, Call},
    rpc::Rpc,
    server::Server,
    transport::{StartError, Transport},
    wire::{Answer, KV_SERVICE, Request},
};

/// This node's end of the key-value service. A call runs in the task that awaits it, so dropping
/// its future ends it.
pub(crate) struct Caller {
    peers: Arc<Peers>,
    rpc: Rpc<Request, Answer>,
    /// Answers the requests that this node sends to itself.
    server: Arc<Server>,
    timeout: Duration,
    /// Until this time, discovery may simply not have found the replicas yet.
    discovery_deadline: Instant,
    /// The peer that answered the last successful call.
    last_leader: Mutex<Option<PeerId>>,
}

impl Caller {
    /// Starts the service, and has `server` answer what comes in on it until the caller is dropped.
    pub(crate) fn spawn(
        transport: &Transport,
        peers: Arc<Peers>,
        server: Server,
        timeout: Duration,
    ) -> Result<Self, StartError> {
        let server = Arc::new(server);
        let rpc = Rpc::spawn(transport, KV_SERVICE, {
            let server = server.clone();
            move |from, request| {
                let server = server.clone();
                async move { server.answer(from, request).await }
            }
        })?;

        Ok(Self {
            peers,
            rpc,
            server,
            timeout,
            discovery_deadline: Instant::now() + timeout,
            last_leader: Mutex::new(None),
        })
    }

    /// How long [`call`](Self::call) looks for a quorum.
    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Sends a request to the leader, wherever that is.
    pub(crate) async fn call(&self, request: Request) -> Result<Answer, Error> {
        self.call_within(self.timeout, request).await
    }

    /// Like [`call`](Self::call), with another timeout.
    pub(crate) async fn call_within(
        &self,
        timeout: Duration,
        request: Request,
    ) -> Result<Answer, Error> {
        let first_guess = self.likely_leader();
        let mut call = Call::new(first_guess, timeout, self.discovery_deadline, Instant::now());
        // The requests are futures of this task, and not tasks of their own. So those that are
        // still open end with the call.
        let mut open_requests = FuturesUnordered::new();

        loop {
            while let Some(action) = call.poll_action() {
                match action {
                    Action::Ask(peer) => {
                        let answer = self.ask(peer, request.clone());
                        open_requests.push(async move { (peer, answer.await) });
                    }
                    Action::Succeed { peer, answer } => {
                        *self.last_leader() = Some(peer);
                        return Ok(answer);
                    }
                    Action::Fail(error) => return Err(error),
                }
            }

            tokio::select! {
                // An answer that has arrived counts, even if the deadline has passed too.
                biased;
                Some((peer, answer)) = open_requests.next() => call.handle_answer(peer, answer),
                () = sleep_until(call.poll_timeout().into()) => {
                    let rivals = self.server.host.view().rivals.clone();
                    call.handle_timeout(&self.all_replicas(), &rivals, Instant::now());
                }
            }
        }
    }

    /// Sends a request to one peer, which may be this node. It has no timeout of its own.
    pub(crate) async fn ask(&self, peer: PeerId, request: Request) -> Answer {
        // A request to this node itself skips the network, and is answered in this task.
        if peer == self.peers.me() {
            return self.server.answer(peer, request).await;
        }

        match self.rpc.call(self.peers.locate(peer), request).await {
            Ok(answer) => answer,
            // To the call, a peer that cannot be reached is like one that does not lead: it tries
            // another.
            Err(error) => Answer::Elsewhere {
                leader: None,
                reason: format!("{} cannot be reached ({error})", peer.short()),
            },
        }
    }

    /// All members that may keep a copy, this node included.
    pub(crate) fn all_replicas(&self) -> BTreeSet<PeerId> {
        let mut replicas = self.peers.other_replicas();
        if self.server.is_replica {
            replicas.insert(self.peers.me());
        }
        replicas
    }

    fn likely_leader(&self) -> Option<PeerId> {
        // A replica hears from the leader all the time, so it knows better than the last call did.
        let replica = self.server.host.view().replica.clone();
        let known_to_replica = replica.and_then(|replica| replica.leader());
        known_to_replica.or(*self.last_leader())
    }

    fn last_leader(&self) -> MutexGuard<'_, Option<PeerId>> {
        self.last_leader.lock().expect("no holder panics")
    }
}
