//! The settings of the probes.

use std::time::Duration;

use crate::transport::{InvalidSetting, internal::check_settings};

/// The settings of SWIM's probes. Each time-out is a minimum. It grows with the measured round
/// trips, and while this node is itself slow.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ProbeConfig {
    /// How long a neighbour may be silent before it is probed. A shorter interval notices a crash
    /// sooner, and each probe costs four small packets. Default: 1.2 s.
    pub interval: Duration,
    /// How often a neighbour that is never silent is probed, to keep its round trip known.
    /// Default: 10 s.
    pub busy_interval: Duration,
    /// How long a neighbour has to answer before others are asked to try. Default: 200 ms.
    pub direct_timeout: Duration,
    /// How long those helpers have to reach it before it is suspected. Default: 300 ms.
    pub indirect_timeout: Duration,
    /// The time-out of both the direct and the indirect probe, for a peer whose round trip is not
    /// known yet. It has to include a dial. Default: 5 s.
    pub cold_timeout: Duration,
    /// How many neighbours are asked to help with an indirect probe. With more of them, packet loss
    /// causes fewer false suspicions. Default: 3.
    pub helpers: usize,
    /// How long a neighbour that does not answer stays one after the indirect probe has ended.
    /// Default: 2.5 s.
    pub link_timeout: Duration,
    /// A timer that fires this late shows that this node was held up. It then accuses nobody until
    /// it has had time to read what came meanwhile. Default: 200 ms.
    pub stall: Duration,
    /// The largest factor by which this node lengthens its time-outs when it sees signs of being
    /// slow itself. This is Lifeguard's local health multiplier. Default: 8.
    pub max_slowdown: u32,
    /// How often a member that is no neighbour is probed, to measure its round trip. Each such
    /// probe takes a connection. Default: 5 min.
    pub survey_interval: Duration,
    /// How many members that were never measured are probed without waiting for that interval.
    /// Default: 16.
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
