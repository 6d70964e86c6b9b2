//! Which items count: only those are served, fetched and removed.

mod file;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

pub(crate) use self::file::CatalogFile;
use crate::{
    Error, InvalidItemId, ItemId, ManifestHash, Offer, error::Result, identity::internal::text,
};

/// A list of the items that count. By default, all do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Catalog(Option<Arc<BTreeMap<ItemId, CatalogEntry>>>);

/// What a [`Catalog`] says of one item.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CatalogEntry {
    /// Its name for people.
    pub title: Option<String>,
    /// The only content of it that counts.
    pub pin: Option<ManifestHash>,
}

/// A catalog file cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("cannot use the catalog {}: {reason}", path.display())]
#[non_exhaustive]
pub struct InvalidCatalog {
    /// The file.
    pub path: PathBuf,
    /// What is wrong, and on which line.
    pub reason: String,
}

impl Catalog {
    /// Reads a text file with a line for each item: its id, and if wanted a title and a manifest
    /// hash, each after a `|` or a tab. Blank lines and those that start with `#` are skipped.
    pub fn load(path: &Path) -> Result<Self, InvalidCatalog> {
        let parsed = text::read(path).map_err(|error| error.to_string()).and_then(|t| parse(&t));
        parsed.map_err(|reason| InvalidCatalog { path: path.to_owned(), reason })
    }

    /// What it says of `id`, if it lists that by name.
    pub(crate) fn entry(&self, id: &ItemId) -> Option<&CatalogEntry> {
        self.0.as_ref()?.get(id)
    }

    /// Whether this content counts.
    pub(crate) fn allows(&self, offer: &Offer) -> bool {
        self.check(&offer.id, offer.manifest_hash).is_ok()
    }

    pub(crate) fn title(&self, id: &ItemId) -> Option<String> {
        self.entry(id)?.title.clone()
    }

    /// Returns the item's pin.
    pub(crate) fn check_lists(&self, id: &ItemId) -> Result<Option<ManifestHash>> {
        match self.0.as_ref().map(|entries| entries.get(id)) {
            Some(None) => Err(Error::NotInCatalog { id: id.clone() }),
            entry => Ok(entry.flatten().and_then(|entry| entry.pin)),
        }
    }

    pub(crate) fn check(&self, id: &ItemId, hash: ManifestHash) -> Result<()> {
        match self.check_lists(id)? {
            Some(pin) if pin != hash => Err(Error::Pinned { id: id.clone(), pin }),
            _ => Ok(()),
        }
    }
}

/// A catalog in which only these count.
impl FromIterator<(ItemId, CatalogEntry)> for Catalog {
    fn from_iter<I: IntoIterator<Item = (ItemId, CatalogEntry)>>(entries: I) -> Self {
        Self(Some(Arc::new(entries.into_iter().collect())))
    }
}

fn parse(text: &str) -> Result<Catalog, String> {
    let text = text.replace("\r\n", "\n");
    let mut entries = BTreeMap::new();
    for (number, line) in (1..).zip(text.split(['\n', '\r'])) {
        // Files that were joined have a byte-order mark in the middle.
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{FEFF}');
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let (id, entry) = parse_line(line).map_err(|reason| format!("line {number}: {reason}"))?;
        if entries.insert(id.clone(), entry.clone()).is_some_and(|earlier| earlier != entry) {
            return Err(format!(
                "line {number}: {id} is listed before, with another title or hash"
            ));
        }
    }
    Ok(entries.into_iter().collect())
}

fn parse_line(line: &str) -> Result<(ItemId, CatalogEntry), String> {
    let mut fields = line.split(['|', '\t']).map(str::trim);
    let id = fields.next().unwrap_or(line);
    let id = id.parse().map_err(|error: InvalidItemId| format!("{id:?} is no id ({error})"))?;
    let mut entry = CatalogEntry::default();
    for field in fields.filter(|field| !field.is_empty()) {
        let looks_like_a_hash = field.len() >= 12 && field.bytes().all(|b| b.is_ascii_hexdigit());
        match (field.parse(), &entry) {
            (Ok(pin), CatalogEntry { pin: None, .. }) => entry.pin = Some(pin),
            (Err(_), _) if looks_like_a_hash => {
                return Err(format!("{field} is not all 64 digits of a manifest hash"));
            }
            (Err(_), CatalogEntry { title: None, .. }) => entry.title = Some(field.to_owned()),
            _ => return Err(format!("{field:?} is one field too many for `ID | TITLE | HASH`")),
        }
    }
    Ok((id, entry))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_catalog_reads_the_same_however_it_was_saved() {
        let hash = "ab".repeat(32);
        let plain = format!("aoe2|Age of Empires|{hash}\nMy Maps\n");
        let wanted = parse(&plain).unwrap();
        let entry = wanted.entry(&"aoe2".parse().unwrap()).unwrap();
        assert_eq!(
            (entry.title.as_deref(), entry.pin),
            (Some("Age of Empires"), hash.parse().ok())
        );

        let loose = format!("\u{FEFF}# games\r\n\r\n My Maps \t\raoe2 \tAge of Empires | {hash} ");
        let utf16 = Vec::from_iter(loose.encode_utf16().flat_map(u16::to_le_bytes));
        assert_eq!(
            [parse(&loose), parse(&text::decode(&utf16).unwrap())],
            [Ok(wanted.clone()), Ok(wanted)]
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, wanted) in [
            ("a\r\n\r\n../b", "line 3: \"../b\" is no id"),
            ("a | abababababab", "line 1: abababababab is not all 64"),
            ("a | one | two", "line 1: \"two\" is one field too many"),
            ("a | one\na | two", "line 2: a is listed before"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.starts_with(wanted), "{error}");
        }
    }

    #[test]
    fn an_empty_file_lets_nothing_count() {
        assert!(parse("").unwrap().check_lists(&"a".parse().unwrap()).is_err());
    }
}
