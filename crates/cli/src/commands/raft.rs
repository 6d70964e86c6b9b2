//! `kv`, `raft` and `catalog`.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, BufRead, BufReader, IsTerminal, Read, Write},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use dunlin::{identity::PeerId, raft::MAX_VALUE};

use crate::{
    Usage,
    api::{Member, Named, raft as api},
    args::raft::{Catalog, Kv, Raft},
    client::Client,
    output,
};

pub(super) fn kv(client: &Client, command: Kv, json: bool) -> Result<()> {
    let is_swap = matches!(command, Kv::Cas { .. });
    let written: api::Written = match command {
        Kv::Put { key, value, file, once } => {
            let value =
                file.map_or_else(|| Ok(typed(value.unwrap_or_default())), |path| read(&path))?;
            client.post("kv/put", &api::Put { key, value, once: once.once })?
        }
        Kv::Del { key, once } => client.post("kv/del", &api::Del { key, once: once.once })?,
        Kv::Cas { key, mut values, absent, once } => {
            let (new, old) = (values.pop().map(typed), values.pop().map(typed));
            ensure!(old.is_none() == absent, Usage("give KEY OLD NEW, or KEY --absent NEW".into()));
            client.post("kv/cas", &api::Cas { key, old, new, once: once.once })?
        }
        Kv::Get { key, stale } => return get(client, &api::Get { key, stale }, json),
        Kv::List { prefix } => return list(client, prefix, json),
        Kv::Watch { prefix, count } => return watch(client, prefix, count, json),
    };
    let printed = if json { output::json(&written) } else { Ok(()) };
    ensure!(
        written.changed || !is_swap,
        "{:?} is not as expected, and stays as it is",
        written.key
    );
    printed
}

fn typed(value: OsString) -> api::Value {
    api::Value(value.into_encoded_bytes().into())
}

fn read(path: &Path) -> Result<api::Value> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_VALUE as u64 + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() <= MAX_VALUE,
        "a value has at most {MAX_VALUE} bytes, and {} has more",
        path.display()
    );
    Ok(api::Value(bytes.into()))
}

fn get(client: &Client, request: &api::Get, json: bool) -> Result<()> {
    let pair: api::Pair = client.post("kv/get", request)?;
    let printed = if json { output::json(&pair) } else { Ok(()) };
    let value = pair.value.with_context(|| format!("the store has no key {:?}", pair.key))?;
    match (json, io::stdout().is_terminal()) {
        (true, _) => printed,
        (_, true) => match str::from_utf8(&value.0) {
            Ok(text) => text.split('\n').map(output::printable).try_for_each(output::line),
            Err(_) => output::line(shown(&value)),
        },
        _ => output::check(io::stdout().write_all(&[&value.0[..], b"\n"].concat())),
    }
}

fn list(client: &Client, prefix: String, json: bool) -> Result<()> {
    let pairs: Vec<api::Pair> = client.post("kv/list", &api::Prefix { prefix })?;
    if json {
        return output::json(&pairs);
    }
    pairs.iter().try_for_each(|api::Pair { key, value }| {
        output::line(format_args!(
            "{}\t{}",
            output::printable(key),
            value.as_ref().map(shown).unwrap_or_default()
        ))
    })
}

fn watch(client: &Client, prefix: String, count: Option<u64>, json: bool) -> Result<()> {
    let mut lines = BufReader::new(client.follow("kv/watch", &api::Prefix { prefix })?).lines();
    output::note("watching");
    let mut seen = 0;
    while count.is_none_or(|count| seen < count) {
        let Some(Ok(line)) = lines.next() else { bail!("the node has stopped") };
        let event = serde_json::from_str(&line).context("cannot read the node's answer")?;
        seen += u64::from(matches!(event, api::Watched::Put { .. } | api::Watched::Del { .. }));
        match event {
            _ if json => output::line(line)?,
            api::Watched::Put { key, value, .. } => {
                output::line(format_args!("put\t{}\t{}", output::printable(&key), shown(&value)))?
            }
            api::Watched::Del { key, .. } => {
                output::line(format_args!("del\t{}", output::printable(&key)))?
            }
            api::Watched::Unknown => {}
            api::Watched::Lagged => output::note("warning: some changes were missed"),
            api::Watched::Warning { text } => {
                output::note(format_args!("warning: {}", output::printable(&text)))
            }
        }
    }
    Ok(())
}

fn shown(api::Value(bytes): &api::Value) -> String {
    str::from_utf8(bytes).map_or_else(
        |_| format!("base64:{}", data_encoding::BASE64.encode(bytes)),
        output::printable,
    )
}

pub(super) fn raft(client: &Client, command: Raft, json: bool) -> Result<()> {
    let status: api::Status = match command {
        Raft::Status => client.get("raft")?,
        Raft::Promote { peer } => client.post("raft/promote", &Named { peer })?,
        Raft::Remove { peer } => client.post("raft/remove", &Named { peer })?,
        Raft::Keep => client.post("raft/keep", &())?,
    };
    if json {
        return output::json(&status);
    }
    let members: Vec<Member> = client.get("members")?;
    let name = |id: &PeerId| match members
        .iter()
        .find(|member| member.id == *id)
        .and_then(|m| m.name.as_ref())
    {
        Some(name) => format!("{name} ({})", id.short()),
        None => id.short(),
    };
    let names = |ids: &[PeerId]| Vec::from_iter(ids.iter().map(name)).join(", ");
    let rows = [
        ("group", status.group.unwrap_or_default()),
        ("leader", names(status.leader.as_slice())),
        ("voters", names(&status.voters)),
        ("learners", names(&status.learners)),
        ("term", status.term.to_string()),
        ("size", output::size(status.store_bytes)),
        ("problem", status.problem.unwrap_or_default()),
    ];
    output::table(
        rows.map(|(label, value)| {
            [label.into(), if value.is_empty() { "-".into() } else { value }]
        }),
    )
}

pub(super) fn catalog(client: &Client, command: Catalog, json: bool) -> Result<()> {
    match command {
        Catalog::Add { id, title, manifest } => {
            match client.post("catalog/add", &api::AddItem { id, title, manifest })? {
                item if json => output::json(&item),
                api::Item { id, .. } => output::line(format_args!("{id} is in the catalog")),
            }
        }
        Catalog::Remove { id } => {
            match client.post("catalog/remove", &api::RemoveItem { id: id.clone() })? {
                written if json => output::json(&written),
                api::Written { .. } => output::line(format_args!("{id} is not in the catalog")),
            }
        }
        Catalog::List => {
            let items: Vec<api::Item> = client.get("catalog")?;
            if json {
                return output::json(&items);
            }
            let rows = items.into_iter().map(|api::Item { id, title, manifest_hash }| {
                [
                    id.to_string(),
                    manifest_hash.map_or("any".into(), |hash| format!("{hash:.12}")),
                    title.unwrap_or_default(),
                ]
            });
            output::table([["ID", "MANIFEST", "TITLE"].map(String::from)].into_iter().chain(rows))
        }
    }
}
