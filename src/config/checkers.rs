//! The checkers that the `options!` declarations of several tables share, beside the engine's own
//! in `parse_value`.
//!
//! `options!` declares the keys of a table of the configuration. A checker is the function that
//! converts the written value of one key, or returns a message that says what to write instead.

use serde::{Serialize, Serializer};
use serde_json::Value;
use tractable_core::series::Transform;
use tractable_core::text::{self, normalise_name};
use tractable_engine::models::parse_value;

/// Accepts any value. It is the checker of a nested table, whose errors must point to its own keys,
/// and of a key whose valid values depend on other keys or on the model. Such a key is checked
/// after the rest of its table has been read, with `ConfigSection::table` or
/// `ConfigSection::check`.
pub fn checked_later(value: &Value) -> Result<Value, String> {
    Ok(value.clone())
}

/// A parsed value that serialises as the user wrote it. It lets `options!` have a field whose type
/// does not implement `Serialize`.
#[derive(Clone)]
pub struct Parsed<T> {
    inner: T,
    written: Value,
}

impl<T> Parsed<T> {
    /// Returns the parsed value.
    pub fn into_inner(self) -> T {
        self.inner
    }
}

impl<T> Serialize for Parsed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.written.serialize(serializer)
    }
}

/// Returns a checker that applies `checker`, and keeps the written value beside the result.
pub fn parsed<T>(
    checker: impl Fn(&Value) -> Result<T, String>,
) -> impl Fn(&Value) -> Result<Parsed<T>, String> {
    move |value| {
        Ok(Parsed {
            inner: checker(value)?,
            written: value.clone(),
        })
    }
}

/// Parses the name of a transform, or a list of names in the order in which they are applied. The
/// name "none" is ignored.
pub fn transforms(value: &Value) -> Result<Vec<Transform>, String> {
    let mut transforms = Vec::new();
    for name in parse_value::texts(value)? {
        if name == "none" {
            continue;
        }
        let Some(transform) = Transform::parse(&normalise_name(&name)) else {
            let choices = text::suggest_choices(&name, &Transform::NAMES);
            return Err(format!("there is no transform `{name}`. {choices}"));
        };
        transforms.push(transform);
    }
    Ok(transforms)
}
