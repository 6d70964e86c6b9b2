//! The layer rule: a crate names exactly one workspace crate, the one below it.

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::cargo;

/// Each layer, and the one that it stands on.
const LAYERS: [(&str, Option<&str>); 8] = [
    ("dunlin-identity", None),
    ("dunlin-transport", Some("dunlin-identity")),
    ("dunlin-membership", Some("dunlin-transport")),
    ("dunlin-pubsub", Some("dunlin-membership")),
    ("dunlin-discovery", Some("dunlin-pubsub")),
    ("dunlin-library-sync", Some("dunlin-discovery")),
    ("dunlin-raft", Some("dunlin-discovery")),
    (CLI, Some(NODE)),
];
/// It alone names several layers.
const NODE: &str = "dunlin";
const CLI: &str = "dunlin-cli";
/// They stand outside the product, and nothing may depend on them.
const TOOLS: [&str; 3] = ["dunlin-formats", "dunlin-tests", "xtask"];

pub(crate) fn run() -> Result<()> {
    let metadata = cargo::metadata(cargo::root())?;
    let packages = metadata["packages"].as_array().map_or(&[][..], Vec::as_slice);
    let faults: Vec<_> = packages.iter().filter_map(|package| fault(package, packages)).collect();
    ensure!(faults.is_empty(), "the layer rule is broken:\n  {}", faults.join("\n  "));
    println!("the layer rule holds for all {} packages", packages.len());
    Ok(())
}

fn fault(package: &Value, workspace: &[Value]) -> Option<String> {
    let name = package["name"].as_str()?;
    let mut edges: Vec<_> = (package["dependencies"].as_array()?.iter())
        .filter(|edge| edge["kind"] != "dev" && workspace.iter().any(|p| p["name"] == edge["name"]))
        .filter_map(|edge| edge["name"].as_str())
        .collect();
    edges.dedup();
    let is_below_node = |edge: &&str| *edge != CLI && LAYERS.iter().any(|(layer, _)| layer == edge);
    match LAYERS.iter().find(|(layer, _)| *layer == name) {
        Some((_, below)) if edges == below.as_slice() => None,
        Some((_, below)) => {
            Some(format!("{name} depends on {edges:?}, not {:?}", below.as_slice()))
        }
        None if TOOLS.contains(&name) || name == NODE && edges.iter().all(is_below_node) => None,
        None if name == NODE => Some(format!("{name} depends on {edges:?}, not only on layers")),
        None => Some(format!("{name} has no place in {}", file!())),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn passes(name: &str, edges: &[&str]) -> bool {
        let names = LAYERS.map(|(layer, _)| layer).into_iter().chain(TOOLS).chain([NODE]);
        let workspace = Vec::from_iter(names.map(|name| json!({"name": name})));
        let edges = Vec::from_iter(edges.iter().map(|edge| json!({"name": edge, "kind": null})));
        fault(&json!({"name": name, "dependencies": edges}), &workspace).is_none()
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
