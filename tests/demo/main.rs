//! `demo DUNLIN FOLDER`: three real nodes on loopback join, pass a message and copy a folder.

use std::{env, ffi::OsString, path::Path, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use dunlin_tests::{folder, harness::Machine};

fn main() -> Result<()> {
    let args: Vec<OsString> = env::args_os().collect();
    let [_, dunlin, source] = &args[..] else {
        bail!("usage: demo DUNLIN FOLDER");
    };
    let source = Path::new(source);
    ensure!(source.is_dir(), "{} is not a folder", source.display());

    let mut started = Instant::now();
    let mut done = |what: &str| {
        println!("{:6.2} s  {what}", started.elapsed().as_secs_f64());
        started = Instant::now();
    };

    let machines = Machine::cluster(dunlin, &["ada", "ben", "cyd"])?;
    let [ada, ben, cyd] = &machines[..] else { bail!("three nodes were to start") };
    done("ada founded a cluster, and ben and cyd joined by ticket");

    let subscriber = cyd.subscribe(&["news", "--count", "1", "--json"])?;
    ben.run(&["pub", "news", "hello"])?;
    let message: serde_json::Value = serde_json::from_str(&subscriber.finish()?.ok()?)?;
    ensure!(message["text"] == "hello" && message["from"] == ben.id()?, "cyd got {message}");
    done("ben published a signed message, and cyd received it");

    let path = source.to_str().context("the folder's path is not Unicode")?;
    let shared = ada.json(&["share", path, "--id", "demo"])?;
    let mut left_out = Vec::new();
    for skipped in shared["skipped"].as_array().into_iter().flatten() {
        let path = skipped["path"].as_str().unwrap_or_default();
        let reason = skipped["reason"].as_str().unwrap_or_default();
        println!("          left out: {path} {reason}");
        left_out.push(path);
    }
    done(&format!("ada shared {}", source.display()));

    for (name, machine) in [("ben", ben), ("cyd", cyd)] {
        let got = machine.json(&["get", "demo"])?;
        let sources = got["sources"].as_array().map_or(0, Vec::len);
        done(&format!(
            "{name} fetched {} bytes from {sources} of the others",
            got["bytes_fetched"]
        ));
    }

    let mut entries = 0;
    for machine in [ben, cyd] {
        entries = folder::compare(source, &machine.item("demo"), &left_out)?;
    }
    done(&format!("both copies are identical to the original, in all {entries} entries"));

    for mut machine in machines {
        machine.down()?;
    }
    done("the nodes have stopped, and their folders are gone");
    Ok(())
}
