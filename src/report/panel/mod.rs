//! The answer of a panel, and its table with one row for each series. A panel is a data set of many
//! series that are fitted one by one.
//!
//! `run_row` and `backtest_row` reduce the results of one series to a row. The rows are then sorted so
//! that the series that need attention come first.

pub mod backtest_row;
pub mod run_row;

use tractable_core::text;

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

/// The state of the results of one series, in the order in which the table lists them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SeriesStatus {
    Failed,
    NotConverged,
    Converged,
}

/// One number or short text in the row of a series.
pub struct Figure {
    /// The heading of the figure's column.
    pub heading: String,
    pub text: String,
    /// The number by which the column is sorted. It is `None` for a column of text.
    pub value: Option<f64>,
}

impl Figure {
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

/// What the results of one series show.
#[derive(Default)]
pub struct SeriesFindings {
    /// The reason why the series stands out, if it does.
    pub note: Option<String>,
    /// A number from zero to one that is smaller the more the series stands out.
    pub typicality: f64,
    /// The heading of the column of plots.
    pub plot_heading: String,
    /// The recent values to plot, of which there are at most `PLOT_PERIODS`.
    pub plot: Vec<f64>,
    pub figures: Vec<Figure>,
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
    fn note(&self) -> Option<&str> {
        match (self.status, &self.findings) {
            (SeriesStatus::Failed, _) => Some("failed"),
            (SeriesStatus::NotConverged, _) => Some("not converged"),
            (SeriesStatus::Converged, None) => Some("its folder cannot be read"),
            (SeriesStatus::Converged, Some(findings)) => findings.note.as_deref(),
        }
    }

    fn typicality(&self) -> f64 {
        self.findings
            .as_ref()
            .map_or(1.0, |findings| findings.typicality)
    }

    fn plot(&self) -> &[f64] {
        self.findings
            .as_ref()
            .map_or(&[], |findings| &findings.plot)
    }

    fn figure(&self, heading: &str) -> Option<&Figure> {
        let figures = &self.findings.as_ref()?.figures;
        figures.iter().find(|figure| figure.heading == heading)
    }
}

/// The rows of a panel, with those that need attention first.
pub struct PanelTable {
    rows: Vec<PanelRow>,
    /// The headings of the figures that any row has, in the order in which they first appear.
    figure_headings: Vec<String>,
    /// The headings of the columns before the figures: the name, the plot and the note.
    leading_headings: [String; 3],
}

impl PanelTable {
    pub fn new(mut rows: Vec<PanelRow>) -> Self {
        let mut figure_headings = Vec::new();
        let mut plot_heading = String::new();
        for findings in rows.iter().filter_map(|row| row.findings.as_ref()) {
            plot_heading.clone_from(&findings.plot_heading);
            for figure in &findings.figures {
                if !figure_headings.contains(&figure.heading) {
                    figure_headings.push(figure.heading.clone());
                }
            }
        }
        let stands_out = |row: &PanelRow| {
            row.findings
                .as_ref()
                .is_some_and(|findings| findings.note.is_some())
        };
        rows.sort_by(|a, b| {
            let by_status = a
                .status
                .cmp(&b.status)
                .then(stands_out(b).cmp(&stands_out(a)));
            by_status.then(a.typicality().total_cmp(&b.typicality()))
        });
        Self {
            rows,
            figure_headings,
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
        let noted = self.assessed_rows().filter(|row| row.note().is_some());
        let mut names: Vec<String> = noted
            .map(|row| format!("`{}`", text::excerpt(&row.name)))
            .collect();
        let count = names.len();
        if total == 0 {
            return "no series has converged results to assess".into();
        }
        if count == 0 {
            return format!("none of the {total} series {singular}");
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
        let mut text = format!("Converged: {converged} of {} series.", self.rows.len());
        if converged < self.rows.len() {
            text += &format!(
                " {} failed and {} did not converge; they come first in the table.",
                count(SeriesStatus::Failed),
                count(SeriesStatus::NotConverged)
            );
        }
        let with_warnings = self.rows.iter().filter(|row| row.has_warnings).count();
        if with_warnings > 0 {
            text += &format!(" Read the warnings about {with_warnings} of the series.");
        }
        if converged == 0 {
            return Reliability::failed(text);
        }
        Reliability::new(converged < self.rows.len() || with_warnings > 0, text)
    }

    fn headings(&self) -> Vec<String> {
        [&self.leading_headings[..], &self.figure_headings].concat()
    }

    /// Returns the first rows for the terminal.
    fn to_text(&self) -> String {
        let mut table = TextTable::new(self.headings(), self.leading_headings.len());
        for row in self.rows.iter().take(TERMINAL_ROWS) {
            let plot =
                sparkline::to_characters(sparkline::last_values(row.plot(), TERMINAL_PLOT_PERIODS));
            let mut cells = vec![
                row.name.clone(),
                plot.into_iter().collect(),
                row.note().unwrap_or_default().into(),
            ];
            for heading in &self.figure_headings {
                cells.push(
                    row.figure(heading)
                        .map(|figure| figure.text.clone())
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
                html: html::with_code(row.note().unwrap_or_default()),
                key: by_position,
            },
        ];
        for heading in &self.figure_headings {
            cells.push(match row.figure(heading) {
                Some(Figure { text, value, .. }) => Cell {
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
    fn answer(&self, sentences: Vec<String>, explanation: &str) -> Answer {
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
