//! Readers of the values that people type, for the command line and `config.toml` alike.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    num::NonZeroU16,
};

use anyhow::Context;
use bytesize::ByteSize;
use dunlin::identity::PeerId;

/// The lowest cap on a transfer, in bytes a second.
const MIN_RATE: u64 = 32_000;

/// A peer as it was typed: `ID@HOST:PORT`, or a whole id alone.
#[derive(Debug, Clone)]
pub(crate) struct TypedPeer {
    /// What stood before the `@`. Some commands take a name or the start of an id there.
    pub(crate) id: String,
    /// The `HOST:PORT`, which has not been looked up yet.
    pub(crate) host: Option<String>,
}

impl TypedPeer {
    /// Looks up the host. A peer without one has no sockets.
    pub(crate) fn sockets(&self) -> anyhow::Result<Vec<SocketAddr>> {
        let Some(host) = &self.host else { return Ok(Vec::new()) };
        let sockets = host.to_socket_addrs().with_context(|| format!("cannot find {host}"))?;
        Ok(sockets.collect())
    }

    /// The id, where only a whole one will do.
    pub(crate) fn whole_id(&self) -> Result<PeerId, &'static str> {
        self.id.parse().map_err(|_| "a peer needs its whole id of 64 hex digits")
    }
}

pub(crate) fn peer(text: &str) -> Result<TypedPeer, &'static str> {
    const FORM: &str =
        "a peer is ID@HOST:PORT, with the id and an address from its `dunlin status`";
    let text = text.trim();
    let Some((id, host)) = text.split_once('@') else {
        let id: PeerId = text.parse().map_err(|_| FORM)?;
        return Ok(TypedPeer { id: id.to_string(), host: None });
    };

    let (_, port) = host.rsplit_once(':').ok_or(FORM)?;
    if port.parse::<NonZeroU16>().is_err() {
        return Err(FORM);
    }
    Ok(TypedPeer { id: id.to_owned(), host: Some(host.to_owned()) })
}

/// Reads `KEY=VALUE`.
pub(crate) fn tag(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("a tag is KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

/// Reads a cap in bytes a second, where 0 is no cap.
pub(crate) fn rate(text: &str) -> Result<u64, &'static str> {
    const FORM: &str =
        "a rate is at least 32K bytes a second, such as 10M or 1.5MiB, or 0 for no cap";
    let size = text.trim().trim_end_matches("/s");
    // To most people `Mb` is megabits, and to the parser it is megabytes, so it is refused.
    if size.ends_with('b') {
        return Err(FORM);
    }

    let ByteSize(rate) = size.parse().map_err(|_| FORM)?;
    if rate != 0 && rate < MIN_RATE {
        return Err(FORM);
    }
    Ok(rate)
}

/// Reads the address of the control API.
pub(crate) fn control(text: &str) -> Result<SocketAddr, &'static str> {
    match text.replacen("localhost", "127.0.0.1", 1).parse::<SocketAddr>() {
        Ok(addr) if addr.ip().is_loopback() => Ok(addr),
        _ => Err("the control API listens on loopback only, such as 127.0.0.1:7000"),
    }
}
