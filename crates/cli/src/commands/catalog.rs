//! `catalog`: edits or shows the cluster's catalog.

use anyhow::Result;
use dunlin::catalog::Item;

use crate::{api::raft_types as api, args::CatalogCommand, client::Client, output};

pub(super) fn run(client: &Client, command: CatalogCommand, json: bool) -> Result<()> {
    match command {
        CatalogCommand::Add { id, title, manifest } => {
            let item: Item = client.post("catalog/add", &api::AddItem { id, title, manifest })?;
            output::json_or_line(json, &item, format_args!("{} is in the catalog", item.id))
        }
        CatalogCommand::Remove { id } => {
            let request = api::RemoveItem { id };
            let written: api::Written = client.post("catalog/remove", &request)?;
            let text = format!("{} is not in the catalog", request.id);
            output::json_or_line(json, &written, text)
        }
        CatalogCommand::List => list(client, json),
    }
}

fn list(client: &Client, json: bool) -> Result<()> {
    let items: Vec<Item> = client.get("catalog")?;
    if json {
        return output::json(&items);
    }

    let rows = items.into_iter().map(|item| {
        let manifest = match item.manifest_hash {
            Some(hash) => format!("{hash:.12}"),
            None => "any".into(),
        };
        [item.id.to_string(), manifest, item.title.unwrap_or_default()]
    });
    output::table_with_header(["ID", "MANIFEST", "TITLE"], rows)
}
