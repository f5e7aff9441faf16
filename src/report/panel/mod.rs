//! The answer of a panel, and its table with one row for each series. A panel is a data set of many
//! series that are fitted one by one.
//!
//! `run_row` and `backtest_row` reduce the results of one series to a row. The rows are then sorted so
//! that the series that need attention come first.

pub mod backtest_row;
pub mod run_row;

use std::collections::HashSet;

use tractable_core::{stats, text};

use super::answer::{Answer, Reliability};
use super::html::{self, escape};
use super::overview::{MAX_PAGE_ROWS, omitted_rows_note};
use super::picture::Picture;
use super::prose::join_with_and;
use super::sortable_table::{self, Cell, SortKey};
use super::sparkline;
use super::text_table::TextTable;

/// The number of series in the terminal's table.
const TERMINAL_ROWS: usize = 10;
/// The number of periods in a plot on the page, which gives each two pixels.
const PLOT_PERIODS: usize = 60;
/// The number of periods in a plot in the terminal.
const TERMINAL_PLOT_PERIODS: usize = 16;
/// The largest number of series that a sentence names.
const MAX_NAMED_SERIES: usize = 3;

/// The largest total length of several notes that a row shows in full. Beyond it the first is shown.
const MAX_NOTES_LENGTH: usize = 50;
/// The share of the series whose model may fail a check before the panel's results are in doubt. About
/// this share fail by chance.
const MAX_SHARE_FAILING: f64 = 0.05;

/// The state of the results of one series, in the order in which the table lists them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SeriesStatus {
    Failed,
    NotConverged,
    Converged,
}

/// One number or short text in the row of a series.
pub struct Statistic {
    /// The heading of the statistic's column.
    pub heading: String,
    pub text: String,
    /// The number by which the column is sorted. It is `None` for a column of text.
    pub value: Option<f64>,
}

impl Statistic {
    fn number(heading: impl Into<String>, text: String, value: f64) -> Self {
        Self {
            heading: heading.into(),
            text,
            value: Some(value),
        }
    }

    fn text(heading: impl Into<String>, text: String) -> Self {
        Self {
            heading: heading.into(),
            text,
            value: None,
        }
    }
}

/// The time of the last observation of a series.
pub struct LastObserved {
    /// The time in days since 1970, or the number in a numeric time column.
    pub days: f64,
    pub name: String,
}

/// What the results of one series show.
#[derive(Default)]
pub struct SeriesFindings {
    /// The reasons why the series stands out. A series with more of them is listed earlier.
    pub notes: Vec<String>,
    /// The smallest p-value of the series' checks, by which series with equally many notes are sorted.
    pub smallest_p_value: f64,
    /// Whether the model fails a check on this series, which puts the panel's results in doubt.
    pub fails_check: bool,
    /// Whether the series is one whose value at risk is shown.
    pub shows_risk: bool,
    /// The time of the last observation, if the data have times.
    pub last_observed: Option<LastObserved>,
    /// The heading of the column of plots.
    pub plot_heading: String,
    /// The recent values to plot, of which there are at most `PLOT_PERIODS`.
    pub plot: Vec<f64>,
    pub statistics: Vec<Statistic>,
}

/// One series of a panel.
pub struct PanelRow {
    pub name: String,
    /// The path of the series' folder from the panel's page, if it is inside the panel's folder.
    pub folder: Option<String>,
    pub status: SeriesStatus,
    pub has_warnings: bool,
    /// The findings, or `None` if the series has no results that can be read.
    pub findings: Option<SeriesFindings>,
}

impl PanelRow {
    fn notes(&self) -> &[String] {
        self.findings
            .as_ref()
            .map_or(&[], |findings| &findings.notes)
    }

    /// Returns the text of the column of notes.
    fn note(&self) -> String {
        match (self.status, self.notes()) {
            (SeriesStatus::Failed, _) => "failed; see the warning".into(),
            (SeriesStatus::NotConverged, _) => "not converged".into(),
            _ if self.findings.is_none() => "its folder cannot be read".into(),
            (_, notes) if notes.len() < 2 || notes.concat().len() <= MAX_NOTES_LENGTH => {
                notes.join("; ")
            }
            (_, notes) => format!("{}; and {} more", notes[0], notes.len() - 1),
        }
    }

    fn smallest_p_value(&self) -> f64 {
        self.findings
            .as_ref()
            .map_or(1.0, |findings| findings.smallest_p_value)
    }

    fn plot(&self) -> &[f64] {
        self.findings
            .as_ref()
            .map_or(&[], |findings| &findings.plot)
    }

    fn statistic(&self, heading: &str) -> Option<&Statistic> {
        let statistics = &self.findings.as_ref()?.statistics;
        statistics
            .iter()
            .find(|statistic| statistic.heading == heading)
    }
}

/// Adds a note to each series whose data end before those of most series.
fn note_series_that_end_early(rows: &mut [PanelRow]) {
    let all_findings = rows.iter().filter_map(|row| row.findings.as_ref());
    let ends: Vec<f64> = all_findings
        .filter_map(|findings| Some(findings.last_observed.as_ref()?.days))
        .collect();
    let usual_end = stats::median(&ends);
    for findings in rows.iter_mut().filter_map(|row| row.findings.as_mut()) {
        if let Some(last) = findings
            .last_observed
            .as_ref()
            .filter(|last| last.days < usual_end)
        {
            findings.notes.push(format!("no data after {}", last.name));
        }
    }
}

/// The rows of a panel, with those that need attention first.
pub struct PanelTable {
    rows: Vec<PanelRow>,
    /// The headings of the statistics that any row has, in the order in which they first appear.
    statistic_headings: Vec<String>,
    /// The headings of the columns before the statistics: the name, the plot and the note.
    leading_headings: [String; 3],
}

impl PanelTable {
    pub fn new(mut rows: Vec<PanelRow>) -> Self {
        let mut statistic_headings = Vec::new();
        let mut plot_heading = String::new();
        for findings in rows.iter().filter_map(|row| row.findings.as_ref()) {
            plot_heading.clone_from(&findings.plot_heading);
            for statistic in &findings.statistics {
                if !statistic_headings.contains(&statistic.heading) {
                    statistic_headings.push(statistic.heading.clone());
                }
            }
        }
        note_series_that_end_early(&mut rows);
        rows.sort_by(|a, b| {
            let by_status = a
                .status
                .cmp(&b.status)
                .then(b.notes().len().cmp(&a.notes().len()));
            by_status.then(a.smallest_p_value().total_cmp(&b.smallest_p_value()))
        });
        Self {
            rows,
            statistic_headings,
            leading_headings: ["series".into(), plot_heading, "note".into()],
        }
    }

    /// Returns the rows of the converged series whose results could be read.
    fn assessed_rows(&self) -> impl Iterator<Item = &PanelRow> {
        let rows = self.rows.iter();
        rows.filter(|row| row.status == SeriesStatus::Converged && row.findings.is_some())
    }

    /// Counts the series that stand out and names the first, as in "2 of the 30 series are unusual:
    /// `a` and `b`". `singular` and `plural` are the two forms of the predicate.
    fn describe_noted(&self, singular: &str, plural: &str) -> String {
        let total = self.assessed_rows().count();
        let noted = self.assessed_rows().filter(|row| !row.notes().is_empty());
        let mut names: Vec<String> = noted
            .map(|row| format!("`{}`", text::excerpt(&row.name)))
            .collect();
        let count = names.len();
        if count == 0 {
            return format!("no series {singular}");
        }
        if count > MAX_NAMED_SERIES {
            names.truncate(MAX_NAMED_SERIES);
            names.push(format!("{} more", count - MAX_NAMED_SERIES));
        }
        let predicate = if count == 1 { singular } else { plural };
        format!(
            "{count} of the {total} series {predicate}: {}",
            join_with_and(&names)
        )
    }

    /// Returns the line that counts the series that failed, did not converge or have warnings.
    fn reliability(&self) -> Reliability {
        let count = |status| self.rows.iter().filter(|row| row.status == status).count();
        let converged = count(SeriesStatus::Converged);
        let text = format!("Converged: {converged} of {} series.", self.rows.len());
        let mut reliability = Reliability::new(false, text);
        if converged < self.rows.len() {
            let others = self.rows.len() - converged;
            reliability.add_doubt(&format!(
                "The table starts with {others} series that failed or did not converge."
            ));
        }
        let assessed = self.assessed_rows().filter_map(|row| row.findings.as_ref());
        let failing = assessed.filter(|findings| findings.fails_check).count();
        if failing as f64 > MAX_SHARE_FAILING * converged as f64 {
            reliability.add_doubt(&format!(
                "The model fails a check on {failing} series, as their own pages explain."
            ));
        }
        if self.rows.iter().any(|row| row.has_warnings) {
            reliability.add_doubt("Some series have warnings.");
        }
        if converged == 0 {
            return Reliability::failed(reliability.text);
        }
        reliability
    }

    /// Returns the names of the series whose value at risk is shown.
    pub fn series_with_risk(&self) -> HashSet<String> {
        let shows_risk = |row: &&PanelRow| {
            row.findings
                .as_ref()
                .is_some_and(|findings| findings.shows_risk)
        };
        self.rows
            .iter()
            .filter(shows_risk)
            .map(|row| row.name.clone())
            .collect()
    }

    fn headings(&self) -> Vec<String> {
        [&self.leading_headings[..], &self.statistic_headings].concat()
    }

    /// Returns the first rows for the terminal.
    fn to_text(&self) -> String {
        let mut table = TextTable::new(self.headings(), self.leading_headings.len());
        for row in self.rows.iter().take(TERMINAL_ROWS) {
            let plot =
                sparkline::to_characters(sparkline::last_values(row.plot(), TERMINAL_PLOT_PERIODS));
            let mut cells = vec![row.name.clone(), plot.into_iter().collect(), row.note()];
            for heading in &self.statistic_headings {
                cells.push(
                    row.statistic(heading)
                        .map(|statistic| statistic.text.clone())
                        .unwrap_or_default(),
                );
            }
            table.push_row(cells);
        }
        let mut text = table.to_text();
        if self.rows.len() > TERMINAL_ROWS {
            text += &format!(
                "The page has the other {} series.\n",
                self.rows.len() - TERMINAL_ROWS
            );
        }
        text
    }

    /// Returns the cells of the row at `position`. The plots and the notes sort by that position, so
    /// their headings restore the first order.
    fn html_cells(&self, position: usize) -> Vec<Cell> {
        let row = &self.rows[position];
        let by_position = SortKey::Number(position as f64);
        let name = match &row.folder {
            Some(folder) => html::link_to_page(&row.name, folder),
            None => escape(&row.name),
        };
        let mut cells = vec![
            Cell {
                html: name,
                key: SortKey::Text(row.name.clone()),
            },
            Cell {
                html: sparkline::to_svg(row.plot()),
                key: by_position.clone(),
            },
            Cell {
                html: html::with_code(&row.note()),
                key: by_position,
            },
        ];
        for heading in &self.statistic_headings {
            cells.push(match row.statistic(heading) {
                Some(Statistic { text, value, .. }) => Cell {
                    html: escape(text),
                    key: value.map_or_else(|| SortKey::Text(text.clone()), SortKey::Number),
                },
                None => Cell {
                    html: String::new(),
                    key: SortKey::Number(f64::NAN),
                },
            });
        }
        cells
    }

    /// Returns the answer with these `sentences`. Its picture is the table, above an `explanation` of
    /// its order and its columns.
    fn answer(&self, mut sentences: Vec<String>, explanation: &str) -> Answer {
        if self.assessed_rows().next().is_none() {
            sentences = vec!["No series has converged results.".into()];
        }
        let shown = 0..self.rows.len().min(MAX_PAGE_ROWS);
        let cells: Vec<Vec<Cell>> = shown.map(|position| self.html_cells(position)).collect();
        let html = [
            sortable_table::render(&self.headings(), &cells, self.leading_headings.len()),
            html::paragraph(&format!(
                "{explanation} Click a heading to sort, or a name for the page of that series."
            )),
            html::paragraph(&omitted_rows_note(MAX_PAGE_ROWS, self.rows.len())),
        ];
        Answer {
            sentences,
            reliability: self.reliability(),
            picture: Picture {
                html: html.concat(),
                text: self.to_text(),
            },
        }
    }
}
