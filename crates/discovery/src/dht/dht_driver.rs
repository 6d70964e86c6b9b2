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
    client::Client,
    dht_config::Config,
    rendezvous::{Output, Rendezvous, RequestId, Slot, Value},
};
use crate::{
    Discovery,
    identity::NodeKey,
    pubsub::swarm::{Swarm, SwarmEvent},
    transport::iroh::Watcher,
};

/// The first pause between tries to enter the DHT. It doubles up to [`Config::max_pause`].
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// After this many failed puts in a row, the driver enters the DHT afresh. The nodes that it knew
/// may all be gone, and the bootstrap names may lead elsewhere by now.
const MAX_FAILED_PUTS: u32 = 3;

/// What a request to the DHT has brought.
enum Answer {
    Value(RequestId, Value),
    GetEnded(RequestId),
    PutEnded { id: RequestId, is_answered: bool },
}

type Answers = BoxStream<'static, Answer>;

/// Why the driver has stopped using a client.
enum Ended {
    SwarmStopped,
    PutsFail,
}

pub(super) struct Driver<S> {
    discovery: Discovery<S>,
    config: Config,
    /// It outlives each client, so that its timers do not start again with every new one.
    rendezvous: Rendezvous,
    /// The last pause between tries. There is one from a failure until a put succeeds.
    backoff: Option<Duration>,
}

impl<S: Swarm> Driver<S> {
    pub(super) fn new(discovery: Discovery<S>, config: Config) -> Self {
        let endpoint = discovery.endpoint();
        let rendezvous = Rendezvous::new(
            NodeKey::from_bytes(&endpoint.secret_key().to_bytes()),
            discovery.secret().clone(),
            endpoint.addr().into(),
            config.clone(),
            rand::random(),
            Instant::now(),
        );
        Self { discovery, config, rendezvous, backoff: None }
    }

    /// Runs until the swarm stops, and keeps `status` at the reason why the DHT is of no use, if
    /// any.
    pub(super) async fn run(mut self, status: watch::Sender<Option<String>>) {
        let mut has_connected = false;
        loop {
            let problem = match Client::connect(&self.config.nodes).await {
                Ok(client) => {
                    status.send_replace(None);
                    if !has_connected {
                        has_connected = true;
                        self.log_first_connection(&client);
                    }
                    match self.drive(client).await {
                        Ended::SwarmStopped => return,
                        Ended::PutsFail => "the DHT takes no records".to_owned(),
                    }
                }
                Err(error) => {
                    format!("cannot reach the DHT at {} ({error})", self.config.nodes.join(", "))
                }
            };

            // Only the first failure of an outage is logged.
            let pause = match self.backoff {
                Some(last) => self.config.max_pause.min(2 * last).max(FIRST_PAUSE),
                None => {
                    tracing::warn!("{problem}, and it will be tried again");
                    FIRST_PAUSE
                }
            };
            self.backoff = Some(pause);
            status.send_replace(Some(problem));
            sleep(pause).await;
        }
    }

    fn log_first_connection(&self, client: &Client) {
        tracing::info!("the DHT answers");
        // The settings refuse such a secret only with the well-known bootstrap nodes, but any other
        // public address may lead to the same DHT.
        if client.may_be_public && self.discovery.secret().is_guessable() {
            tracing::warn!(
                "the passphrase is easy to guess; if that DHT is the public one, strangers can join"
            );
        }
    }

    /// Runs the rendezvous on one client.
    ///
    /// A client is only given up just after a put has ended, so the rendezvous never waits in vain
    /// for a put. A read that is cut short ends by its own deadline.
    async fn drive(&mut self, client: Client) -> Ended {
        let mut swarm_events = self.discovery.swarm().events();
        let mut addr = self.discovery.endpoint().watch_addr();
        self.rendezvous.handle_addr(addr.get().into(), Instant::now());

        let mut answers: SelectAll<Answers> = SelectAll::new();
        let mut failed_puts = 0;
        while failed_puts < MAX_FAILED_PUTS {
            // Most inputs only bring the timeout forward, so it is checked after every one.
            if self.rendezvous.poll_timeout() <= Instant::now() {
                let clock = UNIX_EPOCH.elapsed().unwrap_or_default();
                self.rendezvous.handle_timeout(&self.discovery, Instant::now(), clock);
            }
            while let Some(output) = self.rendezvous.poll_output() {
                match output {
                    Output::Get(id, slot) => answers.push(self.get(&client, id, slot)),
                    Output::Put(id, slot, value) => {
                        answers.push(self.put(&client, id, slot, value))
                    }
                    Output::Join(peer) => {
                        tracing::debug!("joining {peer}, which is on the DHT");
                        if self.discovery.swarm().join(vec![peer]).await.is_err() {
                            return Ended::SwarmStopped;
                        }
                    }
                }
            }

            tokio::select! {
                Some(answer) = answers.next() => self.on_answer(answer, &mut failed_puts),
                event = swarm_events.next() => match event {
                    Some(SwarmEvent::Received(message)) => {
                        self.rendezvous.handle_message(&message, Instant::now());
                    }
                    // `Lagged` may hide a change of neighbours, so it counts as one.
                    Some(_) => self.rendezvous.handle_neighbors(Instant::now()),
                    None => return Ended::SwarmStopped,
                },
                Ok(addr) = addr.updated() => self.rendezvous.handle_addr(addr.into(), Instant::now()),
                () = sleep_until(self.rendezvous.poll_timeout().into()) => {}
            }
        }
        Ended::PutsFail
    }

    /// Starts a get, whose answers are its values and then its end.
    fn get(&self, client: &Client, id: RequestId, slot: Slot) -> Answers {
        let values = client.get(slot).take_until(sleep(self.config.read_timeout));
        let answers = values.map(move |value| Answer::Value(id, value));
        answers.chain(stream::iter([Answer::GetEnded(id)])).boxed()
    }

    /// Starts a put, whose only answer is its end.
    fn put(&self, client: &Client, id: RequestId, slot: Slot, value: Value) -> Answers {
        // A put first looks up the nodes that store the slot, as a get does, and then writes to
        // them.
        let put = timeout(2 * self.config.read_timeout, client.put(slot, value));
        let answer = async move { Answer::PutEnded { id, is_answered: put.await == Ok(true) } };
        stream::once(answer).boxed()
    }

    fn on_answer(&mut self, answer: Answer, failed_puts: &mut u32) {
        let now = Instant::now();
        match answer {
            Answer::Value(id, value) => self.rendezvous.handle_value(id, value, now),
            Answer::GetEnded(id) => self.rendezvous.handle_read(id, now),
            Answer::PutEnded { id, is_answered } => {
                if is_answered {
                    *failed_puts = 0;
                    self.backoff = None;
                } else {
                    *failed_puts += 1;
                }
                self.rendezvous.handle_put(id, is_answered, now);
            }
        }
    }
}
