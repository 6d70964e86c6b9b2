//! How other tasks talk to the host's task: they send it [`Input`]s, and read its [`View`].

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::{mpsc, oneshot, watch};

use crate::{identity::PeerId, ids::GroupId, info::ReplicaInfo, replica::LocalReplica};

/// How many inputs may wait for the host. Beyond that, infos and reports of rivals are dropped,
/// since their senders repeat them in each round. The other inputs wait for room.
const MAX_INPUTS: usize = 256;

/// A message to the host's task. The methods of [`HostHandle`] say what each is for.
pub(crate) enum Input {
    Info { peer: PeerId, info: ReplicaInfo },
    Rival { peer: PeerId, group: GroupId },
    Greet { peer: PeerId, reply: oneshot::Sender<Option<ReplicaInfo>> },
    Keep { group: GroupId, done: oneshot::Sender<()> },
}

/// What the host last published. It is empty on a node that keeps no copy.
#[derive(Default, Clone)]
pub(crate) struct View {
    /// This replica's info, while its file is open.
    pub(crate) info: Option<ReplicaInfo>,
    /// The replica, while openraft runs.
    pub(crate) replica: Option<Arc<LocalReplica>>,
    /// The peers that were met in other groups.
    pub(crate) rivals: BTreeMap<PeerId, GroupId>,
    /// Why openraft does not run.
    pub(crate) obstacle: Option<String>,
}

/// The end that the host's task owns.
pub(crate) struct Mailbox {
    pub(crate) inputs: mpsc::Receiver<Input>,
    pub(crate) view: watch::Sender<View>,
}

/// The end that all other tasks share. Once the [`Mailbox`] is dropped, every input fails at once.
#[derive(Clone)]
pub(crate) struct HostHandle {
    inputs: mpsc::Sender<Input>,
    view: watch::Receiver<View>,
}

/// A peer did not answer a greeting.
pub(crate) struct NoAnswer;

/// Makes both ends.
pub(crate) fn channel() -> (HostHandle, Mailbox) {
    let (input_sender, input_receiver) = mpsc::channel(MAX_INPUTS);
    let (view_sender, view_receiver) = watch::channel(View::default());

    let handle = HostHandle { inputs: input_sender, view: view_receiver };
    let mailbox = Mailbox { inputs: input_receiver, view: view_sender };
    (handle, mailbox)
}

impl HostHandle {
    /// The host's present view. The host cannot publish while it is borrowed.
    pub(crate) fn view(&self) -> watch::Ref<'_, View> {
        self.view.borrow()
    }

    /// Passes on the info with which a peer has greeted this node.
    pub(crate) fn report_info(&self, peer: PeerId, info: ReplicaInfo) {
        self.inputs.try_send(Input::Info { peer, info }).ok();
    }

    /// Passes on that `peer` was met in `group`, and returns whether the host had room for that.
    pub(crate) fn report_rival(&self, peer: PeerId, group: GroupId) -> bool {
        self.inputs.try_send(Input::Rival { peer, group }).is_ok()
    }

    /// Has the host greet a peer now. Returns the peer's info, or `None` if it keeps no copy.
    pub(crate) async fn greet(&self, peer: PeerId) -> Result<Option<ReplicaInfo>, NoAnswer> {
        let (reply, info) = oneshot::channel();
        self.inputs.send(Input::Greet { peer, reply }).await.ok();
        info.await.map_err(|_| NoAnswer)
    }

    /// Passes on an operator's choice of a group, and returns whether the host has carried it out.
    pub(crate) async fn keep(&self, group: GroupId) -> bool {
        let (done, is_done) = oneshot::channel();
        self.inputs.send(Input::Keep { group, done }).await.ok();
        is_done.await.is_ok()
    }
}
