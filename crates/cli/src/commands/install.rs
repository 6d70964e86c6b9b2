//! `install`, `uninstall`, `rm`, `cancel` and `verify`: what is done to one item on this machine.

use anyhow::{Result, ensure};
use dunlin::library::{Cancelled, Installed, Kept, Removed, Uninstalled, Verified};

use crate::{api::library_types as api, client::Client, output};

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

    let Installed { id, version, path, changed, .. } = &installed;
    let state = if *changed { "is now installed" } else { "is already installed" };
    let text = format!("{id}, version {version}, {state} in {}", path.display());
    output::json_or_line(json, &installed, text)
}

pub(super) fn uninstall(client: &Client, request: &api::Delete, json: bool) -> Result<()> {
    let uninstalled: Uninstalled = client.post("uninstall", request)?;
    let id = &uninstalled.id;
    let text = if uninstalled.changed {
        format!("uninstalled {id}")
    } else {
        format!("{id} is not installed")
    };
    output::json_or_line(json, &uninstalled, text)
}

pub(super) fn remove(client: &Client, request: &api::Delete, json: bool) -> Result<()> {
    let removed: Removed = client.post("rm", request)?;
    output::json_or_line(json, &removed, format_args!("removed {}", removed.id))
}

pub(super) fn cancel(client: &Client, request: &api::Cancel, json: bool) -> Result<()> {
    let cancelled: Cancelled = client.post("cancel", request)?;
    if json {
        return output::json(&cancelled);
    }

    let Cancelled { id, operations, discarded, .. } = cancelled;
    for kind in &operations {
        output::line(format_args!("stopped: {kind} {id}"))?;
    }
    if discarded {
        output::line(format_args!("deleted the unfinished download of {id}"))?;
    } else if operations.is_empty() {
        output::line(format_args!("nothing is being done to {id}"))?;
    }
    Ok(())
}

pub(super) fn verify(client: &Client, request: &api::Verify, json: bool) -> Result<()> {
    let verified: Verified = client.post("verify", request)?;
    // A closed standard output counts as success, so its error must not hide a changed item.
    let printed = print_verified(&verified, json);
    let id = &verified.id;
    ensure!(
        verified.intact,
        "{id} has changed; if that is not your own work, `dunlin get {id} --force` fetches it again"
    );
    printed
}

fn print_verified(verified: &Verified, json: bool) -> Result<()> {
    if json {
        return output::json(verified);
    }
    if verified.intact {
        let size = output::size(verified.size);
        return output::line(format_args!("{} is intact ({size})", verified.id));
    }
    for path in &verified.differences {
        output::line(output::printable(path))?;
    }
    Ok(())
}
