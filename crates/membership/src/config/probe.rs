//! The settings of the probes.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of SWIM's probes. Each time-out is the least: it grows with the measured round
/// trips, and while this node is itself slow.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ProbeConfig {
    /// How long a neighbour may be silent before it is probed. Shorter notices a crash sooner, for
    /// four small packets on each link each time. Default: 1.2 s.
    pub interval: Duration,
    /// How often a neighbour that is never silent is probed, to keep its round trip known.
    /// Default: 10 s.
    pub busy_interval: Duration,
    /// How long a neighbour has to answer before others are asked to try. Default: 200 ms.
    pub direct_timeout: Duration,
    /// How long they then have before it is suspected. Default: 300 ms.
    pub indirect_timeout: Duration,
    /// Both of those, where no round trip is known yet. It includes a dial. Default: 5 s.
    pub cold_timeout: Duration,
    /// How many others are asked. More rides out more loss. Default: 3.
    pub helpers: usize,
    /// How much longer a neighbour that does not answer stays one. Default: 2.5 s.
    pub link_timeout: Duration,
    /// A timer that fires this late shows that this node was held up. It then accuses nobody until
    /// it has had time to read what came meanwhile. Default: 200 ms.
    pub stall: Duration,
    /// The most that signs of its own slowness multiply this node's time-outs by. Default: 8.
    pub max_slowdown: u32,
    /// How often a member that is no neighbour is probed, to measure it. Each time takes a
    /// connection. Default: 5 min.
    pub survey_interval: Duration,
    /// How many members that were never measured are probed without waiting for that. Default: 16.
    pub survey_burst: usize,
}

impl Default for ProbeConfig {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(1200),
            busy_interval: Duration::from_secs(10),
            direct_timeout: Duration::from_millis(200),
            indirect_timeout: Duration::from_millis(300),
            cold_timeout: Duration::from_secs(5),
            helpers: 3,
            link_timeout: Duration::from_millis(2500),
            stall: Duration::from_millis(200),
            max_slowdown: 8,
            survey_interval: Duration::from_secs(300),
            survey_burst: 16,
        }
    }
}

impl ProbeConfig {
    pub(super) fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("the probes", self,
            period: [
                interval, busy_interval, direct_timeout, indirect_timeout, cold_timeout, stall,
                survey_interval,
            ],
            time: [link_timeout],
            count: [max_slowdown],
        );
        Ok(())
    }
}
