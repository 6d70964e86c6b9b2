//! Runs the [`Rendezvous`] on tokio, with a swarm on one side and the DHT on the other.

use std::time::{Duration, Instant, UNIX_EPOCH};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream, SelectAll},
};
use tokio::time::{sleep, sleep_until, timeout};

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

/// The first pause between tries to enter the DHT. It doubles up to the longest of the settings.
const CONNECT_PAUSE: Duration = Duration::from_secs(1);
/// After this many failed puts in a row, it enters the DHT afresh. The nodes that it knew may all be
/// gone, and the names may lead elsewhere by now.
const MAX_FAILURES: u32 = 3;

enum Answer {
    Value(RequestId, Value),
    Read(RequestId),
    Put(RequestId, bool),
}

pub(super) async fn run<S: Swarm>(discovery: Discovery<S>, config: Config) {
    loop {
        let client = connect(&config).await;
        if drive(&discovery, &config, client).await.is_none() {
            return;
        }
        tracing::warn!("the DHT takes no records, and is entered afresh");
    }
}

async fn connect(config: &Config) -> Client {
    let mut pause = None;
    loop {
        match (Client::connect(&config.nodes).await, pause) {
            (Ok(client), _) => {
                tracing::info!("the DHT answers");
                return client;
            }
            (Err(error), None) => {
                let nodes = config.nodes.join(", ");
                tracing::warn!("cannot reach the DHT at {nodes}, and will keep trying: {error}");
            }
            (Err(_), Some(_)) => {}
        }
        let next = pause.map_or(CONNECT_PAUSE, |last: Duration| config.max_pause.min(2 * last));
        sleep(*pause.insert(next.max(CONNECT_PAUSE))).await;
    }
}

/// Returns `None` when the swarm has stopped, and otherwise when the client is of no more use.
async fn drive<S: Swarm>(discovery: &Discovery<S>, config: &Config, client: Client) -> Option<()> {
    let (mut heard, mut addr) = (discovery.swarm().events(), discovery.endpoint().watch_addr());
    let key = NodeKey::from_bytes(&discovery.endpoint().secret_key().to_bytes());
    let (secret, seed) = (discovery.secret().clone(), rand::random());
    let mut rendezvous =
        Rendezvous::new(key, secret, addr.get().into(), config.clone(), seed, Instant::now());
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
