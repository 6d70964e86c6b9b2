//! CBOR as a tree of values, whatever its format.

use ciborium::Value;
use dunlin::identity::cbor;

/// The values that follow each other in `bytes`, up to the first that is not whole.
pub fn read_all(mut bytes: &[u8]) -> Vec<Value> {
    let mut scratch = [0; 256];
    let next = || ciborium::from_reader_with_buffer(&mut bytes, &mut scratch).ok();
    std::iter::from_fn(next).collect()
}

/// Encodes the values one after the other.
pub fn write_all(values: &[Value]) -> Vec<u8> {
    values.iter().flat_map(cbor::encode).collect()
}

/// What a map has under this key.
pub fn field<'a>(map: &'a mut Value, key: &str) -> Option<&'a mut Value> {
    let mut entries = map.as_map_mut()?.iter_mut();
    entries.find(|(name, _)| name.as_text() == Some(key)).map(|(_, value)| value)
}

/// Calls `visit` on every value, the inner ones first, with the nearest key above it.
pub fn walk(value: &mut Value, key: &str, visit: &mut impl FnMut(&mut Value, &str)) {
    match value {
        Value::Array(items) => {
            for item in items {
                walk(item, key, visit);
            }
        }
        Value::Map(entries) => {
            for (name, inner) in entries {
                walk(inner, name.as_text().unwrap_or(key), visit);
            }
        }
        _ => {}
    }
    visit(value, key);
}

/// Every value in `root`, with its key, in the order of [`walk`].
pub fn parts(root: &Value) -> Vec<(String, Value)> {
    let mut parts = Vec::new();
    walk(&mut root.clone(), "", &mut |value, key| parts.push((key.to_owned(), value.clone())));
    parts
}

/// A copy of `root` with another value at this index of its [`parts`].
pub fn with_part(root: &Value, index: usize, new: &Value) -> Value {
    let mut root = root.clone();
    let mut visited = 0;
    walk(&mut root, "", &mut |value, _| {
        if visited == index {
            value.clone_from(new);
        }
        visited += 1;
    });
    root
}
