//! Which of the peers that prove the secret this node deals with.

use std::{
    collections::BTreeSet,
    fmt,
    path::PathBuf,
    str::FromStr,
    sync::{Arc, Mutex},
};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::identity::{
    PeerId,
    internal::store::{self, Stored},
    store::StoreError,
};

/// Who is admitted, of those who are not revoked. The modes are ordered from the least open.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AdmissionMode {
    /// Keys that were allowed, and peers that the operator added to the registry.
    Allowlist,
    /// Anyone who proves the secret.
    #[default]
    Open,
}

/// The text is no [`AdmissionMode`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an admission mode is open or allowlist")]
#[non_exhaustive]
pub struct InvalidAdmissionMode;

impl FromStr for AdmissionMode {
    type Err = InvalidAdmissionMode;

    fn from_str(text: &str) -> Result<Self, InvalidAdmissionMode> {
        let mut modes = [Self::Allowlist, Self::Open].into_iter();
        modes.find(|mode| mode.to_string() == text).ok_or(InvalidAdmissionMode)
    }
}

impl fmt::Display for AdmissionMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Open { "open" } else { "allowlist" })
    }
}

/// The rules of admission at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// The mode.
    pub mode: AdmissionMode,
    /// The keys that were allowed.
    pub allowed: BTreeSet<PeerId>,
    /// The keys that are kept out in either mode.
    pub revoked: BTreeSet<PeerId>,
    /// The peers that the operator added to the registry, which is where they are stored.
    #[serde(skip)]
    pub added: BTreeSet<PeerId>,
}

impl Stored for Policy {
    const VERSION: u32 = 1;
}

impl Policy {
    /// Whether this node deals with `peer`.
    pub fn admits(&self, peer: PeerId) -> bool {
        let is_listed = || self.allowed.contains(&peer) || self.added.contains(&peer);
        !self.revoked.contains(&peer) && (self.mode == AdmissionMode::Open || is_listed())
    }
}

/// A node's admission. Clones are cheap, and share it.
///
/// A change blocks until it is on the disk, and if that fails it is not made. A peer that is not
/// admitted has its connection closed, is not listed as a member, and is not heard through others.
#[derive(Debug, Clone, Default)]
pub struct Admission {
    pub(crate) policy: watch::Sender<Arc<Policy>>,
    /// The lock puts writers in turn.
    path: Arc<Mutex<Option<PathBuf>>>,
}

impl Admission {
    /// A damaged file is an error, since starting without it would let the revoked back in.
    pub(crate) fn open(path: PathBuf) -> Result<Self, StoreError> {
        let policy = watch::Sender::new(Arc::new(store::load(&path)?.unwrap_or_default()));
        Ok(Self { policy, path: Arc::new(Mutex::new(Some(path))) })
    }

    /// The present rules.
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.borrow().clone()
    }

    /// Whether this node deals with `peer`.
    pub fn admits(&self, peer: PeerId) -> bool {
        self.policy.borrow().admits(peer)
    }

    /// Lists a key, and lifts its revocation.
    pub fn allow(&self, peer: PeerId) -> Result<(), StoreError> {
        self.change(|policy| {
            policy.revoked.remove(&peer);
            policy.allowed.insert(peer);
        })
    }

    /// Keeps a key out, in either mode and whatever the registry says.
    pub fn revoke(&self, peer: PeerId) -> Result<(), StoreError> {
        self.change(|policy| {
            policy.allowed.remove(&peer);
            policy.revoked.insert(peer);
        })
    }

    /// Switches the mode.
    pub fn set_mode(&self, mode: AdmissionMode) -> Result<(), StoreError> {
        self.change(|policy| policy.mode = mode)
    }

    pub(crate) fn set_added(&self, peer: PeerId, is_added: bool) {
        self.policy.send_if_modified(|policy| {
            let added = &mut Arc::make_mut(policy).added;
            if is_added { added.insert(peer) } else { added.remove(&peer) }
        });
    }

    fn change(&self, change: impl Fn(&mut Policy)) -> Result<(), StoreError> {
        let path = self.path.lock().expect("no holder panics");
        let mut next = Policy::clone(&self.policy());
        change(&mut next);
        if next != *self.policy() {
            path.as_ref().map_or(Ok(()), |path| store::save(path, &next))?;
            self.policy.send_modify(|policy| change(Arc::make_mut(policy)));
        }
        Ok(())
    }
}
