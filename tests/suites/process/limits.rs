//! Input far past a limit is refused by a process that has no room to take it in.

use std::{fs, io::Write, net::TcpStream};

use dunlin::transport::{LinkError, Refusal};
use dunlin_tests::{folder, harness::Machine};
use tokio::runtime::Runtime;

use crate::{DUNLIN, arg, assert_says, floods::Flooder};

/// Much more than the cap. It takes no room on the disk.
const HUGE: u64 = 1 << 30;

/// Its processes cannot have over 400 MB of memory, of which thread stacks take a part.
fn capped() -> Machine {
    let script =
        "export TOKIO_WORKER_THREADS=2 RAYON_NUM_THREADS=2; ulimit -d 400000 && exec \"$@\"";
    Machine::with_program(["sh", "-c", script, "sh", DUNLIN].map(Into::into).into()).unwrap()
}

fn running() -> Machine {
    let mut machine = capped();
    machine.up(&["--network", "local"]).unwrap();
    machine
}

#[test]
fn a_settings_file_without_end_fails_the_start() {
    for flag in ["--secret-file", "--catalog", "--config"] {
        let error = capped().refused(&["up", "--network", "local", flag, "/dev/zero"], 1).unwrap();
        assert_says(&error, "/dev/zero");
        assert_says(&error, "over the limit of 16 MiB");
    }
}

#[test]
fn a_message_or_a_value_without_end_is_refused() {
    let a = running();
    assert_says(&a.refused(&["pub", "t", "--file", "/dev/zero"], 1).unwrap(), "limit of 1 MiB");
    assert_says(&a.refused(&["kv", "put", "k", "--file", "/dev/zero"], 1).unwrap(), "at most");
    // A line without end, as it is and after the mark of UTF-16.
    for start in [&b""[..], b"\xFF\xFE"] {
        fs::write(a.path("input"), start).unwrap();
        let input = fs::File::options().read(true).write(true).open(a.path("input")).unwrap();
        input.set_len(HUGE).unwrap();
        let output = a.command(&["pub", "t"]).stdin(input).output().unwrap();
        assert_says(&String::from_utf8_lossy(&output.stderr), "over the limit of");
    }
}

#[test]
fn the_control_api_hangs_up_on_a_body_without_end() {
    let a = running();
    let url = a.json(&["status"]).unwrap()["control_url"].take();
    let host = url.as_str().unwrap().trim_start_matches("http://");
    let token = fs::read_to_string(a.path("data/token")).unwrap();
    for route in ["pub?topic=t", "kv/put", "share"] {
        let mut stream = TcpStream::connect(host).unwrap();
        let head = format!(
            "POST /api/v1/{route} HTTP/1.1\r\nhost: {host}\r\nauthorization: Bearer {}\r\n\
             content-type: application/json\r\ncontent-length: {HUGE}\r\n\r\n",
            token.trim()
        );
        stream.write_all(head.as_bytes()).unwrap();
        let sent = (0..HUGE >> 16).take_while(|_| stream.write_all(&[b' '; 1 << 16]).is_ok());
        assert!(sent.count() << 16 < 100 << 20, "{route} went on reading");
        a.run(&["status"]).unwrap();
    }
}

#[test]
fn a_frame_that_promises_or_nests_too_much_ends_only_its_connection() {
    let a = running();
    let runtime = Runtime::new().unwrap();
    let framed = |body: &[u8]| [&(body.len() as u32).to_be_bytes()[..], body].concat();
    let promise = |kind: u8| framed(&[&[kind][..], &HUGE.to_be_bytes()].concat());
    let bytes = 0x5B;
    let array = 0x9B;
    let map = 0xBB;
    let array_of_one = 0x81;
    for (frame, refusal) in [
        (u32::MAX.to_be_bytes().to_vec(), Refusal::FrameTooLarge),
        (promise(bytes), Refusal::Malformed),
        (promise(array), Refusal::Malformed),
        (promise(map), Refusal::Malformed),
        (framed(&[vec![array_of_one; 60_000], vec![0]].concat()), Refusal::Malformed),
    ] {
        let end = runtime.block_on(async { Flooder::join(&a).await.end_with(&frame).await });
        assert_eq!(end, LinkError::RefusedByPeer(refusal));
    }
    a.run(&["status"]).unwrap();
}

#[test]
fn only_the_head_of_a_huge_sentinel_is_held() {
    let a = running();
    folder::write(&a.path("x"), &[("version.ini", b"7\n")]).unwrap();
    let sentinel = fs::File::options().write(true).open(a.path("x/version.ini")).unwrap();
    sentinel.set_len(HUGE / 2).unwrap();
    fs::rename(a.path("x"), a.item("x")).unwrap();
    assert_eq!(a.json(&["share", arg(&a.item("x"))]).unwrap()["version"], "7");
}
