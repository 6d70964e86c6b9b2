//! Gives an input to the reader of every stored file.

use std::{fs, time::Instant};

use ciborium::Value;
use dunlin::{
    identity::{NodeKey, cbor},
    library::Catalog,
    membership::{Outcome, Store},
};

use super::{machines::Membership, script::Machine, settle};
use crate::{golden, tree};

/// Those whose readers take a path.
const FILES: [&str; 5] = ["key.json", "admission.json", "peers.json", "scores.cbor", "catalog.txt"];

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let names = golden::stored_formats().map(|format| format.name).chain(FILES);
    names.flat_map(golden::samples).collect()
}

pub(super) fn read(input: &[u8]) {
    golden::stored_formats().for_each(|format| _ = settle(format, input));
    restore_scores(input);
    for name in FILES {
        let dir = tempfile::tempdir().expect("there is room");
        let path = dir.path().join(name);
        fs::write(&path, input).expect("there is room");
        match name {
            "key.json" => _ = NodeKey::load_or_create(&path),
            "catalog.txt" => _ = Catalog::load(&path),
            _ => {
                let Ok(store) = Store::open(dir.path(), Default::default()) else { continue };
                for record in store.registry().best(8) {
                    store.registry().report(record.id, Outcome::Success);
                }
                let kept = [path.with_added_extension("damaged-1"), path].map(fs::read);
                assert!(kept.into_iter().flatten().any(|kept| kept == input), "{name} is lost");
            }
        }
    }
}

fn restore_scores(input: &[u8]) -> Option<()> {
    let mut file: Value = cbor::decode(input).ok()?;
    let scores = cbor::decode(&cbor::encode(tree::field(&mut file, "scores")?)).ok()?;
    let now = Instant::now();
    let Membership(mut protocol) = Membership::start(now);
    protocol.handle_saved_scores(scores, Default::default(), now);
    protocol.score(golden::key(2).id());
    protocol.saved_scores(now);
    Some(())
}
