//! The record of a setting with which a file was read.

/// One setting that was used to read a file, whether it was inferred or set by the user.
#[derive(Clone, PartialEq)]
pub struct Guess {
    /// The key in the configuration's `data` table that overrides the setting.
    pub key: &'static str,
    pub value: String,
}
