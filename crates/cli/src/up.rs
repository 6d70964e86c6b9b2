//! `up`: runs a node and its control API until it is told to stop.

mod logging;
mod signals;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use dunlin::{
    Node, OpenError, StartError,
    discovery::dht,
    identity::Passphrase,
    internal::{self, Claim, Plan},
};
use tokio::{net::TcpListener, runtime::Runtime, time::timeout};

use crate::{
    args::Up,
    control_files::ControlFiles,
    output,
    server::{Network, Server},
    settings::{Contacts, Given, Memory, Settled},
};

/// How long the start tries to claim a data folder that seems to be in use.
const CLAIM_WAIT: Duration = Duration::from_millis(300);
/// How long the start waits for the library's known items, so that the first `ls` has them.
const LIBRARY_WAIT: Duration = Duration::from_secs(5);
/// How long work on the disk may go on after the node has stopped. A commit that is cut short here
/// rolls forward at the next start.
const EXIT_WAIT: Duration = Duration::from_millis(100);

pub(crate) fn run(files: &ControlFiles, args: Up, json: bool) -> Result<()> {
    logging::start(args.log_format);
    let runtime = Runtime::new().context("cannot start the runtime")?;
    let result = runtime.block_on(serve(files, args, json));
    runtime.shutdown_timeout(EXIT_WAIT);
    result
}

async fn serve(files: &ControlFiles, args: Up, json: bool) -> Result<()> {
    let stop_signal = signals::listen().context("cannot listen for signals")?;
    let (node, server) = start(files, args).await?;

    // Commands take the node for ready as soon as they find its address.
    files.publish_url(server.url())?;
    tracing::info!("node {} is up", node.id());
    if json {
        output::json(&server.status()).ok();
    }

    tokio::select! {
        () = stop_signal => {}
        () = server.asked_to_stop() => {}
    }
    files.withdraw_url();
    node.shutdown().await;
    tracing::info!("stopped");
    Ok(())
}

/// Starts the node and its control API.
async fn start(files: &ControlFiles, args: Up) -> Result<(Node, Server)> {
    let given = Given::read(files.dir(), args)?;
    let mut memory = Memory::load(claim_until_exit(files.dir())?, &given)?;
    let token = files.token_or_new()?;
    let Settled { plan, contacts, control, network, services } = memory.settle(&given)?;

    // The control address is bound first, so that no peer meets a node that then fails to start.
    let listener = TcpListener::bind(control).await.with_context(|| {
        format!("cannot listen on {control} for commands; give another address with --control")
    })?;
    let node = spawn_node(plan).await.map_err(with_advice)?;

    // Both streams hold only what happens from here on, so they are opened before the node joins.
    let refusals = node.transport().refusals();
    tokio::spawn(logging::log_members(node.membership().events(), node.id()));
    memory.record_start(&node)?;
    join(&node, contacts)?;

    let library = node.library().context("the node has no library")?;
    timeout(LIBRARY_WAIT, library.ready()).await.ok();

    let endpoint = node.transport().endpoint().clone();
    tokio::spawn(logging::log_outages(endpoint, network, services.clone()));
    let network = Network { mode: network, services };
    let server = Server::spawn(listener, &node, network, token, refusals)?;
    Ok((node, server))
}

fn claim_until_exit(dir: &Path) -> Result<Claim> {
    let claim = match Claim::take(dir, CLAIM_WAIT) {
        Err(error @ OpenError::InUse { .. }) => {
            bail!("{error}; stop it with `dunlin down`, or give another --data-dir")
        }
        claim => claim?,
    };
    // `down` waits until the folder is free. One clone is never dropped, so that the system frees
    // the folder together with the process's sockets, and the next `up` finds its ports free too.
    std::mem::forget(claim.clone());
    Ok(claim)
}

async fn spawn_node(plan: Plan) -> Result<Node, OpenError> {
    // The last process has ended, so whoever has its port now is not about to give it up.
    let builder = internal::bind(plan, Duration::ZERO).await?;
    builder.spawn().await
}

/// Adds what the user can do about a failed start, in the command's terms.
fn with_advice(error: OpenError) -> anyhow::Error {
    match error {
        OpenError::Start(StartError::Bind(_)) => {
            anyhow!("{error}; give another with --port, or 0 for a free one")
        }
        OpenError::Start(StartError::Dht(dht::StartError::GuessableSecret)) => {
            anyhow!("{error}; take one like {}", Passphrase::suggest())
        }
        _ => error.into(),
    }
}

fn join(node: &Node, contacts: Contacts) -> Result<()> {
    let registry = node.membership().registry();
    for addr in &contacts.from_operator {
        // One list of peers may be given to every machine, so it may name this node too.
        if addr.id() != node.id() {
            registry.add(addr.clone())?;
        }
    }
    if !contacts.from_operator.is_empty() {
        registry.flush()?;
    }

    node.membership().join(contacts.from_tickets.into_iter().chain(contacts.from_operator));
    Ok(())
}
