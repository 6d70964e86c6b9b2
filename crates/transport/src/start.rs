//! Why a layer does not start, and the rules that the layers' settings share.

use std::time::Duration;

use crate::ServiceTaken;

/// A layer did not start.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// It already runs on this transport.
    #[error(transparent)]
    Service(#[from] ServiceTaken),
    /// Its `Config` cannot work.
    #[error(transparent)]
    Setting(#[from] InvalidSetting),
}

/// A field of a `Config` has a value that cannot work.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the setting `{name}` of {part} {fault}")]
#[non_exhaustive]
pub struct InvalidSetting {
    /// The field.
    pub name: &'static str,
    part: &'static str,
    fault: String,
}

/// The error that reads "the setting `name` of `part` `fault`".
pub fn invalid_setting(
    part: &'static str,
    name: &'static str,
    fault: impl Into<String>,
) -> InvalidSetting {
    InvalidSetting { name, part, fault: fault.into() }
}

/// Returns an [`InvalidSetting`] for the first field that breaks the [rule](rules) it is listed under.
#[doc(hidden)] // An exported macro always lands at the root. Import it from `internal`.
#[macro_export]
macro_rules! check_settings {
    ($part:literal, $config:expr, $($rule:ident: [$($field:ident),+ $(,)?]),+ $(,)?) => {
        $($(
            $crate::internal::rules::$rule($config.$field)
                .map_err(|fault| $crate::internal::invalid_setting($part, stringify!($field), fault))?;
        )+)+
    };
}

/// Each says what is wrong with a value, if anything.
pub mod rules {
    use super::Duration;

    type Verdict = Result<(), &'static str>;

    /// A time that can be added to any instant, also when it is stretched.
    pub fn time(time: Duration) -> Verdict {
        holds(time.as_secs() <= u32::MAX.into(), "is over 136 years")
    }

    /// A time after which something is done again, or given up.
    pub fn period(period: Duration) -> Verdict {
        holds(!period.is_zero(), "cannot be 0").and(time(period))
    }

    /// How many there may be of something that is needed.
    pub fn count<N: PartialEq + Default>(count: N) -> Verdict {
        holds(count != N::default(), "cannot be 0")
    }

    /// A share or a probability.
    pub fn share(share: f64) -> Verdict {
        holds((0.0..=1.0).contains(&share), "must be from 0 to 1")
    }

    /// A weight, or what is weighed.
    pub fn figure(figure: f64) -> Verdict {
        holds((0.0..=1e12).contains(&figure), "must be from 0 to 10^12")
    }

    fn holds(rule: bool, fault: &'static str) -> Verdict {
        rule.then_some(()).ok_or(fault)
    }
}
