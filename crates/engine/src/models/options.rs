//! The macros and traits with which a table of the configuration declares its keys.
//!
//! Each key is declared once, in `options!`, whether it is an option of one kind of model or a key
//! of another table. The allowed keys, the checks of their values, the defaults and the help text
//! all follow from that declaration.

use serde::Serialize;
// The macros name these types through this module, so that their callers need not import them.
#[doc(hidden)]
pub use serde_json::{Map, Value};
use tractable_core::error::SetupError;
#[doc(hidden)]
pub use tractable_core::error::SetupResult;

/// The documentation of one key.
pub struct Description {
    pub key: &'static str,
    /// The help text, which is the doc comment of the key's field.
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

/// A struct with a field for each key of a table. The `options!` macro implements this trait.
pub trait Options: Sized {
    /// Returns a description of every key, in the order in which users see them.
    fn describe() -> Vec<Description>;

    /// Reads the options from `table`, and ignores any key that is not one of them. An error names
    /// the first key of `table` whose value is not valid.
    fn read(table: &Value) -> SetupResult<Self>;

    /// Returns the options that have a value, by key.
    fn values(&self) -> Map<String, Value>;

    /// Returns every key, in the order in which users see them.
    fn keys() -> Vec<&'static str> {
        Self::describe().iter().map(|option| option.key).collect()
    }
}

/// Returns the key that a field of `options!` stands for. The field of a key that is a Rust
/// keyword, such as `static`, has the prefix `r#`.
#[doc(hidden)]
pub fn key_of_field(field: &'static str) -> &'static str {
    field.trim_start_matches("r#")
}

/// Checks the `value` of `key`, and stores the result in a field of type `T` or `Option<T>`.
#[doc(hidden)]
pub fn set_field<T, Field: From<T>>(
    field: &mut Field,
    key: &str,
    value: &Value,
    checker: impl Fn(&Value) -> Result<T, String>,
) -> SetupResult<()> {
    let checked = checker(value).map_err(|message| SetupError::invalid_option(key, message))?;
    *field = checked.into();
    Ok(())
}

/// Returns the value of a field as JSON, which is null for `None`.
#[doc(hidden)]
pub fn field_value(field: &impl Serialize) -> Value {
    serde_json::json!(field)
}

/// Declares a struct with a field for each key of a table, and implements `Clone`, `Default` and
/// `Options` for it. The struct may have no fields, and may derive one more trait.
///
/// Each field is written as `key: Type = default, by checker;`, under a doc comment that becomes
/// its help text. The checker is any expression of type `Fn(&Value) -> Result<T, String>`, whose
/// error tells the user what to write instead. The module `parse_value` has the common checkers.
/// The field's type is `T`, or `Option<T>` for a key without a fixed default, and it must implement
/// `Serialize`.
///
/// ```text
/// use tractable_engine::models::options::{choices, options};
/// use tractable_engine::models::parse_value;
/// use tractable_engine::parameter::Range;
///
/// choices! {
///     /// The option `errors` selects the distribution of the shocks.
///     enum Errors {
///         Normal = "normal",
///         Student = "t",
///     }
/// }
///
/// options! {
///     /// An autoregression takes these options.
///     #[derive(Copy)]
///     struct AutoregressionOptions {
///         /// The number of lags of y.
///         lags: usize = 1, by parse_value::whole_number(0..=100);
///         /// Whether the mean has an intercept.
///         intercept: bool = true, by parse_value::flag;
///         /// The distribution of the shocks: "normal" or "t".
///         errors: Errors = Errors::Normal, by Errors::read;
///         /// The degrees of freedom under "t". Without this key they are estimated.
///         df: Option<f64> = None, by parse_value::number(Range::POSITIVE);
///     }
/// }
/// ```
#[macro_export]
macro_rules! options {
    (
        $(#[doc = $about:literal])+
        $(#[derive($derived:ident)])?
        $visibility:vis struct $name:ident {
            $(
                $(#[doc = $meaning:literal])+
                $field:ident: $type:ty = $default:expr, by $checker:expr;
            )*
        }
    ) => {
        $(#[doc = $about])+
        #[derive(Clone $(, $derived)?)]
        $visibility struct $name {
            $($(#[doc = $meaning])+ pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        // A struct without fields leaves the local variables unused.
        #[allow(unused_mut, unused_variables)]
        impl $crate::models::options::Options for $name {
            fn describe() -> Vec<$crate::models::options::Description> {
                let defaults = Self::default();
                vec![$($crate::models::options::Description {
                    key: $crate::models::options::key_of_field(stringify!($field)),
                    meaning: concat!($($meaning),+).trim().into(),
                    default: $crate::models::options::field_value(&defaults.$field),
                },)*]
            }

            fn read(
                table: &$crate::models::options::Value,
            ) -> $crate::models::options::SetupResult<Self> {
                let mut options = Self::default();
                for (key, value) in table.as_object().into_iter().flatten() {
                    $(if key == $crate::models::options::key_of_field(stringify!($field)) {
                        let field = &mut options.$field;
                        $crate::models::options::set_field(field, key, value, $checker)?;
                    })*
                }
                Ok(options)
            }

            fn values(
                &self,
            ) -> $crate::models::options::Map<String, $crate::models::options::Value> {
                let mut values = $crate::models::options::Map::new();
                $(values.insert(
                    $crate::models::options::key_of_field(stringify!($field)).into(),
                    $crate::models::options::field_value(&self.$field),
                );)*
                values.retain(|_, value| !value.is_null());
                values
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
/// variant is written as `Variant = "name",`. The enum's function `read` is its checker in
/// `options!`. The calling crate must depend on `serde`.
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

        impl $name {
            /// Parses the name of one variant.
            pub fn read(
                value: &$crate::models::options::Value,
            ) -> std::result::Result<Self, String> {
                use $crate::models::options::Choice;
                $crate::models::parse_value::choice(value, Self::ALL, Choice::name)
            }
        }

        impl $crate::models::options::Choice for $name {
            const ALL: &'static [Self] = &[$(Self::$variant),+];

            fn name(self) -> &'static str {
                match self { $(Self::$variant => $written,)+ }
            }
        }
    };
}
pub use choices;

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::models::parse_value;

    choices! {
        /// The option `errors` selects the distribution of the shocks.
        enum Errors {
            Normal = "normal",
            Student = "t",
        }
    }

    options! {
        /// The tests read these options.
        struct Example {
            /// The number
            /// of lags.
            lags: usize = 1, by parse_value::whole_number(0..=9);
            /// The constant regressors.
            r#static: Option<Vec<String>> = None, by parse_value::texts;
            /// The distribution of the shocks.
            errors: Errors = Errors::Normal, by Errors::read;
        }
    }

    #[test]
    fn a_declaration_gives_the_keys_the_help_and_the_defaults() {
        assert_eq!(Example::keys(), ["lags", "static", "errors"]);
        let descriptions = Example::describe();
        assert_eq!(
            descriptions[0].text(),
            "The number of lags. The default is 1."
        );
        assert_eq!(descriptions[1].text(), "The constant regressors.");
    }

    #[test]
    fn values_are_in_the_declared_order_and_leave_out_unset_keys() {
        let values = |table| Value::from(Example::read(&table).unwrap().values()).to_string();
        assert_eq!(
            values(json!({"other": 0})),
            r#"{"lags":1,"errors":"normal"}"#
        );
        assert_eq!(
            values(json!({"errors": "T", "static": "x", "lags": 2.0})),
            r#"{"lags":2,"static":["x"],"errors":"t"}"#
        );
    }

    #[test]
    fn an_error_names_the_first_invalid_key_as_written() {
        let result = Example::read(&json!({"static": true, "lags": 10}));
        let Err(SetupError::InvalidOption { key, message }) = result else {
            panic!("the options were not refused");
        };
        assert_eq!(key, "static");
        assert_eq!(message, "write text in quotes, or a list of such texts");
    }
}
