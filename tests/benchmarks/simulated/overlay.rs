//! How a large cluster forms, keeps its member list, and survives crashes and bad peers.

use std::time::Duration;

use anyhow::Result;
use dunlin_tests::simulator::{
    Conditions, Sim,
    meeting::Meeting,
    scenario::{self, BAD_PEERS, OverlayQuality, SECOND},
};

use crate::report::header;

pub(super) fn mass_failure(_: &str) -> Result<()> {
    /// 99.9% of the survivors.
    const NEARLY_ALL: usize = 1998;

    let runs = [1, 2, 3].map(|seed| (seed, scenario::mass_failure(seed, 10_000)));
    header(&["seed", "99.9% of 2,000 survivors in one overlay after", "in it after 30 s"]);
    for (seed, connected) in runs {
        // `connected` has a count for each second from the first, and a count may fall again.
        let seconds = match connected.iter().rposition(|count| *count < NEARLY_ALL) {
            Some(last_short) => last_short + 2,
            None => 1,
        };
        let time = if seconds <= 30 { format!("{seconds} s") } else { "never".into() };
        println!("| {seed} | {time} | {} |", connected[29]);
    }
    Ok(())
}

pub(super) fn member_list(_: &str) -> Result<()> {
    const SIZE: usize = 1000;
    let mut sim = Sim::new(1, Conditions::default());
    sim.grow(SIZE, SECOND / 20);
    scenario::churn(&mut sim, 60);
    let mut agreed = String::from("never");
    for seconds in 1..=120 {
        sim.run(SECOND);
        if sim.agreeing() == SIZE {
            agreed = format!("{seconds} s");
            break;
        }
    }
    let deaths = sim.running().map(|(_, node)| node.deaths_seen).max().unwrap_or(0);
    sim.run(60 * SECOND);

    let mut kilobytes_a_second = |for_a_minute: fn(&mut Sim)| {
        let before = sim.bytes_sent;
        for_a_minute(&mut sim);
        (sim.bytes_sent - before) as f64 / 60e3 / SIZE as f64
    };
    let quiet = kilobytes_a_second(|sim| sim.run(60 * SECOND));
    let announcing = kilobytes_a_second(|sim| scenario::announce(sim, 60));

    header(&["1,000 nodes, after 40 crashes, 20 goodbyes and 60 joins in a minute", ""]);
    println!("| all lists are right after | {agreed} |");
    println!("| the most deaths that a node saw | {deaths} |");
    println!("| an idle node sends, for membership | {quiet:.1} KB/s |");
    println!("| with the cluster's announcements | {announcing:.1} KB/s |");
    Ok(())
}

pub(super) fn scoring(_: &str) -> Result<()> {
    let runs =
        [false, true].map(|scoring| (scoring, scenario::bad_peers(1, 1000, scoring, 600 * SECOND)));
    let kinds = BAD_PEERS.map(|(name, _)| name);
    header(
        &[&["scoring", "bad peers' share"][..], &kinds, &["neighbours", "in one overlay"]].concat(),
    );
    for (scoring, OverlayQuality { shares, neighbors, connected }) in runs {
        let percent = |share: f64| format!("{:.1}%", share * 100.0);
        let all = percent(shares.iter().sum());
        let each = shares.map(percent).join(" | ");
        let scoring = if scoring { "on" } else { "off" };
        println!("| {scoring} | {all} | {each} | {neighbors:.2} | {} |", percent(connected));
    }
    Ok(())
}

/// Many nodes start at once, and know of each other only through the DHT.
pub(super) fn herd(_: &str) -> Result<()> {
    let rows = [true, false].map(herd_row);
    header(&[
        "the first write stays",
        "s until one overlay",
        "until all list all",
        "gets, puts and joins of a node until one",
        "a minute later on",
    ]);
    println!("{}", rows.join("\n"));
    Ok(())
}

fn herd_row(first_write_wins: bool) -> String {
    const SIZE: usize = 1000;
    const MOST_SECONDS: u32 = 300;
    const LATER_MINUTES: u32 = 3;
    let calls_of_a_node = |meeting: &Meeting| {
        [meeting.gets, meeting.puts, meeting.joins].map(|count| count as f64 / SIZE as f64)
    };

    let mut sim = Sim::new(1, Conditions::default());
    for _ in 0..SIZE {
        sim.add_group(1);
    }
    let mut meeting = Meeting::new(sim, &Default::default(), Duration::ZERO);
    meeting.first_write_wins = first_write_wins;

    let one_overlay = meeting.until_one(MOST_SECONDS);
    let at_first = calls_of_a_node(&meeting);

    let mut all_listed = None;
    for more in 1..=MOST_SECONDS {
        meeting.run(SECOND);
        if meeting.sim.agreeing() == SIZE {
            all_listed = one_overlay.map(|seconds| seconds + more);
            break;
        }
    }

    meeting.gets = 0;
    meeting.puts = 0;
    meeting.joins = 0;
    meeting.run(LATER_MINUTES * 60 * SECOND);
    let later = calls_of_a_node(&meeting).map(|calls| calls / f64::from(LATER_MINUTES));

    format!(
        "| {first_write_wins} | {one_overlay:?} | {all_listed:?} | {at_first:.2?} | {later:.2?} |"
    )
}
