//! `bridge`.

use std::io::{BufRead, BufReader};

use anyhow::{Context, Result, bail};
use dunlin::transport::{PeerAddr, iroh::EndpointId};
use iroh_tickets::endpoint::EndpointTicket;

use crate::{
    Usage,
    api::{self, BridgeEvent},
    args::{self, Bridge},
    client::Client,
    data_dir::DataDir,
    output,
};

pub(super) fn run(dir: &DataDir, args: Bridge, json: bool) -> Result<()> {
    let request = api::Bridge {
        topic: args.topic,
        gossip_topic: args.gossip_topic,
        peers: args.peer.iter().map(|text| peer(text)).collect::<Result<_>>()?,
        max_message_size: Some(args.max_message_size),
    };
    let lines = BufReader::new(Client::connect(dir)?.follow("bridge", &request)?).lines();
    for line in lines.map_while(Result::ok) {
        let event = serde_json::from_str(&line).context("cannot read the node's answer")?;
        match event {
            _ if json => output::line(line)?,
            BridgeEvent::Listening { id, addrs } => {
                addrs.iter().try_for_each(|addr| output::line(format_args!("{id}@{addr}")))?;
            }
            BridgeEvent::Neighbors { count: 0 } => output::note("waiting for the swarm"),
            BridgeEvent::Neighbors { count: 1 } => output::note("bridging, with 1 neighbour"),
            BridgeEvent::Neighbors { count } => {
                output::note(format_args!("bridging, with {count} neighbours"));
            }
            BridgeEvent::Warning { text } => output::note(format_args!("warning: {text}")),
            BridgeEvent::Unknown => {}
        }
    }
    bail!("the node has stopped")
}

fn peer(text: &str) -> Result<PeerAddr> {
    if let Ok(ticket) = text.trim().parse::<EndpointTicket>() {
        return Ok(ticket.endpoint_addr().clone().into());
    }
    let wrong =
        || Usage("--peer is an endpoint's whole ID@HOST:PORT, or an iroh endpoint ticket".into());
    let (id, host) = args::peer(text).ok().filter(|(_, host)| host.is_some()).ok_or_else(wrong)?;
    let id = id.to_ascii_lowercase().parse::<EndpointId>().map_err(|_| wrong())?;
    Ok(PeerAddr::new(
        dunlin::identity::PeerId::from_bytes(*id.as_bytes()),
        args::sockets(host.as_deref())?,
    ))
}
