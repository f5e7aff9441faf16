//! Several stored tables under one title, for the terminal and for a page.

use super::grid::Grid;
use super::html::{self, escape};
use super::tables::{four_digits, heading};
use crate::store::{Frame, Values};
use tractable_core::text::{self, decimals};

/// Rows of one table in the terminal: about a screenful.
const TERMINAL_ROWS: usize = 60;
/// Rows of one table, or links, on a page. At about 200 bytes each, the page stays near 2 MB.
const PAGE_ROWS: usize = 2_000;

/// Some columns of a table, under a caption.
pub struct Section {
    pub caption: String,
    pub table: Frame,
    /// The columns to show. Those that the table lacks, or that are empty, are left out.
    pub columns: &'static [&'static str],
}

/// A link to the page of a folder below.
pub struct Link {
    pub label: String,
    /// The relative path of that folder, with forward slashes.
    pub folder: String,
}

/// What is shown of a folder that gathers other results.
#[derive(Default)]
pub struct Overview {
    pub title: String,
    /// Shown on the page only, since the terminal has them on standard error.
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
    pub sections: Vec<Section>,
    pub links: Vec<Link>,
}

fn cell(name: &str, values: &Values, row: usize) -> String {
    let Values::Float(numbers) = values else {
        return values.text(row);
    };
    let value = numbers[row];
    match name {
        "time" | "level" => values.text(row),
        "rank" | "ess_bulk" | "ess_tail" => decimals(value, 0),
        "expected" | "log_score" | "gap" | "gap_se" => decimals(value, 1),
        "dic" | "p_d" | "aic" | "bic" | "log_marginal_likelihood" => decimals(value, 2),
        "rhat" | "probability" | "coverage" => decimals(value, 3),
        _ if name.ends_with("_p") => decimals(value, 3),
        _ => four_digits(value),
    }
}

/// A path as part of a URL, in which every character stands for itself.
fn percent_encoded(path: &str) -> String {
    let mut encoded = String::new();
    for byte in path.bytes() {
        if byte.is_ascii_alphanumeric() || b"-_./".contains(&byte) {
            encoded.push(char::from(byte));
        } else {
            encoded += &format!("%{byte:02X}");
        }
    }
    encoded
}

/// Says so if only the first `shown` of `total` rows are shown.
fn omission(shown: usize, total: usize) -> String {
    if total <= shown {
        return String::new();
    }
    format!("The first {shown} of {total} rows are shown; `tractable export` writes them all.")
}

impl Section {
    fn grid(&self, most_rows: usize) -> Grid {
        let rows = self.table.len().min(most_rows);
        let mut header = Vec::new();
        let mut columns: Vec<Vec<String>> = Vec::new();
        let mut words = 0;
        for &name in self.columns {
            let Ok(values) = self.table.column(name) else {
                continue;
            };
            let cells: Vec<String> = (0..rows).map(|row| cell(name, values, row)).collect();
            // In a wide panel the column of y is the series itself.
            let is_repeat = name == "variable"
                && columns.first().is_some_and(|series| {
                    series
                        .iter()
                        .zip(&cells)
                        .all(|(series, y)| text::folded(series) == *y)
                });
            if is_repeat || cells.iter().all(String::is_empty) {
                continue;
            }
            if matches!(values, Values::Text(_)) && words == header.len() {
                words += 1;
            }
            header.push(name);
            columns.push(cells);
        }
        let mut grid = Grid::new(header, words);
        for row in 0..rows {
            grid.push(columns.iter().map(|cells| cells[row].clone()));
        }
        grid
    }
}

impl Overview {
    /// For the terminal.
    pub fn to_text(&self) -> String {
        let mut text = format!("{}\n", heading(&self.title));
        for section in &self.sections {
            if section.table.len() == 0 {
                continue;
            }
            let grid = section.grid(TERMINAL_ROWS).to_text();
            text += &format!("\n{}\n{grid}", section.caption);
            if section.table.len() > TERMINAL_ROWS {
                text += &format!("{}\n", omission(TERMINAL_ROWS, section.table.len()));
            }
        }
        text.push('\n');
        for note in self.notes.iter().take(TERMINAL_ROWS) {
            text += &format!("Note: {}.\n", text::printable(note));
        }
        text
    }

    /// As a whole page.
    pub fn to_html(&self) -> String {
        let first = |lines: &[String]| lines[..lines.len().min(PAGE_ROWS)].to_vec();
        let mut body = html::list("warnings", &first(&self.warnings));
        body += &html::list("notes", &first(&self.notes));
        for section in &self.sections {
            body += &html::section(
                &section.caption,
                &omission(PAGE_ROWS, section.table.len()),
                &section.grid(PAGE_ROWS).to_html(),
            );
        }
        let mut links = Vec::new();
        for Link { label, folder } in self.links.iter().take(PAGE_ROWS) {
            let target = percent_encoded(folder);
            links.push(format!(
                "<a href=\"./{target}/report.html\">{}</a>",
                escape(label)
            ));
        }
        body += &html::section(
            "Pages with charts",
            &omission(PAGE_ROWS, self.links.len()),
            &links.join(" &middot; "),
        );
        html::page(&self.title, &body)
    }
}

/// The columns that are shown of each kind of table. `series` and `model` lead where a table has them.
pub mod columns {
    /// Posterior summaries with equal-tailed intervals, or maximum likelihood estimates.
    pub const ESTIMATES: &[&str] = &[
        "model", "series", "variable", "estimate", "se", "mean", "sd", "lower", "median", "upper",
        "rhat", "ess_bulk", "ess_tail",
    ];
    /// Posterior summaries with highest-density intervals.
    pub const HDI_ESTIMATES: &[&str] = &[
        "series",
        "variable",
        "mean",
        "sd",
        "hdi_lower",
        "median",
        "hdi_upper",
        "rhat",
        "ess_bulk",
        "ess_tail",
    ];
    /// `criteria.parquet`.
    pub const CRITERIA: &[&str] = &[
        "series",
        "dic",
        "p_d",
        "log_marginal_likelihood",
        "conditional",
    ];
    /// `forecast.parquet`.
    pub const FORECAST: &[&str] = &[
        "series", "variable", "horizon", "time", "mean", "sd", "lower", "median", "upper",
    ];
    /// `risk.parquet`.
    pub const RISK: &[&str] = &[
        "series",
        "variable",
        "horizon",
        "level",
        "value_at_risk",
        "expected_shortfall",
    ];
    /// `scores.parquet`, and the comparison of backtests.
    pub const SCORES: &[&str] = &[
        "series",
        "variable",
        "model",
        "horizon",
        "rank",
        "forecasts",
        "log_score",
        "crps",
        "rmse",
        "coverage",
        "gap",
        "gap_se",
    ];
    /// `risk_tests.parquet`.
    pub const RISK_TESTS: &[&str] = &[
        "series",
        "variable",
        "model",
        "horizon",
        "level",
        "expected",
        "breaches",
        "kupiec_p",
        "independence_p",
        "shortfall_p",
        "zone",
    ];
    /// The comparison of runs.
    pub const COMPARISON: &[&str] = &[
        "series",
        "model",
        "rank",
        "dic",
        "p_d",
        "aic",
        "bic",
        "log_marginal_likelihood",
        "probability",
    ];
}
