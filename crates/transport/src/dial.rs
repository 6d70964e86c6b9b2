//! Outgoing connections.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use iroh::{
    address_lookup::AddressLookupFailed,
    endpoint::{ConnectError, ConnectWithOptsError},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout_at},
};

use crate::{ALPN, LinkError, PeerAddr, Refusal, handshake, link::Link, shared::Shared};

/// How long the twin of a connection that was closed as a duplicate may take to show up.
const TWIN_WAIT: Duration = Duration::from_millis(250);

/// Becomes `Some` when a dial has ended, with its error or with [`LinkError::Closed`].
type Outcome = watch::Receiver<Option<LinkError>>;

/// The dials under way. They are told apart by address, so that one to a peer's old address does
/// not hold up one to its new address.
#[derive(Debug, Default)]
pub(crate) struct Dials(Mutex<HashMap<PeerAddr, Outcome>>);

impl Dials {
    fn lock(&self) -> MutexGuard<'_, HashMap<PeerAddr, Outcome>> {
        self.0.lock().expect("no holder panics")
    }
}

impl Shared {
    /// The connection to a peer, dialled if there is none. Whoever dialled it, the first to come
    /// up is the answer.
    pub(crate) async fn link(self: &Arc<Self>, to: &PeerAddr) -> Result<Arc<Link>, LinkError> {
        if let Some(link) = self.open_link(to.id()) {
            return Ok(link);
        }
        let mut outcome = self.start_dial(to)?;
        let error = tokio::select! {
            link = self.linked(to.id()) => return Ok(link),
            ended = outcome.wait_for(Option::is_some) => ended.ok().and_then(|error| error.clone()),
        };
        self.open_link(to.id()).ok_or(error.unwrap_or(LinkError::Closed))
    }

    /// Dials in a task of its own. A dial is never cancelled, as the peer may already have chosen
    /// it over another connection.
    pub(crate) fn start_dial(self: &Arc<Self>, to: &PeerAddr) -> Result<Outcome, LinkError> {
        self.check_admission(to.id()).map_err(LinkError::RefusedHere)?;
        let mut dials = self.dials.lock();
        if let Some(outcome) = dials.get(to) {
            return Ok(outcome.clone());
        }
        if dials.len() >= self.config.max_links {
            return Err(LinkError::RefusedHere(Refusal::Busy));
        }
        let (report, outcome) = watch::channel(None);
        dials.insert(to.clone(), outcome.clone());
        let (shared, to) = (self.clone(), to.clone());
        self.spawn(async move {
            let deadline = Instant::now() + shared.config.handshake_timeout;
            let result = timeout_at(deadline, shared.dial(&to)).await;
            let error = result.unwrap_or(Err(LinkError::TimedOut)).err();
            shared.dials.lock().remove(&to);
            report.send_replace(error.or(Some(LinkError::Closed)));
        });
        Ok(outcome)
    }

    async fn dial(self: &Arc<Self>, to: &PeerAddr) -> Result<(), LinkError> {
        let mut addr = to.to_endpoint_addr().ok_or(LinkError::Failed("the id is no key".into()))?;
        if let Some(only) = &self.config.only_relay {
            addr.addrs
                .retain(|addr| !matches!(addr, iroh::TransportAddr::Relay(url) if **url != *only));
        }
        loop {
            let connecting = self.endpoint.connect(addr.clone(), ALPN);
            let conn = connecting.await.map_err(explain)?;
            if let Err(error) = handshake::greet(self, &conn).await {
                match self.abort_handshake(&conn, error) {
                    LinkError::Closed => {}
                    error => return Err(error),
                }
            }
            // If this was a duplicate, its twin may be one that we have just closed ourselves.
            tokio::select! {
                _ = self.linked(to.id()) => return Ok(()),
                () = sleep(TWIN_WAIT) => {}
            }
        }
    }
}

fn explain(error: ConnectError) -> LinkError {
    let ConnectError::Connect { source: ConnectWithOptsError::NoAddress { source, .. }, .. } =
        &error
    else {
        return LinkError::Failed(format!("{error:#}"));
    };
    LinkError::Failed(match source {
        AddressLookupFailed::NoServiceConfigured { .. } => {
            "its address is not known, and this node looks none up".into()
        }
        _ => "its address is not known, and the look-up found none".into(),
    })
}
