//! `library`, `share`, `ls` and `get`.

use std::{
    io::{BufRead, BufReader},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use dunlin::library::{
    ActiveOperation, Availability, Event, Fetched, Listing, Offer, Shared, Status,
};

use super::{install, progress};
use crate::{
    api::{self, library as request},
    args::{self, LibraryCommand},
    client::Client,
    output,
};

pub(super) fn run(client: &Client, command: LibraryCommand, json: bool) -> Result<()> {
    use LibraryCommand::*;
    match command {
        Library { watch: true, .. } => watch(client, json),
        Library { dir, .. } => library(client, dir, json),
        Share(args) => share(client, args, json),
        Ls => ls(client, json),
        Get(args) => get(client, args, json),
        Install { id, unlimited } => {
            install::install(client, &request::Install { id, unlimited }, json)
        }
        Uninstall { id, force } => install::uninstall(client, &request::Delete { id, force }, json),
        Rm { id, force } => install::remove(client, &request::Delete { id, force }, json),
        Cancel { id, discard } => install::cancel(client, &request::Cancel { id, discard }, json),
        Verify { id } => install::verify(client, &request::Verify { id }, json),
    }
}

fn library(client: &Client, dir: Option<PathBuf>, json: bool) -> Result<()> {
    let status: Status = match dir {
        Some(dir) => client.post("library", &request::Switch { path: absolute(&dir)? })?,
        None => client.get("library")?,
    };
    if json {
        return output::json(&status);
    }
    // The path is all of the result, so that a script can take it.
    output::line(status.path.display())?;
    if let Some(problem) = status.problem {
        output::note(format_args!("warning: the library is unavailable: {problem}"));
    } else if status.scanning > 0 {
        output::note(format_args!("items still to be scanned: {}", status.scanning));
    }
    if !status.operations.is_empty() {
        output::note(under_way(&status.operations));
    }
    Ok(())
}

fn watch(client: &Client, json: bool) -> Result<()> {
    let lines = BufReader::new(client.watch("library/events")?).lines();
    output::note("watching");
    for line in lines.map_while(Result::ok) {
        output::line(match serde_json::from_str(&line) {
            _ if json => line,
            Ok(Event::LocalLibraryChanged) => "this library has changed".into(),
            Ok(Event::PeerLibrariesChanged) => "what the others offer has changed".into(),
            Ok(Event::ActiveOperationsChanged(operations)) => under_way(&operations),
            Ok(Event::LibraryProblem(Some(why))) => format!("the library is unavailable: {why}"),
            Ok(Event::LibraryProblem(None)) => "the library is available again".into(),
            _ => "something has changed".into(),
        })?;
    }
    bail!("the node has stopped")
}

fn under_way(operations: &[ActiveOperation]) -> String {
    let each = Vec::from_iter(operations.iter().map(|one| format!("{} {}", one.kind, one.id)));
    format!("under way: {}", if each.is_empty() { "nothing".into() } else { each.join(", ") })
}

/// The node has another working folder, and JSON holds only Unicode.
fn absolute(path: &Path) -> Result<PathBuf> {
    let path = path::absolute(path).with_context(|| format!("cannot find {}", path.display()))?;
    ensure!(path.to_str().is_some(), "cannot use {}: its path is not Unicode", path.display());
    Ok(path)
}

fn share(client: &Client, args: args::Share, json: bool) -> Result<()> {
    let args::Share { path, id, version, force } = args;
    let request = request::Share { path: absolute(&path)?, id, version, force };
    let shared: Shared = client.post("share", &request)?;
    for skipped in &shared.skipped {
        output::note(format_args!("warning: {skipped}, and stays behind"));
    }
    let is_rival = |row: &Listing| {
        let Offer { id, version, manifest_hash, .. } = &shared.offer;
        row.id == *id && row.version == *version && row.manifest_hash != Some(*manifest_hash)
    };
    if client.get::<Vec<Listing>>("ls")?.iter().any(is_rival) {
        output::note(
            "warning: other content is offered under this version, so `get` will ask for a hash; give a newer --version",
        );
    }
    if json {
        return output::json(&shared);
    }
    let (offer, size) = (&shared.offer, output::size(shared.offer.size));
    output::line(format_args!("sharing {}, version {}, {size}", offer.id, offer.version))
}

fn ls(client: &Client, json: bool) -> Result<()> {
    let listings: Vec<Listing> = client.get("ls")?;
    if json {
        return output::json(&listings);
    } else if listings.is_empty() {
        output::note("no member offers anything; `dunlin share FOLDER` does");
        return Ok(());
    }
    let title = if listings.iter().all(|row| row.name == row.id.as_str()) { "" } else { "TITLE" };
    let rows = listings.into_iter().map(|row| {
        let here = match row {
            Listing { availability: Availability::Downloading, .. } => "downloading",
            Listing { availability: Availability::LocalOnly, downloaded: true, .. } => {
                "not in the catalog"
            }
            Listing { installed: true, downloaded: true, .. } => "downloaded, installed",
            Listing { installed: true, .. } => "installed",
            Listing { downloaded: true, .. } => "downloaded",
            _ => "-",
        };
        let hash = row.manifest_hash.map_or("-".into(), |hash| format!("{hash:.12}"));
        let (size, sources) = (output::size(row.size), row.sources.to_string());
        let title = if row.name == row.id.as_str() { String::new() } else { row.name };
        [row.id.to_string(), row.version.to_string(), size, hash, sources, here.into(), title]
    });
    let header = ["ID", "VERSION", "SIZE", "MANIFEST", "SOURCES", "HERE", title].map(String::from);
    output::table([header].into_iter().chain(rows))
}

fn get(client: &Client, args: args::Get, json: bool) -> Result<()> {
    let args::Get { id, manifest, force, wait } = args;
    let is_wanted = |row: &Listing| {
        let fits = |hash| manifest.as_ref().is_none_or(|prefix| prefix.matches(hash));
        row.id == id && row.manifest_hash.is_some_and(fits)
    };
    if wait > 0 && !client.get::<Vec<Listing>>("ls")?.iter().any(is_wanted) {
        output::note(format_args!("waiting up to {wait} s for a member to offer {id}"));
    }
    let request = request::Get { id, manifest, force, wait: Some(wait) };
    let fetched: Fetched = progress::during(client, &request.id, || client.post("get", &request))?;
    let status: api::Status = client.get("status")?;
    if status.members == 1 && !fetched.changed {
        output::note("warning: no other member is alive, so a newer version would not be seen");
    }
    if json {
        return output::json(&fetched);
    }
    let path = Path::new(&status.library).join(fetched.id.as_str());
    let (id, total) = (&fetched.id, output::size(fetched.bytes_total));
    let (path, bytes) = (path.display(), output::size(fetched.bytes_fetched));
    match fetched.changed {
        true => output::line(format_args!("{id} is in {path} (fetched {bytes} of {total})")),
        false => output::line(format_args!("{id} is current in {path} ({total})")),
    }
}
