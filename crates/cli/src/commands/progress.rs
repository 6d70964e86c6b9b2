//! Shows how a download goes: as a bar on a terminal, and elsewhere only when it has to wait.

use std::{
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use dunlin::library::{ItemId, Progress, Status};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use crate::{client::Client, output};

const REFRESH_INTERVAL: Duration = Duration::from_millis(200);
/// How long a download must stand still before that is shown. Shorter pauses are part of any swarm.
const STALL_TIME: Duration = Duration::from_secs(1);

/// Follows the download of `id` for as long as `work` takes.
pub(super) fn during<T>(client: &Client, id: &ItemId, work: impl FnOnce() -> T) -> T {
    // Nothing is sent on this channel. Dropping the sender wakes the other thread and ends it.
    let (working, work_ended) = mpsc::sync_channel(0);
    thread::scope(|scope| {
        scope.spawn(move || follow(client, id, &work_ended));
        let _working = working;
        work()
    })
}

fn follow(client: &Client, id: &ItemId, work_ended: &Receiver<()>) {
    let mut meter = Meter::new();
    while work_ended.recv_timeout(REFRESH_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        // If the node has stopped, the download's own call reports that.
        let Ok(status) = client.get::<Status>("library") else { continue };
        for progress in status.downloads.iter().filter(|progress| progress.id == *id) {
            meter.show(progress);
        }
    }
    meter.bar.finish_and_clear();
}

struct Meter {
    bar: ProgressBar,
    /// How many bytes had come at the last look.
    bytes_done: u64,
    /// When that number last changed.
    advanced_at: Instant,
    /// Whether the user has been told of the present stall.
    has_noted_stall: bool,
}

impl Meter {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{percent:>3}% [{bar:16}] {wide_msg}")
            .expect("the template is sound")
            .progress_chars("=> ");
        Self {
            bar: ProgressBar::new(0).with_style(style),
            bytes_done: 0,
            advanced_at: Instant::now(),
            has_noted_stall: false,
        }
    }

    fn show(&mut self, progress: &Progress) {
        if progress.bytes_done != self.bytes_done {
            self.bytes_done = progress.bytes_done;
            self.advanced_at = Instant::now();
            self.has_noted_stall = false;
        }
        let is_stalled = self.advanced_at.elapsed() >= STALL_TIME;
        let gives_up_in = if is_stalled { progress.gives_up_in } else { None };

        // The bar is hidden without a terminal, so a stall is also told in a line of its own.
        if let Some(seconds) = gives_up_in
            && !self.has_noted_stall
        {
            let note =
                format!("waiting up to {seconds} s for a source of the rest of {}", progress.id);
            self.bar.suspend(|| output::note(note));
            self.has_noted_stall = true;
        }

        self.bar.update(|state| {
            state.set_len(progress.bytes_total);
            state.set_pos(progress.bytes_done);
        });
        self.bar.set_message(describe(progress, gives_up_in));
    }
}

/// The text beside the bar. `gives_up_in` is the seconds that a stalled download has left.
fn describe(progress: &Progress, gives_up_in: Option<u64>) -> String {
    let &Progress { bytes_done, bytes_total, rate, .. } = progress;
    let sizes = format!("{} of {}", output::size(bytes_done), output::size(bytes_total));
    let bytes_left = bytes_total.saturating_sub(bytes_done);
    if bytes_left == 0 {
        return format!("{sizes}, writing to the disk");
    }
    if let Some(seconds) = gives_up_in {
        return format!("{sizes}, no source, giving up in {seconds} s");
    }
    if rate == 0 {
        return sizes;
    }

    let time_left = HumanDuration(Duration::from_secs(bytes_left / rate));
    let sources = progress.sources.len();
    let plural = if sources == 1 { "" } else { "s" };
    format!("{sizes}, {}/s, {time_left:#} left, {sources} source{plural}", output::size(rate))
}
