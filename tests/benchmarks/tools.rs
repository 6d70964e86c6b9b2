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
    process::{Host, Machine, Running},
};
use rustix::process::Signal;
use tempfile::TempDir;

/// The folder `x` in `library` is to go from the first host to each of the others.
pub(crate) struct Job<'a> {
    pub(crate) dunlin: &'a str,
    pub(crate) library: &'a Path,
    pub(crate) hosts: &'a [&'a Host],
}

/// It returns the seconds.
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
        for host in self.hosts {
            let ticket = machines.first().map(|founder| founder.run(&["invite"])).transpose()?;
            let mut flags = Vec::from_iter(ticket.iter().flat_map(|ticket| ["--join", ticket]));
            if machines.len() < sources {
                flags.extend(["--library", text(self.library)?]);
            }
            machines.push_mut(host.machine(self.dunlin)?).up(&flags)?;
        }
        for machine in &machines[sources..] {
            until(50, || Ok(machine.json(&["ls"])?[0]["sources"] == sources))?;
        }
        // A node that has just started gives the members a second to turn up.
        thread::sleep(Duration::from_secs(1));
        Ok(machines)
    }

    /// Has these nodes get `x` at once.
    pub(crate) fn get(&self, machines: &[Machine]) -> Result<f64> {
        let copies = Vec::from_iter(machines.iter().map(|machine| machine.item("x")));
        self.time(&copies, || {
            let gets = Vec::from_iter(machines.iter().map(|machine| machine.spawn(&["get", "x"])));
            gets.into_iter().try_for_each(|get| get?.finish()?.ok().map(drop))
        })
    }

    fn time(&self, copies: &[PathBuf], work: impl FnOnce() -> Result<()>) -> Result<f64> {
        rustix::fs::sync();
        let start = Instant::now();
        work()?;
        rustix::fs::sync();
        let seconds = start.elapsed().as_secs_f64();
        copies
            .iter()
            .try_for_each(|copy| folder::compare(&self.library.join("x"), copy, &[]).map(drop))?;
        Ok(seconds)
    }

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
    let (config, copy) = (dir.path().join("rsyncd.conf"), dir.path().join("x"));
    let module = format!("[x]\npath = {}/x\nuid = 0\ngid = 0\n", job.library.display());
    fs::write(&config, format!("port = 7000\nreverse lookup = no\n{module}"))?;
    // The daemon takes a socket on its standard input for a client, and a file for none.
    let _daemon =
        job.spawn(0, &["rsync", "--daemon", "--no-detach", "--config", text(&config)?])?;
    let url = format!("rsync://{}/", job.socket(0));
    dunlin_tests::process::eventually(|| job.spawn(1, &["rsync", &url])?.finish()?.ok())?;
    let args = ["rsync", "-r", "--whole-file", "--inplace", &format!("{url}x/"), text(&copy)?];
    job.time(std::slice::from_ref(&copy), || job.spawn(1, &args)?.finish()?.ok().map(drop))
}

fn libtorrent(job: &Job) -> Result<f64> {
    let peer = |host: usize, args: &[&str]| {
        let mut peer = job.hosts[host].python("torrent.py", args);
        peer.env("LINKS", if job.hosts[0].ip == job.hosts[1].ip { "fast" } else { "slow" });
        Running::spawn(peer, &[])
    };
    let dir = TempDir::new()?;
    let (torrent, x) = (dir.path().join("x.torrent"), job.library.join("x"));
    let torrent = text(&torrent)?;
    peer(0, &["make", torrent, text(&x)?])?.finish()?.ok()?;
    let sockets = Vec::from_iter((0..job.hosts.len()).map(|host| job.socket(host)));
    let mut peers = vec![peer(0, &["seed", torrent, text(job.library)?, &sockets[0]])?];
    let mut copies = Vec::new();
    for host in 1..job.hosts.len() {
        let parent = dir.path().join(host.to_string());
        let mut args = vec!["fetch", torrent, text(&parent)?, &sockets[host]];
        args.extend(sockets[..host].iter().map(String::as_str));
        peers.push(peer(host, &args)?);
        copies.push(parent.join("x"));
    }
    peers.iter().try_for_each(|peer| peer.wait_for_log("ready"))?;
    job.time(&copies, || {
        peers[1..].iter().try_for_each(|peer| peer.signal(Signal::USR1))?;
        peers[1..].iter().try_for_each(|peer| until(5, || Ok(peer.log()?.contains("done"))))
    })
}

fn stock(job: &Job, kind: &str) -> Result<f64> {
    let (dir, program) = (TempDir::new()?, env::current_exe()?.with_file_name("stock-transfer"));
    let [x, copy, ours, theirs] =
        [job.library.join("x"), dir.path().join("x"), dir.path().join("a"), dir.path().join("b")];
    let program = text(&program)?;
    let mut server = job.spawn(0, &[program, kind, &job.socket(0), text(&x)?, text(&theirs)?])?;
    until(20, || Ok(server.has_ended()? || server.output()?.ends_with('\n')))?;
    let args = [program, kind, &job.socket(1), text(&copy)?, text(&ours)?, &server.output()?];
    job.time(std::slice::from_ref(&copy), || job.spawn(1, &args)?.finish()?.ok().map(drop))
        .context(server.log()?)
}

/// The receiver is frozen as soon as it has a connection, so that its start is not timed.
fn syncthing(job: &Job) -> Result<f64> {
    let dir = TempDir::new()?;
    let (homes, folders) = (
        [0, 1].map(|n| dir.path().join(n.to_string())),
        [job.library.join("x"), dir.path().join("x")],
    );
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
        // With this variable it is one process, which can be killed.
        command.arg("--home").arg(&homes[host]).env("STMONITORED", "1");
        Running::spawn(command, &[])
    };
    let source = start(0)?;
    until(20, || Ok(source.output()?.contains("Completed initial scan")))?;
    let (receiver, wanted) = (start(1)?, fs::read_dir(&folders[0])?.count());
    until(2, || Ok(receiver.output()?.contains("Established secure connection")))?;
    receiver.signal(Signal::STOP)?;
    // A file gets its name once it is whole.
    let is_whole =
        |entry: &fs::DirEntry| !entry.file_name().to_string_lossy().starts_with(".syncthing");
    let seconds = job.time(&folders[1..], || {
        receiver.signal(Signal::CONT)?;
        until(50, || Ok(fs::read_dir(&folders[1])?.flatten().filter(is_whole).count() == wanted))
    });
    drop(source);
    fs::remove_dir_all(folders[0].join(".stfolder"))?;
    seconds
}

fn syncthing_config(job: &Job, host: usize, ids: &[String], folder: &Path) -> String {
    let (kind, folder) = (["sendonly", "receiveonly"][host], folder.display());
    let (ours, theirs, own, other) =
        (job.socket(host), job.socket(1 - host), &ids[host], &ids[1 - host]);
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

/// Looks every so many milliseconds.
pub(crate) fn until(pause: u64, mut is_so: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !is_so()? {
        ensure!(start.elapsed() < Duration::from_secs(180), "it takes too long");
        thread::sleep(Duration::from_millis(pause));
    }
    Ok(())
}

fn text(path: &Path) -> Result<&str> {
    path.to_str().context("the path is not Unicode")
}
