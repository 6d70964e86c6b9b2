//! What an install, an update and an uninstall do with the user's files.

use proptest::{collection::btree_map, prelude::*, sample::select, test_runner::RngSeed};

use super::*;

#[test]
fn an_install_that_is_current_is_left_alone_and_one_that_lost_a_file_is_mended() {
    let bench = Bench::new();
    bench.write(&[("version.ini", "1"), ("a", "1"), ("b", "1")]);
    assert_eq!([(); 2].map(|()| bench.install().unwrap().changed), [true, false]);

    fs::remove_file(bench.path("local/a")).unwrap();
    bench.write(&[("local/b", "mine")]);
    assert!(bench.install().unwrap().changed);
    assert_eq!(bench.installed(), map(&[&[("a", "1"), ("b", "mine")]]));
}

#[test]
fn an_install_by_another_program_is_all_the_users() {
    let bench = Bench::new();
    bench.write(&[("version.ini", "2"), ("same", "1"), ("game", "2")]);
    bench.write(&[("local/same", "1"), ("local/game", "1"), ("local/save", "mine")]);
    assert_eq!(bench.own_files(), ["game", "same", "save"]);

    let kept = bench.install().unwrap().kept;
    assert_eq!(Vec::from_iter(kept.iter().map(|k| [&k.path, &k.kept_as])), [["game", "game.mine"]]);
    assert_eq!(bench.own_files(), ["game.mine", "save"]);
}

#[test]
fn an_edit_that_keeps_the_size_and_the_time_is_still_the_users() {
    let bench = Bench::new();
    bench.write(&[("version.ini", "1"), ("save", "0000")]);
    bench.install().unwrap();
    let modified = fs::metadata(bench.path("local/save")).unwrap().modified().unwrap();
    bench.write(&[("local/save", "9999")]);
    let file = fs::File::options().write(true).open(bench.path("local/save")).unwrap();
    file.set_modified(modified).unwrap();
    assert_eq!(bench.own_files(), ["save"]);
}

#[cfg(unix)]
#[test]
fn a_link_to_saves_elsewhere_is_carried_over_and_never_followed() {
    let bench = Bench::new();
    let outside = populate(&bench.dir.path().join("outside"), &[("slot", "mine")]);
    bench.download(&[("version.ini", "1"), ("game", "1")]);
    bench.install().unwrap();
    std::os::unix::fs::symlink(outside.path(), bench.path("local/saves")).unwrap();

    bench.download(&[("version.ini", "2"), ("saves/slot", "2")]);
    assert_eq!(bench.install().unwrap().kept[0].kept_as, "saves.mine");
    assert_eq!(fs::read_link(bench.path("local/saves.mine")).unwrap(), outside.path());
    uninstall(&bench.item(), true, &CancellationToken::new()).unwrap();
    assert_eq!(fs::read(outside.path().join("slot")).unwrap(), b"mine");
}

#[test]
fn a_folder_that_is_not_ours_is_in_the_way_and_stays() {
    for path in [".local.backup/save", ".local.installing/save", "local"] {
        let bench = Bench::new();
        bench.write(&[("version.ini", "1"), (path, "mine")]);
        let before = bench.files();
        assert!(matches!(bench.install(), Err(Error::InTheWay { .. })), "{path}");
        assert_eq!(bench.files(), before);
    }
}

/// Writes each file that can be written, in the place of whatever is in its way.
fn force_in(root: &Path, files: &BTreeMap<&str, String>) {
    for (path, text) in files {
        let path = root.join(path);
        path.ancestors().take_while(|at| *at != root).for_each(|at| _ = fs::remove_file(at));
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
        let bench = Bench::new();
        for (number, (content, edits)) in rounds.iter().enumerate() {
            let source = bench.dir.path().join(format!("version {number}"));
            populate(&source, &[("version.ini", &number.to_string())]);
            force_in(&source, content);
            commit(&bench.stage_from(&Folder::open(&source).unwrap()), Origin::Download).unwrap();

            let mine = || bench.installed().into_values().filter(|text| text.starts_with("mine"));
            let before = BTreeSet::from_iter(mine());
            bench.install().unwrap();
            prop_assert_eq!(BTreeSet::from_iter(mine()), before);
            let installed = bench.installed();
            for (path, text) in read(&source).into_iter().filter(|(path, _)| path != "version.ini") {
                prop_assert!(installed[&path] == text || installed[&path].starts_with("mine"));
            }
            force_in(&bench.path("local"), edits);
        }
    }
}
