//! Each transaction, stopped at each of its steps, and then at each step of its recovery.

use std::collections::BTreeMap;

use dunlin_transfer::internal::disk::fault::Fault;
use tokio_util::sync::CancellationToken;

use crate::{
    convention::{
        Intent, Origin, Receipt, commit,
        names::{BACKUP, INSTALL, INSTALLING, MARKER, RECEIPTS},
        removal,
    },
    error::Result,
    fixture::*,
    installer::uninstall,
};

const ONE: Files =
    &[("version.ini", "1"), ("gone", "1"), ("d/game", "1"), ("d/ini", "1"), ("cfg", "1")];
const TWO: Files =
    &[("version.ini", "2"), ("d/game", "2"), ("d/ini", "2"), ("cfg", "1"), ("e/f", "2")];
const MINE: Files = &[("local/saves/slot", "mine"), ("local/d/ini", "mine"), ("local/cfg", "mine")];

/// Stops a transaction at each of its steps, and then its recovery at each of its own. The item must
/// end with the files that it had before, or with the `new` ones.
///
/// `set_up` makes an item, and returns the transaction. `judge` is called with each end, and with
/// whether that is the new one.
fn stop_at_every_step<T: FnOnce() -> Result<()>>(
    set_up: impl Fn(&Fixture) -> T,
    new: &BTreeMap<String, String>,
    judge: impl Fn(&Fixture, bool),
) {
    let mut ends = [0, 0];
    for fault in [Fault::Crash, Fault::Error] {
        'steps: for first in 0.. {
            for second in 0.. {
                let fixture = Fixture::new();
                let transaction = set_up(&fixture);
                let old = fixture.files();
                let (result, was_stopped) = fault.at(first, transaction);
                let (_, was_stopped_again) = Fault::Crash.at(second, || fixture.recover());
                fixture.recover().unwrap();

                let end = fixture.files();
                let context = format!("{fault:?} at step {first}, and in recovery at {second}");
                assert!(end == *new || end == old && result.is_err(), "{context}: {end:#?}");
                judge(&fixture, end == *new);
                ends[usize::from(end == *new)] += 1;
                match (was_stopped, was_stopped_again) {
                    (false, _) => break 'steps,
                    (true, false) => break,
                    (true, true) => {}
                }
            }
        }
    }
    assert!(ends[0] > 0 && ends[1] > 2, "old and new ends: {ends:?}");
}

#[test]
fn a_commit_ends_wholly_old_or_wholly_new() {
    let set_up = |fixture: &Fixture| {
        fixture.download(ONE);
        fixture.write(MINE);
        let stage = fixture.stage(TWO);
        move || commit::run(&stage, Origin::Download)
    };
    stop_at_every_step(set_up, &map(&[TWO, MINE]), |fixture, _| {
        let receipt = Receipt::load(&fixture.item()).unwrap().unwrap();
        assert_eq!(
            receipt.manifest(&fixture.item()).unwrap().hash(),
            scan(&fixture.item()).manifest.hash()
        );
    });
}

#[test]
fn a_sentinel_never_stands_beside_content_that_is_not_its_own() {
    for step in 0.. {
        let fixture = Fixture::new();
        fixture.download(ONE);
        let stage = fixture.stage(TWO);
        let (_, was_stopped) = Fault::Crash.at(step, || commit::run(&stage, Origin::Download));
        let mut files = fixture.files();
        files.retain(|path, _| !path.starts_with('.'));
        assert!(!files.contains_key("version.ini") || [map(&[ONE]), map(&[TWO])].contains(&files));
        if !was_stopped {
            break;
        }
    }
}

#[test]
fn an_install_ends_wholly_old_or_wholly_new() {
    let set_up = |fixture: &Fixture| {
        fixture.write(ONE);
        let item = fixture.item();
        move || install_item(&item).map(drop)
    };
    let local: Files =
        &[("local/gone", "1"), ("local/d/game", "1"), ("local/d/ini", "1"), ("local/cfg", "1")];
    stop_at_every_step(set_up, &map(&[ONE, local]), |fixture, _| {
        assert!(fixture.own_files().is_empty())
    });
}

#[test]
fn an_update_ends_wholly_old_or_wholly_new_with_the_users_files() {
    let set_up = |fixture: &Fixture| {
        fixture.download(ONE);
        fixture.install().unwrap();
        fixture.write(MINE);
        fixture.download(TWO);
        let item = fixture.item();
        move || install_item(&item).map(drop)
    };
    let local: Files = &[
        ("local/cfg", "mine"),
        ("local/d/game", "2"),
        ("local/d/ini", "2"),
        ("local/d/ini.mine", "mine"),
        ("local/e/f", "2"),
        ("local/saves/slot", "mine"),
    ];
    stop_at_every_step(set_up, &map(&[TWO, local]), |fixture, is_new| {
        assert_eq!(
            fixture.own_files(),
            ["cfg", if is_new { "d/ini.mine" } else { "d/ini" }, "saves/slot"]
        );
    });
}

#[test]
fn an_uninstall_ends_wholly_old_or_wholly_new() {
    for force in [false, true] {
        let set_up = |fixture: &Fixture| {
            fixture.write(ONE);
            fixture.install().unwrap();
            fixture.write(if force { MINE } else { &[] });
            let item = fixture.item();
            move || uninstall(&item, force, &CancellationToken::new()).map(drop)
        };
        stop_at_every_step(set_up, &map(&[ONE]), |fixture, is_new| {
            assert_eq!(fixture.own_files().len(), if force && !is_new { MINE.len() } else { 0 });
        });
    }
}

#[test]
fn a_removal_ends_wholly_old_or_wholly_new() {
    let set_up = |fixture: &Fixture| {
        fixture.download(ONE);
        let library = fixture.library.clone();
        move || removal::run(&library, &id())
    };
    stop_at_every_step(set_up, &map(&[]), |fixture, is_new| {
        assert_eq!(fixture.library.names().unwrap().len(), usize::from(!is_new));
    });
}

#[test]
fn what_is_saved_between_a_crash_and_its_recovery_survives() {
    for (is_update, step) in [true, false].into_iter().flat_map(|is| (0..60).map(move |n| (is, n)))
    {
        let fixture = Fixture::new();
        fixture.download(ONE);
        fixture.install().unwrap();
        fixture.download(TWO);
        Fault::Crash.at(step, || match is_update {
            true => fixture.install().is_ok(),
            false => uninstall(&fixture.item(), false, &CancellationToken::new()).is_ok(),
        });
        // A game that is still running has the old folder open, wherever that is now.
        let had_backup = fixture.item().contains(BACKUP).unwrap();
        fixture.write(if had_backup { &[(".local.backup/d/game", "by the game")] } else { &[] });
        fixture.write(&[("local/d/game", "by the user")]);
        fixture.recover().unwrap();

        let files = fixture.files();
        let has =
            |text| files.iter().any(|(path, t)| path.starts_with("local/d/game") && t == text);
        assert!(has("by the user") && has("by the game") == had_backup, "step {step}: {files:#?}");
    }
}

#[test]
fn what_is_saved_in_the_old_content_of_an_interrupted_commit_survives() {
    for step in 0.. {
        let fixture = Fixture::new();
        fixture.download(ONE);
        let stage = fixture.stage(TWO);
        if !Fault::Crash.at(step, || commit::run(&stage, Origin::Download)).1 {
            break;
        }
        fixture.write(&[("d/game", "edited"), ("d/save", "added")]);
        fixture.recover().unwrap();
        let files = fixture.files();
        let has = |text| files.values().any(|found| found == text);
        assert!(has("edited") && has("added"), "step {step}: {files:#?}");
    }
}

#[test]
fn every_row_of_intent_folders_and_marker_is_settled() {
    let intents = [
        None,
        Some(Intent::Installing),
        Some(Intent::Updating),
        Some(Intent::Uninstalling { force: false }),
        Some(Intent::Uninstalling { force: true }),
    ];
    for (intent, bits) in intents.iter().flat_map(|intent| (0..32).map(move |bits| (intent, bits)))
    {
        let [local, installing, backup, marker, pending] =
            [0, 1, 2, 3, 4].map(|n| bits >> n & 1 == 1);
        let fixture = Fixture::new();
        fixture.write(&[("version.ini", "1")]);
        let folders = [(local, INSTALL, "a"), (installing, INSTALLING, "b"), (backup, BACKUP, "c")];
        for (_, folder, file) in folders.into_iter().filter(|(is_there, ..)| *is_there) {
            fixture.write(&[(&format!("{folder}/{file}"), file)]);
            if marker && folder != INSTALL {
                fixture.write(&[(&format!("{folder}/{MARKER}"), "")]);
            }
        }
        if pending {
            fixture.write(&[(&format!("{RECEIPTS}/install.next.cbor"), "")]);
        }
        let mut wanted = fixture.files();
        if let Some(intent) = intent {
            intent.begin(&fixture.item()).unwrap();
        }
        fixture.recover().unwrap();

        if intent.is_some() || marker {
            wanted.retain(|path, _| !path.starts_with(".local."));
            if backup && *intent != Some(Intent::Uninstalling { force: true }) {
                wanted.insert("local/c".into(), "c".into());
            }
        }
        assert_eq!(fixture.files(), wanted, "{intent:?}, {bits:05b}");
    }
}
