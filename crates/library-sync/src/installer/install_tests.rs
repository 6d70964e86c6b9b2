//! What an install, an update and an uninstall do with the user's files.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use dunlin_transfer::internal::disk::Folder;
use proptest::{collection::btree_map, prelude::*, sample::select, test_runner::RngSeed};
use tokio_util::sync::CancellationToken;

use super::transactions::uninstall;
use crate::{
    convention::{Origin, commit},
    error::Error,
    fixture::*,
};

#[test]
fn an_install_that_is_current_is_left_alone_and_one_that_lost_a_file_is_mended() {
    let fixture = Fixture::new();
    fixture.write(&[("version.ini", "1"), ("a", "1"), ("b", "1")]);
    assert_eq!([(); 2].map(|()| fixture.install().unwrap().changed), [true, false]);

    fs::remove_file(fixture.path("local/a")).unwrap();
    fixture.write(&[("local/b", "mine")]);
    assert!(fixture.install().unwrap().changed);
    assert_eq!(fixture.installed(), map(&[&[("a", "1"), ("b", "mine")]]));
}

#[test]
fn an_install_by_another_program_is_all_the_users() {
    let fixture = Fixture::new();
    fixture.write(&[("version.ini", "2"), ("same", "1"), ("game", "2")]);
    fixture.write(&[("local/same", "1"), ("local/game", "1"), ("local/save", "mine")]);
    assert_eq!(fixture.own_files(), ["game", "same", "save"]);

    let kept = fixture.install().unwrap().kept;
    assert_eq!(Vec::from_iter(kept.iter().map(|k| [&k.path, &k.kept_as])), [["game", "game.mine"]]);
    assert_eq!(fixture.own_files(), ["game.mine", "save"]);
}

#[test]
fn an_edit_that_keeps_the_size_and_the_time_is_still_the_users() {
    let fixture = Fixture::new();
    fixture.write(&[("version.ini", "1"), ("save", "0000")]);
    fixture.install().unwrap();
    let modified = fs::metadata(fixture.path("local/save")).unwrap().modified().unwrap();
    fixture.write(&[("local/save", "9999")]);
    let file = fs::File::options().write(true).open(fixture.path("local/save")).unwrap();
    file.set_modified(modified).unwrap();
    assert_eq!(fixture.own_files(), ["save"]);
}

#[cfg(unix)]
#[test]
fn a_link_to_saves_elsewhere_is_carried_over_and_never_followed() {
    let fixture = Fixture::new();
    let outside = populate(&fixture.dir.path().join("outside"), &[("slot", "mine")]);
    fixture.download(&[("version.ini", "1"), ("game", "1")]);
    fixture.install().unwrap();
    std::os::unix::fs::symlink(outside.path(), fixture.path("local/saves")).unwrap();

    fixture.download(&[("version.ini", "2"), ("saves/slot", "2")]);
    assert_eq!(fixture.install().unwrap().kept[0].kept_as, "saves.mine");
    assert_eq!(fs::read_link(fixture.path("local/saves.mine")).unwrap(), outside.path());
    uninstall(&fixture.item(), true, &CancellationToken::new()).unwrap();
    assert_eq!(fs::read(outside.path().join("slot")).unwrap(), b"mine");
}

#[test]
fn a_folder_that_is_not_ours_is_in_the_way_and_stays() {
    for path in [".local.backup/save", ".local.installing/save", "local"] {
        let fixture = Fixture::new();
        fixture.write(&[("version.ini", "1"), (path, "mine")]);
        let before = fixture.files();
        assert!(matches!(fixture.install(), Err(Error::InTheWay { .. })), "{path}");
        assert_eq!(fixture.files(), before);
    }
}

/// Writes each file that can be written, in the place of whatever is in its way.
fn force_in(root: &Path, files: &BTreeMap<&str, String>) {
    for (path, text) in files {
        let path = root.join(path);
        for ancestor in path.ancestors().take_while(|ancestor| *ancestor != root) {
            fs::remove_file(ancestor).ok();
        }
        fs::remove_dir_all(&path).ok();
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
}

fn files(text: &'static str) -> impl Strategy<Value = BTreeMap<&'static str, String>> {
    let paths = ["a", "a/a", "a/b", "a/a/a", "a.mine", "a.mine/a", "a/a.mine", "b", "b/a"];
    btree_map(select(paths.to_vec()), text, 0..5)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_series_of_updates_loses_what_the_user_wrote(
        rounds in prop::collection::vec((files("[12]"), files("mine [a-z]{8}")), 2..5),
    ) {
        let fixture = Fixture::new();
        for (number, (content, edits)) in rounds.iter().enumerate() {
            let source = fixture.dir.path().join(format!("version {number}"));
            populate(&source, &[("version.ini", &number.to_string())]);
            force_in(&source, content);
            commit::run(&fixture.stage_from(&Folder::open(&source).unwrap()), Origin::Download).unwrap();

            let mine = || fixture.installed().into_values().filter(|text| text.starts_with("mine"));
            let before = BTreeSet::from_iter(mine());
            fixture.install().unwrap();
            prop_assert_eq!(BTreeSet::from_iter(mine()), before);
            let installed = fixture.installed();
            for (path, text) in read(&source).into_iter().filter(|(path, _)| path != "version.ini") {
                prop_assert!(installed[&path] == text || installed[&path].starts_with("mine"));
            }
            force_in(&fixture.path("local"), edits);
        }
    }
}
