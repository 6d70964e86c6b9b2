//! The modes that leave loopback, each node in a network namespace with no way out.

use std::{
    fs,
    process::{self, Command},
};

use dunlin_tests::{folder, process::Machine};

use crate::{DUNLIN, arg, assert_says};

struct Namespace(String);

fn ip(args: &str) {
    assert!(Command::new("ip").args(args.split(' ')).status().unwrap().success(), "ip {args}");
}

impl Namespace {
    fn new(name: &str) -> Self {
        let name = format!("dunlin-{}-{name}", process::id());
        ip(&format!("netns add {name}"));
        ip(&format!("-n {name} link set lo up"));
        Self(name)
    }

    /// Joins the two by a cable, as 10.77.0.1 and 10.77.0.2.
    fn connect(&self, other: &Self) {
        ip(&format!("-n {} link add eth0 type veth peer name eth0 netns {}", self.0, other.0));
        for (Self(name), host) in [(self, 1), (other, 2)] {
            ip(&format!("-n {name} address add 10.77.0.{host}/24 dev eth0"));
            ip(&format!("-n {name} link set eth0 up"));
        }
    }

    fn machine(&self) -> Machine {
        Machine::with_program(["ip", "netns", "exec", &self.0, DUNLIN].map(Into::into).into())
            .unwrap()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        Command::new("ip").args(["netns", "delete", &self.0]).status().ok();
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn two_machines_on_a_lan_need_only_the_ticket() {
    let (left, right) = (Namespace::new("left"), Namespace::new("right"));
    left.connect(&right);
    let (mut a, mut b) = (left.machine(), right.machine());
    a.up(&[]).unwrap();
    a.wait_for(&["status"], |status| status["addrs"].to_string().contains("10.77.0.1:")).unwrap();
    b.up(&["--join", &a.run(&["invite"]).unwrap()]).unwrap();
    folder::write(&a.path("x"), &[("file", &folder::noise(1, 3 << 20))]).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    b.run(&["get", "x"]).unwrap();
    folder::compare(&a.path("x"), &b.item("x"), &[]).unwrap();
}

#[test]
#[ignore = "needs network namespaces"]
fn a_bare_up_is_never_more_open_than_before() {
    let namespace = Namespace::new("narrow");
    let mut a = namespace.machine();
    folder::write(&a.path("data"), &[("config.toml", b"network = 'lan'")]).unwrap();
    for (flags, mode) in [(&["--network", "local"][..], "local"), (&[], "local")] {
        a.up(flags).unwrap();
        assert_eq!(a.json(&["status"]).unwrap()["network"], mode);
        a.down().unwrap();
    }
    fs::write(a.path("data/config.toml"), "network = 'internet'").unwrap();
    a.up(&[]).unwrap();
    assert_eq!(a.json(&["status"]).unwrap()["network"], "internet", "an edit is a request");
}

#[test]
#[ignore = "needs network namespaces"]
fn the_internet_mode_refuses_a_guessable_passphrase_and_offers_a_good_one() {
    let namespace = Namespace::new("weak");
    let (mut a, file) = (namespace.machine(), tempfile::NamedTempFile::new().unwrap());
    let flags = ["--network", "internet", "--secret-file", arg(file.path())];
    fs::write(&file, "password123").unwrap();
    let error = a.refused(&[&["up"][..], &flags].concat(), 1).unwrap();
    assert_says(&error, "too easy to guess");
    fs::write(&file, error.rsplit(' ').next().unwrap()).unwrap();
    a.up(&flags).unwrap();
}
