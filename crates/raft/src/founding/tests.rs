use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::*;

const TICK: Duration = Duration::from_millis(250);

struct Room {
    nodes: Vec<Founding>,
    /// The cards on their way, with whom they are from and for. They overtake each other.
    wire: Vec<(usize, usize, Card)>,
    /// Each group that was ever founded.
    charters: BTreeMap<GroupId, Charter>,
    now: Instant,
    rng: Xoshiro256PlusPlus,
}

fn key(node: usize) -> PeerId {
    PeerId::from_bytes([node as u8; 32])
}

fn start(node: usize, card: Card, now: Instant) -> Founding {
    Founding::new(key(node), card, Duration::from_secs(1), now)
}

impl Room {
    fn new(count: usize, seed: u64) -> Self {
        let now = Instant::now();
        let nodes = (0..count).map(|node| start(node, Card::new(key(node), 0, 3), now)).collect();
        Self {
            nodes,
            wire: Vec::new(),
            charters: BTreeMap::new(),
            now,
            rng: SeedableRng::seed_from_u64(seed),
        }
    }

    /// The nodes of one side see each other. Side 0 is not running.
    fn run(&mut self, sides: &[u8], loss: f64, ticks: usize) {
        for _ in 0..ticks {
            self.now += TICK;
            for (me, node) in self.nodes.iter_mut().enumerate().filter(|(me, _)| sides[*me] > 0) {
                let others =
                    Vec::from_iter((0..sides.len()).filter(|n| *n != me && sides[*n] == sides[me]));
                node.handle_peers(&others.iter().copied().map(key).collect(), self.now);
                let group = node.card().group();
                while node.poll_card(self.now) {}
                assert!(group.is_none_or(|group| node.card().group() == Some(group)));
                if let Standing::Founder(charter) = &node.card().standing {
                    self.charters.insert(charter.group(), charter.clone());
                }
                self.wire.extend(others.into_iter().map(|to| (me, to, node.card().clone())));
            }
            for (from, to, card) in std::mem::take(&mut self.wire) {
                if self.rng.random_bool(loss) {
                    self.wire.extend(self.rng.random_bool(0.5).then_some((from, to, card)));
                } else if sides[to] > 0 {
                    self.nodes[to].handle_card(key(from), Some(card));
                }
            }
        }
    }
}

#[test]
fn too_few_wait_and_say_so() {
    let mut room = Room::new(2, 1);
    room.run(&[1, 1], 0.0, 100);
    assert_eq!(
        (room.charters.len(), room.nodes[0].obstacle()),
        (0, "2 of 3 founders are in sight".into())
    );
}

#[test]
fn groups_that_formed_apart_know_of_each_other_until_one_is_kept() {
    let mut room = Room::new(6, 1);
    room.run(&[1, 1, 1, 2, 2, 2], 0.0, 12);
    assert!(room.charters.len() == 2 && room.nodes.iter().all(|node| node.rivals().is_empty()));
    room.run(&[1; 6], 0.0, 1);
    room.run(&[1, 1, 1, 2, 2, 2], 0.0, 100);
    assert_eq!(room.nodes[0].rivals().get(&key(3)).copied(), room.nodes[3].card().group());
    room.nodes[0].handle_kept();
    assert!(room.nodes[0].rivals().is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 400, ..Default::default() })]

    #[test]
    fn no_node_is_ever_in_two_groups_and_all_end_in_one(
        count in 3..=7usize,
        phases in vec((vec(0..3u8, 7), 0.0..0.7, 1..12usize), 1..16),
        seed: u64,
    ) {
        let mut room = Room::new(count, seed);
        for (sides, loss, ticks) in phases {
            for node in (0..count).filter(|node| sides[*node] == 0) {
                room.nodes[node] = start(node, room.nodes[node].card().clone(), room.now);
            }
            room.run(&sides[..count], loss, ticks);
        }
        room.run(&[1; 7][..count], 0.1, 80);
        prop_assert!(room.nodes.iter().all(|node| node.card().group().is_some()));
        for (group, charter) in &room.charters {
            for founder in room.nodes.iter().filter(|node| charter.founders.contains_key(&node.me)) {
                prop_assert_eq!(founder.card().group(), Some(*group));
            }
        }
    }

    #[test]
    fn six_that_start_in_sight_of_each_other_form_one_group(starts in vec(0..12usize, 6), loss in 0.0..0.4, seed: u64) {
        let mut room = Room::new(6, seed);
        for tick in 0..100 {
            room.run(&Vec::from_iter(starts.iter().map(|start| u8::from(*start <= tick))), loss, 1);
        }
        prop_assert_eq!(room.charters.len(), 1);
        prop_assert!(room.nodes.iter().all(|node| node.card().group().is_some()));
    }
}
