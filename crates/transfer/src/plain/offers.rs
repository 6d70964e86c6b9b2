//! The folders that a transfer serves.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
};

use crate::{
    disk::Folder,
    hash::ManifestHash,
    net::{Content, ContentProvider},
    scan::Scan,
};

#[derive(Debug)]
struct Offer {
    path: PathBuf,
    scan: Arc<Scan>,
    /// Whether a change has been logged. Receivers ask again and again, and one warning is enough.
    is_reported: bool,
}

/// Each offered folder, by the hash of its content.
#[derive(Debug, Default)]
pub(super) struct Offers(Mutex<HashMap<ManifestHash, Offer>>);

impl Offers {
    /// Serves the folder at `path`, in the place of what it held before and of any other folder
    /// with the same content.
    pub(super) fn insert(&self, path: PathBuf, scan: Scan) {
        let mut offers = self.lock();
        offers.retain(|_, offer| offer.path != path);
        let hash = scan.manifest.hash();
        offers.insert(hash, Offer { path, scan: Arc::new(scan), is_reported: false });
    }

    pub(super) fn remove(&self, hash: ManifestHash) -> bool {
        self.lock().remove(&hash).is_some()
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<ManifestHash, Offer>> {
        self.0.lock().expect("no holder of the lock panics")
    }
}

impl ContentProvider for Offers {
    fn serves(&self, content: &Content) -> bool {
        // Plain folders have no label. Taking any would let a peer make a swarm for each.
        content.label.is_empty() && self.lock().contains_key(&content.hash)
    }

    fn scan(&self, content: &Content) -> Option<Arc<Scan>> {
        if !self.serves(content) {
            return None;
        }
        Some(self.lock().get(&content.hash)?.scan.clone())
    }

    fn folder(&self, content: &Content) -> Option<Folder> {
        let path = self.lock().get(&content.hash)?.path.clone();
        Folder::open(&path).ok()
    }

    fn report_changed(&self, content: &Content, path: &str) {
        if let Some(offer) = self.lock().get_mut(&content.hash)
            && !offer.is_reported
        {
            offer.is_reported = true;
            let file = offer.path.join(path);
            tracing::warn!("{file:?} has changed and is not served; offer its folder again");
        }
    }
}
