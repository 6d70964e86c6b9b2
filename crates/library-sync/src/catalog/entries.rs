//! A catalog, and the text file that it is read from.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use dunlin_transfer::ManifestHash;

use crate::{
    error::{Error, Result},
    identity::internal::text,
    item::{InvalidItemId, ItemId, Offer},
};

/// So many hex digits are taken for a hash that was cut short, and not for a title.
const MIN_DIGITS_OF_A_HASH: usize = 12;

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
        let invalid = |reason| InvalidCatalog { path: path.to_owned(), reason };
        let text = text::read(path).map_err(|error| invalid(error.to_string()))?;
        parse(&text).map_err(invalid)
    }

    /// What the catalog says of `id`, if it lists that by name.
    fn entry(&self, id: &ItemId) -> Option<&CatalogEntry> {
        self.0.as_ref()?.get(id)
    }

    pub(crate) fn title(&self, id: &ItemId) -> Option<String> {
        self.entry(id)?.title.clone()
    }

    /// The only content of the item that counts, if the catalog names one.
    pub(crate) fn pin(&self, id: &ItemId) -> Option<ManifestHash> {
        self.entry(id)?.pin
    }

    /// Whether the item counts, in some content.
    pub(crate) fn lists(&self, id: &ItemId) -> bool {
        self.0.as_ref().is_none_or(|entries| entries.contains_key(id))
    }

    /// Whether this content counts.
    pub(crate) fn allows(&self, offer: &Offer) -> bool {
        self.check(&offer.id, offer.manifest_hash).is_ok()
    }

    /// Fails unless the item counts, in some content.
    pub(crate) fn check_lists(&self, id: &ItemId) -> Result<()> {
        if !self.lists(id) {
            return Err(Error::NotInCatalog { id: id.clone() });
        }
        Ok(())
    }

    /// Fails unless this content of the item counts.
    pub(crate) fn check(&self, id: &ItemId, hash: ManifestHash) -> Result<()> {
        self.check_lists(id)?;
        match self.pin(id) {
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

    // The title and the hash may come in either order, and each is told by its form.
    let mut entry = CatalogEntry::default();
    for field in fields.filter(|field| !field.is_empty()) {
        let is_hex = field.bytes().all(|byte| byte.is_ascii_hexdigit());
        match field.parse::<ManifestHash>() {
            Ok(pin) if entry.pin.is_none() => entry.pin = Some(pin),
            Err(_) if is_hex && field.len() >= MIN_DIGITS_OF_A_HASH => {
                return Err(format!("{field} is not all 64 digits of a manifest hash"));
            }
            Err(_) if entry.title.is_none() => entry.title = Some(field.to_owned()),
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
