//! The TOML file, whose keys are the flags of `up`.

use std::{
    collections::BTreeMap,
    fmt::Display,
    num::{NonZeroU16, NonZeroU32},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow};
use dunlin::{
    identity::{PeerName, Role, internal::text},
    membership::{AdmissionMode, Location, Tags},
    transport::{Invite, NetworkMode},
};
use serde::Deserialize;

use super::{
    Reach,
    cluster::{Entrance, whole_peer},
    settings::{CatalogSource, Settings},
};
use crate::args;

/// Every setting, commented out, with its default and its meaning.
pub(crate) const TEMPLATE: &str = include_str!("config.toml");

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    name: Option<PeerName>,
    role: Option<Role>,
    #[serde(alias = "tag")]
    tags: Option<BTreeMap<String, String>>,
    location: Option<String>,
    join: Option<List>,
    #[serde(alias = "peers")]
    peer: Option<List>,
    #[serde(alias = "secret-file")]
    secret_file: Option<PathBuf>,
    network: Option<NetworkMode>,
    port: Option<u16>,
    #[serde(alias = "no-mdns")]
    no_mdns: Option<bool>,
    #[serde(alias = "dht-bootstrap")]
    dht_bootstrap: Option<List>,
    relay: Option<String>,
    pkarr: Option<String>,
    dns: Option<String>,
    auth: Option<AdmissionMode>,
    library: Option<PathBuf>,
    catalog: Option<PathBuf>,
    #[serde(alias = "upload-limit")]
    upload_limit: Option<toml::Value>,
    #[serde(alias = "download-limit")]
    download_limit: Option<toml::Value>,
    #[serde(alias = "raft-expect")]
    raft_expect: Option<u8>,
    #[serde(alias = "no-announcer")]
    no_announcer: Option<bool>,
    control: Option<String>,
    retention: Option<NonZeroU32>,
    #[serde(alias = "retention-mib")]
    retention_mib: Option<NonZeroU16>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, or a list of strings")]
enum List {
    One(String),
    Many(Vec<String>),
}

pub(super) fn read(path: &Path) -> Result<(Settings, Entrance)> {
    let read = || parse_or_blame(&text::read(path)?, path);
    read().with_context(|| format!("cannot use the settings in {}", path.display()))
}

/// A value that is sound TOML and still wrong is found by trying each key by itself.
pub(super) fn parse_or_blame(text: &str, path: &Path) -> Result<(Settings, Entrance)> {
    parse(text, path).map_err(|error| {
        let keys: BTreeMap<toml::Spanned<String>, toml::Value> =
            toml::from_str(text).unwrap_or_default();
        let fails_alike = |(key, value): &(toml::Spanned<String>, toml::Value)| {
            let alone = toml::Table::from_iter([(key.get_ref().clone(), value.clone())]);
            parse(&alone.to_string(), path)
                .is_err_and(|other| other.to_string() == error.to_string())
        };
        match keys.into_iter().find(fails_alike).filter(|_| !error.to_string().starts_with("line "))
        {
            Some((key, _)) => {
                anyhow!("line {}: {error:#}", text[..key.span().start].matches('\n').count() + 1)
            }
            None => error,
        }
    })
}

/// Relative paths start from the folder of `path`, and `~` is the home folder.
fn parse(text: &str, path: &Path) -> Result<(Settings, Entrance)> {
    // The parser's full message quotes the line, which may hold a ticket.
    let file: File = toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
    })?;
    let beside = |given: PathBuf| match (given.strip_prefix("~"), dirs::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.parent().unwrap_or(path).join(given),
    };
    let reach = Reach {
        no_mdns: file.no_mdns,
        dht_bootstrap: Some(list(file.dht_bootstrap)).filter(|nodes| !nodes.is_empty()),
        relay: file.relay,
        pkarr: file.pkarr,
        dns: file.dns,
    };
    let settings = Settings {
        name: file.name,
        role: file.role,
        tags: field("tags", file.tags.map(Tags::try_from))?,
        location: field("location", file.location.map(|text| text.parse::<Location>()))?,
        network: file.network,
        port: file.port,
        reach: reach.checked().map_err(anyhow::Error::msg)?,
        auth: file.auth,
        library: file.library.map(beside),
        catalog: file
            .catalog
            .map(|given| CatalogSource::new(given, |path| Ok(beside(path))))
            .transpose()?,
        upload_limit: field("upload_limit", file.upload_limit.map(rate))?,
        download_limit: field("download_limit", file.download_limit.map(rate))?,
        raft_expect: file.raft_expect,
        no_announcer: file.no_announcer,
        control: field("control", file.control.as_deref().map(args::control))?,
        retention: file.retention,
        retention_mib: file.retention_mib,
    };
    let entrance = Entrance {
        origin: path.display().to_string(),
        tickets: list(file.join),
        peers: list(file.peer),
        secret_file: file.secret_file.map(beside),
        passphrase: None,
    };
    field("join", entrance.tickets.iter().map(|text| text.parse::<Invite>()).find(Result::is_err))?;
    field("peer", entrance.peers.iter().map(|text| whole_peer(text)).find(Result::is_err))?;
    Ok((settings, entrance))
}

fn field<T>(key: &str, parsed: Option<Result<T, impl Display>>) -> Result<Option<T>> {
    parsed.transpose().map_err(|error| anyhow!("{key}: {error}"))
}

/// A number, or text with a unit.
fn rate(value: toml::Value) -> Result<u64, &'static str> {
    args::rate(&value.as_str().map_or_else(|| value.to_string(), str::to_owned))
}

fn list(list: Option<List>) -> Vec<String> {
    match list {
        None => Vec::new(),
        Some(List::One(one)) => vec![one],
        Some(List::Many(many)) => many,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_start_from_the_file_and_keys_take_either_spelling() {
        let text = "library = 'games'\r\nsecret-file = 's'\r\nno_mdns = true\r\n";
        let (settings, entrance) = parse(text, Path::new("/etc/d/config.toml")).unwrap();
        assert_eq!(settings.library.unwrap(), Path::new("/etc/d/games"));
        assert_eq!(entrance.secret_file.unwrap(), Path::new("/etc/d/s"));
        assert_eq!(settings.reach.no_mdns, Some(true));
    }

    #[test]
    fn the_template_is_sound_and_has_every_flag() {
        use clap::CommandFactory;
        let all = TEMPLATE.replace("\n# ", "\n");
        let without_placeholders = all.replace("\njoin", "\n#").replace("\npeer", "\n#");
        parse(&without_placeholders, Path::new("c")).unwrap();
        let command = args::Args::command();
        for flag in
            command.find_subcommand("up").unwrap().get_arguments().map(|arg| arg.get_id().as_str())
        {
            let key = format!("\n{} = ", flag.replace("tag", "tags"));
            assert!(all.contains(&key) || ["config", "log_format"].contains(&flag), "{flag}");
        }
    }

    #[test]
    fn a_bad_value_is_named_with_its_line() {
        for bad in [
            "relay = 'x'",
            "join = 'x'",
            "peer = ['x']",
            "upload_limit = 5",
            "location = 'here'",
            "port = -1",
        ] {
            let text = format!("# settings\r\nname = 'a'\r\n{bad}\r\nrole = 'dual'");
            let error = parse_or_blame(&text, Path::new("c")).err().unwrap().to_string();
            assert!(
                error.starts_with("line 3: ") && error.matches("line ").count() == 1,
                "{error}"
            );
        }
    }

    #[test]
    fn an_error_names_the_line_and_does_not_quote_it() {
        let error = parse("port = 1\njion = 'secret'", Path::new("c")).err().unwrap().to_string();
        assert!(error.starts_with("line 2: unknown field `jion`"), "{error}");
        assert!(!error.contains("'secret'"));
    }
}
