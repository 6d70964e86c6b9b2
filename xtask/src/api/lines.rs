//! Writes an API as a set of lines, each of which is one thing that a user may rely on.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use public_api::PublicItem;
use serde_json::Value;

use super::{
    exports::{Export, Target},
    names::Names,
    rustdoc::{Crate, list},
};

pub(super) fn of_api(
    crates: &[Crate],
    exports: &[Export],
    names: &Names,
) -> Result<BTreeSet<String>> {
    let mut lines = BTreeSet::new();

    // These lines keep each path as it is spelled. Besides the paths, they hold on to the fact that
    // two paths lead to the same type.
    for Export { path, target } in exports {
        lines.insert(match target {
            Target::Module => format!("{path} is a module"),
            Target::Item(item) => {
                format!("{path} is the {} {}", item.kind, names.apply(&item.path))
            }
        });
    }

    for owner in crates {
        for line in signatures(owner)? {
            lines.insert(names.apply(&line));
        }
        for item in owner.items() {
            if let Some(line) = closed_shape(owner, item) {
                lines.insert(names.apply(&line));
            }
        }
        for feature in &owner.features {
            lines.insert(format!("feature {}/{feature}", owner.name));
        }
    }
    Ok(lines)
}

/// A line for each type, function, field, variant, constant and impl that a crate defines.
fn signatures(owner: &Crate) -> Result<Vec<String>> {
    let api = public_api::Builder::from_rustdoc_json(&owner.file)
        .omit_blanket_impls(true)
        .build()
        .context("cannot read this toolchain's rustdoc; update public-api to match")?;

    let mut lines = Vec::new();
    for item in api.items() {
        // The exports cover modules and re-exports, and can also follow them into other crates.
        let inner = &owner.item(&item.id().0.into())["inner"];
        let is_export = inner["module"].is_object() || inner["use"].is_object();
        if is_export || is_inherited(owner, item) {
            continue;
        }

        // public-api prints a `_` for each private field of a tuple struct. If all are private,
        // callers can see neither their number nor that the struct is a tuple.
        let mut line = item.to_string();
        let fields = list(&inner["struct"]["kind"]["tuple"]);
        if !fields.is_empty()
            && fields.iter().all(Value::is_null)
            && let Some(start) = line.rfind('(')
        {
            line.truncate(start);
        }
        lines.push(line);
    }
    Ok(lines)
}

/// Whether an item is a trait's default, listed under an impl that does not override it.
///
/// public-api lists those only while the trait and the impl are in one crate. The lines of the
/// trait and of the impl say the same wherever the two are.
fn is_inherited(owner: &Crate, item: &PublicItem) -> bool {
    let Some(parent) = item.parent_id() else { return false };
    match owner.item(&parent.0.into())["inner"].get("impl") {
        Some(parent) => !list(&parent["items"]).contains(&item.id().0.into()),
        None => false,
    }
}

/// A line for an item that callers may spell out whole, so that an addition breaks them: an enum
/// that they match, a struct or variant that they build, or a trait that they implement.
fn closed_shape(owner: &Crate, item: &Value) -> Option<String> {
    if list(&item["attrs"]).contains(&"non_exhaustive".into()) {
        return None;
    }

    let (kind, inner) = item["inner"].as_object()?.iter().next()?;
    let parts = match kind.as_str() {
        "enum" => &inner["variants"],
        "trait" => &inner["items"],
        "struct" if inner["kind"] == "unit" => &Value::Null,
        "struct" => all_public_fields(&inner["kind"]["plain"])?,
        "variant" => all_public_fields(&inner["kind"]["struct"])?,
        _ => return None,
    };

    let mut required = BTreeSet::new();
    for id in list(parts) {
        let part = owner.item(id);
        let has_default = part["inner"]["function"]["has_body"] == true;
        if !has_default {
            required.extend(part["name"].as_str());
        }
    }
    let path = owner.definition(&item["id"])?.path;
    Some(format!("{kind} {path} has exactly {required:?}"))
}

/// The ids of the named fields, unless one is private. Then callers cannot spell out the whole.
fn all_public_fields(body: &Value) -> Option<&Value> {
    if body["has_stripped_fields"] == false { Some(&body["fields"]) } else { None }
}
