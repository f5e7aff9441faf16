//! How the series of a panel fared, and what a shard leaves for the merge.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::commands::output::Output;
use crate::error::Error;
use crate::io::store::folder_name;
use crate::report::Console;
use crate::{limits, text};

/// Series whose lesser warnings are printed. Those of a large panel would bury its failures.
const MOST_WARNED: usize = 10;

/// Part `index`, from one, of `count`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    pub(super) fn receipt(self, dir: &Path) -> PathBuf {
        dir.join(format!("shard-{}-of-{}.json", self.index, self.count))
    }
}

impl std::str::FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some((index, count)) = text.split_once('/')
            && let (Ok(index), Ok(count)) = (index.trim().parse(), count.trim().parse())
            && (1..=count).contains(&index)
            && count <= limits::PANEL_SERIES
        {
            return Ok(Self { index, count });
        }
        Err("write i/n with i from 1 to n, such as 2/8")
    }
}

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
            code: error.exit_code(),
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
            Error::UNRELIABLE => "no posterior",
            _ => "failed",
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
            Error::REFUSED => Error::Input(message),
            Error::UNRELIABLE => Error::NoPosterior(message),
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

/// What a finished shard leaves for the merge.
#[derive(Serialize, Deserialize)]
pub struct Receipt {
    /// A hash of the configuration and the names of all series.
    pub panel: String,
    #[serde(default)]
    pub product: Product,
    pub shard: Shard,
    pub members: Vec<Member>,
}

/// The run folder of a series, in the folder of its panel or shard.
pub fn member_folder(dir: &Path, name: &str) -> PathBuf {
    dir.join("series").join(folder_name(name))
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
