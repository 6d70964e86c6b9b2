//! The large simulations.

use anyhow::Result;
use dunlin_tests::sim::{
    Conditions, Sim,
    meeting::Meeting,
    scenario::{self, BAD_PEERS, SECOND, Standing},
    swarm::{self, Report, Source},
};

use crate::{Experiment, header};

pub(crate) const EXPERIMENTS: &[Experiment] = &[
    ("mass-failure", mass_failure),
    ("member-list", member_list),
    ("scoring", scoring),
    ("herd", herd),
    ("swarm", swarm),
    ("cost", crate::cost::run),
];

fn mass_failure(_: &str) -> Result<()> {
    let runs = [1, 2, 3].map(|seed| (seed, scenario::mass_failure(seed, 10_000)));
    header(&["seed", "99.9% of 2,000 survivors in one overlay after", "in it after 30 s"]);
    for (seed, connected) in runs {
        let last_short = connected.iter().rposition(|count| *count < 1998);
        let time = match last_short.map_or(1, |index| index + 2) {
            seconds @ ..=30 => format!("{seconds} s"),
            _ => "never".into(),
        };
        println!("| {seed} | {time} | {} |", connected[29]);
    }
    Ok(())
}

fn member_list(_: &str) -> Result<()> {
    const SIZE: usize = 1000;
    let mut sim = Sim::new(1, Conditions::default());
    sim.grow(SIZE, SECOND / 20);
    scenario::churn(&mut sim, 60);
    let agreed = (1..=120).find(|_| {
        sim.run(SECOND);
        sim.agreeing() == SIZE
    });
    let deaths = sim.running().map(|(_, node)| node.deaths_seen).max().unwrap_or(0);
    sim.run(60 * SECOND);

    let mut rate = |announcing: bool| {
        let before = sim.bytes_sent;
        if announcing {
            scenario::announce(&mut sim, 60)
        } else {
            sim.run(60 * SECOND)
        }
        (sim.bytes_sent - before) as f64 / 60e3 / SIZE as f64
    };
    let (quiet, announcing) = (rate(false), rate(true));
    header(&["1,000 nodes, after 40 crashes, 20 goodbyes and 60 joins in a minute", ""]);
    println!(
        "| all lists are right after | {} |",
        agreed.map_or("never".into(), |s| format!("{s} s"))
    );
    println!("| the most deaths that a node saw | {deaths} |");
    println!("| an idle node sends, for membership | {quiet:.1} KB/s |");
    println!("| with the cluster's announcements | {announcing:.1} KB/s |");
    Ok(())
}

fn scoring(_: &str) -> Result<()> {
    let runs =
        [false, true].map(|scoring| (scoring, scenario::bad_peers(1, 1000, scoring, 600 * SECOND)));
    let kinds = BAD_PEERS.map(|(name, _)| name);
    header(
        &[&["scoring", "bad peers' share"][..], &kinds, &["neighbours", "in one overlay"]].concat(),
    );
    for (scoring, Standing { shares, neighbors, connected }) in runs {
        let percent = |share: f64| format!("{:.1}%", share * 100.0);
        let (all, each) = (percent(shares.iter().sum()), shares.map(percent).join(" | "));
        let scoring = if scoring { "on" } else { "off" };
        println!("| {scoring} | {all} | {each} | {neighbors:.2} | {} |", percent(connected));
    }
    Ok(())
}

fn swarm(_: &str) -> Result<()> {
    let runs =
        [8, 100, 1000].map(|count| (count, swarm::run(1, &[Source::Sound], count, 128 << 20)));
    header(&["receivers", "finished", "half after", "all after", "the source sent", "overhead"]);
    for (count, Report { times, from_sources, overhead, .. }) in runs {
        let [half, all] = [count / 2, count - 1].map(|n| times.get(n).unwrap_or(&f64::INFINITY));
        let (finished, overhead) = (times.len(), overhead * 100.0);
        println!(
            "| {count} | {finished} | {half:.2} | {all:.2} | {from_sources:.2} | {overhead:.1}% |"
        );
    }
    Ok(())
}

fn herd(_: &str) -> Result<()> {
    const SIZE: usize = 1000;
    let rows = [true, false].map(|first_write_wins| {
        let mut sim = Sim::new(1, Conditions::default());
        (0..SIZE).for_each(|_| sim.add_group(1));
        let mut meeting = Meeting::new(sim, &Default::default(), std::time::Duration::ZERO);
        meeting.first_write_wins = first_write_wins;
        let each = |m: &Meeting| [m.gets, m.puts, m.joins].map(|count| count as f64 / SIZE as f64);
        let (one, at_first) = (meeting.until_one(300), each(&meeting));
        let listed = (0..300).find(|_| {
            meeting.run(SECOND);
            meeting.sim.agreeing() == SIZE
        });
        (meeting.gets, meeting.puts, meeting.joins) = (0, 0, 0);
        meeting.run(180 * SECOND);
        let (listed, later) =
            (one.zip(listed).map(|(one, more)| one + more + 1), each(&meeting).map(|n| n / 3.0));
        format!("| {first_write_wins} | {one:?} | {listed:?} | {at_first:.2?} | {later:.2?} |")
    });
    header(&[
        "the first write stays",
        "s until one overlay",
        "until all list all",
        "gets, puts and joins of a node until one",
        "a minute later on",
    ]);
    rows.iter().for_each(|row| println!("{row}"));
    Ok(())
}
