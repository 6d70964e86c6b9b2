//! The layer rule: a crate names exactly one workspace crate, the one below it.

use anyhow::{Result, bail, ensure};

use crate::cargo;

/// Each layer, and the one that it stands on.
const LAYERS: [(&str, Option<&str>); 9] = [
    ("dunlin-identity", None),
    ("dunlin-transport", Some("dunlin-identity")),
    ("dunlin-membership", Some("dunlin-transport")),
    ("dunlin-pubsub", Some("dunlin-membership")),
    ("dunlin-discovery", Some("dunlin-pubsub")),
    ("dunlin-transfer", Some("dunlin-discovery")),
    ("dunlin-library-sync", Some("dunlin-transfer")),
    ("dunlin-raft", Some("dunlin-discovery")),
    (CLI, Some(NODE)),
];
/// The one crate that names several layers.
const NODE: &str = "dunlin";
const CLI: &str = "dunlin-cli";
/// The packages that stand outside the product. No crate of the product may depend on them.
const TOOLS: [&str; 4] = ["dunlin-downstream", "dunlin-formats", "dunlin-tests", "xtask"];

pub(crate) fn run() -> Result<()> {
    let packages = cargo::packages(cargo::root())?;
    let workspace: Vec<&str> = packages.iter().map(|package| package.name.as_str()).collect();

    let mut faults = Vec::new();
    for package in &packages {
        let dependencies: Vec<&str> = package.dependencies.iter().map(String::as_str).collect();
        if let Err(fault) = check(&package.name, &dependencies, &workspace) {
            faults.push(fault.to_string());
        }
    }
    ensure!(faults.is_empty(), "the layer rule is broken:\n  {}", faults.join("\n  "));

    println!("the layer rule holds for all {} packages", packages.len());
    Ok(())
}

/// Checks the edges from the package `name` to the other members of the `workspace`.
fn check(name: &str, dependencies: &[&str], workspace: &[&str]) -> Result<()> {
    if TOOLS.contains(&name) {
        return Ok(());
    }
    let mut edges = dependencies.to_vec();
    edges.retain(|edge| workspace.contains(edge));

    if name == NODE {
        let is_layer = |edge: &&str| *edge != CLI && LAYERS.iter().any(|(layer, _)| layer == edge);
        ensure!(edges.iter().all(is_layer), "{name} depends on {edges:?}, not only on layers");
        return Ok(());
    }

    let Some((_, below)) = LAYERS.iter().find(|(layer, _)| *layer == name) else {
        bail!("{name} has no place in {}", file!());
    };
    ensure!(edges == below.as_slice(), "{name} depends on {edges:?}, not {:?}", below.as_slice());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(name: &str, dependencies: &[&str]) -> bool {
        let mut workspace = vec![NODE];
        workspace.extend(LAYERS.map(|(layer, _)| layer));
        workspace.extend(TOOLS);
        check(name, dependencies, &workspace).is_ok()
    }

    #[test]
    fn only_the_edge_to_the_layer_below_passes() {
        assert!(passes("dunlin-pubsub", &["bytes", "dunlin-membership"]));
        assert!(passes(NODE, &["dunlin-identity", "dunlin-pubsub"]));
        assert!(!passes("dunlin-pubsub", &["dunlin-identity", "dunlin-membership"]));
        assert!(!passes("dunlin-pubsub", &["dunlin-transport"]));
        assert!(!passes("dunlin-pubsub", &[]));
        assert!(!passes("dunlin-identity", &["dunlin-tests"]));
        assert!(!passes(NODE, &[CLI]));
        assert!(!passes("dunlin-new", &[]));
    }
}
