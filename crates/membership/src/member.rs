//! A member, as the list shows it.

use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, de::IgnoredAny};

use crate::{
    identity::{PeerId, PeerName, Role},
    transport::PeerAddr,
};

/// The limits on a member's tags. They bound its record, which every node holds and passes on.
const MAX_TAGS: usize = 64;
const MAX_TAG_BYTES: usize = 2048;

/// One entry of the member list.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Member {
    /// Its id, and where it listens.
    pub addr: PeerAddr,
    /// What it says about itself.
    pub profile: Profile,
    /// What this node believes of it.
    pub state: MemberState,
}

impl Member {
    /// Its id.
    pub fn id(&self) -> PeerId {
        self.addr.id()
    }
}

/// What a node believes of a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MemberState {
    /// It is not suspected, or has refuted the suspicion.
    Alive,
    /// A member failed to reach it, and it has yet to refute that suspicion.
    Suspect,
    /// It did not refute a suspicion in time.
    Dead,
    /// It said goodbye.
    Left,
}

impl MemberState {
    /// Whether it is alive or only suspected.
    pub fn is_living(self) -> bool {
        matches!(self, Self::Alive | Self::Suspect)
    }
}

impl fmt::Display for MemberState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Alive => "alive",
            Self::Suspect => "suspect",
            Self::Dead => "dead",
            Self::Left => "left",
        })
    }
}

/// What a member says about itself.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Profile {
    /// Its name.
    #[serde(deserialize_with = "or_default")]
    pub name: Option<PeerName>,
    /// Its role.
    #[serde(deserialize_with = "or_default")]
    pub role: Role,
    /// Its tags.
    #[serde(deserialize_with = "or_default")]
    pub tags: Tags,
    /// Where on Earth it is.
    #[serde(deserialize_with = "or_default")]
    pub location: Option<Location>,
}

/// Reads a value, or takes the default if this release cannot read it.
///
/// A later release may allow more, such as a new role, or a name with letters of a later Unicode.
/// The member is then listed without that value, instead of being refused.
pub(crate) fn or_default<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    // An untagged enum tries its variants in order, and the second takes anything.
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Value<T> {
        Known(T),
        Other(IgnoredAny),
    }

    Ok(match Value::deserialize(deserializer)? {
        Value::Known(value) => value,
        Value::Other(_) => T::default(),
    })
}

/// A member's tags, which are pairs of a key and a value. There can be 64, of 2 KiB together.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Tags(BTreeMap<String, String>);

/// The pairs are not valid as [`Tags`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidTag {
    /// A key is empty.
    #[error("a tag needs a key")]
    EmptyKey,
    /// There are too many, or they are too long.
    #[error("a node can have {MAX_TAGS} tags, of {MAX_TAG_BYTES} bytes together")]
    TooLarge,
}

impl Tags {
    /// The values, by key.
    pub fn as_map(&self) -> &BTreeMap<String, String> {
        &self.0
    }
}

impl TryFrom<BTreeMap<String, String>> for Tags {
    type Error = InvalidTag;

    fn try_from(tags: BTreeMap<String, String>) -> Result<Self, InvalidTag> {
        let bytes: usize = tags.iter().map(|(key, value)| key.len() + value.len()).sum();
        if tags.contains_key("") {
            Err(InvalidTag::EmptyKey)
        } else if tags.len() > MAX_TAGS || bytes > MAX_TAG_BYTES {
            Err(InvalidTag::TooLarge)
        } else {
            Ok(Self(tags))
        }
    }
}

/// A place on Earth. It parses from `LAT,LON` in degrees, and serializes as that pair.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "(f64, f64)")]
pub struct Location(f64, f64);

/// The text or the figures are not a valid [`Location`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a location is LAT,LON in degrees, within ±90 and ±180")]
#[non_exhaustive]
pub struct InvalidLocation;

impl Location {
    /// Degrees north of the equator.
    pub fn latitude(self) -> f64 {
        self.0
    }

    /// Degrees east of Greenwich.
    pub fn longitude(self) -> f64 {
        self.1
    }

    /// The great-circle distance to `other`, in kilometres.
    pub fn distance_km(self, other: Self) -> f64 {
        const EARTH_RADIUS_KM: f64 = 6371.0;

        // The haversine formula gives the haversine of the angle between the two places.
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let cosines = self.latitude().to_radians().cos() * other.latitude().to_radians().cos();
        let north_south = haversine(self.latitude() - other.latitude());
        let east_west = cosines * haversine(self.longitude() - other.longitude());

        // For opposite places, rounding can take the sum just past 1, where `asin` has no value.
        let half_angle = (north_south + east_west).clamp(0.0, 1.0).sqrt().asin();
        2.0 * EARTH_RADIUS_KM * half_angle
    }
}

impl TryFrom<(f64, f64)> for Location {
    type Error = InvalidLocation;

    fn try_from((latitude, longitude): (f64, f64)) -> Result<Self, InvalidLocation> {
        // NaN fails both comparisons, and so is refused too.
        if latitude.abs() <= 90.0 && longitude.abs() <= 180.0 {
            Ok(Self(latitude, longitude))
        } else {
            Err(InvalidLocation)
        }
    }
}

impl FromStr for Location {
    type Err = InvalidLocation;

    fn from_str(text: &str) -> Result<Self, InvalidLocation> {
        let (latitude, longitude) = text.split_once(',').ok_or(InvalidLocation)?;
        let degrees = |text: &str| text.trim().parse().or(Err(InvalidLocation));
        Self::try_from((degrees(latitude)?, degrees(longitude)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::cbor;

    #[test]
    fn a_location_is_on_earth() {
        assert_eq!("-33.9, 151.2".parse(), Ok(Location(-33.9, 151.2)));
        for text in ["91,0", "0,-181", "NaN,0", "52.5", "a,b"] {
            assert_eq!(text.parse::<Location>(), Err(InvalidLocation), "{text}");
        }
    }

    #[test]
    fn distance_goes_the_short_way_round() {
        let km = |a, b| Location::distance_km(a, b).round();
        assert_eq!(km(Location(0.0, 179.5), Location(0.0, -179.5)), 111.0);
        assert_eq!(km(Location(90.0, 0.0), Location(-90.0, 70.0)), 20_015.0);
        assert_eq!(km(Location(60.0, 0.0), Location(60.0, 180.0)), 6672.0);
    }

    #[test]
    fn what_only_a_later_release_allows_is_left_out_of_a_profile() {
        let later = serde_json::json!({"name": "a!", "role": "archive", "tags": {"k": "v"}});
        let profile: Profile = cbor::decode(&cbor::encode(&later)).unwrap();
        assert_eq!(profile.name, None);
        assert_eq!(profile.role, Role::Dual);
        assert_eq!(profile.tags.as_map()["k"], "v");
    }

    #[test]
    fn tags_are_limited_in_size() {
        let tag = |len| Tags::try_from(BTreeMap::from([("k".to_owned(), "v".repeat(len))]));
        assert!(tag(MAX_TAG_BYTES - 1).is_ok());
        assert_eq!(tag(MAX_TAG_BYTES), Err(InvalidTag::TooLarge));
    }
}
