//! `pub` and `sub`.

use std::fs;

use anyhow::{Context, ensure};
use dunlin::pubsub::MAX_PAYLOAD;
use dunlin_tests::harness::{Running, eventually};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{arg, assert_says, cluster};

fn lines(subscriber: Running) -> Vec<Value> {
    let output = subscriber.finish().unwrap().ok().unwrap();
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn every_subscriber_gets_each_message_with_its_author_and_nothing_else() {
    let [a, b, c] = cluster();
    a.run(&["pub", "a/b & c", "too early"]).unwrap();
    let subscribers = [&a, &b, &c].map(|m| m.subscribe(&["a/b & c", "--count", "4", "--json"]));
    let binary = a.path("binary");
    fs::write(&binary, b"\xFF\x00\n").unwrap();
    a.run(&["pub", "other", "elsewhere"]).unwrap();
    for message in [&["hi"][..], &["hi"], &[""], &["--file", arg(&binary)]] {
        a.run(&[&["pub", "a/b & c"], message].concat()).unwrap();
    }

    let from = a.id().unwrap();
    let line =
        |seq, key: &str, value| json!({"topic": "a/b & c", "from": from, "seq": seq, key: value});
    let wanted = [
        line(2, "text", "hi"),
        line(3, "text", "hi"),
        line(4, "text", ""),
        line(5, "base64", "/wAK"),
    ];
    for subscriber in subscribers {
        let mut lines = lines(subscriber.unwrap());
        assert!(
            lines.iter_mut().all(|line| line.as_object_mut().unwrap().remove("epoch").is_some())
        );
        assert_eq!(lines, wanted);
    }
}

#[test]
fn payloads_up_to_the_limit_arrive_and_a_larger_one_is_an_error() {
    let [a, b] = cluster();
    let subscriber = b.subscribe(&["t", "--count", "2"]).unwrap();
    let file = a.path("file");
    let publish = ["pub", "t", "--file", arg(&file)];
    fs::write(&file, vec![b'x'; MAX_PAYLOAD + 1]).unwrap();
    assert_says(&a.refused(&publish, 1).unwrap(), "over the limit of 1 MiB");
    for len in [MAX_PAYLOAD - 1, MAX_PAYLOAD] {
        fs::write(&file, vec![b'x'; len]).unwrap();
        a.run(&publish).unwrap();
    }
    let output = subscriber.finish().unwrap().ok().unwrap();
    assert_eq!(Vec::from_iter(output.lines().map(str::len)), [MAX_PAYLOAD - 1, MAX_PAYLOAD]);
}

#[test]
fn a_burst_of_lines_arrives_whole_and_in_order() {
    let [a, _relay, c] = cluster();
    let subscriber = c.subscribe(&["t", "--count", "20000"]).unwrap();
    let input: String = (0..20_000).map(|n| format!("line {n}\n")).collect();
    let publisher =
        Running::spawn(a.command(&["pub", "t"]), input.replace('\n', "\r\n").as_bytes());
    publisher.unwrap().finish().unwrap().ok().unwrap();
    assert!(subscriber.finish().unwrap().ok().unwrap() == input);
}

#[test]
fn a_subscriber_is_told_when_its_node_stops() {
    let [mut a] = cluster();
    let subscriber = a.subscribe(&["t"]).unwrap();
    a.down().unwrap();
    assert_says(&subscriber.finish().unwrap().refused(1).unwrap(), "the node has stopped");
}

#[test]
fn a_subscriber_that_does_not_read_is_told_how_many_it_missed() {
    let [a] = cluster();
    let subscriber = a.subscribe(&["t", "--json"]).unwrap();
    subscriber.signal(Signal::STOP).unwrap();
    let input = format!("{}\n", "x".repeat(MAX_PAYLOAD)).repeat(110);
    Running::spawn(a.command(&["pub", "t"]), input.as_bytes())
        .unwrap()
        .finish()
        .unwrap()
        .ok()
        .unwrap();
    subscriber.signal(Signal::CONT).unwrap();
    eventually(|| {
        let output = subscriber.output()?;
        let gaps =
            output.lines().filter(|line| line.len() < 200).map(serde_json::from_str::<Value>);
        let gaps: Vec<_> =
            gaps.map(|line| line.ok()?["gap"].as_u64()).collect::<Option<_>>().context("cut")?;
        let accounted = output.lines().count() - gaps.len() + gaps.iter().sum::<u64>() as usize;
        ensure!(!gaps.is_empty() && accounted == 110, "{accounted} with the gaps {gaps:?}");
        Ok(())
    })
    .unwrap();
}
