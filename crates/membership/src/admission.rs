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

/// Who is admitted, of those who are not revoked. A mode that admits fewer compares as less.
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

/// The text is not the name of an [`AdmissionMode`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an admission mode is open or allowlist")]
#[non_exhaustive]
pub struct InvalidAdmissionMode;

impl FromStr for AdmissionMode {
    type Err = InvalidAdmissionMode;

    fn from_str(text: &str) -> Result<Self, InvalidAdmissionMode> {
        match text {
            "allowlist" => Ok(Self::Allowlist),
            "open" => Ok(Self::Open),
            _ => Err(InvalidAdmissionMode),
        }
    }
}

impl fmt::Display for AdmissionMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Allowlist => "allowlist",
            Self::Open => "open",
        })
    }
}

/// The rules of admission at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Policy {
    /// Whether a key has to be listed to be admitted.
    pub mode: AdmissionMode,
    /// The keys that were allowed.
    pub allowed: BTreeSet<PeerId>,
    /// The keys that are kept out in either mode.
    pub revoked: BTreeSet<PeerId>,
    /// The peers that the operator added to the registry. They are stored with the registry, and
    /// not with the rest of the policy.
    #[serde(skip)]
    pub added: BTreeSet<PeerId>,
}

impl Stored for Policy {
    const VERSION: u32 = 1;
}

impl Policy {
    /// Whether this node deals with `peer`.
    pub fn admits(&self, peer: PeerId) -> bool {
        if self.revoked.contains(&peer) {
            return false;
        }
        match self.mode {
            AdmissionMode::Open => true,
            AdmissionMode::Allowlist => self.allowed.contains(&peer) || self.added.contains(&peer),
        }
    }
}

/// A node's rules of admission, which can be changed while it runs. Clones are cheap, and share the
/// rules.
///
/// A change blocks until it is on the disk. If the write fails, the change is not made.
///
/// A peer that is not admitted has its connection closed, and is not listed as a member. Its
/// messages are not delivered here, even when others relay them.
#[derive(Debug, Clone, Default)]
pub struct Admission {
    policy: watch::Sender<Arc<Policy>>,
    /// The file, or `None` for rules in memory. The lock makes one change wait for another.
    path: Arc<Mutex<Option<PathBuf>>>,
}

impl Admission {
    /// Loads the rules at `path`. A damaged file is an error, since a start without it would let
    /// the revoked peers back in.
    pub(crate) fn open(path: PathBuf) -> Result<Self, StoreError> {
        let policy: Policy = store::load(&path)?.unwrap_or_default();
        Ok(Self {
            policy: watch::Sender::new(Arc::new(policy)),
            path: Arc::new(Mutex::new(Some(path))),
        })
    }

    /// The present rules.
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.borrow().clone()
    }

    /// Whether this node deals with `peer`.
    pub fn admits(&self, peer: PeerId) -> bool {
        self.policy.borrow().admits(peer)
    }

    /// Puts a key on the allowlist, and lifts its revocation.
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

    /// A receiver that always has the present rules, and is woken at each change.
    pub(crate) fn watch(&self) -> watch::Receiver<Arc<Policy>> {
        self.policy.subscribe()
    }

    /// Mirrors whether the operator has added a peer to the registry. This writes no file.
    pub(crate) fn set_added(&self, peer: PeerId, is_added: bool) {
        self.policy.send_if_modified(|policy| {
            let added = &mut Arc::make_mut(policy).added;
            if is_added { added.insert(peer) } else { added.remove(&peer) }
        });
    }

    fn change(&self, change: impl Fn(&mut Policy)) -> Result<(), StoreError> {
        let path = self.path.lock().expect("no holder panics");

        let mut changed = Policy::clone(&self.policy());
        change(&mut changed);
        if changed == *self.policy() {
            return Ok(());
        }
        if let Some(path) = &*path {
            store::save(path, &changed)?;
        }

        // The change is made again on the live rules, and the copy is dropped. `set_added` does not
        // take the lock, so it may have changed the live rules during the write.
        self.policy.send_modify(|policy| change(Arc::make_mut(policy)));
        Ok(())
    }
}
