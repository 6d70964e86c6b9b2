//! Helpers for tests that run a few state machines, and hand each message over themselves.
//!
//! A node is named by a small number, from which its key is made.

mod epoch_tests;
mod flow_tests;
mod order_tests;
mod repair_tests;
mod tree_tests;

use std::time::Duration;

use super::*;
use crate::{
    identity::{ClusterSecret, NodeKey},
    proto::header::TreeId,
    transport::Refusal,
};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

fn key(node: u8) -> NodeKey {
    NodeKey::from_bytes(&[node; 32])
}

fn id(node: u8) -> PeerId {
    key(node).id()
}

/// Starts a node with no neighbours.
fn alone(node: u8, epoch: u64, config: Config, now: Instant) -> Protocol {
    let author = Author::new(key(node), ClusterSecret::from_bytes([7; 32]).scope(), epoch);
    Protocol::new(author, config, now)
}

/// Links a node to neighbours that have never heard of it.
fn link(mut protocol: Protocol, neighbors: &[u8], now: Instant) -> Protocol {
    for peer in neighbors.iter().copied().map(id) {
        protocol.handle_neighbor_up(peer.into(), None, now);
        protocol.handle_message(peer, Message(Body::Hello { yours: None }), now);
    }
    drain(&mut protocol, now);
    protocol
}

/// Starts a node with the default settings, in epoch 1, and links it.
fn start(node: u8, neighbors: &[u8], now: Instant) -> Protocol {
    link(alone(node, 1, Config::default(), now), neighbors, now)
}

/// The outputs so far, by kind. A gap of `n` shows as the text `-n`.
#[derive(Default)]
struct Drained {
    sent: Vec<(PeerId, Message)>,
    events: Vec<String>,
    refused: Vec<(PeerId, Refusal)>,
    conduct: Vec<(PeerId, Conduct)>,
    epoch: Option<u64>,
}

impl Drained {
    /// The nodes that were sent a message of this kind, in the order of their numbers.
    fn to(&self, is_wanted: fn(&Body) -> bool) -> Vec<u8> {
        let was_sent_one = |node: &u8| {
            self.sent.iter().any(|(to, message)| *to == id(*node) && is_wanted(&message.0))
        };
        (0..8).filter(was_sent_one).collect()
    }

    fn pushed(&self) -> Vec<u8> {
        self.to(|body| matches!(body, Body::Gossip { .. }))
    }

    fn advertised(&self) -> Vec<u8> {
        self.to(|body| matches!(body, Body::IHave { .. }))
    }

    fn grafted(&self) -> Vec<u8> {
        self.to(|body| matches!(body, Body::Graft { .. }))
    }

    fn pruned(&self) -> Vec<u8> {
        self.to(|body| matches!(body, Body::Prune { .. }))
    }
}

fn drain(protocol: &mut Protocol, now: Instant) -> Drained {
    let mut drained = Drained::default();
    while let Some(output) = protocol.poll_output(now) {
        match output {
            Output::Send(to, message) => drained.sent.push((to.id(), message)),
            Output::Gap(gap, _) => drained.events.push(format!("-{}", gap.missing)),
            Output::Messages(messages, _) => {
                for message in messages {
                    drained.events.push(String::from_utf8(message.payload.into()).unwrap());
                }
            }
            Output::Refuse(peer, reason) => drained.refused.push((peer, reason)),
            Output::Conduct(peer, conduct) => drained.conduct.push((peer, conduct)),
            Output::Epoch(epoch) => drained.epoch = Some(epoch),
            Output::Hops(..) | Output::SendToNonNeighbor(_) | Output::Join(_) => {}
        }
    }
    drained
}

/// Hands over all that one node has for the other, and returns the sender's outputs.
fn pass(from: &mut Protocol, to: &mut Protocol, now: Instant) -> Drained {
    let drained = drain(from, now);
    let receiver = to.author.id();
    for (_, message) in drained.sent.iter().filter(|(peer, _)| *peer == receiver) {
        to.handle_message(from.author.id(), message.clone(), now);
    }
    drained
}

/// Hands a node one message, and returns its outputs.
fn receive(protocol: &mut Protocol, from: u8, message: &Message, now: Instant) -> Drained {
    protocol.handle_message(id(from), message.clone(), now);
    drain(protocol, now)
}

/// The message that makes a link lazy in this tree.
fn prune(tree: TreeId) -> Message {
    Message(Body::Prune { tree })
}

fn publish(author: &mut Protocol, text: &str, now: Instant) {
    author.handle_publish(vec![("t".parse().unwrap(), text.to_owned().into())], now).unwrap();
}

/// Publishes `text`, and returns what the first neighbour is sent.
fn gossip(author: &mut Protocol, text: &str, now: Instant) -> Message {
    publish(author, text, now);
    drain(author, now).sent.remove(0).1
}

/// The advertisement of `gossip`, by a neighbour that is `round` hops from its author.
fn advert(gossip: &Message, round: u16) -> Message {
    let Body::Gossip { header, age, .. } = &gossip.0 else { panic!("no gossip") };
    Message(Body::IHave { adverts: vec![Advert(BatchId::of(header), round, *age)] })
}

/// Whether a node has a deadline within five minutes of its start. The limit is needed because a
/// node with neighbours always has a next deadline, for its starvation report.
fn is_waiting(protocol: &Protocol) -> bool {
    protocol.poll_timeout().is_some_and(|due| due < protocol.started + 300 * SECOND)
}

/// Runs a node's next timeout, and returns its time.
fn wake(protocol: &mut Protocol) -> Instant {
    let now = protocol.poll_timeout().unwrap();
    protocol.handle_timeout(now);
    now
}

/// Gives these neighbours these total scores, and the others no score.
fn set_scores(protocol: &mut Protocol, totals: &[(u8, i32)], now: Instant) {
    let score = |peer| {
        let mut score = Score::default();
        score.total = totals.iter().find(|(node, _)| id(*node) == peer)?.1;
        Some(score)
    };
    protocol.handle_scores(score, now);
}
