//! The TOML file, whose keys are the flags of `up`.

use std::{
    collections::BTreeMap,
    fmt::Display,
    num::{NonZeroU16, NonZeroU32},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail};
use dunlin::{
    identity::{PeerName, Role, internal::text},
    membership::{AdmissionMode, Location, Tags},
    transport::{Invite, NetworkMode},
};
use serde::Deserialize;

use super::{
    cluster::ClusterText,
    values::{CatalogSource, Settings},
};
use crate::{parse, reach::Reach};

/// Every setting, commented out, with its default and its meaning.
pub(crate) const TEMPLATE: &str = include_str!("config.toml");

/// The keys as TOML gives them, before their values are checked.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Keys {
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

impl List {
    fn into_vec(self) -> Vec<String> {
        match self {
            Self::One(one) => vec![one],
            Self::Many(many) => many,
        }
    }
}

/// What a file says.
#[derive(Default)]
pub(super) struct ConfigFile {
    pub(super) settings: Settings,
    pub(super) cluster: ClusterText,
}

pub(super) fn read(path: &Path) -> Result<ConfigFile> {
    let failed = || format!("cannot use the settings in {}", path.display());
    let text = text::read(path).with_context(failed)?;
    parse_naming_line(&text, path).with_context(failed)
}

/// Does what [`parse_text`] does, and starts every error with its line if that can be found.
pub(super) fn parse_naming_line(text: &str, path: &Path) -> Result<ConfigFile> {
    let error = match parse_text(text, path) {
        Ok(file) => return Ok(file),
        Err(error) => error,
    };
    let message = error.to_string();
    if message.starts_with("line ") {
        return Err(error);
    }

    // The value is sound TOML and still wrong, so the TOML parser has no position for it. Its key is
    // the one that fails in the same way in a file of its own.
    let keys: BTreeMap<toml::Spanned<String>, toml::Value> =
        toml::from_str(text).unwrap_or_default();
    for (key, value) in keys {
        let alone = toml::Table::from_iter([(key.get_ref().clone(), value)]);
        if parse_text(&alone.to_string(), path).is_err_and(|other| other.to_string() == message) {
            bail!("line {}: {error:#}", line_at(text, key.span().start));
        }
    }
    Err(error)
}

/// Reads `text` as the content of the file at `path`.
fn parse_text(text: &str, path: &Path) -> Result<ConfigFile> {
    // The parser's full message quotes the line, which may hold a ticket, so only its number is kept.
    let keys: Keys = toml::from_str(text).map_err(|error| {
        let span = error.span().unwrap_or_default();
        anyhow!("line {}: {}", line_at(text, span.start), error.message())
    })?;

    let locate = |given: PathBuf| locate(given, path);
    let dht_nodes = keys.dht_bootstrap.map(List::into_vec);
    let reach = Reach {
        no_mdns: keys.no_mdns,
        dht_bootstrap: dht_nodes.filter(|nodes| !nodes.is_empty()),
        relay: keys.relay,
        pkarr: keys.pkarr,
        dns: keys.dns,
    };
    let settings = Settings {
        name: keys.name,
        role: keys.role,
        tags: convert("tags", keys.tags, Tags::try_from)?,
        location: convert("location", keys.location, |text| text.parse::<Location>())?,
        network: keys.network,
        port: keys.port,
        reach: reach.checked().map_err(anyhow::Error::msg)?,
        auth: keys.auth,
        library: keys.library.map(locate),
        catalog: match keys.catalog {
            Some(given) => Some(CatalogSource::new(given, |file| Ok(locate(file)))?),
            None => None,
        },
        upload_limit: convert("upload_limit", keys.upload_limit, rate)?,
        download_limit: convert("download_limit", keys.download_limit, rate)?,
        raft_expect: keys.raft_expect,
        no_announcer: keys.no_announcer,
        control: convert("control", keys.control.as_deref(), parse::control)?,
        retention: keys.retention,
        retention_mib: keys.retention_mib,
    };
    let cluster = ClusterText {
        origin: path.display().to_string(),
        tickets: keys.join.map(List::into_vec).unwrap_or_default(),
        peers: keys.peer.map(List::into_vec).unwrap_or_default(),
        secret_file: keys.secret_file.map(locate),
        passphrase: None,
    };

    // These two are parsed again when they are used. A mistake that is found here gets its line.
    for ticket in &cluster.tickets {
        ticket.parse::<Invite>().map_err(|error| anyhow!("join: {error}"))?;
    }
    for peer in &cluster.peers {
        let id = parse::peer(peer).and_then(|peer| peer.whole_id());
        id.map_err(|error| anyhow!("peer: {error}"))?;
    }
    Ok(ConfigFile { settings, cluster })
}

/// A relative path starts from the folder of `config_file`, and `~` is the home folder.
fn locate(given: PathBuf, config_file: &Path) -> PathBuf {
    if let Ok(rest) = given.strip_prefix("~")
        && let Some(home) = dirs::home_dir()
    {
        return home.join(rest);
    }
    config_file.parent().unwrap_or(config_file).join(given)
}

/// The number of the line that holds the byte at `offset`, counted from 1.
fn line_at(text: &str, offset: usize) -> usize {
    let before = text.get(..offset).unwrap_or_default();
    before.matches('\n').count() + 1
}

/// Converts the value of `key` if the file has one. An error starts with the key.
fn convert<V, T, E: Display>(
    key: &str,
    value: Option<V>,
    conversion: impl FnOnce(V) -> Result<T, E>,
) -> Result<Option<T>> {
    let Some(value) = value else { return Ok(None) };
    match conversion(value) {
        Ok(converted) => Ok(Some(converted)),
        Err(error) => bail!("{key}: {error}"),
    }
}

/// A rate is a number, or text with a unit.
fn rate(value: toml::Value) -> Result<u64, &'static str> {
    match value {
        toml::Value::String(text) => parse::rate(&text),
        other => parse::rate(&other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::args::Args;

    #[test]
    fn paths_start_from_the_file_and_keys_take_either_spelling() {
        let text = "library = 'games'\r\nsecret-file = 's'\r\nno_mdns = true\r\n";
        let file = parse_text(text, Path::new("/etc/d/config.toml")).unwrap();
        assert_eq!(file.settings.library.unwrap(), Path::new("/etc/d/games"));
        assert_eq!(file.cluster.secret_file.unwrap(), Path::new("/etc/d/s"));
        assert_eq!(file.settings.reach.no_mdns, Some(true));
    }

    #[test]
    fn the_template_is_sound_and_has_every_flag() {
        let uncommented = TEMPLATE.replace("\n# ", "\n");
        let without_placeholders = uncommented.replace("\njoin", "\n#").replace("\npeer", "\n#");
        parse_text(&without_placeholders, Path::new("c")).unwrap();

        let command = Args::command();
        for argument in command.find_subcommand("up").unwrap().get_arguments() {
            let flag = argument.get_id().as_str();
            let key = format!("\n{} = ", flag.replace("tag", "tags"));
            assert!(
                uncommented.contains(&key) || ["config", "log_format"].contains(&flag),
                "{flag}"
            );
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
            let error = parse_naming_line(&text, Path::new("c")).err().unwrap().to_string();
            assert!(
                error.starts_with("line 3: ") && error.matches("line ").count() == 1,
                "{error}"
            );
        }
    }

    #[test]
    fn an_error_names_the_line_and_does_not_quote_it() {
        let error =
            parse_text("port = 1\njion = 'secret'", Path::new("c")).err().unwrap().to_string();
        assert!(error.starts_with("line 2: unknown field `jion`"), "{error}");
        assert!(!error.contains("'secret'"));
    }
}
