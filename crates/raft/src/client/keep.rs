//! Tells all replicas which group an operator has chosen, after two groups have met.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::caller::Caller;
use crate::{
    error::Error,
    identity::PeerId,
    ids::GroupId,
    wire::{Answer, Request},
};

/// What came of telling one peer.
#[derive(PartialEq, Eq)]
enum Reply {
    /// The peer is a replica, and has carried out the choice.
    Done,
    /// The peer answered and did nothing, as a member does that keeps no copy.
    NotDone,
    Unreached,
}

/// Tells the replicas to keep `group`, and fails if one of them cannot be reached.
///
/// `candidates` are further peers that may be replicas. They are told too, but one of them that
/// does not answer the first time is no failure.
pub(crate) async fn keep_group(
    caller: &Caller,
    group: GroupId,
    candidates: BTreeSet<PeerId>,
) -> Result<(), Error> {
    let mut replicas = caller.all_replicas();

    let everyone = &replicas | &candidates;
    for (peer, reply) in tell_all(caller, group, &everyone).await {
        if reply == Reply::Done {
            replicas.insert(peer);
        }
    }

    // During the first pass, a replica of the kept group may have met a rival that had not been
    // told yet, and so have stopped the writes again. The second pass makes it forget that rival.
    for (peer, reply) in tell_all(caller, group, &replicas).await {
        if reply == Reply::Unreached {
            let peer = peer.short();
            return Err(Error::Refused(format!(
                "{peer} was not reached; repeat this when it is back"
            )));
        }
    }
    Ok(())
}

async fn tell_all(
    caller: &Caller,
    group: GroupId,
    peers: &BTreeSet<PeerId>,
) -> Vec<(PeerId, Reply)> {
    let mut requests = Vec::new();
    for &peer in peers {
        requests.push(async move { (peer, tell(caller, group, peer).await) });
    }
    join_all(requests).await
}

async fn tell(caller: &Caller, group: GroupId, peer: PeerId) -> Reply {
    match timeout(caller.timeout(), caller.ask(peer, Request::Keep { group })).await {
        Ok(Answer::Done(true)) => Reply::Done,
        Ok(Answer::Done(false)) => Reply::NotDone,
        _ => Reply::Unreached,
    }
}
