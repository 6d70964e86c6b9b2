//! Changes one value in CBOR and leaves it well-formed, which changing bytes seldom does.

use ciborium::Value;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use super::script::node;
use crate::tree;

/// Numbers at which a limit or an overflow is likely.
const EDGES: [u64; 9] =
    [0, 1, 255, 1024, 65_535, u32::MAX as u64, u64::MAX / 2 - 1, u64::MAX / 2, u64::MAX];
/// Names that a path must not hold, or that need care in one.
const TEXTS: [&str; 9] = ["", ".", "..", "/", "\\", "\0", "LOCAL", "version.ini", "e\u{301}"];

/// Returns `None` if the input is not CBOR. Equal seeds give equal changes.
pub fn mutate(input: &[u8], seed: u64) -> Option<Vec<u8>> {
    let values = tree::read_all(input);
    if tree::write_all(&values) != input {
        return None;
    }

    let root = Value::Array(values);
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let parts = tree::parts(&root);
    let index = rng.random_range(..parts.len());
    let new = match parts[index].1.clone() {
        _ if rng.random_ratio(1, 10) => parts.choose(rng)?.1.clone(),
        Value::Integer(old) if rng.random() => {
            u64::try_from(old).ok()?.wrapping_add_signed(rng.random_range(-3..=3)).into()
        }
        Value::Integer(_) => (*EDGES.choose(rng)?).into(),
        Value::Float(_) => (*[f64::NAN, f64::INFINITY, -1.0, f64::MAX].choose(rng)?).into(),
        Value::Bool(old) => (!old).into(),
        Value::Text(old) if rng.random() => format!("{old}/{}", TEXTS.choose(rng)?).into(),
        Value::Text(_) => (*TEXTS.choose(rng)?).into(),
        // These bytes may be a peer's id, and random ones would name nobody.
        Value::Bytes(old) if old.len() == 32 => node(rng.random_range(1..5)).as_bytes()[..].into(),
        Value::Bytes(mut old) => {
            old.resize(rng.random_range(..=2 * old.len() + 1), rng.random());
            old.into()
        }
        Value::Array(items) => Value::Array(repeat_or_drop(items, rng)?),
        Value::Map(entries) => Value::Map(repeat_or_drop(entries, rng)?),
        _ => parts.choose(rng)?.1.clone(),
    };
    Some(tree::write_all(tree::with_part(&root, index, &new).as_array()?))
}

fn repeat_or_drop<T: Clone>(mut items: Vec<T>, rng: &mut Xoshiro256PlusPlus) -> Option<Vec<T>> {
    let copy = items.choose(rng)?.clone();
    let at = rng.random_range(..items.len());
    if rng.random() {
        items.insert(at, copy);
    } else {
        items.remove(at);
    }
    Some(items)
}
