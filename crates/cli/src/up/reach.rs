//! The settings for finding peers: mDNS, and whose outside services to use.

use std::str::FromStr;

use dunlin::{
    Config,
    transport::{DnsZone, NetworkMode, Provider, Url},
};
use serde::{Deserialize, Serialize};

/// The word for the public server in the `internet` mode, and none in the others.
const DEFAULT: &str = "default";
const NONE: &str = "none";

/// What one source sets. Each server is kept as it was typed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub(crate) struct Reach {
    /// Neither advertise nor look for peers by mDNS. `--no-mdns=false` undoes it
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(super) no_mdns: Option<bool>,
    /// Meet on this DHT and no other, in any mode; may be repeated. Or `none`, or `default`
    #[arg(long, value_name = "HOST:PORT")]
    pub(super) dht_bootstrap: Option<Vec<String>>,
    /// Use this iroh relay and no other, in any mode. Or `none`, or `default`
    #[arg(long, value_name = "URL")]
    pub(super) relay: Option<String>,
    /// Publish and look up addresses at this Pkarr server, in any mode. Or `none`, or `default`
    #[arg(long, value_name = "URL")]
    pub(super) pkarr: Option<String>,
    /// Look up addresses in this DNS zone, in any mode. Or `none`, or `default`
    #[arg(long, value_name = "DOMAIN[@IP:PORT]")]
    pub(super) dns: Option<String>,
}

impl Reach {
    pub(super) fn or(self, weaker: Self) -> Self {
        Self {
            no_mdns: self.no_mdns.or(weaker.no_mdns),
            dht_bootstrap: self.dht_bootstrap.or(weaker.dht_bootstrap),
            relay: self.relay.or(weaker.relay),
            pkarr: self.pkarr.or(weaker.pkarr),
            dns: self.dns.or(weaker.dns),
        }
    }

    /// Forgets the servers that were given. What was turned off stays off.
    pub(super) fn forget_servers(&mut self) {
        self.dht_bootstrap.take_if(|nodes| *nodes != [NONE]);
        for setting in [&mut self.relay, &mut self.pkarr, &mut self.dns] {
            setting.take_if(|text| text != NONE);
        }
    }

    /// Drops what the file said `before` too, if that would open what has been closed since. In the
    /// `internet` mode a server that was only forgotten is not, or the public one would take its place.
    pub(super) fn keep_closed(&mut self, before: &Self, last: &Self, mode: NetworkMode) {
        let is_closed = |last: Option<&str>| {
            last.map_or(mode < NetworkMode::Internet, |text| [NONE, DEFAULT].contains(&text))
        };
        if self.no_mdns == before.no_mdns && last.no_mdns == Some(true) {
            self.no_mdns = None;
        }
        let node = last.dht_bootstrap.iter().flatten().next();
        if self.dht_bootstrap == before.dht_bootstrap && is_closed(node.map(String::as_str)) {
            self.dht_bootstrap.take_if(|nodes| *nodes != [NONE]);
        }
        for (now, before, last) in [
            (&mut self.relay, &before.relay, &last.relay),
            (&mut self.pkarr, &before.pkarr, &last.pkarr),
            (&mut self.dns, &before.dns, &last.dns),
        ] {
            if now == before && is_closed(last.as_deref()) {
                now.take_if(|text| text != NONE);
            }
        }
    }

    /// The error names the setting.
    pub(super) fn apply(&self, config: &mut Config) -> Result<(), String> {
        config.lan.take_if(|_| self.no_mdns == Some(true));
        config.services.relay = provider("relay", self.relay.as_deref(), url)?;
        config.services.pkarr = provider("pkarr", self.pkarr.as_deref(), url)?;
        config.services.dns = provider("dns", self.dns.as_deref(), zone)?;
        let nodes = self.dht_bootstrap.as_ref().map(|nodes| nodes.join(","));
        config.dht_nodes = provider("dht-bootstrap", nodes.as_deref(), |text| {
            text.split(',').map(node).collect()
        })?;
        Ok(())
    }

    pub(super) fn checked(self) -> Result<Self, String> {
        self.apply(&mut Config::default()).map(|()| self)
    }
}

fn provider<T>(
    key: &str,
    text: Option<&str>,
    parse: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Provider<T>, String> {
    match text.unwrap_or(DEFAULT).trim() {
        DEFAULT => Ok(Provider::ByMode),
        NONE => Ok(Provider::Off),
        text => parse(text)
            .map(Provider::Own)
            .map_err(|form| format!("{key}: {text:?} is not {form}, or `none`, or `default`")),
    }
}

fn url(text: &str) -> Result<Url, &'static str> {
    let url = Url::from_str(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("a URL that starts with http:// or https://")
}

fn zone(text: &str) -> Result<DnsZone, &'static str> {
    const FORM: &str = "a domain, with @IP:PORT if one name server is to be asked";
    let (origin, server) = text.split_once('@').map_or((text, None), |(a, b)| (a, Some(b)));
    let mut zone = DnsZone::new(Some(origin).filter(|origin| is_host(origin)).ok_or(FORM)?);
    zone.server = server.map(str::parse).transpose().or(Err(FORM))?;
    zone.server.is_none_or(|server| server.port() > 0).then_some(zone).ok_or(FORM)
}

fn node(text: &str) -> Result<String, &'static str> {
    let is_sound = |(host, port): (&str, &str)| {
        is_host(host) && port.parse::<u16>().is_ok_and(|port| port > 0)
    };
    let text = Some(text.trim()).filter(|text| text.rsplit_once(':').is_some_and(is_sound));
    text.map(str::to_owned).ok_or("HOST:PORT with a name or an IPv4 address")
}

fn is_host(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    match text.chars().all(|c| c.is_ascii_digit() || c == '.') {
        true => text.parse::<std::net::Ipv4Addr>().is_ok(),
        false => text.strip_suffix('.').unwrap_or(text).split('.').all(is_label),
    }
}
