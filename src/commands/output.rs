//! The result of a command, in the forms in which it is printed on standard output.

use serde_json::{Value, json};

use crate::config::Config;
use crate::store::DataFrame;

/// The result of a command, as text and as JSON, with what determines its exit code.
#[derive(Default)]
pub struct Output {
    /// The text that is printed by default.
    pub text: String,
    /// The document that is printed under `--json`.
    pub json: Value,
    /// A table that is printed instead of `text` and `json`, one row at a time. It is written as
    /// CSV, or under `--json` as the array `rows`.
    pub table: Option<DataFrame>,
    /// Whether any fit did not converge, which gives a failing exit code under `--strict`.
    pub unconverged: bool,
    /// The exit code of a command that has output to print but failed in part, such as a panel in
    /// which some series could not be fitted.
    pub failure_code: Option<u8>,
}

impl Output {
    /// Creates the output of a command that succeeded.
    pub fn new(text: String, json: Value) -> Self {
        Self {
            text,
            json,
            ..Self::default()
        }
    }

    /// Combines the outputs of a configuration's models. A list of `[[model]]` tables gives the
    /// result of `from_list`, even if it has one model, and a single `[model]` table gives that
    /// model's output unchanged.
    pub(super) fn from_models(config: &Config, mut outputs: Vec<Self>) -> Self {
        if !config.is_model_list {
            return outputs.pop().unwrap_or_default();
        }
        Self::from_list(outputs)
    }

    /// Combines the outputs of the models of a list. The texts are joined, the JSON documents
    /// become the array `models`, and the failure code is the smallest of theirs.
    pub(super) fn from_list(outputs: Vec<Self>) -> Self {
        Self {
            table: None,
            text: outputs
                .iter()
                .map(|output| output.text.as_str())
                .collect::<Vec<_>>()
                .join("\n"),
            unconverged: outputs.iter().any(|output| output.unconverged),
            failure_code: outputs
                .iter()
                .filter_map(|output| output.failure_code)
                .min(),
            json: json!({"models": Value::from_iter(outputs.into_iter().map(|output| output.json))}),
        }
    }
}

/// Returns the line that tells the user where the results and their `report.html` are. Results in
/// memory have an empty `dir`, for which the line is empty.
pub fn results_location_line(dir: &std::path::Path) -> String {
    if dir.as_os_str().is_empty() {
        return String::new();
    }
    format!(
        "Results are in {}; open report.html there.\n",
        dir.display()
    )
}
