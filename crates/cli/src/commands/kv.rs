//! `kv`: reads and writes the Raft store.

use std::{
    ffi::OsString,
    io::{self, BufRead, BufReader, IsTerminal, Write},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use data_encoding::BASE64;
use dunlin::raft::MAX_VALUE;

use super::small_file;
use crate::{
    api::raft_types::{self as api, Watched},
    args::KvCommand,
    client::Client,
    output::{self, printable},
    usage::Usage,
};

pub(super) fn run(client: &Client, command: KvCommand, json: bool) -> Result<()> {
    match command {
        KvCommand::Put { key, value, file, once } => {
            let value = match file {
                Some(path) => file_value(&path)?,
                None => typed_value(value.unwrap_or_default()),
            };
            let written = client.post("kv/put", &api::Put { key, value, once: once.once })?;
            print_written(&written, json)
        }
        KvCommand::Del { key, once } => {
            let written = client.post("kv/del", &api::Del { key, once: once.once })?;
            print_written(&written, json)
        }
        KvCommand::Cas { key, mut values, absent, once } => {
            // The values are OLD and NEW, or with `--absent` NEW alone.
            let new = values.pop().map(typed_value);
            let old = values.pop().map(typed_value);
            ensure!(old.is_none() == absent, Usage("give KEY OLD NEW, or KEY --absent NEW".into()));
            swap(client, &api::Cas { key, old, new, once: once.once }, json)
        }
        KvCommand::Get { key, stale } => get(client, &api::Get { key, stale }, json),
        KvCommand::List { prefix } => list(client, prefix, json),
        KvCommand::Watch { prefix, count } => watch(client, prefix, count, json),
    }
}

fn typed_value(value: OsString) -> api::Value {
    api::Value(value.into_encoded_bytes().into())
}

fn file_value(path: &Path) -> Result<api::Value> {
    let Some(bytes) = small_file::read(path, MAX_VALUE)? else {
        bail!("a value has at most {MAX_VALUE} bytes, and {} has more", path.display());
    };
    Ok(api::Value(bytes.into()))
}

/// A write prints nothing, except with `--json`.
fn print_written(written: &api::Written, json: bool) -> Result<()> {
    if json { output::json(written) } else { Ok(()) }
}

fn swap(client: &Client, request: &api::Cas, json: bool) -> Result<()> {
    let written: api::Written = client.post("kv/cas", request)?;
    // A closed standard output counts as success, so its error must not hide a mismatch.
    let printed = print_written(&written, json);
    ensure!(written.changed, "{:?} is not as expected, and stays as it is", written.key);
    printed
}

fn get(client: &Client, request: &api::Get, json: bool) -> Result<()> {
    let pair: api::Pair = client.post("kv/get", request)?;
    // A closed standard output counts as success, so its error must not hide a missing key.
    let printed = match &pair.value {
        _ if json => output::json(&pair),
        Some(value) => print_value(value),
        None => Ok(()),
    };
    ensure!(pair.value.is_some(), "the store has no key {:?}", pair.key);
    printed
}

fn print_value(value: &api::Value) -> Result<()> {
    // A program gets the exact bytes. Only a terminal has to be kept safe from them.
    if !io::stdout().is_terminal() {
        let line = [&value.0[..], b"\n"].concat();
        return output::check(io::stdout().write_all(&line));
    }

    let Ok(text) = str::from_utf8(&value.0) else { return output::line(on_one_line(value)) };
    for line in text.split('\n') {
        output::line(printable(line))?;
    }
    Ok(())
}

fn list(client: &Client, prefix: String, json: bool) -> Result<()> {
    let pairs: Vec<api::Pair> = client.post("kv/list", &api::Prefix { prefix })?;
    if json {
        return output::json(&pairs);
    }

    for pair in pairs {
        let value = pair.value.as_ref().map(on_one_line).unwrap_or_default();
        output::line(format_args!("{}\t{value}", printable(&pair.key)))?;
    }
    Ok(())
}

fn watch(client: &Client, prefix: String, count: Option<u64>, json: bool) -> Result<()> {
    let answer = client.post_stream("kv/watch", &api::Prefix { prefix })?;
    let mut lines = BufReader::new(answer).lines();
    output::note("watching");

    let mut changes = 0;
    while count.is_none_or(|count| changes < count) {
        let Some(Ok(line)) = lines.next() else { bail!("the node has stopped") };
        let event = serde_json::from_str(&line).context("cannot read the node's answer")?;
        if matches!(event, Watched::Put { .. } | Watched::Del { .. }) {
            changes += 1;
        }

        if json {
            output::line(line)?;
        } else {
            print_watched(event)?;
        }
    }
    Ok(())
}

fn print_watched(event: Watched) -> Result<()> {
    match event {
        Watched::Put { key, value, .. } => {
            output::line(format_args!("put\t{}\t{}", printable(&key), on_one_line(&value)))?;
        }
        Watched::Del { key, .. } => output::line(format_args!("del\t{}", printable(&key)))?,
        Watched::Lagged => output::note("warning: some changes were missed"),
        Watched::Warning { text } => output::note(format_args!("warning: {}", printable(&text))),
        Watched::Unknown => {}
    }
    Ok(())
}

/// A value as escaped text, or in base64 if it is not UTF-8.
fn on_one_line(value: &api::Value) -> String {
    match str::from_utf8(&value.0) {
        Ok(text) => printable(text),
        Err(_) => format!("base64:{}", BASE64.encode(&value.0)),
    }
}
