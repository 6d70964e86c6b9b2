//! `share`, `ls` and `get`.

use std::path::{self, Path};

use anyhow::{Context, Result, ensure};
use dunlin::library::{Availability, Fetched, Listing, Offer};

use crate::{api, args, client::Client, output};

pub(super) fn share(client: &Client, args: args::Share, json: bool) -> Result<()> {
    let args::Share { path, id, version, force } = args;
    let path = path::absolute(&path).with_context(|| format!("cannot find {}", path.display()))?;
    ensure!(path.to_str().is_some(), "cannot share {}: its path is not Unicode", path.display());
    let shared: api::Shared = client.post("share", &api::Share { path, id, version, force })?;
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

pub(super) fn ls(client: &Client, json: bool) -> Result<()> {
    let listings: Vec<Listing> = client.get("ls")?;
    if json {
        return output::json(&listings);
    } else if listings.is_empty() {
        output::note("no member offers anything; `dunlin share FOLDER` does");
        return Ok(());
    }
    let rows = listings.into_iter().map(|row| {
        let here = match row {
            Listing { availability: Availability::Downloading, .. } => "downloading",
            Listing { installed: true, downloaded: true, .. } => "downloaded, installed",
            Listing { installed: true, .. } => "installed",
            Listing { downloaded: true, .. } => "downloaded",
            _ => "-",
        };
        let hash = row.manifest_hash.map_or("-".into(), |hash| format!("{hash:.12}"));
        let (size, sources) = (output::size(row.size), row.sources.to_string());
        [row.id.to_string(), row.version.to_string(), size, hash, sources, here.into()]
    });
    let header = ["ID", "VERSION", "SIZE", "MANIFEST", "SOURCES", "HERE"].map(String::from);
    output::table([header].into_iter().chain(rows))
}

pub(super) fn get(client: &Client, args: args::Get, json: bool) -> Result<()> {
    let args::Get { id, manifest, force, wait } = args;
    let is_wanted = |row: &Listing| {
        let fits = |hash| manifest.as_ref().is_none_or(|prefix| prefix.matches(hash));
        row.id == id && row.manifest_hash.is_some_and(fits)
    };
    if wait > 0 && !client.get::<Vec<Listing>>("ls")?.iter().any(is_wanted) {
        output::note(format_args!("waiting up to {wait} s for a member to offer {id}"));
    }
    let fetched: Fetched =
        client.post("get", &api::Get { id, manifest, force, wait: Some(wait) })?;
    let status: api::Status = client.get("status")?;
    if status.members == 1 && fetched.bytes_fetched == 0 {
        output::note("warning: no other member is alive, so a newer version would not be seen");
    }
    if json {
        return output::json(&fetched);
    }
    let path = Path::new(&status.library).join(fetched.id.as_str());
    let (id, total) = (&fetched.id, output::size(fetched.bytes_total));
    match fetched.bytes_fetched {
        0 => output::line(format_args!("{id} is current in {} ({total})", path.display())),
        bytes => {
            let (path, bytes) = (path.display(), output::size(bytes));
            output::line(format_args!("{id} is in {path} (fetched {bytes} of {total})"))
        }
    }
}
