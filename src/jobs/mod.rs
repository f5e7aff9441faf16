//! One module per command. Each takes checked input and returns what to print.

pub mod calibrate;
pub mod check;
pub mod compare;
pub mod export;
pub mod init;
pub mod kinds;
pub mod mle;
pub mod panel;
mod prepare;
pub mod sample;
pub mod simulate;
pub mod stored;

pub use prepare::Job;
use serde_json::{Value, json};

use crate::config::Config;

/// What a command has to say on standard output, in both forms.
#[derive(Default)]
pub struct Output {
    pub text: String,
    pub json: Value,
    /// A table that is printed in the place of both, a row at a time: as CSV, or as `rows` in JSON.
    pub table: Option<crate::store::Frame>,
    pub unconverged: bool,
    /// The exit code of a job that finished only in part.
    pub failure: Option<u8>,
}

impl Output {
    pub fn new(text: String, json: Value) -> Self {
        Self { text, json, ..Self::default() }
    }

    /// The outputs of a configuration's models: a list if they were written as one.
    fn of_models(config: &Config, mut outputs: Vec<Self>) -> Self {
        if !config.listed {
            return outputs.pop().unwrap_or_default();
        }
        Self {
            table: None,
            text: outputs.iter().map(|output| output.text.as_str()).collect::<Vec<_>>().join("\n"),
            unconverged: outputs.iter().any(|output| output.unconverged),
            failure: outputs.iter().filter_map(|output| output.failure).min(),
            json: json!({"models": outputs.into_iter().map(|output| output.json).collect::<Vec<_>>()}),
        }
    }
}
