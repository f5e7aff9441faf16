//! Finds the spreadsheet cells that are formatted as percentages, and tells the user which scale a
//! series has.
//!
//! A formatted cell that shows 4.5% stores the fraction 0.045, whereas the text `4.5%` is read as
//! 4.5. A series that mixes the two gets a warning.

use std::collections::{BTreeSet, HashMap, HashSet};

use tractable_core::remark::Remark;
use tractable_core::text;

use super::cell::{Cell, CellPosition, Row};
use super::number_parser;
use super::table::{RequestedColumns, Table};

/// The identifiers of the built-in number formats `0%` and `0.00%` (ECMA-376, part 1, 18.8.30).
const BUILT_IN_PERCENT_FORMATS: [u16; 2] = [9, 10];

/// Returns whether the number format `code` displays a value multiplied by 100. A percent sign that
/// is quoted, escaped or in brackets is only a literal character.
pub fn is_percent_format(code: &str) -> bool {
    let mut characters = code.chars();
    while let Some(character) = characters.next() {
        match character {
            '%' => return true,
            '"' => _ = characters.find(|&c| c == '"'),
            '[' => _ = characters.find(|&c| c == ']'),
            // A backslash escapes the next character, `_` leaves a space of its width, and `*`
            // repeats it.
            '\\' | '_' | '*' => _ = characters.next(),
            _ => {}
        }
    }
    false
}

/// The cell styles of an xls or xlsb workbook, with the number format that each uses.
#[derive(Default)]
pub struct CellStyles {
    /// For the identifier of each custom number format, whether that format is a percentage.
    custom_formats: HashMap<u16, bool>,
    /// For each style, the identifier of its number format.
    format_of_style: Vec<u16>,
}

impl CellStyles {
    /// Defines a custom number format, which replaces any built-in format with the same identifier.
    pub fn add_format(&mut self, identifier: u16, code: &str) {
        self.custom_formats
            .insert(identifier, is_percent_format(code));
    }

    /// Appends a style that uses the number format with the identifier `format`.
    pub fn add_style(&mut self, format: u16) {
        self.format_of_style.push(format);
    }

    /// Returns whether cells with the style at index `style` are displayed as percentages.
    pub fn is_percent(&self, style: usize) -> bool {
        let Some(format) = self.format_of_style.get(style) else {
            return false;
        };
        match self.custom_formats.get(format) {
            Some(&is_percent) => is_percent,
            None => BUILT_IN_PERCENT_FORMATS.contains(format),
        }
    }
}

/// A cell that displays a percentage.
struct PercentCell {
    /// The row's number in the sheet, counted from one.
    row_number: u32,
    /// The column's index, counted from zero.
    column: usize,
    /// The stored fraction of a formatted number, or `None` if the cell is a text such as `4.5%`.
    fraction: Option<f64>,
}

/// The cells of one sheet that display percentages.
#[derive(Default)]
pub struct SheetPercentages {
    cells: Vec<PercentCell>,
    /// The numbers of the rows that have a requested name as a label. Those rows are the series in
    /// use if time runs across the columns.
    requested_rows: HashSet<u32>,
}

impl SheetPercentages {
    /// Collects the percentages in `rows`: the numbers at the `formatted` positions, which have a
    /// percent format, and the texts with a percent sign. The result is empty if no cell has such a
    /// format.
    pub fn collect(
        rows: &[Row],
        formatted: &HashSet<CellPosition>,
        requested: &RequestedColumns,
    ) -> Self {
        let mut found = Self::default();
        if formatted.is_empty() {
            return found;
        }
        let names: HashSet<String> = requested
            .numeric()
            .into_iter()
            .map(text::normalise_name)
            .collect();
        for row in rows {
            for (column, cell) in row.cells.iter().enumerate() {
                let fraction = match cell {
                    Cell::Number(value) if formatted.contains(&(row.number - 1, column as u32)) => {
                        Some(*value)
                    }
                    Cell::Text(contents)
                        if contents.contains('%') && number_parser::is_number(contents) =>
                    {
                        None
                    }
                    Cell::Text(label) if names.contains(&text::normalise_name(label)) => {
                        found.requested_rows.insert(row.number);
                        continue;
                    }
                    _ => continue,
                };
                found.cells.push(PercentCell {
                    row_number: row.number,
                    column,
                    fraction,
                });
            }
        }
        found
    }

    /// Returns the remarks on percentages in the `requested` series of `table`, which was made from
    /// this sheet. If the table was transposed or unpivoted, each row of the sheet counts as a
    /// series, and otherwise each column does.
    pub fn remarks(&self, table: &Table, requested: &RequestedColumns) -> Vec<Remark> {
        if table.is_transposed || table.is_unpivoted {
            let only_requested_rows = table.is_transposed && !self.requested_rows.is_empty();
            let cells = self.cells.iter().filter(|cell| {
                !only_requested_rows || self.requested_rows.contains(&cell.row_number)
            });
            return scale_remarks(&table.source, cells.collect(), |cell| {
                cell.row_number as usize
            });
        }
        let mut used_columns = HashSet::new();
        for name in requested.numeric() {
            used_columns.extend(table.find_column(name, "data.y").ok());
        }
        let first_row = table.sample.first().map_or(0, |row| row.number as usize);
        let data_rows = first_row..=table.options.last_row.unwrap_or(usize::MAX);
        let mut cells = Vec::new();
        let mut columns = BTreeSet::new();
        for cell in &self.cells {
            let is_used = used_columns.contains(&cell.column)
                || (requested.y.is_empty() && cell.column < table.headings.len());
            if is_used && data_rows.contains(&(cell.row_number as usize)) {
                cells.push(cell);
                if cell.fraction.is_some() {
                    columns.insert(cell.column);
                }
            }
        }
        let names: Vec<&String> = columns
            .iter()
            .map(|&column| &table.headings[column].name)
            .collect();
        let subject = format!("{}, in {},", table.source, text::format_list(&names));
        scale_remarks(&subject, cells, |cell| cell.column)
    }
}

/// Returns a notice that formatted `cells` are read as fractions, and a warning if one series also
/// has a percentage as text. `subject` starts each message, and `series_of` returns a number that
/// identifies a cell's series.
fn scale_remarks(
    subject: &str,
    cells: Vec<&PercentCell>,
    series_of: fn(&PercentCell) -> usize,
) -> Vec<Remark> {
    // Zero is the same on both scales, so the notice quotes it only if every formatted value is
    // zero.
    let fractions = cells.iter().filter_map(|cell| Some((cell, cell.fraction?)));
    let Some((first, fraction)) = fractions.min_by_key(|&(_, fraction)| fraction == 0.0) else {
        return Vec::new();
    };
    let mut remarks = vec![Remark::Notice(format!(
        "{subject} has cells formatted as percentages, which are read as the fractions that they \
         store: {} in row {} is read as {}. For percentages, set data.scale = 100, which \
         multiplies y by 100 after any transform",
        text::format_percent(fraction),
        first.row_number,
        text::format_exact(fraction)
    ))];
    let with_fractions: HashSet<usize> = cells
        .iter()
        .filter(|cell| cell.fraction.is_some())
        .map(|cell| series_of(cell))
        .collect();
    let text_cell = cells
        .iter()
        .find(|cell| cell.fraction.is_none() && with_fractions.contains(&series_of(cell)));
    if let Some(text_cell) = text_cell {
        remarks.push(Remark::Warning(format!(
            "{subject} has a percentage stored as text in row {}, column {}. It is read in \
             percent, so it is 100 times too large compared with the cells that are formatted as \
             percentages. Enter it again as a number",
            text_cell.row_number,
            text_cell.column + 1
        )));
    }
    remarks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bare_percent_sign_scales_a_number() {
        for code in ["0%", "0.0%;[Red]-0.0%", "\"up \"0.00\\ %"] {
            assert!(is_percent_format(code), "{code}");
        }
        for code in ["General", "0.0\"%\"", "0.0\\%", "0.0_%", "[$%-409]0"] {
            assert!(!is_percent_format(code), "{code}");
        }
    }
}
