//! The summary of a folder that collects several results, such as a panel, a list of models or a
//! comparison. A panel is a data set of many series that are fitted one by one, and a list is
//! several models of the same data in one configuration.
//!
//! An `Overview` shows selected columns of several stored tables under one title, in the terminal
//! or as an HTML page.

use tractable_core::text::{self, format_decimals};

use super::answer::Answer;
use super::html;
use super::p_value::format_p_value;
use super::tables::{format_estimate, format_heading};
use super::text_table::TextTable;
use crate::store::{ColumnValues, DataFrame};

/// The maximum number of rows of one table in the terminal, which is about a screenful.
const MAX_TERMINAL_ROWS: usize = 60;
/// The maximum number of rows of one table on a page. At about 200 bytes each, the
/// page stays near 2 MB.
pub(super) const MAX_PAGE_ROWS: usize = 2_000;

/// One table of an overview, with its caption and the columns to show.
pub struct OverviewSection {
    pub caption: String,
    pub table: DataFrame,
    /// The names of the columns to show, in order. A column that the table lacks, or whose cells
    /// are all empty, is left out.
    pub columns: &'static [&'static str],
}

/// A link to the `report.html` of a subfolder.
pub struct SubfolderLink {
    pub label: String,
    /// The subfolder's path relative to the page, with forward slashes.
    pub folder: String,
}

/// The contents of the summary of a folder that collects several results.
#[derive(Default)]
pub struct Overview {
    pub title: String,
    /// The answer with which the summary opens.
    pub answer: Option<Answer>,
    /// The warnings, which only the page shows, since a terminal gets them on standard error.
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
    pub sections: Vec<OverviewSection>,
    /// The links to the pages of single models, which only the page shows.
    pub links: Vec<SubfolderLink>,
}

/// Formats the value in one row of a column, with a precision that depends on the column's name.
fn format_cell(column_name: &str, values: &ColumnValues, row: usize) -> String {
    let ColumnValues::Float(numbers) = values else {
        return values.text(row);
    };
    let value = numbers[row];
    match column_name {
        "time" | "level" => values.text(row),
        "rank" | "ess_bulk" | "ess_tail" => format_decimals(value, 0),
        "expected" | "log_score" | "gap" | "gap_se" => format_decimals(value, 1),
        "dic" | "p_d" | "max_log_likelihood" | "aic" | "bic" | "log_marginal_likelihood" => {
            format_decimals(value, 2)
        }
        "rhat" | "probability" | "coverage" | "crps_ratio" => format_decimals(value, 3),
        _ if column_name.ends_with("_p") => format_p_value(value),
        _ => format_estimate(value),
    }
}

/// Returns the heading of a column, which is its name unless a statistician would write it otherwise.
fn heading(column_name: &str) -> &str {
    match column_name {
        "dic" => "DIC",
        "aic" => "AIC",
        "bic" => "BIC",
        "max_log_likelihood" => "max log-lik",
        "log_marginal_likelihood" => "log marginal lik",
        "rhat" => "R-hat",
        "ess_bulk" => "bulk ESS",
        "ess_tail" => "tail ESS",
        "log_score" => "log score",
        "crps" => "CRPS",
        "rmse" => "RMSE",
        "crps_ratio" => "CRPS ratio",
        "joint_loss" => "joint loss",
        "value_at_risk" => "VaR, that period",
        "expected_shortfall" => "ES, that period",
        "cumulative_value_at_risk" => "VaR, sum",
        "cumulative_expected_shortfall" => "ES, sum",
        other => other,
    }
}

/// Returns a note that only the first `shown` of `total` rows are shown, or an empty string if all
/// are.
pub(super) fn omitted_rows_note(shown: usize, total: usize) -> String {
    if total <= shown {
        return String::new();
    }
    format!("The first {shown} of {total} rows are shown; `tractable export` writes them all.")
}

impl OverviewSection {
    /// Formats the section's columns, for at most its first `max_rows` rows.
    fn to_text_table(&self, max_rows: usize) -> TextTable {
        let row_count = self.table.len().min(max_rows);
        let mut header = Vec::new();
        let mut columns: Vec<Vec<String>> = Vec::new();
        let mut left_aligned_columns = 0;
        for &name in self.columns {
            let Ok(values) = self.table.column(name) else {
                continue;
            };
            let cells: Vec<String> = (0..row_count)
                .map(|row| format_cell(name, values, row))
                .collect();
            // In a panel with one column for each series, `variable` (the name of the y column)
            // only repeats `series`.
            let repeats_series = name == "variable"
                && columns.first().is_some_and(|series| {
                    series
                        .iter()
                        .zip(&cells)
                        .all(|(series, y)| text::normalise_name(series) == *y)
                });
            if repeats_series || cells.iter().all(String::is_empty) {
                continue;
            }
            if matches!(values, ColumnValues::Text(_)) && left_aligned_columns == header.len() {
                left_aligned_columns += 1;
            }
            header.push(heading(name));
            columns.push(cells);
        }
        let mut text_table = TextTable::new(header, left_aligned_columns);
        for row in 0..row_count {
            text_table.push_row(columns.iter().map(|cells| cells[row].clone()));
        }
        text_table
    }
}

impl Overview {
    /// Renders the title, the answer, the tables and the notes for the terminal.
    pub fn to_text(&self) -> String {
        let mut text = format!("{}\n", format_heading(&self.title));
        if let Some(answer) = &self.answer {
            text += &format!("\n{}", answer.to_text());
        }
        for section in &self.sections {
            if section.table.len() == 0 {
                continue;
            }
            let table_text = section.to_text_table(MAX_TERMINAL_ROWS).to_text();
            text += &format!("\n{}\n{table_text}", section.caption);
            if section.table.len() > MAX_TERMINAL_ROWS {
                text += &format!(
                    "{}\n",
                    omitted_rows_note(MAX_TERMINAL_ROWS, section.table.len())
                );
            }
        }
        text.push('\n');
        for note in self.notes.iter().take(MAX_TERMINAL_ROWS) {
            text += &format!("Note: {}.\n", text::printable(note));
        }
        text
    }

    /// Renders the overview as a complete HTML page.
    pub fn to_html(&self) -> String {
        let truncated = |lines: &[String]| lines[..lines.len().min(MAX_PAGE_ROWS)].to_vec();
        let mut body = self
            .answer
            .as_ref()
            .map(Answer::to_html)
            .unwrap_or_default();
        body += &html::message_list("warnings", &truncated(&self.warnings));
        if !self.links.is_empty() {
            let link = |link: &SubfolderLink| html::link_to_page(&link.label, &link.folder);
            let links: Vec<String> = self.links.iter().map(link).collect();
            body += &format!("<p>Each model has its own page: {}.</p>", links.join(", "));
        }
        body += &html::message_list("notes", &truncated(&self.notes));
        for section in &self.sections {
            body += &html::section(
                &section.caption,
                &omitted_rows_note(MAX_PAGE_ROWS, section.table.len()),
                &section.to_text_table(MAX_PAGE_ROWS).to_html(),
            );
        }
        html::document(&self.title, &body)
    }
}

/// The columns that an overview shows of each kind of table. `series` and `model` come first where
/// a table has them.
pub mod columns {
    /// The columns of posterior summaries with equal-tailed intervals, or of maximum likelihood
    /// estimates.
    pub const ESTIMATES: &[&str] = &[
        "model", "series", "variable", "estimate", "se", "mean", "sd", "lower", "median", "upper",
        "rhat", "ess_bulk", "ess_tail",
    ];
    /// The columns of posterior summaries with highest-density intervals.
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
    /// The columns of `criteria.parquet`: the DIC, its effective number of parameters `p_d`, the
    /// marginal likelihood, and whether the DIC is conditional on latent scales. A maximum likelihood
    /// fit has `max_log_likelihood`, `aic` and `bic` instead.
    pub const CRITERIA: &[&str] = &[
        "series",
        "dic",
        "p_d",
        "log_marginal_likelihood",
        "conditional",
        "max_log_likelihood",
        "aic",
        "bic",
    ];
    /// The columns of `forecast.parquet`: predictive moments and quantiles.
    pub const FORECAST: &[&str] = &[
        "series", "variable", "horizon", "time", "mean", "sd", "lower", "median", "upper",
    ];
    /// The columns of `risk.parquet`: value at risk and expected shortfall.
    pub const RISK: &[&str] = &[
        "series",
        "variable",
        "horizon",
        "level",
        "value_at_risk",
        "expected_shortfall",
        "cumulative_value_at_risk",
        "cumulative_expected_shortfall",
    ];
    /// The columns of a backtest's `scores.parquet`, and of a comparison of backtests. `gap` is a
    /// model's log score minus the best model's.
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
        "crps_ratio",
        "crps_p",
        "coverage",
        "gap",
        "gap_se",
    ];
    /// The columns of a backtest's `risk_tests.parquet`.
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
        "joint_loss",
        "zone",
    ];
    /// The columns of a comparison of fitted runs.
    pub const COMPARISON: &[&str] = &[
        "series",
        "model",
        "rank",
        "dic",
        "p_d",
        "max_log_likelihood",
        "aic",
        "bic",
        "log_marginal_likelihood",
        "probability",
    ];
}
