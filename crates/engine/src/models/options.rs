//! How a kind declares its options. Each is described once, and serde, `tractable models` and the
//! manual's reference all work from that.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

use tractable_core::error::{Refusal, Setup};

/// One key under `[model]`.
pub struct Description {
    pub key: &'static str,
    pub meaning: String,
    /// Null where there is none, or where it follows the data and `meaning` says how.
    pub default: Value,
}

impl Description {
    /// The meaning, and the default if it is a plain value.
    pub fn text(&self) -> String {
        match &self.default {
            Value::Null => self.meaning.clone(),
            default => format!("{} The default is {default}.", self.meaning),
        }
    }
}

/// A kind's options as a type. [`options!`] writes this for a struct.
pub trait Options: Sized {
    /// Every key, in the order in which users see them.
    fn describe() -> Vec<Description>;

    /// Reads the keys that are described, and passes over any others.
    fn read(table: &Value) -> Setup<Self>;

    /// The keys that have a value.
    fn values(&self) -> Map<String, Value>;
}

/// [`Options::read`] by serde. A refusal names the key at fault.
pub fn deserialize<T: DeserializeOwned>(table: &Value) -> Setup<T> {
    serde_path_to_error::deserialize(table)
        .map_err(|fault| Refusal::of(&fault.path().to_string(), fault.inner().to_string()))
}

/// [`Options::values`] by serde.
pub fn serialize(options: &impl Serialize) -> Map<String, Value> {
    let mut values = serde_json::json!(options)
        .as_object()
        .cloned()
        .unwrap_or_default();
    values.retain(|_, value| !value.is_null());
    values
}

/// Has serde read a value by `check`, whose error says what to write instead.
pub fn checked<'de, D: Deserializer<'de>, T>(
    from: D,
    check: impl Fn(&Value) -> Result<T, String>,
) -> Result<T, D::Error> {
    check(&Value::deserialize(from)?).map_err(serde::de::Error::custom)
}

/// Declares a struct of options. Each field has its meaning as a doc comment, its type, its
/// default, and the function of [`read`] that checks it.
macro_rules! options {
    (
        $(#[doc = $about:literal])+
        $(#[derive($derived:ident)])?
        $visibility:vis struct $name:ident {
                        $(
                $(#[doc = $meaning:literal])+
                $key:ident: $type:ty = $default:expr, by $reader:literal;
            )*
        }
    ) => {
        $(#[doc = $about])+
        #[derive(Clone, serde::Serialize, serde::Deserialize $(, $derived)?)]
        #[serde(default)]
        $visibility struct $name {
            $($(#[doc = $meaning])+ #[serde(deserialize_with = $reader)] pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }

        impl $crate::models::options::Options for $name {
            fn describe() -> Vec<$crate::models::options::Description> {
                vec![$($crate::models::options::Description {
                    key: stringify!($key).trim_start_matches("r#"),
                    meaning: concat!($($meaning),+).trim().into(),
                    default: serde_json::json!(Self::default().$key),
                },)*]
            }

            fn read(table: &serde_json::Value) -> tractable_core::error::Setup<Self> {
                $crate::models::options::deserialize(table)
            }

            fn values(&self) -> serde_json::Map<String, serde_json::Value> {
                $crate::models::options::serialize(self)
            }
        }
    };
}
pub(crate) use options;

/// A value that users choose by name.
pub trait Choice: Copy + 'static {
    /// Every value, in the order in which they are offered.
    const ALL: &'static [Self];

    /// As users write it.
    fn name(self) -> &'static str;
}

/// Declares an enum whose variants users choose by name.
macro_rules! choices {
    (
        $(#[doc = $about:literal])+
        $visibility:vis enum $name:ident {
            $($(#[doc = $meaning:literal])* $variant:ident = $written:literal,)+
        }
    ) => {
        $(#[doc = $about])+
        #[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
        $visibility enum $name { $($(#[doc = $meaning])* #[serde(rename = $written)] $variant,)+ }

        impl $crate::models::options::Choice for $name {
            const ALL: &'static [Self] = &[$(Self::$variant),+];

            fn name(self) -> &'static str {
                match self { $(Self::$variant => $written,)+ }
            }
        }
    };
}
pub(crate) use choices;

/// The functions that check an option as serde reads it. Each serves a field of its own type, or of
/// an `Option` of that.
pub mod read {
    use serde::Deserializer;

    use super::{Choice, checked};
    use crate::models::written::{self, Matrix};
    use crate::parameter::Range;
    use tractable_core::limits;

    /// `true` or `false`.
    pub fn flag<'de, D: Deserializer<'de>>(from: D) -> Result<bool, D::Error> {
        checked(from, written::flag)
    }

    /// The name of a column.
    pub fn column<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
        checked(from, written::text).map(Some)
    }

    /// A list of texts, or one.
    pub fn texts<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<String>>, D::Error> {
        checked(from, written::texts).map(Some)
    }

    /// A number above zero.
    pub fn positive<'de, D: Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
        checked(from, |value| written::number(value, Range::POSITIVE)).map(Some)
    }

    /// A list of numbers, or one.
    pub fn numbers<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<f64>>, D::Error> {
        checked(from, |value| written::numbers(value, Range::REAL)).map(Some)
    }

    /// The same, with none below zero.
    pub fn variances<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<f64>>, D::Error> {
        checked(from, |value| written::numbers(value, Range::NON_NEGATIVE)).map(Some)
    }

    /// The same, with all above zero.
    pub fn positives<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Vec<f64>>, D::Error> {
        checked(from, |value| written::numbers(value, Range::POSITIVE)).map(Some)
    }

    /// A number of lags.
    pub fn lags<'de, D: Deserializer<'de>>(from: D) -> Result<usize, D::Error> {
        checked(from, |value| written::whole(value, 0..=limits::LAGS))
    }

    /// A number of terms of a series.
    pub fn terms<'de, D: Deserializer<'de>>(from: D) -> Result<Option<usize>, D::Error> {
        checked(from, |value| {
            written::whole(value, 2..=limits::SERIES_TERMS)
        })
        .map(Some)
    }

    /// The length of a seasonal cycle, which may be fractional.
    pub fn season<'de, D: Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
        let range = Range::open(2.0, limits::SEASONS as f64)
            .with_low()
            .with_high();
        checked(from, |value| written::number(value, range)).map(Some)
    }

    /// The waves of a season.
    pub fn harmonics<'de, D: Deserializer<'de>>(from: D) -> Result<Option<usize>, D::Error> {
        checked(from, |value| written::whole(value, 1..=limits::SEASONS / 2)).map(Some)
    }

    /// The power of a stable or exponential-power law. Nearer to two, the law of its scale is too narrow to tabulate.
    pub fn power<'de, D: Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
        checked(from, |value| {
            written::number(value, Range::open(1.0, 1.9).with_low().with_high())
        })
        .map(Some)
    }

    /// A matrix, whose size is checked once the data are known.
    pub fn matrix<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Matrix>, D::Error> {
        checked(from, Matrix::read).map(Some)
    }

    /// One of an enum's names.
    pub fn choice<'de, D: Deserializer<'de>, C: Choice>(from: D) -> Result<C, D::Error> {
        checked(from, |value| {
            written::choice(value, C::ALL, |choice| choice.name())
        })
    }

    /// The same where there is no default.
    pub fn some_choice<'de, D: Deserializer<'de>, C: Choice>(
        from: D,
    ) -> Result<Option<C>, D::Error> {
        choice(from).map(Some)
    }
}
