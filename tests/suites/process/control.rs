//! The control API, as a script calls it.

use std::fs;

use serde_json::Value;

use crate::cluster;

#[test]
fn every_route_wants_the_token_and_every_failure_is_json() {
    let [a] = cluster();
    let status = a.json(&["status"]).unwrap();
    let token = fs::read_to_string(a.path("data/token")).unwrap();
    let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
    let agent = ureq::Agent::from(config.build());
    let call = |method: &str, route: &str, token: &str| {
        let url = format!("{}/api/v1/{route}", status["control_url"].as_str().unwrap());
        let request = ureq::http::Request::builder().method(method).uri(url);
        let request = request.header("authorization", format!("Bearer {token}")).body(());
        let mut response = agent.run(request.unwrap()).unwrap();
        let body: Value = serde_json::from_reader(response.body_mut().as_reader()).unwrap();
        (response.status().as_u16(), body)
    };

    for route in [
        "status",
        "invite",
        "down",
        "members",
        "peers",
        "peers/add",
        "allow",
        "revoke",
        "auth",
        "pub",
        "sub",
        "share",
        "ls",
        "get",
        "library",
        "library/events",
        "install",
        "uninstall",
        "rm",
        "cancel",
        "verify",
        "kv/put",
        "raft",
        "catalog",
    ] {
        for (method, token) in [("GET", ""), ("POST", &token[1..])] {
            assert_eq!(call(method, route, token).0, 401, "{method} {route}");
        }
    }
    let (code, answer) = call("GET", "status", &token);
    assert_eq!((code, &answer["id"]), (200, &status["id"]));
    for (route, code) in [("nothing", 404), ("sub?topic=", 400), ("down", 405)] {
        let (status, body) = call("GET", route, &token);
        assert!(status == code && body["error"].is_string(), "{route}: {status} {body}");
    }
}
