//! The settings, one struct for each part.

mod overlay;
mod probe;
mod registry;
mod roster;
mod score;

pub use self::{
    overlay::OverlayConfig, probe::ProbeConfig, registry::RegistryConfig, roster::RosterConfig,
    score::ScoreConfig,
};
use crate::transport::InvalidSetting;

/// The settings of a [`Membership`](crate::Membership).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The overlay.
    pub overlay: OverlayConfig,
    /// The member list. With `None` a node knows only its neighbours, and its memory does not grow
    /// with the cluster. Set it alike on all members. Default: on.
    pub roster: Option<RosterConfig>,
    /// The probes.
    pub probe: ProbeConfig,
    /// The score. With `None` no evidence is kept, every peer is as good as any other, and no
    /// peer's requests are limited. Default: on.
    pub score: Option<ScoreConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            overlay: OverlayConfig::default(),
            roster: Some(RosterConfig::default()),
            probe: ProbeConfig::default(),
            score: Some(ScoreConfig::default()),
        }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), InvalidSetting> {
        self.overlay.check()?;
        self.roster.iter().try_for_each(RosterConfig::check)?;
        self.probe.check()?;
        self.score.iter().try_for_each(ScoreConfig::check)
    }
}
