//! The outside services that an endpoint may use: relays, and the look-up of addresses by id.

use std::{net::SocketAddr, time::Duration};

use futures_util::StreamExt;
use iroh::{
    Endpoint, RelayMode,
    address_lookup::{AddrFilter, DnsAddressLookup, PkarrPublisher, PkarrResolver},
    dns::{DnsResolver, NameserverConfig},
    endpoint::Builder,
};
use tokio::time::{sleep, timeout};
pub use url::Url;

use crate::NetworkMode;

/// Whose server to use for one outside service.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Provider<T> {
    /// The public one in the [`Internet`](NetworkMode::Internet) mode, and otherwise none.
    #[default]
    ByMode,
    /// None, in any mode.
    Off,
    /// This one and no other, in any mode.
    Own(T),
}

impl<T> Provider<T> {
    /// Whether the public server is the one to use.
    pub fn is_public(&self, mode: NetworkMode) -> bool {
        matches!(self, Self::ByMode) && mode >= NetworkMode::Internet
    }

    /// The server that was given, if one was.
    pub fn own(&self) -> Option<&T> {
        if let Self::Own(server) = self { Some(server) } else { None }
    }
}

/// A DNS zone that has a record for each peer, such as that of an `iroh-dns-server`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DnsZone {
    /// The domain under which the records are.
    pub origin: String,
    /// Whom to ask. Default: the system's resolver.
    pub server: Option<SocketAddr>,
}

impl DnsZone {
    /// The zone of this domain.
    pub fn new(origin: impl Into<String>) -> Self {
        Self { origin: origin.into(), server: None }
    }
}

/// The outside services of an endpoint. The public ones are those of iroh's makers.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Services {
    /// Carries packets between peers that cannot reach each other, and helps them try.
    pub relay: Provider<Url>,
    /// Where this node's address is published, and others are looked up by id. The public server
    /// learns only its relay.
    pub pkarr: Provider<Url>,
    /// Where those records are looked up through DNS. The public zone holds only what the public
    /// Pkarr server was given, so it is not used without that.
    pub dns: Provider<DnsZone>,
}

impl Services {
    pub(crate) fn apply(&self, mode: NetworkMode, mut builder: Builder) -> Builder {
        // When a name server fails, iroh would ask those of Cloudflare, Google and Quad9.
        let resolver = || DnsResolver::builder().disable_fallback();
        builder = builder.dns_resolver(resolver().with_system_defaults().build());
        builder = builder.relay_mode(match self.relay.own() {
            Some(url) => RelayMode::custom([url.clone().into()]),
            None if self.relay.is_public(mode) => RelayMode::Default,
            None => RelayMode::Disabled,
        });
        if let Some(url) = self.pkarr.own() {
            let publisher =
                PkarrPublisher::builder(url.clone()).addr_filter(AddrFilter::unfiltered());
            builder = builder
                .address_lookup(publisher)
                .address_lookup(PkarrResolver::builder(url.clone()));
        } else if self.pkarr.is_public(mode) {
            builder = builder
                .address_lookup(PkarrPublisher::n0_dns())
                .address_lookup(PkarrResolver::n0_dns());
        }
        if let Some(DnsZone { origin, server }) = self.dns.own() {
            let mut lookup = DnsAddressLookup::builder(origin.clone());
            if let Some(server) = server {
                let server = NameserverConfig::udp(server.ip()).with_port(server.port());
                lookup = lookup.dns_resolver(resolver().add_nameserver_config(server).build());
            }
            builder = builder.address_lookup(lookup);
        } else if self.dns.is_public(mode) && self.pkarr.is_public(mode) {
            builder = builder.address_lookup(DnsAddressLookup::n0_dns());
        }
        builder
    }
}

/// What the `dunlin` command asks about the [`Services`] of its node.
pub trait ServicesExt {
    /// Whether there is a relay in this mode.
    fn has_relay(&self, mode: NetworkMode) -> bool;

    /// Gives each service of `endpoint` this long, and returns a sentence for each that fails.
    fn check(
        &self,
        endpoint: &Endpoint,
        mode: NetworkMode,
        patience: Duration,
    ) -> impl Future<Output = Vec<String>> + Send;
}

impl ServicesExt for Services {
    fn has_relay(&self, mode: NetworkMode) -> bool {
        self.relay.is_public(mode) || self.relay.own().is_some()
    }

    async fn check(
        &self,
        endpoint: &Endpoint,
        mode: NetworkMode,
        patience: Duration,
    ) -> Vec<String> {
        let name = |own: Option<&Url>| own.map_or("of iroh's makers".into(), Url::to_string);
        let is_published = async || {
            let Ok(lookup) = endpoint.address_lookup() else { return false };
            lookup.resolve(endpoint.id()).any(async |found| matches!(found, Ok(Ok(_)))).await
        };
        let published = async {
            while (self.pkarr.own().is_some() || self.pkarr.is_public(mode))
                && !is_published().await
            {
                sleep(patience / 5).await;
            }
        };
        let online = async {
            if self.has_relay(mode) {
                endpoint.online().await
            }
        };
        let (online, published) =
            tokio::join!(timeout(patience, online), timeout(patience, published));
        let relay =
            online.err().map(|_| format!("the relay {} does not answer", name(self.relay.own())));
        let pkarr = published.err().map(|_| {
            format!("the Pkarr server {} does not have this node's address", name(self.pkarr.own()))
        });
        relay.into_iter().chain(pkarr).collect()
    }
}
