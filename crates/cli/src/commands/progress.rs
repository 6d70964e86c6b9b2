//! Shows how a download goes: as a bar on a terminal, and elsewhere only when it has to wait.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use dunlin::library::{ItemId, Progress, Status};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use crate::{client::Client, output};

const REFRESH: Duration = Duration::from_millis(200);
/// A shorter lull is part of any swarm.
const LULL: Duration = Duration::from_secs(1);

/// Follows the download of `id` for as long as `work` takes.
pub(super) fn during<T>(client: &Client, id: &ItemId, work: impl FnOnce() -> T) -> T {
    let (running, ended) = mpsc::sync_channel::<()>(0);
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut display = Display::new();
            while ended.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                let all = client.get("library").map(|status: Status| status.downloads);
                all.iter().flatten().filter(|one| one.id == *id).for_each(|one| display.show(one));
            }
            display.bar.finish_and_clear();
        });
        let _running = running;
        work()
    })
}

struct Display {
    bar: ProgressBar,
    /// How much had come at the last look, and since when.
    last: (u64, Instant),
    has_said_so: bool,
}

impl Display {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{percent:>3}% [{bar:16}] {wide_msg}");
        let style = style.expect("the template is sound").progress_chars("=> ");
        Self {
            bar: ProgressBar::new(0).with_style(style),
            last: (0, Instant::now()),
            has_said_so: false,
        }
    }

    fn show(&mut self, progress: &Progress) {
        let &Progress { bytes_done, bytes_total, gives_up_in, .. } = progress;
        if bytes_done != self.last.0 {
            (self.last, self.has_said_so) = ((bytes_done, Instant::now()), false);
        }
        let waits = gives_up_in.filter(|_| self.last.1.elapsed() >= LULL);
        if let Some(seconds) = waits.filter(|_| !self.has_said_so) {
            let note =
                format!("waiting up to {seconds} s for a source of the rest of {}", progress.id);
            self.bar.suspend(|| output::note(note));
            self.has_said_so = true;
        }
        self.bar.update(|state| {
            state.set_len(bytes_total);
            state.set_pos(bytes_done);
        });
        self.bar.set_message(describe(progress, waits));
    }
}

fn describe(progress: &Progress, waits: Option<u64>) -> String {
    let &Progress { bytes_done, bytes_total, rate, .. } = progress;
    let sizes = format!("{} of {}", output::size(bytes_done), output::size(bytes_total));
    match (bytes_total.saturating_sub(bytes_done), waits, progress.sources.len()) {
        (0, ..) => format!("{sizes}, writing to the disk"),
        (_, Some(seconds), _) => format!("{sizes}, no source, giving up in {seconds} s"),
        _ if rate == 0 => sizes,
        (left, None, sources) => {
            let (left, rate) =
                (HumanDuration(Duration::from_secs(left / rate)), output::size(rate));
            let plural = if sources == 1 { "" } else { "s" };
            format!("{sizes}, {rate}/s, {left:#} left, {sources} source{plural}")
        }
    }
}
