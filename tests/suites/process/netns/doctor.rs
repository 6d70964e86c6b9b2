//! `doctor` against each fault that it names.

use super::*;

/// Waits until it finds this fault, and returns the cause with the cure.
pub(crate) fn diagnosis(machine: &Machine, check: &str) -> String {
    let find = || {
        let output = machine.spawn(&["doctor", "--json"])?.finish()?.stdout;
        let findings: Vec<serde_json::Value> = serde_json::from_str(&output)?;
        let found = Vec::from_iter(
            findings.iter().filter(|finding| finding["check"] == check).map(ToString::to_string),
        );
        Some(found.concat()).filter(|found| !found.is_empty()).context(output)
    };
    eventually(find).unwrap()
}

#[test]
#[ignore = "needs network namespaces"]
fn it_names_another_secret_and_a_key_that_is_not_allowed_and_nothing_once_they_are_cured() {
    let lab = Lab::new(3).unwrap();
    let a = start(&lab.hosts[0], "ours", &["--auth", "allowlist"]);
    let b = start(&lab.hosts[1], "ours", &[]);
    let stranger = start(&lab.hosts[2], "Ours", &[]);
    assert_says(&diagnosis(&stranger, "secret"), "same passphrase");
    let cure = format!("dunlin allow {}", b.id().unwrap());
    [&a, &b].into_iter().for_each(|machine| assert_says(&diagnosis(machine, "admission"), &cure));
    a.run(&["allow", &b.id().unwrap()]).unwrap();
    for machine in [&a, &b] {
        assert_says(&eventually(|| machine.run(&["doctor"])).unwrap(), "nothing is wrong");
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn it_tells_blocked_udp_from_blocked_multicast() {
    let lab = Lab::new(3).unwrap();
    lab.hosts[1].nft("input", "meta l4proto udp udp dport != 5353 drop").unwrap();
    lab.hosts[2].nft("input", "udp dport 5353 drop").unwrap();
    let machines = [0, 1, 2].map(|n| start(&lab.hosts[n], "ours", &[]));
    assert_says(&diagnosis(&machines[0], "udp"), "@10.77.0.2:");
    assert_says(&diagnosis(&machines[2], "multicast"), "5353");
}

#[test]
#[ignore = "needs network namespaces"]
fn it_blames_multicast_after_a_join_by_ticket_only_once_mdns_has_had_time() {
    let lab = Lab::new(2).unwrap();
    lab.hosts[1].nft("input", "udp dport 5353 drop").unwrap();
    let a = start(&lab.hosts[0], "ours", &[]);
    let mut b = lab.hosts[1].machine(DUNLIN).unwrap();
    let ticket = a.run(&["invite"]).unwrap();
    let began = std::time::Instant::now();
    b.up(&["--join", ticket.trim()]).unwrap();
    b.wait_for_members(2).unwrap();
    assert_says(&diagnosis(&b, "multicast"), "mDNS shows no member");
    assert!(began.elapsed().as_secs() >= 10);
}

#[test]
#[ignore = "needs network namespaces"]
fn it_names_services_out_of_reach_and_a_clock_that_is_off() {
    let lab = Lab::new(2).unwrap();
    let a = start(
        &lab.hosts[0],
        "ours",
        &["--relay", "http://10.77.0.2:9", "--dht-bootstrap", "10.77.0.2:9"],
    );
    let mut b = lab.hosts[1].machine(DUNLIN).unwrap();
    b.up_with(with_clock_ahead(b.command(&["up"]), 600)).unwrap();
    assert_says(&diagnosis(&b, "clock"), "ahead of");
    a.node().unwrap().wait_for_log("cannot reach the DHT").unwrap();
    let outside = diagnosis(&a, "outside");
    ["the relay http://10.77.0.2:9", "the DHT at 10.77.0.2:9"]
        .into_iter()
        .for_each(|cause| assert_says(&outside, cause));
    b.down().unwrap();
}
