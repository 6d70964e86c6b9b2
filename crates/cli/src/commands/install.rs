//! `install`, `uninstall`, `rm`, `cancel` and `verify`: what is done to one item on this machine.

use anyhow::{Result, ensure};
use dunlin::library::{Cancelled, Installed, Kept, Removed, Uninstalled, Verified};

use crate::{api::library as api, client::Client, output};

pub(super) fn install(client: &Client, request: &api::Install, json: bool) -> Result<()> {
    let installed: Installed = client.post("install", request)?;
    for skipped in &installed.skipped {
        output::note(format_args!("warning: {skipped}, and is left out"));
    }
    for Kept { path, kept_as, .. } in &installed.kept {
        let kept_as = installed.path.join(kept_as);
        output::note(format_args!(
            "warning: the place of your {path:?} was needed, so it is now {kept_as:?}"
        ));
    }
    if json {
        return output::json(&installed);
    }
    let Installed { id, version, path, changed, .. } = installed;
    let state = if changed { "is now installed" } else { "is already installed" };
    output::line(format_args!("{id}, version {version}, {state} in {}", path.display()))
}

pub(super) fn uninstall(client: &Client, request: &api::Delete, json: bool) -> Result<()> {
    match client.post("uninstall", request)? {
        uninstalled if json => output::json(&uninstalled),
        Uninstalled { id, changed: true, .. } => output::line(format_args!("uninstalled {id}")),
        Uninstalled { id, .. } => output::line(format_args!("{id} is not installed")),
    }
}

pub(super) fn remove(client: &Client, request: &api::Delete, json: bool) -> Result<()> {
    match client.post("rm", request)? {
        removed if json => output::json(&removed),
        Removed { id, .. } => output::line(format_args!("removed {id}")),
    }
}

pub(super) fn cancel(client: &Client, request: &api::Cancel, json: bool) -> Result<()> {
    let cancelled: Cancelled = client.post("cancel", request)?;
    if json {
        return output::json(&cancelled);
    }
    let Cancelled { id, operations, discarded, .. } = cancelled;
    operations.iter().try_for_each(|kind| output::line(format_args!("stopped: {kind} {id}")))?;
    if discarded {
        output::line(format_args!("deleted the unfinished download of {id}"))?;
    } else if operations.is_empty() {
        output::line(format_args!("nothing is being done to {id}"))?;
    }
    Ok(())
}

pub(super) fn verify(client: &Client, request: &api::Verify, json: bool) -> Result<()> {
    let verified: Verified = client.post("verify", request)?;
    let Verified { id, size, intact, differences, .. } = &verified;
    // A reader that has gone must not hide the verdict.
    let printed = if json {
        output::json(&verified)
    } else if *intact {
        output::line(format_args!("{id} is intact ({})", output::size(*size)))
    } else {
        differences.iter().try_for_each(|path| output::line(output::printable(path)))
    };
    ensure!(
        intact,
        "{id} has changed; if that is not your own work, `dunlin get {id} --force` fetches it again"
    );
    printed
}
