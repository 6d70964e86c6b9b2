//! A member that holds the secret and misbehaves. It writes the wire formats out for itself.

use std::time::Instant;

use bytes::Bytes;
use dunlin::{
    Config, Node,
    identity::{NodeKey, cbor},
    pubsub::internal::proto::{Author, Message, Output, Protocol},
    transfer::internal::proto::{self, Swarm},
    transport::{
        self, ChannelEvent, Invite, LinkError, NetworkMode, PeerAddr, Refusal, Service, Transport,
    },
};
use dunlin_tests::{
    folder,
    harness::{Machine, PATIENCE},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::{arg, assert_says, cluster, swarm};

const LIBRARY: &str = "dunlin/library/1";

pub(crate) fn invite(machine: &Machine) -> Invite {
    machine.run(&["invite"]).unwrap().parse().unwrap()
}

async fn connect(invite: &Invite) -> (Transport, PeerAddr) {
    let endpoint = transport::bind(&NodeKey::generate(), NetworkMode::Local, 0).await.unwrap();
    let transport = Transport::new(endpoint, invite.secret().clone(), Default::default()).unwrap();
    (transport, invite.members()[0].clone())
}

/// Sends one message to the broadcast service, and returns how the connection ends.
fn send<M: Serialize + DeserializeOwned>(invite: &Invite, message: M) -> LinkError {
    let exchange = async {
        let (transport, node) = connect(invite).await;
        let mut service = Service::new("dunlin/pubsub/1");
        service.max_frame = usize::MAX;
        let mut channel = transport.channel(service).unwrap();
        channel.send(&node, &message).unwrap();
        loop {
            let event = tokio::time::timeout(PATIENCE, channel.recv()).await.unwrap();
            if let ChannelEvent::Lost { error, .. } = event {
                break error;
            }
        }
    };
    Runtime::new().unwrap().block_on(exchange)
}

#[test]
fn a_forged_author_and_an_oversize_frame_are_refused_and_the_node_goes_on() {
    let [a, b] = cluster();
    let invite = invite(&a);
    let key = NodeKey::generate();
    let subscriber = a.subscribe(&["t", "--count", "1"]).unwrap();

    let author = Author::new(key.clone(), invite.secret().scope(), 1);
    let now = Instant::now();
    let mut forger = Protocol::new(author, Default::default(), now);
    forger.handle_neighbor_up(invite.members()[0].clone(), None, now);
    let Some(Output::Send(_, hello)) = forger.poll_output(now) else { panic!("no greeting") };
    forger.handle_message(invite.members()[0].id(), hello, now);
    forger.handle_publish(vec![("t".parse().unwrap(), "forged".into())], now).unwrap();
    let Some(Output::Send(_, signed)) = forger.poll_output(now) else { panic!("nothing to send") };
    let mut bytes = cbor::encode(&signed);
    let at = bytes.windows(32).position(|window| window == key.id().as_bytes()).unwrap();
    bytes[at..][..32].copy_from_slice(invite.members()[1].id().as_bytes());
    let forged: Message = cbor::decode(&bytes).unwrap();
    assert_eq!(send(&invite, forged), LinkError::RefusedByPeer(Refusal::Forged));
    a.node().unwrap().wait_for_log("forged author").unwrap();

    let oversize = Bytes::from(vec![0; Message::MAX_LEN]);
    assert_eq!(send(&invite, oversize), LinkError::RefusedByPeer(Refusal::FrameTooLarge));
    a.node().unwrap().wait_for_log("over the size limit").unwrap();

    b.run(&["pub", "t", "genuine"]).unwrap();
    assert_eq!(subscriber.finish().unwrap().ok().unwrap(), "genuine\n");
}

#[derive(Serialize, serde::Deserialize)]
pub(crate) enum Request {
    Hello {},
    Manifest { id: String, hash: Bytes },
    Chunks { id: String, hash: Bytes, chunks: Vec<usize> },
}

#[derive(Serialize)]
struct Entry {
    path: &'static str,
    kind: Kind,
}

#[derive(Serialize)]
enum Kind {
    File { executable: bool, chunks: [(Bytes, u32); 1] },
}

pub(crate) fn bytes(hash: blake3::Hash) -> Bytes {
    hash.as_bytes().to_vec().into()
}

/// Joins the cluster and offers `x` with this hash and these entries, and sends `served` for any
/// chunks. It lasts as long as the runtime.
fn rogue_source(
    machine: &Machine,
    (manifest_hash, entries): (Bytes, Vec<Entry>),
    served: &'static [u8],
) -> (Node, Runtime) {
    #[derive(Serialize, serde::Deserialize)]
    struct Envelope {
        id: String,
        hash: Bytes,
        message: proto::Message,
    }
    #[derive(Serialize)]
    struct Answer {
        hello: Hello,
        update: Update,
        entries: Vec<Entry>,
    }
    #[derive(Serialize)]
    struct Hello {
        addr: PeerAddr,
        summary: Summary,
        protocol: u32,
        features: [String; 0],
    }
    #[derive(Serialize)]
    struct Summary {
        revision: u64,
        digest: Bytes,
        items: usize,
    }
    #[derive(Serialize)]
    enum Update {
        Snapshot { items: [Item; 1] },
    }
    #[derive(Serialize)]
    struct Item {
        manifest_hash: Bytes,
        id: &'static str,
        version: &'static str,
        size: u64,
        downloaded: bool,
        installed: bool,
        availability: &'static str,
    }
    let item = Item {
        manifest_hash,
        id: "x",
        version: "1",
        size: 2,
        downloaded: true,
        installed: false,
        availability: "ready",
    };
    let update = Update::Snapshot { items: [item] };

    let runtime = Runtime::new().unwrap();
    let invite = invite(machine);
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let key = NodeKey::generate();
    let node = runtime.block_on(Node::spawn(&key, invite.secret().clone(), config)).unwrap();
    let summary = Summary { revision: 1, digest: vec![1; 32].into(), items: 1 };
    let hello = Hello { addr: node.transport().addr(), summary, protocol: 1, features: [] };
    // Unknown fields are skipped, so this is both the list and the manifest.
    let answer = Bytes::from(cbor::encode(&Answer { hello, update, entries }));
    let mut listener = node.transport().listen(LIBRARY).unwrap();
    runtime.spawn(async move {
        while let Some(mut stream) = listener.accept().await {
            let is_chunks = matches!(stream.recv(4096).await, Ok(Request::Chunks { .. }));
            stream.send(&json!({"body": true})).await.ok();
            stream.send_bytes(if is_chunks { served.into() } else { answer.clone() }).await.ok();
        }
    });
    let channel =
        runtime.block_on(async { node.transport().channel(Service::new("dunlin/swarm/1")) });
    let mut channel = channel.unwrap();
    let mut swarm = Swarm::default();
    runtime.spawn(async move {
        loop {
            let ChannelEvent::Message { from, message: Envelope { id, hash, message }, .. } =
                channel.recv().await
            else {
                continue;
            };
            swarm.handle_message(from, message, Instant::now());
            while let Some((to, message)) = swarm.poll_message() {
                channel
                    .send(&to.into(), &Envelope { id: id.clone(), hash: hash.clone(), message })
                    .ok();
            }
        }
    });
    node.membership().join(invite.members().to_vec());
    (node, runtime)
}

/// Returns what `get` says of a sentinel and a file at `path`, which are each the one byte `1`.
fn get_from_rogue(machine: &Machine, path: &'static str, served: &'static [u8]) -> String {
    let mut hasher = blake3::Hasher::new_derive_key("dunlin 1 manifest");
    let mut entries = vec![];
    for path in [path, "version.ini"] {
        let chunk = bytes(blake3::hash(b"1"));
        let number = |n: usize| (n as u64).to_le_bytes();
        hasher.update(&number(path.len())).update(path.as_bytes());
        hasher.update([2, 1, 32].map(number).as_flattened()).update(&chunk).update(&number(1));
        entries.push(Entry { path, kind: Kind::File { executable: false, chunks: [(chunk, 1)] } });
    }
    let _rogue = rogue_source(machine, (bytes(hasher.finalize()), entries), served);
    machine.wait_for_members(2).unwrap();
    let refused = dunlin_tests::harness::eventually(|| {
        let error = machine.refused(&["get", "x", "--wait", "0"], 1)?;
        anyhow::ensure!(!error.contains("no item of that id"), "{error}");
        Ok(error)
    });
    refused.unwrap()
}

#[test]
fn a_manifest_that_reaches_outside_its_item_writes_nothing() {
    for (path, why) in [("../escaped", "not a plain path"), ("LOCAL", "a reserved name")] {
        let [a] = cluster();
        assert_says(&get_from_rogue(&a, path, b"11"), &format!("{path:?} is {why}"));
        assert_eq!(std::fs::read_dir(a.item("")).unwrap().count(), 0);
    }
}

#[test]
fn wrong_bytes_never_become_an_item() {
    let [a] = cluster();
    assert_says(&get_from_rogue(&a, "file", b"21"), "sent wrong bytes");
    assert!(!a.item("x/version.ini").exists() && !a.item("x/file").exists());
}

#[test]
fn beside_a_sound_source_one_that_lies_is_asked_once_and_its_reliability_falls() {
    let [mut a, b] = cluster();
    swarm::restart(&mut a, &["--upload-limit", "2M"]);
    swarm::offer(&a);
    let hash = a.json(&["ls"]).unwrap()[0]["manifest_hash"].as_str().unwrap().parse().unwrap();
    let (rogue, _runtime) = rogue_source(&b, (bytes(hash), Vec::new()), &[0; 1 << 20]);
    b.wait_for_members(3).unwrap();
    swarm::finish(&a, &b);
    let lies = b.node().unwrap().log().unwrap().matches("sent wrong bytes").count();
    assert!((1..=2).contains(&lies), "{lies} of its answers were taken");
    let [sound, liar] =
        [a.id().unwrap(), rogue.transport().id().to_string()].map(|id| swarm::reliability(&b, &id));
    assert!(liar < sound, "{liar} against {sound}");
}

#[test]
fn nothing_reserved_is_served() {
    let [a] = cluster();
    let files: [(_, &[u8]); 4] =
        [("file", b"a"), ("version.ini", b"1"), ("local/save", b"s"), (".Dunlin_Owned", b"o")];
    folder::write(&a.item("x"), &files).unwrap();
    folder::write(&a.item("x"), &[("LOCAL/save", b"S"), ("d/file", b"d")]).unwrap();
    std::os::unix::fs::symlink("local", a.item("x/link")).unwrap();
    let shared = a.json(&["share", arg(&a.item("x"))]).unwrap();
    let hash = bytes(shared["manifest_hash"].as_str().unwrap().parse().unwrap());

    let runtime = Runtime::new().unwrap();
    let (transport, node) = runtime.block_on(connect(&invite(&a)));
    let ask = |request: Request| {
        runtime.block_on(async {
            let mut stream = transport.open(&node, LIBRARY).await.unwrap();
            stream.send(&request).await.unwrap();
            stream.recv_bytes(4096).await.unwrap();
            stream.recv_bytes(4096).await.ok()
        })
    };
    let chunks =
        |id: &str, chunks| ask(Request::Chunks { id: id.into(), hash: hash.clone(), chunks });
    assert_eq!(chunks("x", vec![0, 1, 2]).unwrap(), "da1");
    assert_eq!(
        [chunks("x", vec![3]), chunks("x/local", vec![0]), chunks("..", vec![0])],
        [None, None, None]
    );
    let manifest = ask(Request::Manifest { id: "x".into(), hash: hash.clone() }).unwrap();
    let manifest = String::from_utf8_lossy(&manifest).to_lowercase();
    assert!(
        manifest.contains("version.ini")
            && !manifest.contains("local")
            && !manifest.contains("dunlin")
    );

    folder::write(&a.item("x/local"), &[("file", b"s")]).unwrap();
    std::fs::remove_dir_all(a.item("x/d")).unwrap();
    std::os::unix::fs::symlink("local", a.item("x/d")).unwrap();
    assert_eq!(chunks("x", vec![0]), None, "a folder that became a link is not followed");
}
