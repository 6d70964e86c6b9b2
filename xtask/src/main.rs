//! The project's own tasks, run as `cargo xtask TASK`.
//!
//! Each task has a module. They share [`shell`], which runs programs, [`cargo`], which builds this
//! checkout, and [`baseline`], which builds an earlier commit.

mod api;
mod baseline;
mod bench;
mod cargo;
mod compat;
mod demo;
mod features;
mod fuzz;
mod layers;
mod lint;
mod package;
mod shell;
mod test;

use std::{env, ffi::OsString, process::ExitCode};

use crate::baseline::LAST_RELEASE;

const USAGE: &str = "usage: cargo xtask TASK

  test [FILTER]  run the tests, and list those that this machine cannot run
  lint           check format, clippy, docs, layers and dependencies
  layers         check that each crate depends only on the one below it
  features       check that each crate builds alone, with no feature and with each
  package        package the crates, install from the packages and from git, and run that
  api [COMMIT]   check that what was public at the commit, or the last release, is still there
  compat [COMMIT]
                 check the API, and run nodes of that commit and of this checkout together
  demo [FOLDER]  have three nodes join, pass a message and copy a folder
  sim [NAME]     run the large simulations, or one, and print their tables
  sim --seeds N  run N random mixes of faults, or a range of seeds such as 7..8
  fuzz [SECONDS [NAME…]]
                 fuzz each parser, or those named, for that long or else five minutes
  soak [MINUTES] run 20 real nodes under faults, for that long or else 30 (as root)
  bench [NAME]   measure real nodes beside their peers, in namespaces (as root)
  bench [NAME…] --against COMMIT [--runs N]
                 measure large, small and rate beside that commit (as root)";

fn main() -> ExitCode {
    let args: Vec<OsString> = env::args_os().skip(1).collect();
    let Some((task, args)) = args.split_first() else {
        return wrong_usage();
    };

    let result = match (task.to_str(), args) {
        (Some("test"), [] | [_]) => test::run(args.first()),
        (Some("lint"), []) => lint::run(),
        (Some("layers"), []) => layers::run(),
        (Some("features"), []) => features::run(),
        (Some("package"), []) => package::run(),
        (Some("api"), []) => api::run(LAST_RELEASE.as_ref()),
        (Some("api"), [commit]) => api::run(commit),
        (Some("compat"), []) => compat::run(LAST_RELEASE.as_ref()),
        (Some("compat"), [commit]) => compat::run(commit),
        (Some("demo"), [] | [_]) => demo::run(args.first()),
        (Some("fuzz"), _) => fuzz::run(args),
        (Some(task @ ("sim" | "soak" | "bench")), _) => bench::run(task, args),
        _ => return wrong_usage(),
    };

    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn wrong_usage() -> ExitCode {
    eprintln!("{USAGE}");
    ExitCode::from(2)
}
