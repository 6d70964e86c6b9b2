//! Follows this peer's own address as interfaces come and go.

use iroh::{Endpoint, Watcher};
use tokio::sync::watch;

use crate::PeerAddr;

/// Follows this peer's own address.
#[derive(Debug)]
pub struct AddrWatcher(watch::Receiver<PeerAddr>);

impl AddrWatcher {
    /// Makes a watcher, and the task that keeps it current. The task ends with the watcher.
    pub(crate) fn new(endpoint: &Endpoint) -> (Self, impl Future<Output = ()> + Send + use<>) {
        let (sender, receiver) = watch::channel(PeerAddr::from(endpoint.addr()));
        let mut endpoint_addr = endpoint.watch_addr();

        let task = async move {
            loop {
                // A `PeerAddr` holds less than iroh's address, so not every update changes it.
                let addr = PeerAddr::from(endpoint_addr.get());
                if *sender.borrow() != addr {
                    sender.send_replace(addr);
                }

                tokio::select! {
                    updated = endpoint_addr.updated() => {
                        if updated.is_err() {
                            break;
                        }
                    }
                    () = sender.closed() => break,
                }
            }
        };
        (Self(receiver), task)
    }

    /// Waits for the next change. It is safe to cancel, and waits for ever on a closed transport.
    pub async fn changed(&mut self) -> PeerAddr {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.0.borrow_and_update().clone()
    }
}
