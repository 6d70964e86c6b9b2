//! Outgoing connections.
//!
//! Each dial runs in a task of its own, and all who want the same address wait for that one task. A
//! caller that stops waiting does not cancel the dial, because the peer may already have chosen its
//! connection over another one.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use iroh::{
    Endpoint, EndpointAddr, TransportAddr,
    address_lookup::AddressLookupFailed,
    endpoint::{ConnectError, ConnectWithOptsError},
};
use tokio::{sync::watch, time::timeout};
use url::Url;

use crate::{
    ALPN, Config, LinkError, PeerAddr, Refusal, handshake::Handshaker, link::Link,
    link_table::LinkTable,
};

/// After a connection was closed as a duplicate, how long the chosen one may take to show up.
const CHOSEN_LINK_WAIT: Duration = Duration::from_millis(250);

pub(crate) struct Dialler {
    endpoint: Endpoint,
    links: Arc<LinkTable>,
    handshaker: Arc<Handshaker>,
    /// The dials under way. The key is the whole address, so that a dial to a peer's old address
    /// does not hold up a dial to its new one.
    dials: Mutex<HashMap<PeerAddr, watch::Receiver<DialState>>>,
    max_dials: usize,
    dial_timeout: Duration,
    only_relay: Option<Url>,
}

#[derive(Clone, PartialEq)]
enum DialState {
    Dialling,
    Connected,
    Failed(LinkError),
}

impl Dialler {
    pub(crate) fn new(
        endpoint: Endpoint,
        links: Arc<LinkTable>,
        handshaker: Arc<Handshaker>,
        config: &Config,
    ) -> Self {
        Self {
            endpoint,
            links,
            handshaker,
            dials: Mutex::default(),
            max_dials: config.max_links,
            dial_timeout: config.handshake_timeout,
            only_relay: config.only_relay.clone(),
        }
    }

    /// Returns the link to a peer, and dials if there is none. The first link to come up is the
    /// answer, whichever end dialled it.
    pub(crate) async fn connect(self: &Arc<Self>, to: &PeerAddr) -> Result<Arc<Link>, LinkError> {
        if let Some(link) = self.links.get(to.id()) {
            return Ok(link);
        }

        let mut state = self.start_or_join(to)?;
        let error = tokio::select! {
            link = self.links.wait_for(to.id()) => return Ok(link),
            ended = state.wait_for(|state| *state != DialState::Dialling) => match ended.as_deref() {
                Ok(DialState::Failed(error)) => error.clone(),
                // The dial connected, or the transport closed and cancelled it. In both cases a
                // link that is missing below has been closed.
                _ => LinkError::Closed,
            },
        };

        // Both branches above can be ready at once, so a link may be up after all.
        self.links.get(to.id()).ok_or(error)
    }

    /// Starts a dial and does not wait for it. Nobody is told if it fails.
    pub(crate) fn dial_in_background(self: &Arc<Self>, to: &PeerAddr) {
        self.start_or_join(to).ok();
    }

    /// Starts a dial to this address unless one is under way, and returns a view of its state.
    fn start_or_join(
        self: &Arc<Self>,
        to: &PeerAddr,
    ) -> Result<watch::Receiver<DialState>, LinkError> {
        self.links.check_admission(to.id()).map_err(LinkError::RefusedHere)?;

        let mut dials = self.dials();
        if let Some(state) = dials.get(to) {
            return Ok(state.clone());
        }
        if dials.len() >= self.max_dials {
            return Err(LinkError::RefusedHere(Refusal::Busy));
        }

        let (report, state) = watch::channel(DialState::Dialling);
        dials.insert(to.clone(), state.clone());
        self.links.spawn_until_closed(self.clone().run_dial(to.clone(), report));
        Ok(state)
    }

    async fn run_dial(self: Arc<Self>, to: PeerAddr, report: watch::Sender<DialState>) {
        let outcome = match timeout(self.dial_timeout, self.dial_until_linked(&to)).await {
            Ok(Ok(())) => DialState::Connected,
            Ok(Err(error)) => DialState::Failed(error),
            Err(_elapsed) => DialState::Failed(LinkError::TimedOut),
        };

        // The entry goes first, so that a caller that tries again at once starts a new dial.
        self.dials().remove(&to);
        report.send_replace(outcome);
    }

    async fn dial_until_linked(&self, to: &PeerAddr) -> Result<(), LinkError> {
        let addr = self.endpoint_addr(to)?;
        loop {
            let conn = self.endpoint.connect(addr.clone(), ALPN).await.map_err(explain)?;
            if let Err(error) = self.handshaker.initiate(&conn).await {
                // A duplicate ends as `Closed`. That is no failure, since another link was chosen.
                let error = self.handshaker.abort(&conn, error);
                if error != LinkError::Closed {
                    return Err(error);
                }
            }

            // The peer may have chosen a link that this end has just closed. Then no link shows
            // up, and the only way to get one is to dial again.
            if timeout(CHOSEN_LINK_WAIT, self.links.wait_for(to.id())).await.is_ok() {
                return Ok(());
            }
        }
    }

    /// The address in iroh's terms, without a relay that [`Config::only_relay`] rules out.
    fn endpoint_addr(&self, to: &PeerAddr) -> Result<EndpointAddr, LinkError> {
        let Some(mut addr) = to.to_endpoint_addr() else {
            return Err(LinkError::Failed("the id is no key".into()));
        };
        if let Some(only_relay) = &self.only_relay {
            addr.addrs.retain(|addr| match addr {
                TransportAddr::Relay(url) => **url == *only_relay,
                _ => true,
            });
        }
        Ok(addr)
    }

    fn dials(&self) -> MutexGuard<'_, HashMap<PeerAddr, watch::Receiver<DialState>>> {
        self.dials.lock().expect("no holder panics")
    }
}

/// Turns iroh's error into ours, with plainer words for a peer whose address is not known.
fn explain(error: ConnectError) -> LinkError {
    let ConnectError::Connect { source: ConnectWithOptsError::NoAddress { source, .. }, .. } =
        &error
    else {
        return LinkError::Failed(format!("{error:#}"));
    };

    let reason = match source {
        AddressLookupFailed::NoServiceConfigured { .. } => {
            "its address is not known, and this node looks none up"
        }
        _ => "its address is not known, and the look-up found none",
    };
    LinkError::Failed(reason.into())
}
