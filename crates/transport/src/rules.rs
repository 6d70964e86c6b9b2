//! The rules that the settings of all layers are checked against.
//!
//! Each rule takes the value of one setting. Its error is the end of a sentence that begins with
//! the setting's name.

use std::time::Duration;

/// Returns early with an [`InvalidSetting`](crate::InvalidSetting) for the first field of a config
/// that breaks the [rule](crate::internal::rules) that it is listed under.
///
/// ```text
/// check_settings!("the transport", self,
///     period: [handshake_timeout, linger],
///     count: [max_unproven, max_links],
/// );
/// ```
#[doc(hidden)] // An exported macro always lands at the crate's root. Import it from `internal`.
#[macro_export]
macro_rules! check_settings {
    ($part:literal, $config:expr, $($rule:ident: [$($field:ident),+ $(,)?]),+ $(,)?) => {
        $($(
            $crate::internal::rules::$rule($config.$field).map_err(|fault| {
                $crate::internal::invalid_setting($part, stringify!($field), fault)
            })?;
        )+)+
    };
}

/// About 136 years. Adding a time to an `Instant` panics on overflow, and this leaves room to
/// multiply the time first.
const MAX_SECONDS: u64 = u32::MAX as u64;
const MAX_FIGURE: f64 = 1e12;

type Verdict = Result<(), &'static str>;

/// For any length of time, which may be 0.
pub fn time(time: Duration) -> Verdict {
    require(time.as_secs() <= MAX_SECONDS, "is over 136 years")
}

/// For an interval or a time limit, which cannot be 0.
pub fn period(period: Duration) -> Verdict {
    require(!period.is_zero(), "cannot be 0")?;
    time(period)
}

/// For a number of things of which there must be at least one.
pub fn count<N: PartialEq + Default>(count: N) -> Verdict {
    require(count != N::default(), "cannot be 0")
}

/// For a fraction or a probability.
pub fn share(share: f64) -> Verdict {
    require((0.0..=1.0).contains(&share), "must be from 0 to 1")
}

/// For a weight, or a quantity that a weight is multiplied with.
pub fn figure(figure: f64) -> Verdict {
    require((0.0..=MAX_FIGURE).contains(&figure), "must be from 0 to 10^12")
}

fn require(condition: bool, fault: &'static str) -> Verdict {
    if condition { Ok(()) } else { Err(fault) }
}
