//! The check, on workspaces of a few small crates.

use std::{fs, process::Command};

use tempfile::TempDir;

use super::{compare, rustdoc::Crate};
use crate::shell;

/// The name and the source of each crate. A crate may use those before it.
type Sources<'a> = [(&'a str, &'a str)];

struct Workspace {
    crates: Vec<Crate>,
    _folder: TempDir,
}

impl Workspace {
    fn new(sources: &Sources) -> Self {
        let folder = TempDir::new().unwrap();
        let mut crates: Vec<Crate> = Vec::new();
        for (index, (name, source)) in sources.iter().enumerate() {
            let file = format!("{name}.rs");
            fs::write(folder.path().join(&file), source).unwrap();
            let run = |program: &str, args: &str| {
                let mut command = Command::new(program);
                command
                    .arg(&file)
                    .args("--crate-type lib --edition 2024 -A warnings -L .".split(' '));
                for lower in &crates {
                    command.args(["--extern", &lower.name]);
                }
                command.args(args.split(' ')).env("RUSTC_BOOTSTRAP", "1");
                shell::run(command.current_dir(&folder)).unwrap();
            };

            run("rustdoc", "-Z unstable-options --output-format json -o .");
            if index + 1 < sources.len() {
                run("rustc", "--emit metadata");
            }
            crates.push(Crate::load(folder.path(), name.to_string(), Vec::new()).unwrap());
        }
        Self { crates, _folder: folder }
    }

    /// The lines that a change from this workspace to `new` breaks.
    fn broken_by(&self, new: &Sources) -> Vec<String> {
        compare(&self.crates, &Self::new(new).crates).unwrap().broken
    }
}

const BASE: &str = "#[derive(Clone)] pub struct Peer; pub mod text { pub fn trim() {} }";

/// The items that move.
const ITEMS: &str = "
    #[derive(Clone)]
    pub struct Hash { pub bytes: [u8; 4], pub from: base::Peer }
    impl Hash { pub fn short(&self) -> u8 { 0 } }

    pub struct Cancel(u8);
    pub enum Source { Disk, Peer { hash: Hash } }
    pub trait Sink { fn put(&self, hash: Hash); fn flush(&self) {} }
    pub const LIMIT: usize = 1;
    pub fn digest() -> Option<Hash> { None }";

/// What stays in `library`, and mentions the items that move.
const USERS: &str = "
    pub struct Library { pub last: Hash }
    impl Library { pub fn get(&self, _: &Cancel) -> Vec<Source> { Vec::new() } }
    impl From<Cancel> for Library { fn from(_: Cancel) -> Self { loop {} } }
    impl Sink for Library { fn put(&self, _: Hash) {} }";

const NODE: &str = "pub use library; pub fn find(_: library::Hash) {}";

const REEXPORT: &str = "pub use transfer::{Cancel, Hash, LIMIT, Sink, Source, base, digest};";

fn before_the_move() -> Workspace {
    let library = format!("pub use base; mod hash {{ {ITEMS} }} pub use hash::*; {USERS}");
    Workspace::new(&[("base", BASE), ("library", &library), ("node", NODE)])
}

/// Moves the items to a new crate below `library`, and returns the lines that this breaks.
fn broken_by_move(old: &Workspace, items: &str, reexport: &str) -> Vec<String> {
    let transfer = format!("pub use base; mod moved {{ {items} }} pub use moved::*;");
    let library = format!("{reexport} {USERS}");
    old.broken_by(&[("base", BASE), ("transfer", &transfer), ("library", &library), ("node", NODE)])
}

#[track_caller]
fn assert_reports(broken: &[String], line: &str) {
    assert!(broken.iter().any(|broken| broken == line), "no {line:?} in {broken:#?}");
}

#[test]
fn items_that_move_to_another_crate_and_are_reexported_are_no_break() {
    let old = before_the_move();
    for reexport in [REEXPORT, "pub use transfer::*;"] {
        assert_eq!(broken_by_move(&old, ITEMS, reexport), [""; 0], "{reexport}");
    }
}

#[test]
fn items_that_move_between_private_modules_are_no_break() {
    let library = format!(
        "pub use base; mod a {{ pub mod b {{ {ITEMS} }} }} {USERS}
         pub use a::b::{{Cancel, Hash, LIMIT, Sink, Source, digest}};"
    );
    let new = [("base", BASE), ("library", &library), ("node", NODE)];
    assert_eq!(before_the_move().broken_by(&new), [""; 0]);
}

#[test]
fn a_type_that_gains_an_auto_trait_is_no_break() {
    let old = Workspace::new(&[("library", "pub struct Handle(*const u8);")]);
    assert_eq!(old.broken_by(&[("library", "pub struct Handle(u8);")]), [""; 0]);
}

#[test]
fn an_item_that_changes_as_it_moves_is_a_break() {
    // Each is a piece of the source, what it is changed to, and the line that this breaks.
    let changes = [
        ("pub fn short", "fn short", "pub fn library::Hash::short(&self) -> u8"),
        ("[u8; 4]", "[u8; 8]", "pub library::Hash::bytes: [u8; 4]"),
        ("#[derive(Clone)]", "", "impl core::clone::Clone for library::Hash"),
        ("Cancel(u8)", "Cancel(*const u8)", "impl core::marker::Send for library::Cancel"),
        ("Disk,", "Disk, Cache,", r#"enum library::Source has exactly {"Disk", "Peer"}"#),
        (
            "hash: Hash }",
            "hash: Hash, n: u8 }",
            r#"variant library::Source::Peer has exactly {"hash"}"#,
        ),
        ("fn flush(&self) {}", "", "pub fn library::Sink::flush(&self)"),
        (
            "Option<Hash>",
            "Option<Cancel>",
            "pub fn library::digest() -> core::option::Option<library::Hash>",
        ),
    ];

    let mut items = ITEMS.to_owned();
    for (from, to, _) in changes {
        items = items.replace(from, to);
    }
    let broken = broken_by_move(&before_the_move(), &items, REEXPORT);
    for (_, _, line) in changes {
        assert_reports(&broken, line);
    }
}

#[test]
fn an_item_that_loses_an_old_path_as_it_moves_is_a_break() {
    let old = before_the_move();

    let private = REEXPORT.replace("Cancel, ", "") + "use transfer::Cancel;";
    let broken = broken_by_move(&old, ITEMS, &private);
    assert_reports(&broken, "library::Cancel is the struct library::Cancel");
    assert_reports(&broken, "node::library::Cancel is the struct library::Cancel");

    let broken = broken_by_move(&old, ITEMS, &REEXPORT.replace("base, ", ""));
    assert_reports(&broken, "library::base::text::trim is the function base::text::trim");
}

#[test]
fn a_lookalike_under_an_old_path_is_a_break() {
    let lookalike = REEXPORT.replace("base, ", "") + &format!("pub mod base {{ {BASE} }}");
    let broken = broken_by_move(&before_the_move(), ITEMS, &lookalike);
    assert_reports(&broken, "library::base::Peer is the struct base::Peer");
}

#[test]
fn a_reexport_of_a_third_party_must_lead_to_the_same_item() {
    let old = Workspace::new(&[("a", "pub use std::collections::BTreeSet as Set;")]);
    assert_eq!(old.broken_by(&[("a", "pub use std::collections::HashSet as Set;")]).len(), 1);
}

#[test]
fn a_module_that_reexports_its_parent_ends_the_walk() {
    let sources = [("a", "pub mod outer { pub mod inner { pub use crate::outer; } }")];
    assert_eq!(Workspace::new(&sources).broken_by(&sources), [""; 0]);
}

#[test]
fn an_addition_breaks_only_what_callers_can_spell_out() {
    for (source, addition, is_break) in [
        ("pub enum E { A, $ }", "B", true),
        ("#[non_exhaustive] pub enum E { A, $ }", "B", false),
        ("#[non_exhaustive] pub enum E { A { a: u8, $ } }", "b: u8", true),
        ("pub struct S { pub a: u8, $ }", "b: u8", true),
        ("pub struct S { a: u8, $ }", "pub b: u8", false),
        ("pub struct S(pub u8, $);", "u8", true),
        ("pub struct S(u8, $);", "u8", false),
        ("pub struct S$;", "(u8)", true),
        ("pub trait T { $ }", "fn f();", true),
        ("pub trait T { $ }", "fn f() {}", false),
    ] {
        let old = Workspace::new(&[("a", &source.replace('$', ""))]);
        let broken = old.broken_by(&[("a", &source.replace('$', addition))]);
        assert_eq!(!broken.is_empty(), is_break, "{source} with {addition}");
    }
}
