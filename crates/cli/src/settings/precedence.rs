//! Which source of a setting wins. Nothing here touches the disk.
//!
//! # The rule
//!
//! **A flag beats the environment, which beats the file, which beats what is remembered. But a line
//! of `config.toml` that has not been edited since the last start never reopens what has been closed
//! since.**
//!
//! [`is_overruled`] is the second sentence, for every setting. A setting only says what it means to
//! reopen it:
//!
//! | setting | the line reopens it if |
//! |---|---|
//! | `network` | it names a wider mode than the remembered one |
//! | `auth` | it names a more open mode than the admission has |
//! | `no_mdns` | it turns on an mDNS that was turned off |
//! | `dht_bootstrap`, `relay`, `pkarr`, `dns` | it is not `none`, and no server is remembered |
//! | `secret_file`, `join` | the node has moved to another cluster |
//!
//! No other setting can be closed, so for those the file always beats what is remembered.
//!
//! # The exceptions
//!
//! 1. A file that `--config` names is a request like a flag, so all its lines count as edited.
//! 2. Such a start takes the lines of `config.toml` as seen, but not its cluster. See [`Baseline`].
//! 3. In the `internet` mode, the file's server replaces one that a narrower mode made the node
//!    forget. See [`has_no_server`].
//! 4. Peers to join are not chosen but added up, from every source that names no other cluster.

use dunlin::{
    identity::ClusterSecret, internal::cluster_tag, membership::AdmissionMode,
    transport::NetworkMode,
};
use serde::{Deserialize, Serialize};

use super::{
    cluster::Contacts,
    given::{FileKind, Given},
    values::Settings,
};
use crate::reach::{self, Reach};

/// What `config.toml` said at the last start, of the settings that can be closed. A line that says
/// the same now has not been edited. The field names are those in `state.json`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Baseline {
    pub(super) network: Option<NetworkMode>,
    pub(super) auth: Option<AdmissionMode>,
    /// The tag of the cluster that the file named.
    cluster: Option<String>,
    #[serde(default)]
    reach: Reach,
}

impl Baseline {
    /// The baseline for the start after this one.
    pub(super) fn next(&self, given: &Given) -> Self {
        let cluster = match given.file_kind {
            FileKind::Own => file_cluster_tag(given),
            // The passphrase and the tickets of a file that is not in use are not read.
            FileKind::Named => self.cluster.clone(),
        };
        Self {
            network: given.own_file.network,
            auth: given.own_file.auth,
            cluster,
            reach: given.own_file.reach.clone(),
        }
    }
}

/// Whether a `line` of the file gives way to what is remembered: it is as it was in the `baseline`,
/// and it `reopens` the setting.
fn is_overruled<T: PartialEq>(
    line: &Option<T>,
    baseline: &Option<T>,
    reopens: impl FnOnce(&T) -> bool,
) -> bool {
    line == baseline && line.as_ref().is_some_and(reopens)
}

/// The settings to run with. `admission` is the remembered value of `auth`.
pub(super) fn settings(
    given: &Given,
    baseline: &Baseline,
    remembered: &Settings,
    admission: AdmissionMode,
) -> Settings {
    let flags = given.flags.clone();
    let mut file = given.file.clone();
    if given.file_kind == FileKind::Named {
        return flags.or(file).or(remembered.clone());
    }

    // With a flag the file's line does not count anyway, so there is nothing to warn of.
    if let Some(last) = remembered.network
        && is_overruled(&file.network, &baseline.network, |mode| *mode > last)
        && let Some(wider) = file.network.take()
        && flags.network.is_none()
    {
        tracing::warn!("staying in {last} mode as before; for {wider}, give --network {wider}");
    }
    if is_overruled(&file.auth, &baseline.auth, |mode| *mode > admission) {
        file.auth = None;
        if flags.auth.is_none() {
            tracing::warn!("keeping to the allowlist as before; to drop it, give --auth open");
        }
    }

    let mode = flags.network.or(file.network).or(remembered.network).unwrap_or_default();
    drop_overruled_reach(&mut file.reach, &baseline.reach, &remembered.reach, mode);
    flags.or(file).or(remembered.clone())
}

/// Applies the rule to the ways to find peers, for a node that is to run in `mode`.
fn drop_overruled_reach(file: &mut Reach, baseline: &Reach, remembered: &Reach, mode: NetworkMode) {
    let mdns_was_off = remembered.no_mdns == Some(true);
    if is_overruled(&file.no_mdns, &baseline.no_mdns, |no_mdns| mdns_was_off && !no_mdns) {
        file.no_mdns = None;
    }

    let first_node = remembered.dht_bootstrap.iter().flatten().next();
    let reopens = |nodes: &Vec<_>| !reach::is_list_off(nodes) && has_no_server(first_node, mode);
    if is_overruled(&file.dht_bootstrap, &baseline.dht_bootstrap, reopens) {
        file.dht_bootstrap = None;
    }

    for (line, baseline, remembered) in [
        (&mut file.relay, &baseline.relay, &remembered.relay),
        (&mut file.pkarr, &baseline.pkarr, &remembered.pkarr),
        (&mut file.dns, &baseline.dns, &remembered.dns),
    ] {
        let reopens =
            |server: &String| !reach::is_off(server) && has_no_server(remembered.as_ref(), mode);
        if is_overruled(line, baseline, reopens) {
            *line = None;
        }
    }
}

/// Whether a service with this `remembered` value is closed to the server that the file names.
fn has_no_server(remembered: Option<&String>, mode: NetworkMode) -> bool {
    match remembered {
        Some(value) => !reach::names_server(value),
        // The server was forgotten when the mode was narrowed. In the `internet` mode the public one
        // would take its place, which is more open than the one in the file.
        None => mode < NetworkMode::Internet,
    }
}

/// The secret to run with. `None` means that no source has one.
pub(super) fn secret(
    given: &Given,
    baseline: &Baseline,
    remembered: Option<&ClusterSecret>,
) -> Option<ClusterSecret> {
    let mut file = given.file_cluster.secret.as_ref();
    let has_moved = |_: &String| remembered.is_some() && remembered != file;
    if given.file_kind == FileKind::Own
        && is_overruled(&file_cluster_tag(given), &baseline.cluster, has_moved)
    {
        file = None;
    }

    let flags = given.flag_cluster.secret.as_ref();
    let environment = given.environment_cluster.secret.as_ref();
    flags.or(environment).or(file).or(remembered).cloned()
}

/// The peers to join in the cluster of `secret`.
pub(super) fn contacts(given: &Given, secret: Option<&ClusterSecret>) -> Contacts {
    let mut contacts = Contacts::default();
    for source in [&given.flag_cluster, &given.environment_cluster, &given.file_cluster] {
        if source.secret.is_some() && source.secret.as_ref() != secret {
            tracing::warn!("passing over {}, which names another cluster", source.origin);
            continue;
        }
        contacts.from_tickets.extend_from_slice(&source.contacts.from_tickets);
        contacts.from_operator.extend_from_slice(&source.contacts.from_operator);
    }
    contacts
}

fn file_cluster_tag(given: &Given) -> Option<String> {
    given.file_cluster.secret.as_ref().map(cluster_tag)
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::{super::config_file, *};

    /// Settings, written as in a file.
    fn parsed(text: &str) -> Settings {
        config_file::parse_naming_line(text, Path::new("config.toml")).unwrap().settings
    }

    fn with_own_file(text: &str) -> Given {
        Given { file: parsed(text), own_file: parsed(text), ..Given::default() }
    }

    /// The baseline that a start with `given` leaves.
    fn baseline_after(given: &Given) -> Baseline {
        Baseline::default().next(given)
    }

    #[track_caller]
    fn assert_settles_on(given: &Given, baseline: &Baseline, remembered: &str, wanted: &str) {
        let remembered = parsed(remembered);
        let admission = remembered.auth.unwrap_or_default();
        let settled = settings(given, baseline, &remembered, admission);
        assert_eq!(format!("{settled:?}"), format!("{:?}", parsed(wanted)));
    }

    /// For each setting that can be closed, an open value and a closed one.
    const OPEN_AND_CLOSED: [[&str; 2]; 7] = [
        ["network = 'lan'", "network = 'local'"],
        ["auth = 'open'", "auth = 'allowlist'"],
        ["no_mdns = false", "no_mdns = true"],
        ["dht_bootstrap = 'a.test:1'", "dht_bootstrap = 'none'"],
        ["relay = 'http://a.test'", "relay = 'none'"],
        ["pkarr = 'http://a.test'", "pkarr = 'none'"],
        ["dns = 'a.test'", "dns = 'none'"],
    ];

    #[test]
    fn an_unedited_line_closes_a_setting_and_never_reopens_it() {
        for [open, closed] in OPEN_AND_CLOSED {
            for (line, remembered) in [(open, closed), (closed, open)] {
                let given = with_own_file(line);
                assert_settles_on(&given, &baseline_after(&given), remembered, closed);
            }
        }
    }

    #[test]
    fn an_edit_a_flag_or_a_named_file_reopens_a_setting() {
        for [open, closed] in OPEN_AND_CLOSED {
            assert_settles_on(&with_own_file(open), &Baseline::default(), closed, open);

            let unedited = baseline_after(&with_own_file(open));
            let flagged = Given { flags: parsed(open), ..with_own_file(open) };
            assert_settles_on(&flagged, &unedited, closed, open);
            let named = Given { file_kind: FileKind::Named, ..with_own_file(open) };
            assert_settles_on(&named, &unedited, closed, open);
        }
    }

    #[test]
    fn an_unedited_line_beats_what_is_remembered_of_any_other_setting() {
        let given = with_own_file("name = 'filed'");
        assert_settles_on(&given, &baseline_after(&given), "name = 'old'", "name = 'filed'");
    }

    #[test]
    fn a_forgotten_server_comes_back_only_in_the_internet_mode() {
        let given = with_own_file("relay = 'http://a.test'");
        let unedited = baseline_after(&given);
        assert_settles_on(&given, &unedited, "network = 'lan'", "network = 'lan'");

        let wanted = "network = 'internet'\nrelay = 'http://a.test'";
        assert_settles_on(&given, &unedited, "network = 'internet'", wanted);
    }

    #[test]
    fn an_unedited_file_does_not_move_the_node_back_to_its_cluster() {
        let filed = ClusterSecret::from_bytes([1; 32]);
        let stored = ClusterSecret::from_bytes([2; 32]);
        let mut given = Given::default();
        given.file_cluster.secret = Some(filed.clone());

        let unedited = baseline_after(&given);
        assert_eq!(secret(&given, &unedited, Some(&stored)).as_ref(), Some(&stored));
        assert_eq!(secret(&given, &unedited, None).as_ref(), Some(&filed));
        assert_eq!(secret(&given, &Baseline::default(), Some(&stored)), Some(filed));
    }
}
