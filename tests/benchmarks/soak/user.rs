//! Someone who works at one node, and remembers what it has acknowledged. Commands may fail.

use std::{collections::BTreeMap, fs, path::Path, thread::sleep, time::Duration};

use anyhow::{Context, Result, ensure};
use dunlin_tests::{
    folder,
    harness::{Machine, eventually},
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::roles::OWNERS;

pub(super) const TOPIC: &str = "soak";

pub(super) struct User<'a> {
    number: usize,
    machine: &'a Machine,
    rng: Xoshiro256PlusPlus,
    /// The number of the attempt. It serves as the message, the key, the version or the saved game.
    count: u64,
    /// The numbers of the messages that the node has acknowledged.
    pub(super) messages: Vec<u64>,
    /// The keys of the writes that the node has acknowledged.
    pub(super) keys: Vec<String>,
    /// By item, the version that was last seen here.
    versions: BTreeMap<usize, u64>,
    /// By item, what was last saved in its install.
    saves: BTreeMap<usize, String>,
    downloads: usize,
    installs: usize,
}

impl<'a> User<'a> {
    pub(super) fn new(number: usize, machine: &'a Machine, seed: u64) -> Self {
        Self {
            number,
            machine,
            rng: SeedableRng::seed_from_u64(seed.wrapping_add(1 + number as u64)),
            count: 0,
            messages: Vec::new(),
            keys: Vec::new(),
            versions: BTreeMap::new(),
            saves: BTreeMap::new(),
            downloads: 0,
            installs: 0,
        }
    }

    /// Tries one thing at random. Under a fault a command may fail, so only a wrong result is an
    /// error.
    pub(super) fn act(&mut self) -> Result<()> {
        sleep(Duration::from_millis(self.rng.random_range(..2000u64)));
        self.count += 1;
        let item = self.rng.random_range(OWNERS);
        match self.rng.random_range(0..10) {
            0..4 => {
                self.publish().ok();
            }
            4..7 => {
                self.put().ok();
            }
            7 | 8 if item == self.number && self.share().is_ok() => self.check_content(item)?,
            7 | 8 if self.get(item).is_ok() => self.check_content(item)?,
            9 if self.install(item).is_ok() => {
                self.check_install(item)?;
                self.save(item).ok();
            }
            _ => {}
        }
        Ok(())
    }

    /// Once the faults have ended, everything works, and what was acknowledged is still there.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.count += 1;
        self.publish()?;

        let items: Vec<usize> = self.versions.keys().copied().collect();
        for item in items {
            self.check_content(item)?;
            eventually(|| self.get(item)).with_context(|| format!("node {}", self.number))?;
            self.install(item).with_context(|| format!("node {}", self.number))?;
            self.check_content(item)?;
            self.check_install(item)?;
        }
        Ok(())
    }

    fn publish(&mut self) -> Result<()> {
        self.machine.run(&["pub", TOPIC, &format!("{} {}", self.number, self.count)])?;
        self.messages.push(self.count);
        Ok(())
    }

    fn put(&mut self) -> Result<()> {
        let key = format!("{}/{}", self.number, self.count);
        self.machine.run(&["kv", "put", &key, &key])?;
        self.keys.push(key);
        Ok(())
    }

    fn share(&mut self) -> Result<()> {
        let source = self.machine.path("source");
        for (name, bytes) in content(self.number, self.count) {
            folder::write(&source, &[(name, &bytes)])?;
        }

        let source = source.to_string_lossy();
        let id = self.number.to_string();
        let version = self.count.to_string();
        self.machine.run(&["share", &source, "--id", &id, "--version", &version])?;
        self.versions.insert(self.number, self.count);
        Ok(())
    }

    fn get(&mut self, item: usize) -> Result<()> {
        let fetched = self.machine.json(&["get", &item.to_string(), "--wait", "5"])?;
        self.downloads += usize::from(fetched["bytes_fetched"] != 0);
        Ok(())
    }

    fn install(&mut self, item: usize) -> Result<()> {
        let installed = self.machine.json(&["install", &item.to_string()])?;
        self.installs += usize::from(installed["changed"] == true);
        Ok(())
    }

    fn save(&mut self, item: usize) -> Result<()> {
        // A write in place would leave half a save when the disk is full.
        let scratch = self.machine.path("data/save");
        let text = self.count.to_string();
        fs::write(&scratch, &text)?;
        fs::rename(scratch, self.machine.item(&item.to_string()).join("local/save"))?;
        self.saves.insert(item, text);
        Ok(())
    }

    /// The item is one whole version, and no older than it has been.
    fn check_content(&mut self, item: usize) -> Result<()> {
        let version = whole_version(&self.machine.item(&item.to_string()), item)?;
        let before = self.versions.insert(item, version).unwrap_or(0);
        ensure!(
            before <= version,
            "node {} went from {before} to {version} of {item}",
            self.number
        );
        Ok(())
    }

    fn check_install(&self, item: usize) -> Result<()> {
        let root = self.machine.item(&item.to_string());
        ensure!(whole_version(&root.join("local"), item)? == whole_version(&root, item)?);
        let save = fs::read_to_string(root.join("local/save")).ok();
        ensure!(save.as_ref() == self.saves.get(&item), "node {} lost a save", self.number);
        Ok(())
    }
}

/// The files of one version of an item. One of them is the same in every version.
fn content(item: usize, version: u64) -> [(&'static str, Vec<u8>); 3] {
    [
        ("stamp", version.to_string().into()),
        ("data/same", folder::noise(item as u8, 2 << 20)),
        (
            "data/new",
            [folder::noise(version as u8, 1 << 20), version.to_le_bytes().into()].concat(),
        ),
    ]
}

/// Checks that a folder holds all of one version of an item, and returns that version.
fn whole_version(root: &Path, item: usize) -> Result<u64> {
    let read = |name| fs::read(root.join(name)).with_context(|| format!("no {name} in {root:?}"));
    let version = String::from_utf8(read("stamp")?)?.parse()?;
    for (name, bytes) in content(item, version) {
        ensure!(read(name)? == bytes, "{name} in {root:?} is not that of version {version}");
    }
    Ok(version)
}

pub(super) fn report(users: &[User]) {
    let sum = |count: fn(&User) -> usize| users.iter().map(count).sum::<usize>();
    println!(
        "acknowledged: {} messages, {} Raft writes, {} downloads, {} installs",
        sum(|user| user.messages.len()),
        sum(|user| user.keys.len()),
        sum(|user| user.downloads),
        sum(|user| user.installs),
    );
}
