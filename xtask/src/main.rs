//! The project's own tasks, run as `cargo xtask TASK`.

mod api;
mod cargo;
mod demo;
mod features;
mod fuzz;
mod layers;
mod lint;
mod measure;
mod package;
mod test;

use std::{env, process::ExitCode};

const USAGE: &str = "usage: cargo xtask TASK

  test [FILTER]  run the tests, and list those that this machine cannot run
  lint           check format, clippy, docs, layers and dependencies
  layers         check that each crate depends only on the one below it
  features       check that each crate builds alone, with no feature and with each
  package        package the crates, install from the packages and from git, and run that
  api COMMIT     check that what was public at the commit is still there
  demo [FOLDER]  have three nodes join, pass a message and copy a folder
  sim [NAME]     run the large simulations, or one, and print their tables
  sim --seeds N  run N random mixes of faults, or a range of seeds such as 7..8
  fuzz [SECONDS [NAME…]]
                 fuzz each parser, or those named, for that long or else five minutes
  soak [MINUTES] run 20 real nodes under faults, for that long or else 30 (as root)
  bench [NAME]   measure real nodes beside their peers, in namespaces (as root)";

fn main() -> ExitCode {
    let args = Vec::from_iter(env::args_os().skip(1));
    let result = match (args.first().and_then(|task| task.to_str()), args.get(1..)) {
        (Some("test"), Some(filter @ ([] | [_]))) => test::run(filter.first()),
        (Some("lint"), Some([])) => lint::run(),
        (Some("layers"), Some([])) => layers::run(),
        (Some("features"), Some([])) => features::run(),
        (Some("package"), Some([])) => package::run(),
        (Some("api"), Some([commit])) => api::run(commit),
        (Some("demo"), Some(folder @ ([] | [_]))) => demo::run(folder.first()),
        (Some("fuzz"), Some(args)) => fuzz::run(args),
        (Some(kind @ ("sim" | "soak" | "bench")), Some(args)) => measure::run(kind, args),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    result.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
