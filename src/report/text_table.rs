//! A table of formatted cells, which can be rendered for a terminal or as HTML.

use anstyle::Style;
use tractable_core::text::printable;

use super::html::escape;

/// Rows of formatted cells under a header.
pub struct TextTable {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
    /// The number of leading columns that hold text and are aligned left. The others hold numbers
    /// and are aligned right.
    left_aligned_columns: usize,
    /// Whether the last column holds text, and so is aligned left too.
    ends_with_text: bool,
}

impl TextTable {
    /// Creates a table without rows, with text in its first `left_aligned_columns` columns and
    /// numbers in the rest.
    pub fn new(
        header: impl IntoIterator<Item = impl Into<String>>,
        left_aligned_columns: usize,
    ) -> Self {
        Self {
            header: header.into_iter().map(Into::into).collect(),
            rows: Vec::new(),
            left_aligned_columns,
            ends_with_text: false,
        }
    }

    /// Returns the table with one more column, of text, after the numbers.
    pub fn with_text_column(mut self, heading: &str) -> Self {
        self.header.push(heading.into());
        self.ends_with_text = true;
        self
    }

    fn is_left_aligned(&self, column: usize) -> bool {
        column < self.left_aligned_columns
            || (self.ends_with_text && column + 1 == self.header.len())
    }

    /// Appends a row, with each control character in its cells replaced by a space. An empty row
    /// separates two groups of rows.
    pub fn push_row(&mut self, row: impl IntoIterator<Item = String>) {
        self.rows
            .push(row.into_iter().map(|cell| printable(&cell)).collect());
    }

    /// Renders the table in aligned columns, under a dimmed header unless that is blank. A table
    /// without rows gives an empty string.
    pub fn to_text(&self) -> String {
        if self.rows.is_empty() {
            return String::new();
        }
        let column_width = |column: usize| {
            self.rows
                .iter()
                .chain([&self.header])
                .filter_map(|row| row.get(column))
                .map(|cell| cell.chars().count())
                .max()
                .unwrap_or(0)
        };
        let widths: Vec<usize> = (0..self.header.len()).map(column_width).collect();
        let format_row = |row: &Vec<String>| {
            let pad = |(column, (cell, &width)): (usize, (&String, &usize))| {
                if self.is_left_aligned(column) {
                    format!("{cell:<width$}")
                } else {
                    format!("{cell:>width$}")
                }
            };
            format!(
                "  {}",
                row.iter()
                    .zip(&widths)
                    .enumerate()
                    .map(pad)
                    .collect::<Vec<_>>()
                    .join("  ")
            )
            .trim_end()
            .to_string()
        };
        let style = Style::new().dimmed();
        let mut text = String::new();
        if self.header.iter().any(|heading| !heading.is_empty()) {
            text += &format!("{style}{}{style:#}\n", format_row(&self.header));
        }
        for row in &self.rows {
            text += &(format_row(row) + "\n");
        }
        text
    }

    /// Renders the table as HTML that can scroll sideways. A table without rows gives an empty
    /// string.
    pub fn to_html(&self) -> String {
        let format_row = |row: &Vec<String>, tag: &str| {
            let format_cell = |(column, text): (usize, &String)| {
                format!(
                    "<{tag}{}>{}</{tag}>",
                    if self.is_left_aligned(column) {
                        " class=word"
                    } else {
                        ""
                    },
                    escape(text)
                )
            };
            format!(
                "<tr{}>{}</tr>",
                if row.is_empty() { " class=break" } else { "" },
                row.iter().enumerate().map(format_cell).collect::<String>()
            )
        };
        let body: String = self.rows.iter().map(|row| format_row(row, "td")).collect();
        if body.is_empty() {
            body
        } else {
            format!(
                "<div class=scroll><table><thead>{}</thead><tbody>{body}</tbody></table></div>",
                format_row(&self.header, "th")
            )
        }
    }
}
