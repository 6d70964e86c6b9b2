//! `bridge`: has the node run a bridge, and prints its report until interrupted.

use std::io::{BufRead, BufReader};

use anyhow::{Context, Result, bail};
use dunlin::{
    identity::PeerId,
    transport::{PeerAddr, iroh::EndpointId},
};
use iroh_tickets::endpoint::EndpointTicket;

use crate::{
    api::{self, BridgeEvent},
    args::Bridge,
    client::Client,
    control_files::ControlFiles,
    output, parse,
    usage::Usage,
};

pub(super) fn run(files: &ControlFiles, args: Bridge, json: bool) -> Result<()> {
    // The peers are read before the node is looked for, so that wrong usage is reported as such.
    let request = api::Bridge {
        topic: args.topic,
        gossip_topic: args.gossip_topic,
        peers: args.peer.iter().map(|text| swarm_peer(text)).collect::<Result<_>>()?,
        max_message_size: Some(args.max_message_size),
    };
    let report = Client::connect(files)?.post_stream("bridge", &request)?;

    for line in BufReader::new(report).lines().map_while(Result::ok) {
        let event = serde_json::from_str(&line).context("cannot read the node's answer")?;
        if json {
            output::line(line)?;
        } else {
            print_event(event)?;
        }
    }
    bail!("the node has stopped")
}

fn print_event(event: BridgeEvent) -> Result<()> {
    match event {
        BridgeEvent::Listening { id, addrs } => {
            for addr in addrs {
                output::line(format_args!("{id}@{addr}"))?;
            }
        }
        BridgeEvent::Neighbors { count: 0 } => output::note("waiting for the swarm"),
        BridgeEvent::Neighbors { count: 1 } => output::note("bridging, with 1 neighbour"),
        BridgeEvent::Neighbors { count } => {
            output::note(format_args!("bridging, with {count} neighbours"));
        }
        BridgeEvent::Warning { text } => output::note(format_args!("warning: {text}")),
        BridgeEvent::Unknown => {}
    }
    Ok(())
}

/// Reads an iroh endpoint ticket, or `ID@HOST:PORT` with the id in any form that iroh reads.
fn swarm_peer(text: &str) -> Result<PeerAddr> {
    if let Ok(ticket) = text.trim().parse::<EndpointTicket>() {
        return Ok(ticket.endpoint_addr().clone().into());
    }

    if let Ok(peer) = parse::peer(text)
        && peer.host.is_some()
        && let Ok(id) = peer.id.to_ascii_lowercase().parse::<EndpointId>()
    {
        return Ok(PeerAddr::new(PeerId::from_bytes(*id.as_bytes()), peer.sockets()?));
    }
    bail!(Usage("--peer is an endpoint's whole ID@HOST:PORT, or an iroh endpoint ticket".into()))
}
