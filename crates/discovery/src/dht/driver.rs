//! Runs the [`Rendezvous`] on tokio, with a swarm on one side and the DHT on the other.

use std::time::{Duration, Instant, UNIX_EPOCH};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream, SelectAll},
};
use tokio::{
    sync::watch,
    time::{sleep, sleep_until, timeout},
};

use super::{
    Config,
    client::Client,
    proto::{Output, Rendezvous, RequestId, Value},
};
use crate::{
    Discovery,
    identity::NodeKey,
    pubsub::swarm::{Swarm, SwarmEvent},
    transport::iroh::Watcher,
};

/// The first pause between tries to enter the DHT. It doubles up to the longest of the settings,
/// until a put succeeds.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// After this many failed puts in a row, it enters the DHT afresh. The nodes that it knew may all be
/// gone, and the names may lead elsewhere by now.
const MAX_FAILURES: u32 = 3;

enum Answer {
    Value(RequestId, Value),
    Read(RequestId),
    Put(RequestId, bool),
}

pub(super) async fn run<S: Swarm>(
    discovery: Discovery<S>,
    config: Config,
    shown: watch::Sender<Option<String>>,
) {
    let key = NodeKey::from_bytes(&discovery.endpoint().secret_key().to_bytes());
    let (secret, addr) = (discovery.secret().clone(), discovery.endpoint().addr().into());
    let mut rendezvous =
        Rendezvous::new(key, secret, addr, config.clone(), rand::random(), Instant::now());
    // There is a pause for as long as it does not work.
    let (mut pause, mut has_answered) = (None::<Duration>, false);
    loop {
        let problem = match Client::connect(&config.nodes).await {
            Ok(client) => {
                shown.send_replace(None);
                if !std::mem::replace(&mut has_answered, true) {
                    tracing::info!("the DHT answers");
                    if client.may_be_public && discovery.secret().is_guessable() {
                        tracing::warn!(
                            "the passphrase is easy to guess; if that DHT is the public one, strangers can join"
                        );
                    }
                }
                let driven = drive(&discovery, &config, &mut rendezvous, client, || pause = None);
                let Some(()) = driven.await else { return };
                "the DHT takes no records".to_owned()
            }
            Err(error) => format!("cannot reach the DHT at {} ({error})", config.nodes.join(", ")),
        };
        if pause.is_none() {
            tracing::warn!("{problem}, and it will be tried again");
        }
        shown.send_replace(Some(problem));
        let next =
            pause.map_or(FIRST_PAUSE, |last| config.max_pause.min(2 * last).max(FIRST_PAUSE));
        sleep(*pause.insert(next)).await;
    }
}

/// Returns `None` when the swarm has stopped, and otherwise when the client is of no more use. That
/// is just after a put, and a read that is cut short then times out.
async fn drive<S: Swarm>(
    discovery: &Discovery<S>,
    config: &Config,
    rendezvous: &mut Rendezvous,
    client: Client,
    mut on_success: impl FnMut(),
) -> Option<()> {
    let (mut heard, mut addr) = (discovery.swarm().events(), discovery.endpoint().watch_addr());
    rendezvous.handle_addr(addr.get().into(), Instant::now());
    let (mut answers, mut failures) = (SelectAll::<BoxStream<Answer>>::new(), 0);
    while failures < MAX_FAILURES {
        if rendezvous.poll_timeout() <= Instant::now() {
            rendezvous.handle_timeout(
                discovery,
                Instant::now(),
                UNIX_EPOCH.elapsed().unwrap_or_default(),
            );
        }
        while let Some(output) = rendezvous.poll_output() {
            match output {
                Output::Get(id, slot) => {
                    let values = client.get(slot).take_until(sleep(config.read_timeout));
                    let values = values.map(move |value| Answer::Value(id, value));
                    answers.push(values.chain(stream::iter([Answer::Read(id)])).boxed());
                }
                Output::Put(id, slot, value) => {
                    let put = timeout(2 * config.read_timeout, client.put(slot, value));
                    answers.push(
                        stream::once(put).map(move |put| Answer::Put(id, put == Ok(true))).boxed(),
                    );
                }
                Output::Join(peer) => {
                    tracing::debug!("joining {peer}, which is on the DHT");
                    discovery.swarm().join(vec![peer]).await.ok()?;
                }
            }
        }
        tokio::select! {
            Some(answer) = answers.next() => match answer {
                Answer::Value(id, value) => rendezvous.handle_value(id, value, Instant::now()),
                Answer::Read(id) => rendezvous.handle_read(id, Instant::now()),
                Answer::Put(id, is_done) => {
                    failures = if is_done { 0 } else { failures + 1 };
                    is_done.then(&mut on_success);
                    rendezvous.handle_put(id, is_done, Instant::now());
                }
            },
            event = heard.next() => match event? {
                SwarmEvent::Received(message) => rendezvous.handle_message(&message, Instant::now()),
                _ => rendezvous.handle_neighbors(Instant::now()),
            },
            Ok(addr) = addr.updated() => rendezvous.handle_addr(addr.into(), Instant::now()),
            () = sleep_until(rendezvous.poll_timeout().into()) => {}
        }
    }
    Some(())
}
