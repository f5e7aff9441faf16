//! How the series of a panel fared, and where their results are.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::commands::output::Output;
use crate::exit_code;
use crate::report::Console;
use crate::store::{BACKTEST, Contents, FolderKind, RUN, SERIES_FOLDER, folder_name};
use tractable_core::error::Error;
use tractable_core::text;

/// Series whose lesser warnings are printed. Those of a large panel would bury its failures.
const MOST_WARNED: usize = 10;

/// How one series fared.
#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// The exit code that it would have given alone.
    pub code: u8,
    /// The error, or the verdict.
    pub message: String,
    pub converged: bool,
    pub fingerprint: String,
    /// Doubts other than the verdict.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Whether it failed because its folder holds other results, which were kept.
    #[serde(default)]
    pub kept: bool,
}

impl Member {
    /// A series that ended in `error`.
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

    /// Whether its folder holds its run.
    pub fn is_fitted(&self) -> bool {
        self.code == 0
    }

    /// As `series.parquet` has it.
    pub fn status(&self) -> &'static str {
        match self.code {
            0 if self.converged => "converged",
            0 => "not converged",
            exit_code::UNRELIABLE => "no posterior",
            _ => "failed",
        }
    }

    /// A series as a row of `series.parquet` describes it.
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

    /// This series' failure as that of a whole job, which `context` introduces.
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

/// What the folders of a panel's series hold.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Product {
    #[default]
    Runs,
    Backtests,
}

impl Product {
    /// What the folder of each series holds.
    pub(super) fn each(self) -> &'static Contents {
        match self {
            Self::Runs => &RUN,
            Self::Backtests => &BACKTEST,
        }
    }

    /// The kind of the whole panel's folder.
    pub(super) fn kind(self) -> FolderKind {
        match self {
            Self::Runs => FolderKind::Panel,
            Self::Backtests => FolderKind::PanelBacktest,
        }
    }

    /// The tables that are combined.
    pub(super) fn tables(self) -> impl Iterator<Item = &'static str> {
        let files = self.kind().contents().files.iter();
        files
            .filter_map(|file| file.strip_suffix(".parquet"))
            .filter(|&table| table != "series")
    }
}

/// A series with its folder.
pub struct Placed {
    pub member: Member,
    pub folder: PathBuf,
}

impl Placed {
    /// `dir` is the folder of its panel or shard.
    pub(super) fn new(member: Member, dir: &Path) -> Self {
        Self {
            folder: member_folder(dir, &member.name),
            member,
        }
    }
}

/// The run folder of a series, in the folder of its panel or shard.
pub fn member_folder(dir: &Path, name: &str) -> PathBuf {
    dir.join(SERIES_FOLDER).join(folder_name(name))
}

/// Passes on the warnings about one series.
pub fn warn(console: &Console, name: &str, warnings: &[String]) {
    for warning in warnings {
        console.warnings(&[format!("series `{}`: {warning}", text::excerpt(name))]);
    }
}

/// What to print about some series, and the exit code that they give.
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
