//! `up`: runs a node and its control API until it is told to stop.

mod cluster;
mod config_file;
mod formats;
mod memory;
mod node_config;
mod reach;
mod settings;

use std::{
    collections::HashMap,
    io::{self, IsTerminal},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use dunlin::{
    Config, Node, StartError,
    discovery::dht,
    identity::{ClusterSecret, NodeKey, Passphrase, PeerId, PeerName},
    membership::{Event, Events, MemberState},
    transport::{Provider, internal::ServicesExt},
};
use tokio::{net::TcpListener, runtime::Runtime};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

pub use self::formats::FORMATS;
pub(crate) use self::{config_file::TEMPLATE, memory::remember_library, reach::Reach};
use self::{memory::Memory, settings::Given};
use crate::{
    args::{LogFormat, Up},
    data_dir::{DataDir, make_folder},
    output,
    server::Server,
};

/// How long work on the disk may go on after the node has stopped. A commit that is cut short here
/// rolls forward at the next start.
const EXIT_WAIT: Duration = Duration::from_millis(100);
/// How long the start waits for the library's known items, so that the first `ls` has them.
const LIBRARY_WAIT: Duration = Duration::from_secs(5);
/// How long the relay and the address look-up may take before that is worth a warning.
const SERVICE_WAIT: Duration = Duration::from_secs(10);

pub(crate) fn run(dir: &DataDir, args: Up, json: bool) -> Result<()> {
    start_logging(args.log_format);
    let runtime = Runtime::new().context("cannot start the runtime")?;
    let result = runtime.block_on(serve(dir, args, json));
    runtime.shutdown_timeout(EXIT_WAIT);
    result
}

async fn serve(dir: &DataDir, args: Up, json: bool) -> Result<()> {
    let signal = signal().context("cannot listen for signals")?;
    let mut given = Given::read(dir, args)?;
    dir.claim()?;
    let mut memory = Memory::load(dir)?;
    memory.narrow(&given)?;
    let token = dir.token_or_new()?;
    let key = NodeKey::load_or_create(&dir.file("key.json"))?;
    let (secret, cluster) = memory.enter(&mut given)?;
    let library_is_chosen_now = given.flags.library.is_some()
        || given.file.library.is_some() && given.file.library != memory.settings().library;
    let store = memory.open_store(&secret)?;
    memory.adopt(given, store.admission())?;

    let mut config = memory.node_config()?;
    let library_dir = memory.settings().library.clone().unwrap_or_else(|| dir.file("library"));
    // A folder that has been used before may be on a disk that is unplugged.
    if library_is_chosen_now || memory.settings().library.is_none() {
        make_folder(&library_dir)
            .with_context(|| format!("cannot use {} as the library", library_dir.display()))?;
    }
    config.library_dir = Some(library_dir);
    config.store = Some(store);
    let follower = memory.catalog_follower(&secret)?;
    follower.iter().for_each(|follower| config.library.catalog = follower.catalog());
    let (network, control) = (config.network, memory.settings().control_addr());
    let services = config.services.clone();
    let listener = TcpListener::bind(control).await.with_context(|| {
        format!("cannot listen on {control} for commands; give another address with --control")
    })?;
    let node = spawn(&key, secret, config, memory.last_port()).await?;

    let refusals = node.transport().refusals();
    tokio::spawn(log_members(node.membership().events(), node.id()));
    memory.started(&node)?;
    for addr in cluster.by_hand.iter().filter(|addr| addr.id() != node.id()) {
        node.membership().registry().add(addr.clone())?;
    }
    if !cluster.by_hand.is_empty() {
        node.membership().registry().flush()?;
    }
    node.membership().join(cluster.contacts.into_iter().chain(cluster.by_hand));
    let library = node.library().context("the node has no library")?.clone();
    follower.map(|follower| tokio::spawn(follower.run(node.raft().clone(), library.clone())));
    tokio::time::timeout(LIBRARY_WAIT, library.ready()).await.ok();
    let server = Arc::new(Server {
        library,
        node: node.clone(),
        network,
        services,
        dir: dir.clone(),
        addr: listener.local_addr()?,
        token,
        codes: Default::default(),
        refusals: Default::default(),
        started: Instant::now(),
        stop: CancellationToken::new(),
    });
    let recorder = server.clone();
    tokio::spawn(async move { recorder.refusals.record(refusals).await });
    tokio::spawn(server.clone().serve(listener));
    tokio::spawn(log_services(server.clone()));
    dir.publish_control(server.url())?;
    tracing::info!("node {} is up", node.id());
    if json {
        output::json(&server.status()).ok();
    }

    tokio::select! {
        () = signal => {}
        () = server.stop.cancelled() => {}
    }
    dir.withdraw_control();
    node.shutdown().await;
    tracing::info!("stopped");
    Ok(())
}

/// With no port set, it takes the last one again, where its peers expect it.
async fn spawn(
    key: &NodeKey,
    secret: ClusterSecret,
    config: Config,
    last_port: u16,
) -> Result<Node> {
    if config.port == 0 && last_port != 0 {
        let mut config = config.clone();
        config.port = last_port;
        match Node::spawn(key, secret.clone(), config).await {
            Ok(node) => return Ok(node),
            Err(StartError::Bind(error)) => tracing::warn!("{error}; taking another port"),
            Err(error @ StartError::Raft(_)) => return Err(error.into()),
            Err(_) => {}
        }
    }
    Node::spawn(key, secret, config).await.map_err(|error| match error {
        StartError::Bind(_) => anyhow!("{error}; give another with --port, or 0 for a free one"),
        StartError::Dht(dht::StartError::GuessableSecret) => {
            anyhow!("{error}; take one like {}", Passphrase::suggest())
        }
        _ => error.into(),
    })
}

/// Logs each outage once. Only the relay is watched after the start, since that costs it nothing.
async fn log_services(server: Arc<Server>) {
    let (endpoint, mut services) = (server.node.transport().endpoint(), server.services.clone());
    let mut known = Vec::new();
    loop {
        let problems = services.check(endpoint, server.network, SERVICE_WAIT).await;
        for problem in problems.iter().filter(|problem| !known.contains(*problem)) {
            tracing::warn!("{problem}, and it will be tried again");
        }
        (known, services.pkarr) = (problems, Provider::Off);
        tokio::time::sleep(SERVICE_WAIT).await;
    }
}

/// Logs each change of another member's state.
async fn log_members(mut events: Events, me: PeerId) {
    let mut states = HashMap::new();
    while let Some(event) = events.next().await {
        match event {
            Event::MemberChanged(member) if member.id() != me => {
                let name = member.profile.name.as_ref().map_or("a member", PeerName::as_str);
                match (member.id().short(), member.state) {
                    (_, state) if states.insert(member.id(), state) == Some(state) => {}
                    (id, MemberState::Left) => tracing::info!("{name} ({id}) has left"),
                    (id, state) => tracing::info!("{name} ({id}) is now {state}"),
                }
            }
            Event::MemberForgotten(id) => _ = states.remove(&id),
            _ => {}
        }
    }
}

fn start_logging(format: LogFormat) {
    let filter = EnvFilter::try_from_env("DUNLIN_LOG").unwrap_or_else(|_| "dunlin=info".into());
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    let logger = logger.with_target(false).log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(colour).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
}

/// Listens from the call on, so that a signal during the start is not lost.
#[cfg(unix)]
fn signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
