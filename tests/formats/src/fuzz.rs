//! What the fuzzer aims at. A target panics if it finds a fault.
//!
//! A parser is the least of it: a message that is read is also given to the state machine that
//! would get it, under a true signature, since any member can make one.

mod envelope;
mod files;
mod machines;
mod mutate;
mod script;

use ciborium::Value;
use dunlin::{
    identity::{cbor, internal::format::Format},
    transport::Invite,
};

pub use self::mutate::mutate;
use crate::{golden, tree};

/// One thing to fuzz.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    /// What it is asked for by.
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
                let chosen = golden::wire_formats().filter(|f| [$($format),+].contains(&f.name));
                chosen.for_each(|format| _ = settle(format, input));
            },
        }
    };
}

/// All of them.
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

/// Whatever is read must be written in a way that reads as the same. Returns what was written.
fn settle(format: Format, input: &[u8]) -> Option<Vec<u8>> {
    let written = (format.rewrite)(input).ok()?;
    let again = (format.rewrite)(&written);
    assert_eq!(written, again.unwrap_or_else(|error| panic!("{}: {error}", format.name)));
    Some(written)
}

/// A manifest that is accepted names nothing outside its item, and nothing of the user's.
fn manifest(input: &[u8]) {
    let format = golden::wire_formats().find(|format| format.name == "manifest");
    let Some(accepted) = settle(format.expect("it is listed"), input) else { return };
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
    let mut bytes = [&[1], input].concat();
    bytes.extend(&blake3::hash(&bytes).as_bytes()[..4]);
    let wrapped = format!("dunlin{}", data_encoding::BASE32_NOPAD.encode(&bytes));
    for text in [&*String::from_utf8_lossy(input), &wrapped] {
        let Ok(invite) = text.parse::<Invite>() else { continue };
        invite.members().iter().for_each(|member| _ = member.to_endpoint_addr());
        assert_eq!(invite.to_string().parse(), Ok(invite));
    }
}
