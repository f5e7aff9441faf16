//! What a command has to say on standard output.

use serde_json::{Value, json};

use crate::config::Config;
use crate::store::Frame;

/// A command's result, as text and as JSON.
#[derive(Default)]
pub struct Output {
    pub text: String,
    pub json: Value,
    /// A table that is printed in the place of both, a row at a time: as CSV, or as `rows` in JSON.
    pub table: Option<Frame>,
    pub unconverged: bool,
    /// The exit code of a job that finished only in part.
    pub failure: Option<u8>,
}

impl Output {
    /// That of a job that went well.
    pub fn new(text: String, json: Value) -> Self {
        Self {
            text,
            json,
            ..Self::default()
        }
    }

    /// The outputs of a configuration's models: a list if they were written as one.
    pub(super) fn of_models(config: &Config, mut outputs: Vec<Self>) -> Self {
        if !config.listed {
            return outputs.pop().unwrap_or_default();
        }
        Self::of_list(outputs)
    }

    /// The outputs of a list of models as one.
    pub(super) fn of_list(outputs: Vec<Self>) -> Self {
        Self {
            table: None,
            text: outputs
                .iter()
                .map(|output| output.text.as_str())
                .collect::<Vec<_>>()
                .join("\n"),
            unconverged: outputs.iter().any(|output| output.unconverged),
            failure: outputs.iter().filter_map(|output| output.failure).min(),
            json: json!({"models": Value::from_iter(outputs.into_iter().map(|one| one.json))}),
        }
    }
}

/// The line that says where results with a page are. Those in memory have no folder, and no line.
pub fn whereabouts(dir: &std::path::Path) -> String {
    if dir.as_os_str().is_empty() {
        return String::new();
    }
    format!(
        "Results are in {}; open report.html there.\n",
        dir.display()
    )
}
