//! The settings, one struct for each part.

mod overlay_config;
mod probe_config;
mod registry_config;
mod roster_config;
mod score_config;

pub use self::{
    overlay_config::OverlayConfig, probe_config::ProbeConfig, registry_config::RegistryConfig,
    roster_config::RosterConfig, score_config::ScoreConfig,
};
use crate::transport::InvalidSetting;

/// The settings of a [`Membership`](crate::Membership).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The settings of the overlay.
    pub overlay: OverlayConfig,
    /// The settings of the member list. With `None` there is no list: a node knows only its
    /// neighbours, and its memory does not grow with the cluster. Turn it on or off on all members
    /// alike. Default: on.
    pub roster: Option<RosterConfig>,
    /// The settings of the probes.
    pub probe: ProbeConfig,
    /// The settings of the score. With `None` no evidence is kept, every peer is as good as any
    /// other, and no peer's requests are limited. Default: on.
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
        if let Some(roster) = &self.roster {
            roster.check()?;
        }
        self.probe.check()?;
        if let Some(score) = &self.score {
            score.check()?;
        }
        Ok(())
    }
}
