//! Hosts that are given only a passphrase, and find each other by mDNS.

use serde_json::Value;

use super::*;

#[test]
#[ignore = "needs network namespaces"]
fn five_hosts_find_each_other_another_cluster_stays_apart_and_a_browser_sees_all() {
    let lab = Lab::new(8).unwrap();
    let ours = Vec::from_iter(lab.hosts[..5].iter().map(|host| start(host, "ours", &[])));
    let theirs = Vec::from_iter(lab.hosts[5..7].iter().map(|host| start(host, "theirs", &[])));
    let hidden = start(&lab.hosts[7], "ours", &["--no-mdns"]);
    for group in [&ours, &theirs] {
        group.iter().for_each(|machine| machine.wait_for_members(group.len()).unwrap());
    }

    let browser = Running::spawn(lab.hosts[7].python("browse.py", &[]), &[]).unwrap();
    let record_of = |machine: &Machine| {
        let id = machine.id()?;
        let revision = machine.json(&["library"])?["revision"].to_string();
        let records: Vec<Value> =
            browser.output()?.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
        let is_current = |txt: &Value| txt["peer_id"] == id && txt["library_rev"] == revision;
        records.into_iter().find(is_current).context(browser.log()?)
    };
    let [first, second, other] =
        [&ours[0], &ours[1], &theirs[0]].map(|m| eventually(|| record_of(m)).unwrap());
    assert_eq!(first["proto_ver"], "1");
    assert_eq!(first["hostname"], ours[0].json(&["status"]).unwrap()["name"]);
    assert!(first["cluster"] == second["cluster"] && first["cluster"] != other["cluster"]);
    swarm::offer(&ours[0]);
    assert_ne!(eventually(|| record_of(&ours[0])).unwrap(), first);

    assert!(!browser.output().unwrap().contains(&hidden.id().unwrap()));
    assert_eq!(hidden.json(&["status"]).unwrap()["members"], 1);
    assert_eq!(theirs[0].json(&["peers"]).unwrap().as_array().unwrap().len(), 1);
    assert!(!theirs[0].node().unwrap().log().unwrap().contains("secret"), "a stranger connected");
}

#[test]
#[ignore = "needs network namespaces"]
fn a_peer_is_found_on_a_second_interface_that_comes_up_later_behind_a_dead_address() {
    let lab = Lab::new(2).unwrap();
    lab.cut(0..1, 1..2).unwrap();
    lab.hosts[1].ip("link set eth0 down").unwrap();
    let machines = [0, 1].map(|n| start(&lab.hosts[n], "ours", &[]));
    lab.hosts[0].wire(&lab.hosts[1], "eth1", ["192.168.5.1", "192.168.5.9"]).unwrap();
    // It sorts first, and takes no packets.
    lab.hosts[1].ip("address add 192.168.5.2/24 dev eth1").unwrap();
    lab.hosts[1].nft("input", "ip daddr 192.168.5.2 drop").unwrap();
    machines.iter().for_each(|machine| machine.wait_for_members(2).unwrap());
}

#[test]
#[ignore = "needs network namespaces"]
fn only_the_internet_mode_sends_anything_towards_outside_services() {
    let lab = Lab::new(4).unwrap();
    for host in &lab.hosts {
        host.ip("route add default via 10.77.0.254").unwrap();
        host.nft("output", "th dport 53 counter drop").unwrap();
        host.nft("output", "ip daddr != { 10.77.0.0/24, 127.0.0.0/8, 224.0.0.0/24 } counter drop")
            .unwrap();
    }
    lab.hosts[0].nft("output", "oifname != lo counter").unwrap();
    let modes = ["local", "lan", "lan", "internet"];
    let mut machines =
        [0, 1, 2, 3].map(|n| start(&lab.hosts[n], PASSPHRASE, &["--network", modes[n]]));
    machines[1].wait_for_members(3).unwrap();
    swarm::offer(&machines[1]);
    swarm::finish(&machines[1], &machines[2]);
    machines[3].node().unwrap().wait_for_log("cannot reach the DHT").unwrap();
    machines.iter_mut().for_each(|machine| machine.down().unwrap());
    let has_sent = Vec::from_iter(lab.hosts.iter().map(|host| host.counted().unwrap() > 0));
    assert_eq!(has_sent, [false, false, false, true]);
}
