//! The outside services that an endpoint may use: relays, and the look-up of addresses by id.

use std::{net::SocketAddr, time::Duration};

use futures_util::StreamExt;
use iroh::{
    Endpoint, RelayMode,
    address_lookup::{AddrFilter, DnsAddressLookup, PkarrPublisher, PkarrResolver},
    dns::{self, DnsResolver, NameserverConfig},
    endpoint::Builder,
};
use tokio::time::{sleep, timeout};
pub use url::Url;

use crate::NetworkMode;

/// How many times a check asks the Pkarr server before it gives up.
const PKARR_ATTEMPTS: u32 = 5;

/// Whose server to use for one outside service.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Provider<T> {
    /// The public server in the [`Internet`](NetworkMode::Internet) mode, and otherwise none.
    #[default]
    ByMode,
    /// No server, in any mode.
    Off,
    /// This server and no other, in any mode.
    Own(T),
}

impl<T> Provider<T> {
    /// Whether the public server is the one to use.
    pub fn is_public(&self, mode: NetworkMode) -> bool {
        matches!(self, Self::ByMode) && mode >= NetworkMode::Internet
    }

    /// The server that was given, if one was.
    pub fn own(&self) -> Option<&T> {
        match self {
            Self::Own(server) => Some(server),
            Self::ByMode | Self::Off => None,
        }
    }

    /// Whether any server is used, be it the public one or not.
    fn is_used(&self, mode: NetworkMode) -> bool {
        self.own().is_some() || self.is_public(mode)
    }
}

/// A DNS zone that has a record for each peer, such as that of an `iroh-dns-server`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DnsZone {
    /// The domain under which the records are.
    pub origin: String,
    /// The name server to ask. Default: the system's resolver.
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
    /// Carries packets between peers that cannot reach each other, and helps them to find a
    /// direct path.
    pub relay: Provider<Url>,
    /// Where this node's address is published, and others are looked up by id. The public server
    /// is told only this node's relay, and none of its sockets.
    pub pkarr: Provider<Url>,
    /// Where those records are looked up through DNS. The public zone holds only what the public
    /// Pkarr server was given, so it is used only together with that server.
    pub dns: Provider<DnsZone>,
}

impl Services {
    /// Sets up an endpoint's `builder` to use these services and no others.
    pub(crate) fn apply(&self, mode: NetworkMode, builder: Builder) -> Builder {
        let builder = builder
            .dns_resolver(resolver_without_fallback().with_system_defaults().build())
            .relay_mode(self.relay_mode(mode));
        let builder = self.apply_pkarr(mode, builder);
        self.apply_dns(mode, builder)
    }

    fn relay_mode(&self, mode: NetworkMode) -> RelayMode {
        match self.relay.own() {
            Some(url) => RelayMode::custom([url.clone().into()]),
            None if self.relay.is_public(mode) => RelayMode::Default,
            None => RelayMode::Disabled,
        }
    }

    fn apply_pkarr(&self, mode: NetworkMode, builder: Builder) -> Builder {
        if let Some(url) = self.pkarr.own() {
            // By default iroh publishes only the relay. The user's own server gets the sockets too.
            let publisher =
                PkarrPublisher::builder(url.clone()).addr_filter(AddrFilter::unfiltered());
            builder.address_lookup(publisher).address_lookup(PkarrResolver::builder(url.clone()))
        } else if self.pkarr.is_public(mode) {
            builder.address_lookup(PkarrPublisher::n0_dns()).address_lookup(PkarrResolver::n0_dns())
        } else {
            builder
        }
    }

    fn apply_dns(&self, mode: NetworkMode, builder: Builder) -> Builder {
        if let Some(zone) = self.dns.own() {
            let mut lookup = DnsAddressLookup::builder(zone.origin.clone());
            if let Some(server) = zone.server {
                let server = NameserverConfig::udp(server.ip()).with_port(server.port());
                let resolver = resolver_without_fallback().add_nameserver_config(server).build();
                lookup = lookup.dns_resolver(resolver);
            }
            builder.address_lookup(lookup)
        } else if self.dns.is_public(mode) && self.pkarr.is_public(mode) {
            builder.address_lookup(DnsAddressLookup::n0_dns())
        } else {
            builder
        }
    }
}

/// By default, when a name server fails, iroh asks those of Cloudflare, Google and Quad9. A node
/// contacts nobody that its user did not choose.
fn resolver_without_fallback() -> dns::Builder {
    DnsResolver::builder().disable_fallback()
}

/// What the `dunlin` command asks about the [`Services`] of its node.
pub trait ServicesExt {
    /// Whether there is a relay in this mode.
    fn has_relay(&self, mode: NetworkMode) -> bool;

    /// Tests the relay and the Pkarr server of `endpoint`, both at once and for at most
    /// `time_limit`. It returns a sentence for each one that fails.
    fn check(
        &self,
        endpoint: &Endpoint,
        mode: NetworkMode,
        time_limit: Duration,
    ) -> impl Future<Output = Vec<String>> + Send;
}

impl ServicesExt for Services {
    fn has_relay(&self, mode: NetworkMode) -> bool {
        self.relay.is_used(mode)
    }

    async fn check(
        &self,
        endpoint: &Endpoint,
        mode: NetworkMode,
        time_limit: Duration,
    ) -> Vec<String> {
        let online = async {
            if self.relay.is_used(mode) {
                endpoint.online().await;
            }
        };
        let published = async {
            // The endpoint publishes in the background, so a first miss proves nothing.
            while self.pkarr.is_used(mode) && !finds_own_address(endpoint).await {
                sleep(time_limit / PKARR_ATTEMPTS).await;
            }
        };
        let (online, published) =
            tokio::join!(timeout(time_limit, online), timeout(time_limit, published));

        let mut problems = Vec::new();
        if online.is_err() {
            let relay = server_name(&self.relay);
            problems.push(format!("the relay {relay} does not answer"));
        }
        if published.is_err() {
            let server = server_name(&self.pkarr);
            problems.push(format!("the Pkarr server {server} does not have this node's address"));
        }
        problems
    }
}

/// Whether a look-up of the endpoint's own id finds an address.
async fn finds_own_address(endpoint: &Endpoint) -> bool {
    let Ok(lookup) = endpoint.address_lookup() else { return false };
    lookup.resolve(endpoint.id()).any(async |found| matches!(found, Ok(Ok(_)))).await
}

/// The words that follow "the relay" or "the Pkarr server" in a message.
fn server_name(provider: &Provider<Url>) -> String {
    match provider.own() {
        Some(url) => url.to_string(),
        None => "of iroh's makers".into(),
    }
}
