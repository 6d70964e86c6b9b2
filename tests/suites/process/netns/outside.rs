//! The DHT, relays and address look-up, each with a real server in the lab.

use std::time::UNIX_EPOCH;

use rustix::process::Signal;

use super::*;

const SERVICES: &str = env!("CARGO_BIN_EXE_stock-services");
const ON_DHT: [&str; 3] = ["--no-mdns", "--dht-bootstrap", "127.0.0.1:6881"];

fn serve(command: Command) -> Running {
    let server = Running::spawn(command, &[]).unwrap();
    server.wait_for_log("ready").unwrap();
    server
}

fn n0_dht(host: &Host) -> Running {
    serve(host.command(&[SERVICES, "dht"]))
}

fn libtorrent_dht(host: &Host) -> Running {
    serve(host.python("dht.py", &["127.0.0.1"]))
}

/// They start as a minute ends, with every other clock a minute ahead. Then a newcomer comes.
fn six_meet(dht: fn(&Host) -> Running) {
    let lab = Lab::new(1).unwrap();
    let host = &lab.hosts[0];
    let _dht = dht(&lab.hosts[0]);
    let to_boundary = 119 - UNIX_EPOCH.elapsed().unwrap().as_secs() % 60;
    let up = |n: u64| {
        let mut machine = host.machine(DUNLIN).unwrap();
        let up = with_clock_ahead(
            machine.command(&[&["up"][..], &ON_DHT].concat()),
            to_boundary + n % 2 * 60,
        );
        machine.up_with(up).map(|()| machine).unwrap()
    };
    let mut machines = std::thread::scope(|scope| {
        [0, 1, 2, 3, 4, 5].map(|n| scope.spawn(move || up(n))).map(|start| start.join().unwrap())
    });
    machines.iter().for_each(|machine| machine.wait_for_members(6).unwrap());
    let mut newcomer = up(0);
    newcomer.wait_for_members(7).unwrap();
    for machine in machines.iter_mut().chain([&mut newcomer]) {
        assert!(!machine.node().unwrap().log().unwrap().contains("cannot be preloaded"));
        machine.down().unwrap();
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn six_nodes_with_clocks_apart_meet_on_the_dht_crates_test_network() {
    six_meet(n0_dht);
}

#[test]
#[ignore = "needs network namespaces"]
fn six_nodes_with_clocks_apart_meet_on_libtorrents_dht() {
    six_meet(libtorrent_dht);
}

#[test]
#[ignore = "needs network namespaces"]
fn nodes_work_while_the_dht_is_down_and_meet_once_it_is_back() {
    let lab = Lab::new(1).unwrap();
    let [a, b, stranger] =
        ["ours", "ours", "theirs"].map(|secret| start(&lab.hosts[0], secret, &ON_DHT));
    a.node().unwrap().wait_for_log("cannot reach the DHT at 127.0.0.1:6881").unwrap();
    swarm::offer(&a);
    let _dht = n0_dht(&lab.hosts[0]);
    swarm::finish(&a, &b);
    stranger.node().unwrap().wait_for_log("the DHT answers").unwrap();
    assert_eq!(stranger.json(&["peers"]).unwrap(), serde_json::json!([]));
}

#[test]
#[ignore = "needs network namespaces"]
fn publishing_recovers_after_the_dht_has_dropped_requests_and_forgotten_all() {
    let lab = Lab::new(1).unwrap();
    let dht = n0_dht(&lab.hosts[0]);
    let a = start(&lab.hosts[0], "ours", &ON_DHT);
    a.node().unwrap().wait_for_log("the DHT answers").unwrap();
    dht.signal(Signal::STOP).unwrap();
    a.node().unwrap().wait_for_log("the DHT takes no records").unwrap();
    drop(dht);
    let _dht = n0_dht(&lab.hosts[0]);
    // The newcomer's own records are of no use, since it takes no first packet.
    lab.hosts[0].nft("input", "udp dport 7000 ct state new drop").unwrap();
    start(&lab.hosts[0], "ours", &[&ON_DHT[..], &["--port", "7000"]].concat())
        .wait_for_members(2)
        .unwrap();
}

#[test]
#[ignore = "needs network namespaces"]
fn two_hosts_behind_nats_meet_on_the_dht_and_copy_an_item_through_the_relay() {
    const RELAY: &str = "http://10.77.0.1:3340/";
    let lab = Lab::new(3).unwrap();
    let _relay = serve(lab.hosts[0].command(&[SERVICES, "relay", "10.77.0.1:3340"]));
    let _dht = serve(lab.hosts[0].python("dht.py", &["10.77.0.1"]));
    let homes = [1, 2].map(|n| lab.hosts[n].behind_nat().unwrap());
    let flags = [
        "--network",
        "internet",
        "--relay",
        RELAY,
        "--dht-bootstrap",
        "10.77.0.1:6881",
        "--pkarr",
        "none",
    ];
    let [a, b] = homes.each_ref().map(|home| start(home, "ours", &flags));
    swarm::offer(&a);
    let size = swarm::finish(&a, &b);
    assert!(lab.hosts[0].bytes_sent().unwrap() > size);
    assert_eq!(a.json(&["status"]).unwrap()["relay"], RELAY);
    assert_says(&doctor::diagnosis(&a, "relayed"), "forward that UDP port");

    let mut invited = homes[1].machine(DUNLIN).unwrap();
    invited.up(&["--no-mdns", "--relay", RELAY, "--join", &a.run(&["invite"]).unwrap()]).unwrap();
    invited.wait_for_members(3).unwrap();
}

#[test]
#[ignore = "needs network namespaces"]
fn a_peer_given_by_id_alone_is_found_through_pkarr_and_through_dns() {
    let lab = Lab::new(4).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let _server = serve(lab.hosts[0].command(&[SERVICES, "dns", "10.77.0.1", arg(folder.path())]));
    let pkarr = ["--no-mdns", "--pkarr", "http://10.77.0.1:8080/pkarr"];
    let mut a = start(&lab.hosts[1], "ours", &pkarr);
    let id = a.id().unwrap();
    a.down().unwrap();
    let mut b = start(&lab.hosts[2], "ours", &[&pkarr[..], &["--peer", &id]].concat());
    b.down().unwrap();
    // Only its id is remembered.
    a.up(&["--port", "4000"]).unwrap();
    b.up(&[]).unwrap();
    b.wait_for_members(2).unwrap();
    let c = start(&lab.hosts[3], "ours", &["--no-mdns", "--dns", "peers.test@10.77.0.1:5300"]);
    c.run(&["peers", "add", &id]).unwrap();
    c.wait_for_members(3).unwrap();
}

#[test]
#[ignore = "needs network namespaces"]
fn no_public_resolver_stands_in_for_a_dns_server_that_refuses() {
    let lab = Lab::new(2).unwrap();
    let host = &lab.hosts[0];
    let server = &lab.hosts[1];
    host.ip("route add default via 10.77.0.254").unwrap();
    host.nft("output", "ip daddr != { 10.77.0.0/24, 127.0.0.0/8 } counter drop").unwrap();
    let peer = dunlin::identity::NodeKey::generate().id().to_string();
    let flags = ["--no-mdns", "--dns", "peers.test@10.77.0.2:5300", "--peer", &peer];
    let bind = || server.enter().and_then(|()| Ok(std::net::UdpSocket::bind("10.77.0.2:5300")?));
    let socket = std::thread::scope(|scope| scope.spawn(bind).join()).unwrap().unwrap();
    socket.set_read_timeout(Some(dunlin_tests::harness::PATIENCE)).unwrap();
    let _node = start(host, "ours", &flags);
    for _ in 0..4 {
        let mut query = [0; 1500];
        let (len, from) = socket.recv_from(&mut query).unwrap();
        // The header's flags now say that it is an answer, and that the query is refused.
        query[2..4].copy_from_slice(&[0x81, 0x85]);
        socket.send_to(&query[..len], from).unwrap();
    }
    assert_eq!(host.counted().unwrap(), 0);
}

#[test]
#[ignore = "needs network namespaces"]
fn a_dead_server_is_logged_and_a_members_other_relay_is_not_used() {
    let lab = Lab::new(2).unwrap();
    let relay = serve(lab.hosts[0].command(&[SERVICES, "relay", "10.77.0.1:3340"]));
    let a = start(&lab.hosts[0], "ours", &["--relay", "http://10.77.0.1:3340"]);
    lab.hosts[1].nft("output", "tcp dport 3340 counter").unwrap();
    let dead = ["--relay", "http://10.77.0.1:9", "--pkarr", "http://10.77.0.1:9/pkarr"];
    let b = start(
        &lab.hosts[1],
        "ours",
        &[&dead[..], &["--join", &a.run(&["invite"]).unwrap()]].concat(),
    );
    b.wait_for_members(2).unwrap();
    for problem in ["the relay http://10.77.0.1:9/ does not", "9/pkarr does not have"] {
        b.node().unwrap().wait_for_log(problem).unwrap();
    }
    assert_eq!(lab.hosts[1].counted().unwrap(), 0);

    assert!(!a.node().unwrap().log().unwrap().contains("does not answer"));
    drop(relay);
    a.node().unwrap().wait_for_log("the relay http://10.77.0.1:3340/ does not answer").unwrap();
}

#[test]
#[ignore = "needs network namespaces"]
fn a_server_that_was_turned_off_or_left_behind_stays_so() {
    let lab = Lab::new(1).unwrap();
    let _relay = serve(lab.hosts[0].command(&[SERVICES, "relay", "127.0.0.1:3340"]));
    let mut a = lab.hosts[0].machine(DUNLIN).unwrap();
    folder::write(&a.path("data"), &[("config.toml", b"relay = 'http://127.0.0.1:3340'")]).unwrap();
    let again = ["--relay", "http://127.0.0.1:3340"];
    for (flags, has_relay) in [
        (&[][..], true),
        (&[], true),
        (&["--relay", "none"], false),
        (&[], false),
        (&again, true),
        (&["--network", "local"], false),
        (&[], false),
        // The file's, and not the public one.
        (&["--network", "internet"], true),
    ] {
        a.up(flags).unwrap();
        // It waits for a relay that is to come.
        a.run(&["invite"]).unwrap();
        a.wait_for(&["status"], |status| status["relay"].is_string() == has_relay).unwrap();
        a.down().unwrap();
    }
    for (flag, value) in
        [("--relay", "example.org"), ("--dht-bootstrap", "host"), ("--dns", "a..b")]
    {
        assert_says(
            &a.refused(&["up", flag, value], 2).unwrap(),
            &format!("{flag}: {value:?} is not"),
        );
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn the_example_on_stock_iroh_gossip_finds_its_peers() {
    let lab = Lab::new(1).unwrap();
    let _dht = n0_dht(&lab.hosts[0]);
    let secret = "7".repeat(64);
    let example = [env!("CARGO_BIN_EXE_gossip-example"), &secret, "127.0.0.1:6881"];
    for peer in
        [(); 3].map(|()| Running::spawn(lab.hosts[0].command(&example), &[]).unwrap()).each_ref()
    {
        let found = || Ok(std::collections::BTreeSet::from_iter(peer.output()?.lines()).len());
        eventually(|| found().and_then(|count| (count == 2).then_some(()).context(peer.log()?)))
            .unwrap();
    }
}
