//! The settings for finding peers: mDNS, and whose outside services to use.

use std::net::{Ipv4Addr, SocketAddr};

use dunlin::{
    Config,
    transport::{DnsZone, Provider, Url},
};
use serde::{Deserialize, Serialize};

/// The word for the public server in the `internet` mode, and none in the others.
const DEFAULT: &str = "default";
/// The word that turns a service off.
const NONE: &str = "none";
/// The longest part of a host name between two dots.
const MAX_LABEL: usize = 63;

/// What one source sets. Each server is kept as it was typed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub(crate) struct Reach {
    /// Neither advertise nor look for peers by mDNS. `--no-mdns=false` undoes it
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) no_mdns: Option<bool>,
    /// Meet on this DHT and no other, in any mode; may be repeated. Or `none`, or `default`
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) dht_bootstrap: Option<Vec<String>>,
    /// Use this iroh relay and no other, in any mode. Or `none`, or `default`
    #[arg(long, value_name = "URL")]
    pub(crate) relay: Option<String>,
    /// Publish and look up addresses at this Pkarr server, in any mode. Or `none`, or `default`
    #[arg(long, value_name = "URL")]
    pub(crate) pkarr: Option<String>,
    /// Look up addresses in this DNS zone, in any mode. Or `none`, or `default`
    #[arg(long, value_name = "DOMAIN[@IP:PORT]")]
    pub(crate) dns: Option<String>,
}

impl Reach {
    /// Takes each setting from `self`, or else from `weaker`.
    pub(crate) fn or(self, weaker: Self) -> Self {
        Self {
            no_mdns: self.no_mdns.or(weaker.no_mdns),
            dht_bootstrap: self.dht_bootstrap.or(weaker.dht_bootstrap),
            relay: self.relay.or(weaker.relay),
            pkarr: self.pkarr.or(weaker.pkarr),
            dns: self.dns.or(weaker.dns),
        }
    }

    /// Forgets the servers that were given. What was turned off stays off.
    pub(crate) fn forget_servers(&mut self) {
        if !self.dht_bootstrap.as_deref().is_some_and(is_list_off) {
            self.dht_bootstrap = None;
        }
        for server in [&mut self.relay, &mut self.pkarr, &mut self.dns] {
            if !server.as_deref().is_some_and(is_off) {
                *server = None;
            }
        }
    }

    /// Puts these settings into a node's. The error starts with the name of the setting.
    pub(crate) fn apply(&self, config: &mut Config) -> Result<(), String> {
        if self.no_mdns == Some(true) {
            config.lan = None;
        }
        config.services.relay = provider("relay", self.relay.as_deref(), url)?;
        config.services.pkarr = provider("pkarr", self.pkarr.as_deref(), url)?;
        config.services.dns = provider("dns", self.dns.as_deref(), zone)?;

        let nodes = self.dht_bootstrap.as_ref().map(|nodes| nodes.join(","));
        config.dht_nodes = provider("dht-bootstrap", nodes.as_deref(), dht_nodes)?;
        Ok(())
    }

    /// Returns these settings if [`apply`](Self::apply) would take them.
    pub(crate) fn checked(self) -> Result<Self, String> {
        self.apply(&mut Config::default())?;
        Ok(self)
    }
}

/// Whether this value turns its service off.
pub(crate) fn is_off(value: &str) -> bool {
    value == NONE
}

/// The same for the list of the DHT's nodes.
pub(crate) fn is_list_off(nodes: &[String]) -> bool {
    nodes == [NONE]
}

/// Whether this value is a server's address, and not one of the two words.
pub(crate) fn names_server(value: &str) -> bool {
    value != NONE && value != DEFAULT
}

/// Reads one service's setting. `parse` reads a server, and fails with the form that it expects.
fn provider<T>(
    key: &str,
    text: Option<&str>,
    parse: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Provider<T>, String> {
    match text.unwrap_or(DEFAULT).trim() {
        DEFAULT => Ok(Provider::ByMode),
        NONE => Ok(Provider::Off),
        text => match parse(text) {
            Ok(server) => Ok(Provider::Own(server)),
            Err(form) => Err(format!("{key}: {text:?} is not {form}, or `none`, or `default`")),
        },
    }
}

fn url(text: &str) -> Result<Url, &'static str> {
    match text.parse::<Url>() {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err("a URL that starts with http:// or https://"),
    }
}

fn zone(text: &str) -> Result<DnsZone, &'static str> {
    const FORM: &str = "a domain, with @IP:PORT if one name server is to be asked";
    let (origin, server) = match text.split_once('@') {
        Some((origin, server)) => (origin, Some(server)),
        None => (text, None),
    };
    if !is_host(origin) {
        return Err(FORM);
    }

    let mut zone = DnsZone::new(origin);
    if let Some(server) = server {
        match server.parse::<SocketAddr>() {
            Ok(server) if server.port() > 0 => zone.server = Some(server),
            _ => return Err(FORM),
        }
    }
    Ok(zone)
}

fn dht_nodes(text: &str) -> Result<Vec<String>, &'static str> {
    text.split(',').map(dht_node).collect()
}

fn dht_node(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    if let Some((host, port)) = text.rsplit_once(':')
        && is_host(host)
        && port.parse::<u16>().is_ok_and(|port| port > 0)
    {
        return Ok(text.to_owned());
    }
    Err("HOST:PORT with a name or an IPv4 address")
}

/// Whether `text` is an IPv4 address or a host name.
fn is_host(text: &str) -> bool {
    // Digits and dots alone would pass for a name, and then a mistyped address would go unnoticed.
    if text.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return text.parse::<Ipv4Addr>().is_ok();
    }
    let name = text.strip_suffix('.').unwrap_or(text);
    name.split('.').all(is_label)
}

fn is_label(label: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    (1..=MAX_LABEL).contains(&label.len()) && label.chars().all(is_allowed)
}
