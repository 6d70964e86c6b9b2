//! Gives an input to the reader of every stored file.

use std::{fs, time::Instant};

use ciborium::Value;
use dunlin::{
    identity::{NodeKey, cbor},
    library::Catalog,
    membership::{Outcome, Store},
};

use super::{machines::Membership, round_trip::round_trip, script::Machine};
use crate::{golden, tree};

/// The files whose readers take a path, and not bytes.
const FILES: [&str; 5] = ["key.json", "admission.json", "peers.json", "scores.cbor", "catalog.txt"];

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let names = golden::stored_formats().map(|format| format.name).chain(FILES);
    names.flat_map(golden::samples).collect()
}

pub(super) fn read(input: &[u8]) {
    for format in golden::stored_formats() {
        round_trip(format, input);
    }
    restore_scores(input);

    for name in FILES {
        let dir = tempfile::tempdir().expect("there is room");
        let path = dir.path().join(name);
        fs::write(&path, input).expect("there is room");

        // A reader may refuse the input. It must not panic.
        match name {
            "key.json" => drop(NodeKey::load_or_create(&path)),
            "catalog.txt" => drop(Catalog::load(&path)),
            _ => {
                let Ok(store) = Store::open(dir.path(), Default::default()) else { continue };
                for record in store.registry().best(8) {
                    store.registry().report(record.id, Outcome::Success);
                }

                // A file that cannot be read is set aside, and never overwritten.
                let kept = [path.with_added_extension("damaged-1"), path].map(fs::read);
                assert!(kept.into_iter().flatten().any(|kept| kept == input), "{name} is lost");
            }
        }
    }
}

/// Starts the membership protocol on the input as its saved scores, if it reads as such.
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
