//! The metrics, the events, the guards of the control API, and the commands that need no node.

use std::{fs, process::Command};

use dunlin_tests::{
    folder,
    harness::{Running, wait_until},
};
use serde_json::Value;

use crate::{assert_says, cluster, machine, swarm};

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_they_follow_what_happens() {
    let [a, b] = cluster();
    swarm::offer(&a);
    let size = swarm::finish(&a, &b);
    let text = a.run(&["metrics"]).unwrap();
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]);
    Running::spawn(promtool, text.as_bytes()).unwrap().finish().unwrap().ok().unwrap();
    let value = |name: &str| -> u64 {
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix("dunlin_")?.strip_prefix(name)?.strip_prefix(' '));
        value.expect(name).parse().unwrap()
    };
    assert!(value("library_served_bytes_total") >= size && value("pubsub_published_total") > 0);
    assert!(
        value("gossip_announcements_sent_total") > 0 && value("gossip_invalid_messages_total") == 0
    );
    assert_eq!(["membership_members{state=\"alive\"}", "transport_connections"].map(value), [2, 1]);
}

#[test]
fn a_foreign_host_or_origin_is_refused_and_a_pages_code_works_once() {
    let [a] = cluster();
    let address = a.run(&["ui"]).unwrap();
    let token = fs::read_to_string(a.path("data/token")).unwrap();
    let (base, code) = address.trim().split_once("/#").unwrap();
    let agent = ureq::Agent::from(
        ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build(),
    );
    let status = |path: &str, token: &str, (name, value): (&str, &str)| {
        let request =
            agent.get(format!("{base}{path}")).header("authorization", format!("Bearer {token}"));
        request.header(name, value).call().unwrap().status().as_u16()
    };
    for path in ["/", "/metrics", "/api/v1/status"] {
        let headers = [
            ("origin", base),
            ("host", "localhost:1"),
            ("host", "localhost.example"),
            ("origin", "http://localhost:1"),
            ("origin", "null"),
        ];
        assert_eq!(
            headers.map(|header| status(path, &token, header)),
            [200, 200, 403, 403, 403],
            "{path}"
        );
    }
    assert_eq!(["/", "/metrics"].map(|path| status(path, "", ("origin", base))), [200, 401]);
    let log_in = |code: &str| {
        agent
            .post(format!("{base}/login"))
            .send(code)
            .unwrap()
            .into_body()
            .read_to_string()
            .unwrap()
            == token
    };
    assert_eq!(["", code, code].map(log_in), [false, true, false]);
}

#[test]
fn one_stream_has_the_members_and_the_library() {
    let [a, mut b] = cluster();
    let events = a.spawn(&["events"]).unwrap();
    events.wait_for_log("watching").unwrap();
    swarm::offer(&a);
    b.down().unwrap();
    for wanted in ["\"local_library_changed\"", "\"state\":\"left\"", "\"neighbor_down\""] {
        wait_until(|| Ok(events.output()?.contains(wanted))).expect(wanted);
    }
}

#[test]
fn the_printed_settings_start_a_node_whose_log_can_be_json() {
    let mut a = machine();
    let template = a.run(&["config"]).unwrap();
    folder::write(
        &a.path("data"),
        &[("config.toml", template.replace("# network = \"lan\"", "network = 'local'").as_bytes())],
    )
    .unwrap();
    a.up(&["--log-format", "json", "--network", "local"]).unwrap();
    a.node().unwrap().wait_for_log("is up").unwrap();
    for line in a.node().unwrap().log().unwrap().lines() {
        assert_eq!(serde_json::from_str::<Value>(line).unwrap()["level"], "INFO");
    }
    assert_says(&a.spawn(&["doctor"]).unwrap().finish().unwrap().stdout, "--network lan");
    assert_says(&a.run(&["completions", "bash"]).unwrap(), "--raft-expect");
}
