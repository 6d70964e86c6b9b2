//! Answers a request, from another member or from this node.

use std::{sync::Arc, time::Duration};

use tokio::{sync::oneshot, time::timeout};

use crate::{
    Error, Status,
    call::Shared,
    host::Input,
    identity::PeerId,
    replica::{Denial, Replica},
    wire::{Answer, Position, Request},
};

/// How long a watch is held open with nothing to report.
pub(crate) const WATCH_TIME: Duration = Duration::from_secs(2);

pub(crate) async fn answer(shared: Arc<Shared>, from: PeerId, request: Request) -> Answer {
    let (replica, obstacle) = {
        let view = shared.view.borrow();
        (view.replica.clone(), view.obstacle.clone())
    };
    let answer = match (request, &replica) {
        (Request::Hello { card }, _) => {
            shared.inputs.try_send(Input::Card(from, card)).ok();
            let card = shared.view.borrow().card.clone();
            // One whose file is still being read must not pass for one that has none.
            (card.is_some() || shared.config.replica.is_none())
                .then_some(Answer::Card(card))
                .ok_or(None)
        }
        (Request::Rival { peer, group }, _) => {
            Ok(Answer::Done(shared.inputs.try_send(Input::Rival(peer, group)).is_ok()))
        }
        (Request::Keep { group }, _) => {
            let (done, is_done) = oneshot::channel();
            shared.inputs.send(Input::Keep(group, done)).await.ok();
            Ok(Answer::Done(is_done.await.is_ok()))
        }
        (Request::Stale { key }, Some(replica)) if replica.is_seated() => {
            Ok(Answer::Value(replica.machine.read(|state| state.get(&key))))
        }
        (request, Some(replica)) if replica.is_leader() => {
            timeout(shared.config.timeout, lead(&shared, replica, from, request))
                .await
                .unwrap_or(Err(None))
        }
        _ => Err(None),
    };
    answer.unwrap_or_else(|denial| match denial {
        Some(error) => Answer::Failed(error),
        None => Answer::Elsewhere {
            leader: replica.and_then(|replica| replica.leader()),
            reason: obstacle.unwrap_or_default(),
        },
    })
}

async fn lead(
    shared: &Shared,
    replica: &Replica,
    from: PeerId,
    request: Request,
) -> Result<Answer, Denial> {
    let conflict = shared
        .view
        .borrow()
        .rivals
        .values()
        .next()
        .map(|&other| Error::TwoGroups { ours: replica.group, other });
    let machine = &replica.machine;
    Ok(match request {
        Request::Write(command) => {
            Answer::Done(conflict.map_or(Ok(()), Err).map(|()| replica.write(command))?.await?)
        }
        Request::Get { key } => replica
            .catch_up()
            .await
            .map(|()| Answer::Value(machine.read(|state| state.get(&key))))?,
        Request::List { prefix, after } => {
            replica.catch_up().await?;
            Answer::Page(machine.read(|state| state.page(&prefix, after.as_deref())))
        }
        Request::Watch { prefix, after } => watch(replica, &prefix, after).await?,
        Request::Status {} => {
            replica.catch_up().await?;
            Answer::Status(Status {
                leader: Some(shared.me),
                problem: conflict.map(|error| error.to_string()),
                ..replica.status()
            })
        }
        Request::Join { group, id } if group == replica.group => {
            replica.admit(from, id).await.map(|()| Answer::Done(true))?
        }
        Request::Promote { peer } => {
            if !replica.members().values().any(|key| *key == peer) {
                replica.admit(peer, ask_id(shared, replica, peer).await?).await?;
            }
            replica.promote(peer).await.map(|()| Answer::Done(true))?
        }
        Request::Remove { peer } => Answer::Done(replica.remove(peer).await?),
        _ => return Err(None),
    })
}

/// A card that was shown earlier will not do: the peer may have lost its data since, and nobody would
/// ever fill a seat under its old id.
async fn ask_id(shared: &Shared, replica: &Replica, peer: PeerId) -> Result<u64, Error> {
    let refused = |why| Error::Refused(format!("{} {why}", peer.short()));
    let (reply, card) = oneshot::channel();
    shared.inputs.send(Input::Greet(peer, reply)).await.ok();
    let card = card.await.map_err(|_| refused("does not answer"))?;
    let ours = card.filter(|card| card.group() == Some(replica.group));
    ours.map(|card| card.id).ok_or_else(|| refused("keeps no copy of this Raft store"))
}

async fn watch(replica: &Replica, prefix: &str, after: Option<Position>) -> Result<Answer, Denial> {
    let (group, machine) = (replica.group, &replica.machine);
    let (mut page, mut seen) = (None, 0);
    if let Some((_, revision)) = after.filter(|(theirs, _)| *theirs == group) {
        (page, seen) = (Some(Vec::new()), revision);
        let wait = async {
            while page.as_ref().is_some_and(Vec::is_empty) {
                machine.passes(seen).await;
                (page, seen) = machine
                    .changes(seen, prefix)
                    .map_or((None, 0), |(page, seen)| (Some(page), seen));
            }
        };
        timeout(WATCH_TIME, wait).await.ok();
    }
    // A leader that is cut off must not keep its watchers waiting for ever.
    if page.as_ref().is_none_or(Vec::is_empty) {
        replica.catch_up().await?;
    }
    let position = if page.is_some() { seen } else { machine.read(|state| state.revision) };
    Ok(Answer::Changes(page, (group, position)))
}
