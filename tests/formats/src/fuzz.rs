//! The fuzzer's targets. A target panics if it finds a fault.
//!
//! A target does more than parse. A message that is read is also given to the state machine that
//! would get it, under a valid signature, since any member can make one.

mod envelope;
mod files;
mod machines;
mod mutate;
mod round_trip;
mod script;

use ciborium::Value;
use dunlin::{identity::cbor, transport::Invite};

pub use self::mutate::mutate;
use self::round_trip::round_trip;
use crate::{golden, tree};

/// One thing to fuzz.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    /// The name by which `cargo xtask fuzz` chooses it.
    pub name: &'static str,
    /// The inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Tries one input.
    pub run: fn(&[u8]),
}

/// A target whose input is given to each of these wire formats.
macro_rules! formats {
    ($name:literal, $($format:literal),+) => {
        Target {
            name: $name,
            seeds: || [$($format),+].into_iter().flat_map(golden::samples).collect(),
            run: |input| {
                for format in golden::wire_formats() {
                    if [$($format),+].contains(&format.name) {
                        round_trip(format, input);
                    }
                }
            },
        }
    };
}

/// Every target.
pub const TARGETS: [Target; 11] = [
    formats!("frames", "frames"),
    formats!("handshake", "hello", "keep", "stream"),
    Target {
        name: "membership",
        seeds: || script::seeds(&["dunlin/membership/1"]),
        run: script::play::<machines::Membership>,
    },
    Target {
        name: "gossip",
        seeds: || script::seeds(&["dunlin/pubsub/1"]),
        run: script::play::<machines::Gossip>,
    },
    Target {
        name: "announcements",
        seeds: || script::seeds(&["dunlin/announce/1", "reminder"]),
        run: script::play::<machines::Announcements>,
    },
    formats!("dht", "dunlin/rendezvous/1", "dht-slot"),
    Target { name: "manifests", seeds: || golden::samples("manifest"), run: manifest },
    Target {
        name: "swarm",
        seeds: || script::seeds(&["dunlin/swarm/1"]),
        run: script::play::<machines::Download>,
    },
    formats!(
        "requests",
        "dunlin/library/1",
        "reply",
        "list",
        "summary",
        "delta",
        "dunlin/kv/1",
        "dunlin/raft/1",
        "snapshot"
    ),
    Target { name: "tickets", seeds: ticket_seeds, run: ticket },
    Target { name: "stored", seeds: files::seeds, run: files::read },
];

/// A manifest that is accepted names nothing outside its item, and nothing of the user's.
fn manifest(input: &[u8]) {
    let format = golden::wire_formats().find(|format| format.name == "manifest");
    let Some(accepted) = round_trip(format.expect("the manifest is a wire format"), input) else {
        return;
    };
    for (key, value) in tree::parts(&cbor::decode(&accepted).expect("it was just written")) {
        match (&*key, value) {
            ("path", Value::Text(path)) => {
                let is_plain = |name: &str| !["", ".", ".."].contains(&name);
                assert!(path.split(['/', '\\']).all(is_plain) && !path.contains('\0'), "{path:?}");
                let top = path.split('/').next().unwrap_or(&path).to_lowercase();
                assert!(!["local", ".dunlin", ".download"].contains(&&*top), "{path:?}");
            }
            ("target", Value::Text(target)) => assert!(!target.starts_with('/'), "{target:?}"),
            _ => {}
        }
    }
}

fn ticket_seeds() -> Vec<Vec<u8>> {
    let invite: Invite = golden::TICKET.parse().expect("it is golden");
    vec![golden::TICKET.into(), cbor::encode(&invite)]
}

/// The input is tried as a ticket's text, and as its content under a true checksum.
fn ticket(input: &[u8]) {
    // A ticket is a version byte, the content and four bytes of checksum, in base 32.
    let mut bytes = [&[1], input].concat();
    bytes.extend(&blake3::hash(&bytes).as_bytes()[..4]);
    let wrapped = format!("dunlin{}", data_encoding::BASE32_NOPAD.encode(&bytes));
    for text in [&*String::from_utf8_lossy(input), &wrapped] {
        let Ok(invite) = text.parse::<Invite>() else { continue };
        for member in invite.members() {
            // The result does not matter, as long as the call does not panic.
            let _ = member.to_endpoint_addr();
        }
        assert_eq!(invite.to_string().parse(), Ok(invite));
    }
}
