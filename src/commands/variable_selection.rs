//! The matching of the names in `summary --variables` against the variables of stored results.

use tractable_core::error::{Result, refuse};
use tractable_core::text::{self, normalise_name};

/// Returns whether `name` is that of the `variable` or of its group. The group is the part before
/// any bracket, so `ar` matches `ar[1]`.
pub fn matches_variable(variable: &str, name: &str) -> bool {
    let group = variable.split('[').next().unwrap_or_default();
    [variable, group].contains(&normalise_name(name).as_str())
}

/// Returns an error if one of the `requested` names matches none of the `known` variables.
/// `complaint` is the part of the message before the name, such as "the run has no variable".
pub fn require_known_variables(
    requested: &[String],
    known: &[String],
    complaint: &str,
) -> Result<()> {
    for name in requested {
        if !known
            .iter()
            .any(|variable| matches_variable(variable, name))
        {
            refuse!(
                "--variables: {complaint} `{name}`. {}",
                text::suggest_choices(name, known)
            );
        }
    }
    Ok(())
}
