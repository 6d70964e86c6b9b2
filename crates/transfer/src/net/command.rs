//! What the handles and the server ask of the driver.

use std::{any::Any, sync::Arc};

use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::wire::Content;
use crate::{
    disk::DiskError,
    identity::PeerId,
    manifest::{ChunkIndex, Manifest},
    proto::{GaveUp, Patience, Progress, Source},
    stage::Stage,
    transport::PeerAddr,
};

/// How many commands may wait for the driver. Further senders wait for room.
const BACKLOG: usize = 64;

/// A member that the layer above knows to hold the content.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KnownHolder {
    /// Who and where it is.
    pub addr: PeerAddr,
    /// Whether it has every chunk.
    pub is_complete: bool,
}

/// Something that stays alive for as long as any thread may write to a stage, such as a lock.
///
/// A write cannot be interrupted, so it may outlast the download that began it.
pub type WriteGuard = Arc<dyn Any + Send + Sync>;

/// A download has ended early.
#[derive(Debug)]
pub enum DownloadError {
    /// No holder supplied the content in time.
    NoSource(GaveUp),
    /// This node is already downloading the content.
    AlreadyRunning,
    /// The stage could not be written, or the engine has stopped.
    Disk(DiskError),
}

impl From<DiskError> for DownloadError {
    fn from(error: DiskError) -> Self {
        Self::Disk(error)
    }
}

pub(super) type ReplyTo<T> = oneshot::Sender<Result<T, DownloadError>>;

/// A download that is to begin.
#[derive(Debug)]
pub(super) struct NewDownload {
    pub(super) patience: Patience,
    pub(super) holders: Vec<KnownHolder>,
    /// It starts with the size that the content is said to have.
    pub(super) progress: watch::Sender<Progress>,
    /// It is cancelled when the download's handle is dropped.
    pub(super) abandoned: CancellationToken,
}

/// Something for the driver to do about one content.
#[derive(Debug)]
pub(super) enum Command {
    Start {
        download: NewDownload,
        reply: ReplyTo<()>,
    },
    SetHolders(Vec<KnownHolder>),
    FetchManifest {
        reply: ReplyTo<Manifest>,
    },
    FetchChunks {
        stage: Arc<Stage>,
        missing: Vec<ChunkIndex>,
        guard: WriteGuard,
        reply: ReplyTo<Vec<Source>>,
    },
    /// A peer asks for `chunks`. The reply is the stage of a download that has them all, if any has.
    Ask {
        peer: PeerId,
        chunks: Vec<ChunkIndex>,
        reply: oneshot::Sender<Option<Arc<Stage>>>,
    },
}

/// The sending end of the driver's commands.
#[derive(Debug, Clone)]
pub(super) struct Commands {
    queue: mpsc::Sender<(Content, Command)>,
    wake: Arc<Notify>,
}

/// The driver's end.
#[derive(Debug)]
pub(super) struct Inbox {
    queue: mpsc::Receiver<(Content, Command)>,
    wake: Arc<Notify>,
}

pub(super) fn channel() -> (Commands, Inbox) {
    let (sender, receiver) = mpsc::channel(BACKLOG);
    let wake = Arc::new(Notify::new());
    (Commands { queue: sender, wake: wake.clone() }, Inbox { queue: receiver, wake })
}

impl Commands {
    /// Queues a command. If the driver has stopped, the command is dropped.
    pub(super) async fn send(&self, content: &Content, command: Command) {
        self.queue.send((content.clone(), command)).await.ok();
    }

    /// Queues a command, and waits for its reply. There is none if the driver has stopped.
    pub(super) async fn call<T>(
        &self,
        content: &Content,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Option<T> {
        let (reply, replied) = oneshot::channel();
        self.send(content, command(reply)).await;
        replied.await.ok()
    }

    /// Has the driver look over its downloads. It never waits, so a `Drop` may call it.
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }
}

impl Inbox {
    /// Waits for a command, or returns `None` when the driver is woken without one.
    pub(super) async fn next(&mut self) -> Option<(Content, Command)> {
        tokio::select! {
            Some(command) = self.queue.recv() => Some(command),
            () = self.wake.notified() => None,
        }
    }
}
