//! `bridge`, to programs that use nothing but iroh-gossip.

use crate::{assert_says, cluster};

const TOPIC: &str = "0707070707070707070707070707070707070707070707070707070707070707";

#[test]
fn a_bridge_says_what_is_wrong_with_its_arguments() {
    let [a] = cluster();
    let refused = |args: &[&str], status| a.refused(&[&["bridge"], args].concat(), status).unwrap();
    assert_says(&refused(&["t", "--gossip-topic", "07"], 2), "64 hex");
    assert_says(&refused(&["t", "--gossip-topic", TOPIC, "--peer", "x"], 2), "ID@HOST:PORT");
    assert_says(&refused(&["dunlin/announce/1", "--gossip-topic", TOPIC], 1), "dunlin/");
    assert_says(&a.refused(&["pub", "dunlin/announce/1", "x"], 1).unwrap(), "dunlin/");
}

#[cfg(target_os = "linux")]
mod netns {
    use anyhow::ensure;
    use dunlin_tests::harness::{Host, Lab, Machine, Running, eventually};

    use super::*;
    use crate::DUNLIN;

    /// Returns the program, and its address.
    fn stock(host: &Host, name: &str, port: &str, peers: &[&str]) -> (Running, String) {
        let args = [&[env!("CARGO_BIN_EXE_stock-gossip"), name, port, TOPIC], peers].concat();
        let program = Running::spawn(host.command(&args), &[]).unwrap();
        program.wait_for_log(" is up").unwrap();
        let addr = program.log().unwrap().split(' ').next().unwrap().to_owned();
        (program, addr)
    }

    fn two_nodes(host: &Host) -> [Machine; 2] {
        let [mut a, mut b] = [(); 2].map(|()| host.machine(DUNLIN).unwrap());
        a.up(&["--network", "local"]).unwrap();
        b.up(&["--network", "local", "--join", &a.run(&["invite"]).unwrap()]).unwrap();
        b.wait_for_members(2).unwrap();
        [a, b]
    }

    fn bridge(machine: &Machine, peer: &str) -> Running {
        machine.spawn(&["bridge", "t", "--gossip-topic", TOPIC, "--peer", peer]).unwrap()
    }

    /// Waits for the line `last`, and returns all the lines so far in the order of the alphabet.
    fn lines_until(program: &Running, last: &str) -> Vec<String> {
        eventually(|| {
            let mut lines = Vec::from_iter(program.output()?.lines().map(str::to_owned));
            ensure!(lines.iter().any(|line| line == last), "no {last:?} in {lines:?}");
            lines.sort();
            Ok(lines)
        })
        .unwrap()
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn messages_cross_both_ways_and_none_comes_back() {
        let lab = Lab::new(1).unwrap();
        let ([a, b], (ann, addr)) =
            (two_nodes(&lab.hosts[0]), stock(&lab.hosts[0], "ann", "7001", &[]));
        let bridge = bridge(&a, &addr);
        let subscriber = b.subscribe(&["t"]).unwrap();
        bridge.wait_for_log("bridging").unwrap();

        b.run(&["pub", "t", "ask 1"]).unwrap();
        lines_until(&subscriber, "ann says 1");
        let oversize = "x".repeat(5000);
        b.run(&["pub", "t", &oversize]).unwrap();
        bridge.wait_for_log("the message has 5000 bytes").unwrap();
        a.run(&["pub", "t", "ask 2"]).unwrap();
        let heard = lines_until(&subscriber, "ann says 2");
        assert_eq!(heard, ["ann says 1", "ann says 2", "ask 1", "ask 2", &oversize]);
        assert_eq!(lines_until(&ann, "ask 2"), ["ask 1", "ask 2"]);

        drop(bridge);
        ann.wait_for_log("NeighborDown").unwrap();
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn two_bridges_between_the_same_sides_make_no_loop() {
        let lab = Lab::new(1).unwrap();
        let (nodes, (ann, addr)) =
            (two_nodes(&lab.hosts[0]), stock(&lab.hosts[0], "ann", "7001", &[]));
        let bridges = nodes.each_ref().map(|node| bridge(node, &addr));
        bridges.iter().for_each(|bridge| bridge.wait_for_log("bridging").unwrap());
        let subscriber = nodes[0].subscribe(&["t"]).unwrap();
        let mut heard = Vec::new();
        for round in 0..5 {
            nodes[round % 2].run(&["pub", "t", &format!("ask {round}")]).unwrap();
            heard = lines_until(&subscriber, &format!("ann says {round}"));
        }
        let copies = heard.chunk_by(|a, b| a == b).map(<[_]>::len);
        assert!(copies.max() <= Some(2), "at most one copy for each bridge: {heard:?}");
        assert_eq!(lines_until(&ann, "ask 4").len(), 5);
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_bridge_dials_again_after_a_dial_has_timed_out() {
        let lab = Lab::new(1).unwrap();
        let ([a, _b], (_, addr)) =
            (two_nodes(&lab.hosts[0]), stock(&lab.hosts[0], "ann", "7001", &[]));
        let bridge = bridge(&a, &addr);
        bridge.wait_for_log("waiting for the swarm").unwrap();
        // This is the fault: the peer is down for longer than a dial lasts.
        std::thread::sleep(std::time::Duration::from_secs(20));
        let _ann = stock(&lab.hosts[0], "ann", "7001", &[]);
        bridge.wait_for_log("bridging").unwrap();
    }

    #[test]
    #[ignore = "needs network namespaces"]
    fn a_bridge_waits_for_a_peer_that_is_not_there_yet_and_finds_it_after_a_restart() {
        let lab = Lab::new(1).unwrap();
        let ([a, b], (_, addr)) =
            (two_nodes(&lab.hosts[0]), stock(&lab.hosts[0], "ann", "7001", &[]));
        let bridge = bridge(&a, &addr);
        let subscriber = b.subscribe(&["t"]).unwrap();
        for round in 1..=2 {
            eventually(|| {
                ensure!(bridge.log()?.matches("waiting for the swarm").count() == round, "linked");
                Ok(())
            })
            .unwrap();
            b.run(&["pub", "t", &format!("ask {round}")]).unwrap();
            let _ann = stock(&lab.hosts[0], "ann", "7001", &[]);
            lines_until(&subscriber, &format!("ann says {round}"));
        }
    }
}
