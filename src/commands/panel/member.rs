//! The outcome of each series of a panel, the location of its results, and the report on all the
//! outcomes.
//!
//! A *panel* is a data set of many series that are fitted or backtested one by one. A *shard* is
//! the part of its series that one process handles.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::commands::output::Output;
use crate::exit_code;
use crate::report::Console;
use crate::store::{BACKTEST, Contents, FolderKind, RUN, SERIES_FOLDER, folder_name};
use tractable_core::error::Error;
use tractable_core::text;

/// The largest number of series whose warnings, other than failures and non-convergence, are
/// printed. In a large panel, more would hide the failures.
const MOST_WARNED: usize = 10;

/// The outcome of fitting or backtesting one series. The field names are keys of a shard's JSON
/// record.
#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// The exit code that the series would have given if it had been run alone. It is 0 if the
    /// series has results.
    pub code: u8,
    /// The error message if the series failed, and the convergence verdict otherwise.
    pub message: String,
    pub converged: bool,
    /// The hash that identifies the series' results. It is empty if the series failed, or if the
    /// outcome was read from `series.parquet`.
    pub fingerprint: String,
    /// The warnings other than the convergence verdict.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Whether the series failed because its folder holds other results, which were kept.
    #[serde(default)]
    pub kept: bool,
}

impl Member {
    /// Creates the outcome of a series that failed with `error`. `kept` says whether its folder
    /// holds other results that were kept.
    pub fn failed(name: &str, error: &Error, kept: bool) -> Self {
        Self {
            name: name.into(),
            code: exit_code::of(error),
            message: error.to_string(),
            converged: false,
            fingerprint: String::new(),
            warnings: Vec::new(),
            kept,
        }
    }

    /// Returns whether the series has results in its folder, whether or not the fit converged.
    pub fn is_fitted(&self) -> bool {
        self.code == 0
    }

    /// Returns the text of the `status` column of `series.parquet`.
    pub fn status(&self) -> &'static str {
        match self.code {
            0 if self.converged => "converged",
            0 => "not converged",
            exit_code::UNRELIABLE => "no posterior",
            _ => "failed",
        }
    }

    /// Rebuilds an outcome from a row of `series.parquet`. `warnings` has one warning on each line.
    pub(super) fn from_row(name: &str, status: &str, message: &str, warnings: &str) -> Self {
        Self {
            name: name.into(),
            code: match status {
                "converged" | "not converged" => 0,
                "no posterior" => exit_code::UNRELIABLE,
                _ => exit_code::REFUSED,
            },
            message: message.into(),
            converged: status == "converged",
            fingerprint: String::new(),
            warnings: warnings.lines().map(String::from).collect(),
            kept: false,
        }
    }

    /// Converts the failure of this series into an error of the whole command, with a message that
    /// starts with `context`.
    pub fn as_error(&self, context: &str) -> Error {
        let message = format!(
            "{context}. For `{}`: {}",
            text::excerpt(&self.name),
            self.message
        );
        match self.code {
            exit_code::REFUSED => Error::Input(message),
            exit_code::UNRELIABLE => Error::NoPosterior(message),
            _ => Error::Failure(message),
        }
    }
}

/// The kind of result that a panel holds for each series.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Product {
    #[default]
    Runs,
    Backtests,
}

impl Product {
    /// Returns the description of the files in the folder of each series.
    pub(super) fn each(self) -> &'static Contents {
        match self {
            Self::Runs => &RUN,
            Self::Backtests => &BACKTEST,
        }
    }

    /// Returns the kind of the panel's top folder.
    pub(super) fn kind(self) -> FolderKind {
        match self {
            Self::Runs => FolderKind::Panel,
            Self::Backtests => FolderKind::PanelBacktest,
        }
    }

    /// Returns the names of the tables whose rows are combined over the series.
    pub(super) fn tables(self) -> impl Iterator<Item = &'static str> {
        let files = self.kind().contents().files.iter();
        files
            .filter_map(|file| file.strip_suffix(".parquet"))
            .filter(|&table| table != "series")
    }
}

/// One series of a panel, with its outcome and the folder of its results.
pub struct Placed {
    pub member: Member,
    pub folder: PathBuf,
}

impl Placed {
    /// Pairs an outcome with the series' folder under `dir`, which is the top folder of its panel
    /// or shard.
    pub(super) fn new(member: Member, dir: &Path) -> Self {
        Self {
            folder: member_folder(dir, &member.name),
            member,
        }
    }
}

/// Returns the folder of the series called `name`, under the top folder `dir` of its panel or
/// shard.
pub fn member_folder(dir: &Path, name: &str) -> PathBuf {
    dir.join(SERIES_FOLDER).join(folder_name(name))
}

/// Prints the warnings of one series, each prefixed with its name.
pub fn warn(console: &Console, name: &str, warnings: &[String]) {
    for warning in warnings {
        console.warnings(&[format!("series `{}`: {warning}", text::excerpt(name))]);
    }
}

/// Prints the failures and warnings of the series, and returns an output that counts them and ends
/// with `closing_line`. Its failure code is the smallest exit code of the series that failed.
pub fn outcome(members: &[Member], closing: &str, console: &Console) -> Output {
    let failed: Vec<&Member> = members
        .iter()
        .filter(|member| !member.is_fitted())
        .collect();
    let doubtful: Vec<&Member> = members
        .iter()
        .filter(|member| member.is_fitted() && !member.converged)
        .collect();
    for member in failed.iter().chain(&doubtful) {
        warn(console, &member.name, std::slice::from_ref(&member.message));
    }
    let warned: Vec<&Member> = members
        .iter()
        .filter(|member| !member.warnings.is_empty())
        .collect();
    for member in warned.iter().take(MOST_WARNED) {
        warn(console, &member.name, &member.warnings);
    }
    let fitted = members.len() - failed.len();
    let mut text = format!(
        "{fitted} of {} series are fitted, and {} of those did not converge; {} failed.\n",
        members.len(),
        doubtful.len(),
        failed.len()
    );
    if !warned.is_empty() {
        text += &format!(
            "{} have other warnings, which series.parquet lists.\n",
            warned.len()
        );
    }
    text += &format!("{closing}\n");
    let reasons = |members: &[&Member]| -> Value {
        members
            .iter()
            .map(|member| (member.name.clone(), member.message.clone()))
            .collect()
    };
    let warnings: Value = warned
        .iter()
        .map(|member| (member.name.clone(), member.warnings.clone()))
        .collect();
    let json = json!({
        "series": members.len(),
        "fitted": fitted,
        "failed": reasons(&failed),
        "unconverged": reasons(&doubtful),
        "warnings": warnings,
    });
    let failure = failed.iter().map(|member| member.code).min();
    Output {
        unconverged: !doubtful.is_empty(),
        failure,
        ..Output::new(text, json)
    }
}
