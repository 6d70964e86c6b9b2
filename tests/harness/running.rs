//! One child process, whose output goes to files so that it never blocks on a pipe.

use std::{
    fs::{self, File},
    process::{Child, Command},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::{usage, wait::eventually};

/// How long a command may run. The demo may be given a very large folder.
const TIME_LIMIT: Duration = Duration::from_secs(600);

/// A process that is killed when dropped.
#[derive(Debug)]
pub struct Running {
    child: Child,
    /// Holds its standard streams, as the files `in`, `out` and `err`.
    files: TempDir,
}

/// What a process left behind.
#[derive(Debug)]
pub struct Finished {
    /// Its exit status, unless a signal ended it.
    pub status: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Running {
    /// Starts `command` with `input` as its standard input.
    pub fn spawn(mut command: Command, input: &[u8]) -> Result<Self> {
        let files = TempDir::with_prefix("dunlin-output-")?;
        let path = |name| files.path().join(name);
        fs::write(path("in"), input)?;
        command.stdin(File::open(path("in"))?);
        command.stdout(File::create(path("out"))?).stderr(File::create(path("err"))?);

        let child =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        Ok(Self { child, files })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn output(&self) -> Result<String> {
        self.read("out")
    }

    /// The length of its standard output so far, in bytes.
    pub fn output_len(&self) -> Result<u64> {
        Ok(fs::metadata(self.files.path().join("out"))?.len())
    }

    /// Its standard error so far.
    pub fn log(&self) -> Result<String> {
        self.read("err")
    }

    /// Waits until its standard error holds `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        eventually(|| {
            let log = self.log()?;
            ensure!(log.contains(text), "no {text:?} in: {log}");
            Ok(())
        })
    }

    /// Sends it a signal.
    #[cfg(unix)]
    pub fn signal(&self, signal: rustix::process::Signal) -> Result<()> {
        Ok(rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)?)
    }

    /// The memory that it holds, in bytes. This needs Linux.
    pub fn resident_bytes(&self) -> Result<u64> {
        usage::memory_of(self.child.id(), "VmRSS:")
    }

    /// The most memory that it has held, in bytes. This needs Linux.
    pub fn peak_bytes(&self) -> Result<u64> {
        usage::memory_of(self.child.id(), "VmHWM:")
    }

    /// The CPU time that it has used. This needs Linux.
    pub fn cpu_seconds(&self) -> Result<f64> {
        usage::cpu_seconds_of(self.child.id())
    }

    /// Whether it has ended.
    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.child.try_wait()?.is_some())
    }

    /// Waits for its end.
    pub fn finish(mut self) -> Result<Finished> {
        let deadline = Instant::now() + TIME_LIMIT;
        while !self.has_ended()? {
            ensure!(Instant::now() < deadline, "the command did not end: {}", self.log()?);
            thread::sleep(Duration::from_millis(2));
        }
        let status = self.child.wait()?.code();
        Ok(Finished { status, stdout: self.read("out")?, stderr: self.read("err")? })
    }

    fn read(&self, name: &str) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.files.path().join(name))?).into())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();

        // A test that has failed is unwinding, and the log of its nodes often tells why.
        if thread::panicking() {
            eprintln!("log of process {}:\n{}", self.child.id(), self.log().unwrap_or_default());
        }
    }
}

impl Finished {
    /// Its standard output, if it succeeded.
    pub fn ok(self) -> Result<String> {
        ensure!(self.status == Some(0), "status {:?}: {}", self.status, self.stderr.trim());
        Ok(self.stdout)
    }

    /// Its standard error, if it ended with `status` and printed no result.
    pub fn refused(self, status: i32) -> Result<String> {
        ensure!(self.status == Some(status) && self.stdout.is_empty(), "not refused: {self:?}");
        Ok(self.stderr)
    }
}
