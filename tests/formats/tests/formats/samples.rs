//! The golden samples, as they are and as a later release might send them.

use std::collections::BTreeSet;

use ciborium::Value;
use dunlin::{
    identity::{cbor, internal::format::Format},
    library::internal::proto::{Snapshot, Summary},
};
use dunlin_formats::{golden, tree};

/// The keys of the maps that cannot gain a field: those whose own keys are data, and the standard
/// library's `Duration`.
const NO_STRUCTS: [&str; 9] = [
    "by_last_use",
    "data",
    "founders",
    "nodes",
    "outcomes",
    "sessions",
    "tags",
    "values",
    "waited",
];

fn wire_samples() -> impl Iterator<Item = (Format, Value)> {
    golden::wire_formats().flat_map(|format| {
        let samples = golden::samples(format.name).into_iter();
        samples.filter_map(move |bytes| Some((format, cbor::decode(&bytes).ok()?)))
    })
}

/// The name of an enum's variant. Fields start in lower case.
fn variant(value: &Value) -> Option<&str> {
    match value {
        Value::Map(entries) if entries.len() == 1 => variant(&entries[0].0),
        value => value.as_text().filter(|text| text.starts_with(char::is_uppercase)),
    }
}

#[test]
fn every_sample_is_read_and_written_as_it_was() {
    // JSON is written with indentation.
    let compact = |bytes: &[u8]| match bytes {
        [b'{', ..] => bytes.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect(),
        _ => bytes.to_vec(),
    };
    for Format { name, rewrite } in golden::wire_formats().chain(golden::stored_formats()) {
        let samples = golden::samples(name);
        assert!(!samples.is_empty(), "{name} has no sample");
        for (number, sample) in samples.iter().enumerate() {
            let written = rewrite(sample).unwrap_or_else(|error| panic!("{name}: {error}"));
            assert!(compact(&written) == compact(sample), "sample {number} of {name} changed");
        }
    }
}

#[test]
fn no_sample_has_lost_its_format() {
    let formats = golden::wire_formats().chain(golden::stored_formats());
    let names: BTreeSet<&str> = formats.map(|format| format.name).collect();

    // A name with a dot is that of a file whose reader takes a path, and has no `Format`.
    for (name, _) in golden::lines().filter(|(name, _)| !name.contains('.')) {
        assert!(names.contains(name), "{name} is gone");
    }
}

/// serde lists an enum's variants when it is given one that it lacks.
#[test]
fn every_kind_of_message_has_a_sample() {
    let mut known = BTreeSet::new();
    let mut sampled = BTreeSet::new();
    for (format, sample) in wire_samples() {
        for (index, (key, part)) in tree::parts(&sample).iter().enumerate() {
            let Some(name) = variant(part) else { continue };
            sampled.insert((key.clone(), name.to_owned()));

            let unknown = cbor::encode(&tree::with_part(&sample, index, &"Unknown".into()));
            let Err(error) = (format.rewrite)(&unknown) else { continue };

            // The message reads: unknown variant `Unknown`, expected one of `A`, `B`, `C`.
            let error = error.to_string();
            let names = error.split('`').skip(3).step_by(2);
            known.extend(names.map(|name| (key.clone(), name.to_owned())));
        }
    }
    assert!(known.len() > 80, "only {} were found", known.len());

    // `StorageError` is openraft's account of a failed disk, which is only logged.
    let missing = known.difference(&sampled).map(|(_, name)| name);
    assert_eq!(Vec::from_iter(missing), ["StorageError"]);
}

#[test]
fn a_later_field_is_skipped_at_any_depth() {
    let mut tried = 0;
    for (format, sample) in wire_samples() {
        for (index, (key, part)) in tree::parts(&sample).into_iter().enumerate() {
            let is_struct = variant(&part).is_none() && !NO_STRUCTS.contains(&&*key);
            if !is_struct {
                continue;
            }
            let Value::Map(mut fields) = part else { continue };

            fields.insert(0, ("later".into(), Value::Array(vec![1.into(), "two".into()])));
            let later = cbor::encode(&tree::with_part(&sample, index, &Value::Map(fields)));
            let written = (format.rewrite)(&later).map_err(|error| error.to_string());
            assert!(written == Ok(cbor::encode(&sample)), "{key} in {}: {written:?}", format.name);
            tried += 1;
        }
    }
    assert!(tried > 250, "only {tried} were tried");
}

#[test]
fn a_list_has_the_same_digest_in_every_release() {
    let summary: Summary = cbor::decode(&golden::samples("summary")[0]).unwrap();
    let parts = tree::parts(&cbor::decode(&golden::samples("list")[0]).unwrap());
    let (_, list) = parts.iter().rfind(|(key, _)| key == "Snapshot").unwrap();
    assert_eq!(cbor::decode::<Snapshot>(&cbor::encode(list)).unwrap().summary(3), summary);
}
