//! The JSON of the Raft store and the cluster's catalog.

use data_encoding::BASE64;
use dunlin::{
    identity::PeerId,
    library::{HashPrefix, ItemId},
    raft::{self, Bytes, WatchEvent},
};
use serde::{Deserialize, Serialize};

/// A value: text, or `{"base64": …}` for other bytes.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "ValueJson", into = "ValueJson")]
pub(crate) struct Value(pub(crate) Bytes);

/// The two forms that a [`Value`] has in JSON.
#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "a value is a string, or an object with `base64`")]
enum ValueJson {
    Text(String),
    Other { base64: String },
}

impl From<Value> for ValueJson {
    fn from(Value(bytes): Value) -> Self {
        match str::from_utf8(&bytes) {
            Ok(text) => Self::Text(text.into()),
            Err(_) => Self::Other { base64: BASE64.encode(&bytes) },
        }
    }
}

impl TryFrom<ValueJson> for Value {
    type Error = data_encoding::DecodeError;

    fn try_from(json: ValueJson) -> Result<Self, Self::Error> {
        let bytes = match json {
            ValueJson::Text(text) => text.into(),
            ValueJson::Other { base64 } => BASE64.decode(base64.as_bytes())?.into(),
        };
        Ok(Self(bytes))
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Get {
    pub(crate) key: String,
    #[serde(default)]
    pub(crate) stale: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Put {
    pub(crate) key: String,
    pub(crate) value: Value,
    pub(crate) once: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Del {
    pub(crate) key: String,
    pub(crate) once: Option<String>,
}

/// Both values must be given, if only as `null`, or a slip would delete the key.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cas {
    pub(crate) key: String,
    #[serde(deserialize_with = "Option::deserialize")]
    pub(crate) old: Option<Value>,
    #[serde(deserialize_with = "Option::deserialize")]
    pub(crate) new: Option<Value>,
    pub(crate) once: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Prefix {
    #[serde(default)]
    pub(crate) prefix: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pair {
    pub(crate) key: String,
    pub(crate) value: Option<Value>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Written {
    pub(crate) key: String,
    pub(crate) changed: bool,
}

/// One line of a watch.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Watched {
    Put {
        key: String,
        value: Value,
        revision: u64,
    },
    Del {
        key: String,
        revision: u64,
    },
    Lagged,
    Warning {
        text: String,
    },
    /// An event of a later release.
    #[serde(other)]
    Unknown,
}

impl From<Result<WatchEvent, raft::Error>> for Watched {
    fn from(event: Result<WatchEvent, raft::Error>) -> Self {
        match event {
            Ok(WatchEvent::Changed(raft::Change { key, value, revision, .. })) => match value {
                Some(value) => Self::Put { key, value: Value(value), revision },
                None => Self::Del { key, revision },
            },
            Ok(_) => Self::Lagged,
            Err(error) => Self::Warning { text: error.to_string() },
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) group: Option<String>,
    pub(crate) leader: Option<PeerId>,
    pub(crate) voters: Vec<PeerId>,
    pub(crate) learners: Vec<PeerId>,
    pub(crate) term: u64,
    pub(crate) log_entries: u64,
    pub(crate) store_bytes: u64,
    pub(crate) problem: Option<String>,
}

impl From<raft::Status> for Status {
    fn from(status: raft::Status) -> Self {
        Self {
            group: status.group.map(|group| group.to_string()),
            leader: status.leader,
            voters: status.voters,
            learners: status.learners,
            term: status.term,
            log_entries: status.log_entries,
            store_bytes: status.store_bytes,
            problem: status.problem,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AddItem {
    pub(crate) id: ItemId,
    pub(crate) title: Option<String>,
    pub(crate) manifest: Option<HashPrefix>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RemoveItem {
    pub(crate) id: ItemId,
}
