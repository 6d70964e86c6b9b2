//! Each tool that copies a folder, timed from when both ends are ready until the disk has the copy.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dunlin_tests::{
    folder,
    harness::{Host, Machine, Running, eventually},
};
use rustix::process::Signal;
use tempfile::TempDir;

/// The folder `x` in `library` is to go from the first host to each of the others.
pub(crate) struct Job<'a> {
    pub(crate) dunlin: &'a str,
    pub(crate) library: &'a Path,
    pub(crate) hosts: Vec<&'a Host>,
}

/// A tool's name, and a function that does a job with it and returns the seconds that this took.
pub(crate) type Tool = (&'static str, fn(&Job) -> Result<f64>);

pub(crate) const DUNLIN: Tool = ("Dunlin", dunlin);
pub(crate) const LIBTORRENT: Tool = ("libtorrent", libtorrent);
pub(crate) const RSYNC: Tool = ("rsync", rsync);
pub(crate) const SYNCTHING: Tool = ("Syncthing", syncthing);
pub(crate) const BLOBS: Tool = ("iroh-blobs", |job| stock(job, "blobs"));
pub(crate) const STREAM: Tool = ("a bare stream", |job| stock(job, "stream"));

impl Job<'_> {
    /// Nodes on which `x` is listed, and which have it if they are among the first `sources`.
    pub(crate) fn nodes(&self, sources: usize) -> Result<Vec<Machine>> {
        let mut machines = Vec::<Machine>::new();
        for host in &self.hosts {
            let mut flags = Vec::new();
            let ticket;
            if let Some(founder) = machines.first() {
                ticket = founder.run(&["invite"])?;
                flags.extend(["--join", &ticket]);
            }
            if machines.len() < sources {
                flags.extend(["--library", text(self.library)?]);
            }
            machines.push_mut(host.machine(self.dunlin)?).up(&flags)?;
        }

        for machine in &machines[sources..] {
            poll_until(50, || Ok(machine.json(&["ls"])?[0]["sources"] == sources))?;
        }
        // A node that has just started waits a second for members before it downloads. That wait
        // is not to be timed.
        thread::sleep(Duration::from_secs(1));
        Ok(machines)
    }

    /// Has these nodes get `x` at once, and returns the seconds until the last has it.
    pub(crate) fn get(&self, machines: &[Machine]) -> Result<f64> {
        let copies: Vec<PathBuf> = machines.iter().map(|machine| machine.item("x")).collect();
        self.time(&copies, || {
            let mut gets = Vec::new();
            for machine in machines {
                gets.push(machine.spawn(&["get", "x"])?);
            }
            for get in gets {
                get.finish()?.ok()?;
            }
            Ok(())
        })
    }

    /// Times `work`, and then checks the `copies` that it has made.
    fn time<T>(&self, copies: &[PathBuf], work: impl FnOnce() -> Result<T>) -> Result<f64> {
        // Some tools sync what they write and some do not. The second sync charges them all for it,
        // and the first keeps earlier writes out of that.
        rustix::fs::sync();
        let start = Instant::now();
        work()?;
        rustix::fs::sync();
        let seconds = start.elapsed().as_secs_f64();

        for copy in copies {
            folder::compare(&self.library.join("x"), copy, &[])?;
        }
        Ok(seconds)
    }

    /// Where a tool listens. The ports differ, because on loopback both ends are one host.
    fn socket(&self, host: usize) -> String {
        format!("{}:{}", self.hosts[host].ip, 7000 + host)
    }

    fn spawn(&self, host: usize, args: &[&str]) -> Result<Running> {
        Running::spawn(self.hosts[host].command(args), &[])
    }
}

fn dunlin(job: &Job) -> Result<f64> {
    job.get(&job.nodes(1)?[1..])
}

fn rsync(job: &Job) -> Result<f64> {
    let dir = TempDir::new()?;
    let config = dir.path().join("rsyncd.conf");
    let copy = dir.path().join("x");
    let module = format!("[x]\npath = {}/x\nuid = 0\ngid = 0\n", job.library.display());
    fs::write(&config, format!("port = 7000\nreverse lookup = no\n{module}"))?;

    // If its standard input were a socket, the daemon would take that for a client. Here it is a
    // file, so the daemon listens.
    let _daemon =
        job.spawn(0, &["rsync", "--daemon", "--no-detach", "--config", text(&config)?])?;
    let url = format!("rsync://{}/", job.socket(0));
    eventually(|| job.spawn(1, &["rsync", &url])?.finish()?.ok())?;

    let args = ["rsync", "-r", "--whole-file", "--inplace", &format!("{url}x/"), text(&copy)?];
    job.time(std::slice::from_ref(&copy), || job.spawn(1, &args)?.finish()?.ok())
}

fn libtorrent(job: &Job) -> Result<f64> {
    let peer = |host: usize, args: &[&str]| {
        let mut peer = job.hosts[host].python("torrent.py", args);
        peer.env("LINKS", if job.hosts[0].ip == job.hosts[1].ip { "fast" } else { "slow" });
        Running::spawn(peer, &[])
    };

    let dir = TempDir::new()?;
    let torrent = dir.path().join("x.torrent");
    let item = job.library.join("x");
    let torrent = text(&torrent)?;
    peer(0, &["make", torrent, text(&item)?])?.finish()?.ok()?;

    // There is no tracker, so each peer is given the sockets of those before it.
    let sockets: Vec<String> = (0..job.hosts.len()).map(|host| job.socket(host)).collect();
    let mut peers = vec![peer(0, &["seed", torrent, text(job.library)?, &sockets[0]])?];
    let mut copies = Vec::new();
    for host in 1..job.hosts.len() {
        let parent = dir.path().join(host.to_string());
        let mut args = vec!["fetch", torrent, text(&parent)?, &sockets[host]];
        args.extend(sockets[..host].iter().map(String::as_str));
        peers.push(peer(host, &args)?);
        copies.push(parent.join("x"));
    }
    for peer in &peers {
        peer.wait_for_log("ready")?;
    }

    // A receiver waits for a signal before it connects, so that Python's start is not timed.
    let receivers = &peers[1..];
    job.time(&copies, || {
        for receiver in receivers {
            receiver.signal(Signal::USR1)?;
        }
        for receiver in receivers {
            poll_until(5, || Ok(receiver.log()?.contains("done")))?;
        }
        Ok(())
    })
}

/// Runs `stock-transfer`, whose `kind` is `blobs` or `stream`.
fn stock(job: &Job, kind: &str) -> Result<f64> {
    let program = env::current_exe()?.with_file_name("stock-transfer");
    let program = text(&program)?;
    let dir = TempDir::new()?;
    let item = job.library.join("x");
    let copy = dir.path().join("x");
    let client_store = dir.path().join("a");
    let server_store = dir.path().join("b");

    // The server is ready once it has printed its ticket.
    let args = [program, kind, &job.socket(0), text(&item)?, text(&server_store)?];
    let mut server = job.spawn(0, &args)?;
    poll_until(20, || Ok(server.has_ended()? || server.output()?.ends_with('\n')))?;

    let args =
        [program, kind, &job.socket(1), text(&copy)?, text(&client_store)?, &server.output()?];
    job.time(std::slice::from_ref(&copy), || job.spawn(1, &args)?.finish()?.ok())
        .context(server.log()?)
}

/// The receiver is frozen as soon as it has a connection, so that its start is not timed.
fn syncthing(job: &Job) -> Result<f64> {
    let dir = TempDir::new()?;
    let homes = [dir.path().join("0"), dir.path().join("1")];
    let folders = [job.library.join("x"), dir.path().join("x")];

    let mut ids = Vec::new();
    for home in &homes {
        let run = |args: [&str; 2]| {
            job.spawn(0, &[&["syncthing"], &args[..], &["--home", text(home)?]].concat())?
                .finish()?
                .ok()
        };
        run(["generate", "--no-default-folder"])?;
        ids.push(run(["serve", "--device-id"])?.trim().to_owned());
    }

    let start = |host: usize| {
        fs::create_dir_all(&folders[host])?;
        fs::write(
            homes[host].join("config.xml"),
            syncthing_config(job, host, &ids, &folders[host]),
        )?;
        let mut command: Command = job.hosts[host].command(&["syncthing", "serve", "--no-browser"]);
        // With `STMONITORED`, Syncthing starts no child process, so our signals reach all of it.
        command.arg("--home").arg(&homes[host]).env("STMONITORED", "1");
        Running::spawn(command, &[])
    };
    let source = start(0)?;
    poll_until(20, || Ok(source.output()?.contains("Completed initial scan")))?;
    let receiver = start(1)?;
    let wanted = fs::read_dir(&folders[0])?.count();
    poll_until(2, || Ok(receiver.output()?.contains("Established secure connection")))?;
    receiver.signal(Signal::STOP)?;

    // Syncthing writes under a temporary name, and renames a file once it is whole.
    let is_whole =
        |entry: &fs::DirEntry| !entry.file_name().to_string_lossy().starts_with(".syncthing");
    let seconds = job.time(&folders[1..], || {
        receiver.signal(Signal::CONT)?;
        poll_until(50, || {
            Ok(fs::read_dir(&folders[1])?.flatten().filter(is_whole).count() == wanted)
        })
    });

    // The other tools get the same folder next, so Syncthing's marker must go.
    drop(source);
    fs::remove_dir_all(folders[0].join(".stfolder"))?;
    seconds
}

fn syncthing_config(job: &Job, host: usize, ids: &[String], folder: &Path) -> String {
    let kind = ["sendonly", "receiveonly"][host];
    let folder = folder.display();
    let ours = job.socket(host);
    let theirs = job.socket(1 - host);
    let own = &ids[host];
    let other = &ids[1 - host];
    let off = [
        "globalAnnounceEnabled",
        "localAnnounceEnabled",
        "relaysEnabled",
        "natEnabled",
        "crashReportingEnabled",
        "setLowPriority",
    ];
    let off = off.map(|option| format!("<{option}>false</{option}>")).concat();
    format!(
        r#"<configuration version="36">
        <folder id="x" path="{folder}" type="{kind}" rescanIntervalS="0" fsWatcherEnabled="false">
            <device id="{own}"/><device id="{other}"/>
            <caseSensitiveFS>true</caseSensitiveFS>
            <disableFsync>true</disableFsync><copiers>4</copiers><weakHashThresholdPct>101</weakHashThresholdPct>
        </folder>
        <device id="{other}" compression="never"><address>tcp://{theirs}</address></device>
        <gui enabled="false"/>
        <options>
            <listenAddress>tcp://{ours}</listenAddress>{off}
            <urAccepted>-1</urAccepted><autoUpgradeIntervalH>0</autoUpgradeIntervalH>
        </options>
        </configuration>"#
    )
}

/// Waits until something is so, and looks every `pause_ms` milliseconds. An error ends the wait.
pub(crate) fn poll_until(pause_ms: u64, mut is_so: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !is_so()? {
        ensure!(start.elapsed() < Duration::from_secs(180), "it takes too long");
        thread::sleep(Duration::from_millis(pause_ms));
    }
    Ok(())
}

fn text(path: &Path) -> Result<&str> {
    path.to_str().context("the path is not Unicode")
}
