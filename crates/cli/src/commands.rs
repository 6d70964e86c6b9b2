//! What each command does.

mod bridge;
mod cluster;
mod install;
mod library;
mod peers;
mod progress;
mod publish;
mod raft;
mod subscribe;
mod tools;

use anyhow::Result;

use crate::{
    args::{Args, Command},
    client::Client,
    data_dir::DataDir,
    up,
};

pub(crate) fn run(Args { data_dir, json, command }: Args) -> Result<()> {
    let dir = DataDir::new(data_dir)?;
    let client = || Client::connect(&dir);
    match command {
        Command::Up(args) => up::run(&dir, *args, json),
        Command::Down => cluster::down(&dir),
        Command::Status => cluster::status(&client()?, json),
        Command::Invite => cluster::invite(&client()?),
        Command::Members => cluster::members(&client()?, json),
        Command::Peers(args) => peers::peers(&client()?, args, json),
        Command::Allow { key } => peers::decide(&client()?, "allow", "allowed", key, json),
        Command::Revoke { key } => peers::decide(&client()?, "revoke", "revoked", key, json),
        Command::Allowed => peers::allowed(&client()?, json),
        Command::Auth { mode } => peers::auth(&client()?, mode, json),
        Command::Pub(args) => publish::run(&client()?, args, json),
        Command::Sub(args) => subscribe::run(&client()?, &args, json),
        Command::Bridge(args) => bridge::run(&dir, args, json),
        Command::Library(command) => library::run(&client()?, command, json),
        Command::Kv(command) => raft::kv(&client()?, command, json),
        Command::Raft(command) => raft::raft(&client()?, command, json),
        Command::Catalog(command) => raft::catalog(&client()?, command, json),
        Command::Ui => tools::ui(&client()?, json),
        Command::Doctor => tools::doctor(&client()?, json),
        Command::Metrics => tools::metrics(&client()?),
        Command::Events => tools::events(&client()?),
        Command::Config => tools::config(),
        Command::Completions { shell } => tools::completions(shell),
    }
}
