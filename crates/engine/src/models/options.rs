//! The macros and traits with which a kind of model declares its options, the keys under `[model]`.
//!
//! Each option is declared once, in `options!`. Deserialisation, the output of `tractable models`
//! and the manual's reference are all generated from that declaration.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};
use tractable_core::error::{SetupError, SetupResult};

/// The documentation of one key under `[model]`.
pub struct Description {
    pub key: &'static str,
    /// The help text, which is the doc comment of the option's field.
    pub meaning: String,
    /// The default value. It is null if there is none, or if it depends on the data, in which case
    /// `meaning` says how.
    pub default: Value,
}

impl Description {
    /// Returns the help text, followed by the default if that is not null.
    pub fn text(&self) -> String {
        match &self.default {
            Value::Null => self.meaning.clone(),
            default => format!("{} The default is {default}.", self.meaning),
        }
    }
}

/// A struct that holds the options of one kind of model. The `options!` macro implements this
/// trait.
pub trait Options: Sized {
    /// Returns a description of every key, in the order in which users see them.
    fn describe() -> Vec<Description>;

    /// Reads the options from `table`, and ignores any key that is not one of them.
    fn read(table: &Value) -> SetupResult<Self>;

    /// Returns the options that have a value, by key.
    fn values(&self) -> Map<String, Value>;
}

/// Implements `Options::read` with serde. An error names the key at fault.
pub fn deserialize<T: DeserializeOwned>(table: &Value) -> SetupResult<T> {
    serde_path_to_error::deserialize(table).map_err(|error| {
        SetupError::invalid_option(&error.path().to_string(), error.inner().to_string())
    })
}

/// Implements `Options::values` with serde, leaving out the options that are null.
pub fn serialize(options: &impl Serialize) -> Map<String, Value> {
    let mut values = serde_json::json!(options)
        .as_object()
        .cloned()
        .unwrap_or_default();
    values.retain(|_, value| !value.is_null());
    values
}

/// Deserialises a value and converts it with `convert`, whose error message tells the user what to
/// write instead.
pub fn deserialize_checked<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    convert: impl Fn(&Value) -> Result<T, String>,
) -> Result<T, D::Error> {
    convert(&Value::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

/// Declares a struct of options, and implements `Default`, `Options` and the serde traits for it.
///
/// Each field has a doc comment, which becomes its help text, then a type, a default, and the path
/// of the function that reads and checks it. That function is usually in the module `read`.
///
/// ```text
/// /// The number of lags.
/// lags: usize = 0, by "read::lags";
/// ```
#[macro_export]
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

            fn read(table: &serde_json::Value) -> tractable_core::error::SetupResult<Self> {
                $crate::models::options::deserialize(table)
            }

            fn values(&self) -> serde_json::Map<String, serde_json::Value> {
                $crate::models::options::serialize(self)
            }
        }
    };
}
pub use options;

/// An enum whose variants users choose by name. The `choices!` macro implements this trait.
pub trait Choice: Copy + 'static {
    /// Every variant, in the order in which they are offered to the user.
    const ALL: &'static [Self];

    /// Returns the name by which users choose this variant.
    fn name(self) -> &'static str;
}

/// Declares an enum whose variants users choose by name, and implements `Choice` for it. Each
/// variant is written as `Variant = "name",`.
#[macro_export]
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
pub use choices;

/// The functions that read and check one option for serde. An `options!` declaration names them in
/// strings, as in `by "read::flag"`. The return type of each is the type of the field that it can
/// serve.
pub mod read {
    use serde::Deserializer;
    use tractable_core::limits;

    use super::{Choice, deserialize_checked};
    use crate::models::parse_value::{self, MatrixValue};
    use crate::parameter::Range;

    /// Reads `true` or `false`.
    pub fn flag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
        deserialize_checked(deserializer, parse_value::flag)
    }

    /// Reads the name of a data column.
    pub fn column<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
        deserialize_checked(deserializer, parse_value::text).map(Some)
    }

    /// Reads a list of strings, or a single string.
    pub fn texts<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Vec<String>>, D::Error> {
        deserialize_checked(deserializer, parse_value::texts).map(Some)
    }

    /// Reads a number above zero.
    pub fn positive<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::number(value, Range::POSITIVE)
        })
        .map(Some)
    }

    /// Reads a list of numbers, or a single number.
    pub fn numbers<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Vec<f64>>, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::numbers(value, Range::REAL)
        })
        .map(Some)
    }

    /// Reads one or more numbers, none of which may be negative.
    pub fn variances<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Vec<f64>>, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::numbers(value, Range::NON_NEGATIVE)
        })
        .map(Some)
    }

    /// Reads one or more numbers, all of which must be above zero.
    pub fn positives<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Vec<f64>>, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::numbers(value, Range::POSITIVE)
        })
        .map(Some)
    }

    /// Reads a number of lags, which may be zero.
    pub fn lags<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::whole_number(value, 0..=limits::MAX_LAGS)
        })
    }

    /// Reads the number of terms at which an infinite sum is truncated.
    pub fn terms<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::whole_number(value, 2..=limits::MAX_INVERSE_GAMMA_TERMS)
        })
        .map(Some)
    }

    /// Reads the length of a seasonal cycle in periods, which is at least two and may be
    /// fractional.
    pub fn season<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
        let range = Range::open(2.0, limits::MAX_SEASONAL_PERIOD as f64)
            .including_low()
            .including_high();
        deserialize_checked(deserializer, |value| parse_value::number(value, range)).map(Some)
    }

    /// Reads the number of harmonics in a trigonometric season.
    pub fn harmonics<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<usize>, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::whole_number(value, 1..=limits::MAX_SEASONAL_PERIOD / 2)
        })
        .map(Some)
    }

    /// Reads the power of a stable or exponential-power distribution, from 1 to 1.9. Nearer to two,
    /// the distribution of its mixing scale is too narrow to tabulate.
    pub fn power<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::number(
                value,
                Range::open(1.0, 1.9).including_low().including_high(),
            )
        })
        .map(Some)
    }

    /// Reads a matrix. Its size is checked later, once the data are known.
    pub fn matrix<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<MatrixValue>, D::Error> {
        deserialize_checked(deserializer, MatrixValue::read).map(Some)
    }

    /// Reads the name of one variant of the enum `C`.
    pub fn choice<'de, D: Deserializer<'de>, C: Choice>(deserializer: D) -> Result<C, D::Error> {
        deserialize_checked(deserializer, |value| {
            parse_value::choice(value, C::ALL, |choice| choice.name())
        })
    }

    /// Reads the name of one variant of the enum `C`, for an option that has no default.
    pub fn some_choice<'de, D: Deserializer<'de>, C: Choice>(
        deserializer: D,
    ) -> Result<Option<C>, D::Error> {
        choice(deserializer).map(Some)
    }
}
