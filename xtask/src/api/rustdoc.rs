//! Has rustdoc describe a workspace's published crates in JSON, and reads that back.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{cargo, shell};

/// Lists each crate with its features, since rustdoc does not record those.
const CRATES_FILE: &str = "crates.features";

/// One published crate.
pub(super) struct Crate {
    /// Its name in a Rust path, with underscores.
    pub(super) name: String,
    pub(super) features: Vec<String>,
    /// The file that rustdoc wrote.
    pub(super) file: PathBuf,
    json: Value,
}

/// Where an item is defined. Unlike rustdoc's ids, this is the same in the JSON of every crate.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Definition {
    /// Such as `struct` or `module`.
    pub(super) kind: String,
    /// The path from the defining crate, which may lead through private modules.
    pub(super) path: String,
}

/// Documents a workspace, and returns a folder that [`load`] reads.
pub(super) fn document(workspace: &Path, target_dir: &Path) -> Result<PathBuf> {
    let packages = cargo::published(workspace)?;
    let run_cargo = |args| {
        let mut cargo = cargo::command(args);
        cargo::select(&mut cargo, &packages);
        cargo.current_dir(workspace);
        cargo.env("CARGO_TARGET_DIR", target_dir).env("CARGO_BUILD_BUILD_DIR", target_dir);
        cargo.env("RUSTC_BOOTSTRAP", "1");
        shell::run(cargo.env("RUSTDOCFLAGS", "-Z unstable-options --output-format json"))
    };

    // Two checkouts have the same fingerprints, so cargo would take the one for the other.
    let docs = target_dir.join("doc");
    run_cargo("clean --quiet")?;
    if docs.exists() {
        fs::remove_dir_all(&docs)?;
    }
    run_cargo("doc --quiet --locked --lib --no-deps --all-features")?;

    let mut features = BTreeMap::new();
    for package in &packages {
        features.insert(package.name.replace('-', "_"), &package.features);
    }
    fs::write(docs.join(CRATES_FILE), serde_json::to_vec(&features)?)?;
    Ok(docs)
}

/// Reads a folder that [`document`] wrote.
pub(super) fn load(docs: &Path) -> Result<Vec<Crate>> {
    let features: BTreeMap<String, Vec<String>> =
        serde_json::from_slice(&fs::read(docs.join(CRATES_FILE))?)?;
    features.into_iter().map(|(name, features)| Crate::load(docs, name, features)).collect()
}

impl Crate {
    pub(super) fn load(docs: &Path, name: String, features: Vec<String>) -> Result<Self> {
        let file = docs.join(format!("{name}.json"));
        let bytes = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        Ok(Self { name, features, file, json: serde_json::from_slice(&bytes)? })
    }

    /// The crate's top module.
    pub(super) fn root(&self) -> &Value {
        self.item(&self.json["root"])
    }

    /// The item with this id, or `Null` if the item is private, hidden or of another crate.
    pub(super) fn item(&self, id: &Value) -> &Value {
        &self.json["index"][id.to_string()]
    }

    /// Every item that the crate documents.
    pub(super) fn items(&self) -> impl Iterator<Item = &Value> {
        self.json["index"].as_object().into_iter().flat_map(|index| index.values())
    }

    /// Where the item with this id is defined, in this crate or in another.
    pub(super) fn definition(&self, id: &Value) -> Option<Definition> {
        let summary = &self.json["paths"][id.to_string()];
        let segments: Vec<&str> = list(&summary["path"]).iter().filter_map(Value::as_str).collect();
        Some(Definition { kind: summary["kind"].as_str()?.into(), path: segments.join("::") })
    }
}

/// The elements of a JSON array. Any other value has none.
pub(super) fn list(value: &Value) -> &[Value] {
    match value {
        Value::Array(elements) => elements,
        _ => &[],
    }
}
