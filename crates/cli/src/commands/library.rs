//! `library`, `share`, `ls` and `get`, and the dispatch of every command of the library.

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
    api::{self, library_types as request},
    args::{self, LibraryCommand},
    client::Client,
    output,
};

pub(super) fn run(client: &Client, command: LibraryCommand, json: bool) -> Result<()> {
    use LibraryCommand::*;

    match command {
        Library { watch: true, .. } => watch(client, json),
        Library { dir, .. } => show_or_switch(client, dir, json),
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

fn show_or_switch(client: &Client, dir: Option<PathBuf>, json: bool) -> Result<()> {
    let status: Status = match dir {
        Some(dir) => client.post("library", &request::Switch { path: absolute(&dir)? })?,
        None => client.get("library")?,
    };
    if json {
        return output::json(&status);
    }

    // The path alone goes to standard output, so that a script can take it.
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
    let lines = BufReader::new(client.get_stream("library/events")?).lines();
    output::note("watching");
    for line in lines.map_while(Result::ok) {
        if json {
            output::line(line)?;
        } else {
            output::line(describe_event(&line))?;
        }
    }
    bail!("the node has stopped")
}

fn describe_event(line: &str) -> String {
    match serde_json::from_str(line) {
        Ok(Event::LocalLibraryChanged) => "this library has changed".into(),
        Ok(Event::PeerLibrariesChanged) => "what the others offer has changed".into(),
        Ok(Event::ActiveOperationsChanged(operations)) => under_way(&operations),
        Ok(Event::LibraryProblem(Some(why))) => format!("the library is unavailable: {why}"),
        Ok(Event::LibraryProblem(None)) => "the library is available again".into(),
        // Some events were missed, or this one is of a later release.
        _ => "something has changed".into(),
    }
}

fn under_way(operations: &[ActiveOperation]) -> String {
    if operations.is_empty() {
        return "under way: nothing".into();
    }
    let each: Vec<_> = operations.iter().map(|one| format!("{} {}", one.kind, one.id)).collect();
    format!("under way: {}", each.join(", "))
}

/// A path that the node can use. The node has another working folder, and JSON holds only Unicode.
fn absolute(path: &Path) -> Result<PathBuf> {
    let path = path::absolute(path).with_context(|| format!("cannot find {}", path.display()))?;
    ensure!(path.to_str().is_some(), "cannot use {}: its path is not Unicode", path.display());
    Ok(path)
}

fn share(client: &Client, args: args::Share, json: bool) -> Result<()> {
    let args::Share { path, id, version, force } = args;
    let request = request::Share { path: absolute(&path)?, id, version, force };
    let shared: Shared = client.post("share", &request)?;
    let offer = &shared.offer;

    for skipped in &shared.skipped {
        output::note(format_args!("warning: {skipped}, and stays behind"));
    }
    let listings: Vec<Listing> = client.get("ls")?;
    if listings.iter().any(|row| conflicts_with(row, offer)) {
        output::note(
            "warning: other content is offered under this version, so `get` will ask for a hash; give a newer --version",
        );
    }

    let size = output::size(offer.size);
    let text = format!("sharing {}, version {}, {size}", offer.id, offer.version);
    output::json_or_line(json, &shared, text)
}

/// Whether `row` is other content under the id and the version of `offer`.
fn conflicts_with(row: &Listing, offer: &Offer) -> bool {
    row.id == offer.id
        && row.version == offer.version
        && row.manifest_hash != Some(offer.manifest_hash)
}

fn ls(client: &Client, json: bool) -> Result<()> {
    let listings: Vec<Listing> = client.get("ls")?;
    if json {
        return output::json(&listings);
    }
    if listings.is_empty() {
        output::note("no member offers anything; `dunlin share FOLDER` does");
        return Ok(());
    }

    // The last column is shown only if the catalog gives some item a title.
    let has_titles = listings.iter().any(|row| title(row).is_some());
    let title_header = if has_titles { "TITLE" } else { "" };
    let header = ["ID", "VERSION", "SIZE", "MANIFEST", "SOURCES", "HERE", title_header];
    let rows = listings.iter().map(|row| {
        [
            row.id.to_string(),
            row.version.to_string(),
            output::size(row.size),
            output::cell(row.manifest_hash.map(|hash| format!("{hash:.12}"))),
            row.sources.to_string(),
            state_here(row).to_owned(),
            title(row).unwrap_or_default().to_owned(),
        ]
    });
    output::table_with_header(header, rows)
}

/// The item's title. An item without one has its id as its name.
fn title(row: &Listing) -> Option<&str> {
    if row.name == row.id.as_str() { None } else { Some(&row.name) }
}

fn state_here(row: &Listing) -> &'static str {
    match row {
        Listing { availability: Availability::Downloading, .. } => "downloading",
        Listing { availability: Availability::LocalOnly, downloaded: true, .. } => {
            "not in the catalog"
        }
        Listing { installed: true, downloaded: true, .. } => "downloaded, installed",
        Listing { installed: true, .. } => "installed",
        Listing { downloaded: true, .. } => "downloaded",
        _ => "-",
    }
}

fn get(client: &Client, args: args::Get, json: bool) -> Result<()> {
    let args::Get { id, manifest, force, wait } = args;
    let request = request::Get { id, manifest, force, wait: Some(wait) };
    if wait > 0 && !is_offered(client, &request)? {
        output::note(format_args!("waiting up to {wait} s for a member to offer {}", request.id));
    }
    let fetched: Fetched = progress::during(client, &request.id, || client.post("get", &request))?;

    let status: api::Status = client.get("status")?;
    if status.members == 1 && !fetched.changed {
        output::note("warning: no other member is alive, so a newer version would not be seen");
    }

    let id = &fetched.id;
    let path = Path::new(&status.library).join(id.as_str());
    let total = output::size(fetched.bytes_total);
    let text = if fetched.changed {
        let bytes = output::size(fetched.bytes_fetched);
        format!("{id} is in {} (fetched {bytes} of {total})", path.display())
    } else {
        format!("{id} is current in {} ({total})", path.display())
    };
    output::json_or_line(json, &fetched, text)
}

/// Whether the node knows of any content that fits `request`.
fn is_offered(client: &Client, request: &request::Get) -> Result<bool> {
    let listings: Vec<Listing> = client.get("ls")?;
    let fits = |hash| request.manifest.as_ref().is_none_or(|prefix| prefix.matches(hash));
    Ok(listings.iter().any(|row| row.id == request.id && row.manifest_hash.is_some_and(fits)))
}
