//! Signed envelopes with their bodies laid open, so that a mutation can reach into them.

use ciborium::Value;
use dunlin::identity::{Signable, Signed, cbor};
use serde::{Deserialize, Serialize};

use crate::{
    golden,
    tree::{self, field},
};

/// The kinds of signed body. A signature covers its kind, so a body must be signed as the right one.
const KINDS: [&str; 4] =
    ["dunlin/member/1", "dunlin/accusation/1", "dunlin/batch/1", "dunlin/announcement/1"];
const MEMBER: usize = 0;
const ACCUSATION: usize = 1;
const BATCH: usize = 2;
const ANNOUNCEMENT: usize = 3;

/// Any value, as a body of the kind at this index of [`KINDS`].
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct Body<const KIND: usize>(Value);

impl<const KIND: usize> Signable for Body<KIND> {
    const KIND: &str = KINDS[KIND];
}

/// Turns each envelope into `{by, body}`, with the number of its author.
pub(super) fn open_all(message: &mut Value) {
    let decode = |value: &Value| cbor::decode::<Value>(value.as_bytes()?).ok();
    tree::walk(message, "", &mut |value, key| {
        if key == "latest" {
            *value = decode(value).expect("a reminder holds an announcement");
        }
        let Some(body) = field(value, "body").and_then(|body| decode(body)) else { return };
        let author = field(value, "author").and_then(|author| author.as_bytes());
        let by = (1..=3).find(|n| author.is_some_and(|id| id == golden::key(*n).id().as_bytes()));
        let by = by.expect("a golden node signed it");
        *value = Value::Map(vec![("by".into(), by.into()), ("body".into(), body)]);
    });
}

/// Signs each `{by, body}`, as the kind that belongs in its place.
pub(super) fn seal_all(message: &mut Value) {
    tree::walk(message, "", &mut |value, key| {
        if let Some(sealed) = seal(value, key) {
            *value = sealed;
        }
    });
}

/// Gives a batch's header the digest of its payloads.
pub(super) fn match_digest(message: &mut Value) -> Option<()> {
    // On the wire, `G` is a batch, `p` its payloads, `h` its header and `d` the digest.
    let batch = field(message, "G")?;
    let hash = blake3::hash(field(batch, "p")?.as_bytes()?);
    *field(field(field(batch, "h")?, "body")?, "d")? = hash.as_bytes()[..16].into();
    Some(())
}

/// Signs `open` if it is a `{by, body}`. `key` is the field that holds it.
fn seal(open: &mut Value, key: &str) -> Option<Value> {
    let by = u8::try_from(field(open, "by")?.as_integer()?).ok()?;
    let body = field(open, "body")?.clone();
    Some(match key {
        "record" => sign(Body::<MEMBER>(body), by),
        "accusations" => sign(Body::<ACCUSATION>(body), by),
        "h" | "header" | "yours" => sign(Body::<BATCH>(body), by),
        "latest" => cbor::encode(&sign(Body::<ANNOUNCEMENT>(body), by)).into(),
        _ => sign(Body::<ANNOUNCEMENT>(body), by),
    })
}

fn sign(body: impl Signable, by: u8) -> Value {
    let signed = Signed::new(body, &golden::key(by), &golden::secret().scope());
    Value::serialized(&signed).expect("an envelope is a map")
}
