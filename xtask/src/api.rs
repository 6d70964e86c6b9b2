//! Whatever was public at a commit is still there, with the same signature.
//!
//! An API is a set of lines, and a line that has gone is a break. The test is strict: a signature
//! that became more general is reported too.

use std::{collections::BTreeSet, ffi::OsStr, fs, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::cargo;

pub(crate) fn run(commit: &OsStr) -> Result<()> {
    let then = tempfile::tempdir()?;
    let (archive, mut git) = (then.path().join("source.tar"), Command::new("git"));
    cargo::run(git.current_dir(cargo::root()).args(["archive", "-o"]).arg(&archive).arg(commit))?;
    cargo::unpack(&archive, then.path(), 0)?;

    let (old, new) = (lines(then.path())?, lines(cargo::root())?);
    let broken = Vec::from_iter(old.difference(&new).map(String::as_str));
    ensure!(broken.is_empty(), "these are gone or changed:\n  {}", broken.join("\n  "));
    println!("all {} items are kept, and {} are new", old.len(), new.len() - old.len());
    Ok(())
}

fn lines(workspace: &Path) -> Result<BTreeSet<String>> {
    let (packages, target) = (cargo::published_in(workspace)?, cargo::target()?.join("api"));
    // Two checkouts have the same fingerprints, so cargo would take the one for the other.
    for args in ["clean --quiet", "doc --quiet --locked --lib --no-deps --all-features"] {
        let mut cargo = cargo::command(args);
        cargo.args(packages.iter().flat_map(|package| ["--package", &package.name]));
        cargo.current_dir(workspace).env("CARGO_TARGET_DIR", &target).env("RUSTC_BOOTSTRAP", "1");
        fs::remove_dir_all(target.join("doc")).ok();
        cargo::run(cargo.env("RUSTDOCFLAGS", "-Z unstable-options --output-format json"))?;
    }
    let mut lines = BTreeSet::new();
    for cargo::Package { name, features, .. } in packages {
        let path = target.join("doc").join(name.replace('-', "_")).with_extension("json");
        let api = public_api::Builder::from_rustdoc_json(&path).omit_blanket_impls(true).build();
        let api =
            api.context("cannot read this toolchain's rustdoc; update public-api to match")?;
        lines.extend(api.items().map(ToString::to_string));
        lines.extend(closed_shapes(&name, &serde_json::from_slice(&fs::read(path)?)?));
        lines.extend(features.iter().map(|feature| format!("feature {name}/{feature}")));
    }
    Ok(lines)
}

/// A line for each thing that callers may spell out whole, so that an addition breaks them.
fn closed_shapes(package: &str, rustdoc: &Value) -> Vec<String> {
    let index = &rustdoc["index"];
    let shape = |item: &Value| {
        let (kind, inner) = item["inner"].as_object()?.iter().next()?;
        let fields = inner["kind"].get("plain").or(inner["kind"].get("struct"));
        let parts = match kind.as_str() {
            _ if item["attrs"].as_array()?.contains(&"non_exhaustive".into()) => return None,
            "enum" => &inner["variants"],
            "trait" => &inner["items"],
            _ => &fields.filter(|fields| fields["has_stripped_fields"] == false)?["fields"],
        };
        let parts = parts.as_array()?.iter().map(|id| &index[id.to_string()]);
        let required = parts.filter(|part| part["inner"]["function"]["has_body"] != true);
        let names = BTreeSet::from_iter(required.filter_map(|part| part["name"].as_str()));
        Some(format!("{kind} {} of {package} has exactly {names:?}", item["name"].as_str()?))
    };
    index.as_object().into_iter().flat_map(|index| index.values()).filter_map(shape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shapes(source: &str) -> BTreeSet<String> {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("a.rs"), source).unwrap();
        let mut rustdoc = Command::new("rustdoc");
        rustdoc.args("a.rs --crate-type lib -Z unstable-options --output-format json".split(' '));
        cargo::run(rustdoc.current_dir(dir.path()).env("RUSTC_BOOTSTRAP", "1")).unwrap();
        let json = fs::read(dir.path().join("doc/a.json")).unwrap();
        closed_shapes("a", &serde_json::from_slice(&json).unwrap()).into_iter().collect()
    }

    #[test]
    fn an_addition_breaks_only_what_callers_can_spell_out() {
        for (source, addition, is_break) in [
            ("pub enum E { A, $ }", "B", true),
            ("#[non_exhaustive] pub enum E { A, $ }", "B", false),
            ("#[non_exhaustive] pub enum E { A { a: u8, $ } }", "b: u8", true),
            ("pub struct S { pub a: u8, $ }", "b: u8", true),
            ("pub struct S { a: u8, $ }", "pub b: u8", false),
            ("pub trait T { $ }", "fn f();", true),
            ("pub trait T { $ }", "fn f() {}", false),
        ] {
            let [old, new] = ["", addition].map(|text| shapes(&source.replace('$', text)));
            assert_eq!(!old.is_subset(&new), is_break, "{source} with {addition}");
        }
    }
}
