//! What each command does. All but `up`, `config` and `completions` call the running node.

mod bridge;
mod catalog;
mod install;
mod kv;
mod library;
mod node;
mod peers;
mod progress;
mod publish;
mod raft;
mod small_file;
mod subscribe;
mod tools;

use anyhow::Result;

use crate::{
    args::{Args, Command},
    client::Client,
    control_files::ControlFiles,
    up,
};

pub(crate) fn run(args: Args) -> Result<()> {
    let json = args.json;
    let files = ControlFiles::new(args.data_dir)?;
    let client = || Client::connect(&files);

    match args.command {
        Command::Up(args) => up::run(&files, *args, json),
        Command::Down => node::down(&files),
        Command::Status => node::status(&client()?, json),
        Command::Invite => node::invite(&client()?),
        Command::Members => node::members(&client()?, json),
        Command::Peers(args) => peers::run(&client()?, args, json),
        Command::Allow { key } => peers::allow(&client()?, key, json),
        Command::Revoke { key } => peers::revoke(&client()?, key, json),
        Command::Allowed => peers::allowed(&client()?, json),
        Command::Auth { mode } => peers::auth(&client()?, mode, json),
        Command::Pub(args) => publish::run(&client()?, args, json),
        Command::Sub(args) => subscribe::run(&client()?, &args, json),
        Command::Bridge(args) => bridge::run(&files, args, json),
        Command::Library(command) => library::run(&client()?, command, json),
        Command::Kv(command) => kv::run(&client()?, command, json),
        Command::Raft(command) => raft::run(&client()?, command, json),
        Command::Catalog(command) => catalog::run(&client()?, command, json),
        Command::Ui => tools::ui(&client()?, json),
        Command::Doctor => tools::doctor(&client()?, json),
        Command::Metrics => tools::metrics(&client()?),
        Command::Events => tools::events(&client()?),
        Command::Config => tools::config(),
        Command::Completions { shell } => tools::completions(shell),
    }
}
