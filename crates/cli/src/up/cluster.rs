//! Which cluster to enter, and through whom.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dunlin::{
    identity::{ClusterSecret, Passphrase, PeerId, internal::text},
    transport::{Invite, PeerAddr},
};

use crate::{Usage, args};

/// What one source of settings says about the cluster, unparsed.
#[derive(Default)]
pub(super) struct Entrance {
    /// Names the source in messages.
    pub(super) origin: String,
    pub(super) tickets: Vec<String>,
    pub(super) peers: Vec<String>,
    pub(super) secret_file: Option<PathBuf>,
    pub(super) passphrase: Option<String>,
}

#[derive(Default)]
pub(super) struct Cluster {
    pub(super) origin: String,
    pub(super) secret: Option<ClusterSecret>,
    /// The members that tickets name.
    pub(super) contacts: Vec<PeerAddr>,
    /// The peers that the operator named.
    pub(super) by_hand: Vec<PeerAddr>,
}

impl Cluster {
    /// The first that has a secret decides. Those for another cluster are passed over.
    pub(super) fn merge(candidates: impl IntoIterator<Item = Self>) -> Self {
        let mut cluster = Self::default();
        for Self { origin, secret, contacts, by_hand } in candidates {
            if secret.is_some() && cluster.secret.is_some() && secret != cluster.secret {
                tracing::warn!("passing over {origin}, which names another cluster");
            } else {
                cluster.secret = cluster.secret.or(secret);
                cluster.contacts.extend(contacts);
                cluster.by_hand.extend(by_hand);
            }
        }
        cluster
    }
}

impl Entrance {
    pub(super) fn resolve(&self) -> Result<Cluster> {
        let usage = |what: String| Usage(format!("in {}: {what}", self.origin));
        let secret = self.passphrase()?.as_ref().map(ClusterSecret::from_passphrase);
        let mut cluster = Cluster { origin: self.origin.clone(), secret, ..Cluster::default() };
        for ticket in &self.tickets {
            let invite = ticket.parse::<Invite>().map_err(|error| usage(error.to_string()))?;
            let secret = cluster.secret.get_or_insert_with(|| invite.secret().clone());
            let clash = "the tickets and the passphrase are not all for the same cluster";
            ensure!(secret == invite.secret(), usage(clash.into()));
            cluster.contacts.extend_from_slice(invite.members());
        }
        for peer in &self.peers {
            let (id, host) = whole_peer(peer).map_err(|error| usage(error.into()))?;
            cluster.by_hand.push(PeerAddr::new(id, args::sockets(host.as_deref())?));
        }
        Ok(cluster)
    }

    fn passphrase(&self) -> Result<Option<Passphrase>> {
        if let Some(path) = &self.secret_file {
            let read = || anyhow::Ok(text::read(path)?.parse()?);
            let failed = || format!("cannot read the passphrase in {}", path.display());
            return read().map(Some).with_context(failed);
        }
        let passphrase = self.passphrase.as_deref().map(str::parse).transpose();
        Ok(passphrase.map_err(|error| Usage(format!("DUNLIN_SECRET: {error}")))?)
    }
}

/// Its id, and its host if it has one.
pub(super) fn whole_peer(text: &str) -> Result<(PeerId, Option<String>), &'static str> {
    let (id, host) = args::peer(text)?;
    Ok((id.parse().or(Err("a peer needs its whole id of 64 hex digits"))?, host))
}
