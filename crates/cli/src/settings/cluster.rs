//! What a source of settings says about which cluster to enter, and through whom.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dunlin::{
    identity::{ClusterSecret, Passphrase, internal::text},
    transport::{Invite, PeerAddr},
};

use crate::{parse, usage::Usage};

/// What one source says about the cluster, as it was typed.
#[derive(Default)]
pub(super) struct ClusterText {
    /// The source's name in messages.
    pub(super) origin: String,
    pub(super) tickets: Vec<String>,
    pub(super) peers: Vec<String>,
    pub(super) secret_file: Option<PathBuf>,
    pub(super) passphrase: Option<String>,
}

/// What one source says about the cluster, with its files read and its hosts looked up.
#[derive(Default)]
pub(super) struct Cluster {
    /// The source's name in messages.
    pub(super) origin: String,
    pub(super) secret: Option<ClusterSecret>,
    pub(super) contacts: Contacts,
}

/// The peers to join.
#[derive(Default)]
pub(crate) struct Contacts {
    /// The members that tickets name.
    pub(crate) from_tickets: Vec<PeerAddr>,
    /// The peers that the operator named. They are also admitted, as by `peers add`.
    pub(crate) from_operator: Vec<PeerAddr>,
}

impl ClusterText {
    pub(super) fn resolve(&self) -> Result<Cluster> {
        let usage = |what: &str| Usage(format!("in {}: {what}", self.origin));
        let mut secret = self.passphrase()?.as_ref().map(ClusterSecret::from_passphrase);
        let mut contacts = Contacts::default();

        for ticket in &self.tickets {
            let invite = ticket.parse::<Invite>().map_err(|error| usage(&error.to_string()))?;
            let secret = secret.get_or_insert_with(|| invite.secret().clone());
            ensure!(
                secret == invite.secret(),
                usage("the tickets and the passphrase are not all for the same cluster")
            );
            contacts.from_tickets.extend_from_slice(invite.members());
        }

        for peer in &self.peers {
            let peer = parse::peer(peer).map_err(usage)?;
            let id = peer.whole_id().map_err(usage)?;
            contacts.from_operator.push(PeerAddr::new(id, peer.sockets()?));
        }
        Ok(Cluster { origin: self.origin.clone(), secret, contacts })
    }

    fn passphrase(&self) -> Result<Option<Passphrase>> {
        if let Some(path) = &self.secret_file {
            let failed = || format!("cannot read the passphrase in {}", path.display());
            let text = text::read(path).with_context(failed)?;
            return Ok(Some(text.parse().with_context(failed)?));
        }

        // Only the environment holds a passphrase itself.
        let Some(text) = &self.passphrase else { return Ok(None) };
        let passphrase = text.parse().map_err(|error| Usage(format!("DUNLIN_SECRET: {error}")))?;
        Ok(Some(passphrase))
    }
}
