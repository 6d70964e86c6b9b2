//! Finds every path by which a user can name an item.
//!
//! The walk starts at the top of each crate and follows `pub use`, also into the workspace's other
//! crates. So it finds `dunlin::library::Cancel` as well as `dunlin_library_sync::Cancel`.

use std::collections::HashMap;

use serde_json::Value;

use super::rustdoc::{Crate, Definition, list};

/// A public path, and the item that it leads to.
pub(super) struct Export {
    pub(super) path: String,
    pub(super) target: Target,
}

pub(super) enum Target {
    /// A module of the workspace. Only its contents matter, and those are exports of their own.
    Module,
    /// Any other item, or a module of a third party.
    Item(Definition),
}

pub(super) fn find(crates: &[Crate]) -> Vec<Export> {
    let mut walk = Walk { modules: HashMap::new(), ancestors: Vec::new(), exports: Vec::new() };
    for owner in crates {
        for item in owner.items() {
            if item["inner"]["module"].is_object()
                && let Some(definition) = owner.definition(&item["id"])
            {
                walk.modules.insert(definition.path, Module { owner, item });
            }
        }
    }

    for owner in crates {
        walk.exports.push(Export { path: owner.name.clone(), target: Target::Module });
        walk.enter(Module { owner, item: owner.root() }, &owner.name);
    }
    walk.exports
}

#[derive(Clone, Copy)]
struct Module<'a> {
    owner: &'a Crate,
    item: &'a Value,
}

struct Walk<'a> {
    /// The modules of all crates, by the paths of their definitions.
    modules: HashMap<String, Module<'a>>,
    /// The modules that the walk is inside of.
    ancestors: Vec<&'a Value>,
    exports: Vec<Export>,
}

impl<'a> Walk<'a> {
    /// Exports the contents of `module` under `path`.
    fn enter(&mut self, module: Module<'a>, path: &str) {
        // A module may re-export one of its ancestors, which gives paths without end.
        if self.ancestors.iter().any(|ancestor| std::ptr::eq(*ancestor, module.item)) {
            return;
        }

        self.ancestors.push(module.item);
        for id in list(&module.item["inner"]["module"]["items"]) {
            self.visit(module.owner, module.owner.item(id), path);
        }
        self.ancestors.pop();
    }

    /// The module that an id of `owner` refers to, if it is a module of the workspace.
    fn module(&self, owner: &'a Crate, id: &Value, definition: &Definition) -> Option<Module<'a>> {
        // A private module has no recorded definition, but its own crate can still glob it.
        let item = owner.item(id);
        if item["inner"]["module"].is_object() {
            return Some(Module { owner, item });
        }
        if definition.kind != "module" {
            return None;
        }
        self.modules.get(&definition.path).copied()
    }

    /// Exports one entry of the module at `parent`, which is a definition or a `pub use`.
    fn visit(&mut self, owner: &'a Crate, entry: &'a Value, parent: &str) {
        let reexport = entry["inner"].get("use");
        let named = reexport.unwrap_or(entry);
        let Some(name) = named["name"].as_str() else { return };
        let is_glob = named["is_glob"] == true;

        // Rustdoc knows no definition of a primitive type, so the text of the `use` stands for it.
        let definition = owner.definition(&named["id"]).unwrap_or_else(|| Definition {
            kind: "item".into(),
            path: named["source"].as_str().unwrap_or(name).into(),
        });
        let module = self.module(owner, &named["id"], &definition);

        let path = format!("{parent}::{}", if is_glob { "*" } else { name });
        match module {
            Some(module) if is_glob => self.enter(module, parent),
            Some(module) => {
                self.enter(module, &path);
                self.exports.push(Export { path, target: Target::Module });
            }
            None => self.exports.push(Export { path, target: Target::Item(definition) }),
        }
    }
}
