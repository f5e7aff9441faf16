//! Spreadsheet cells that are formatted as percentages. A cell that shows 4.5% stores 0.045, while the
//! text `4.5%` is read as 4.5, so users are told which scale their series has.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::cell::{Cell, Row};
use super::number;
use super::table::{Table, Wanted};
use tractable_core::remark::Remark;
use tractable_core::text;

/// The built-in formats `0%` and `0.00%` (ECMA-376, part 1, 18.8.30).
const BUILT_IN_PERCENT_FORMATS: [u16; 2] = [9, 10];

/// The row and the column of a cell, both counted from zero.
pub type Position = (u32, u32);

/// Whether a number format multiplies by 100. A sign that is quoted, escaped or in brackets only
/// stands beside the number.
pub fn is_percent_format(code: &str) -> bool {
    let mut characters = code.chars();
    while let Some(character) = characters.next() {
        match character {
            '%' => return true,
            '"' => _ = characters.find(|&c| c == '"'),
            '[' => _ = characters.find(|&c| c == ']'),
            '\\' | '_' | '*' => _ = characters.next(),
            _ => {}
        }
    }
    false
}

/// The number formats of an xls or xlsb workbook.
#[derive(Default)]
pub struct CellStyles {
    /// Whether each of the workbook's own formats is a percentage, by its identifier.
    custom_formats: HashMap<u16, bool>,
    /// The identifier of each style's format.
    format_of_style: Vec<u16>,
}

impl CellStyles {
    /// Defines a format, or replaces a built-in one.
    pub fn add_format(&mut self, identifier: u16, code: &str) {
        self.custom_formats
            .insert(identifier, is_percent_format(code));
    }

    /// Defines the next style.
    pub fn add_style(&mut self, format: u16) {
        self.format_of_style.push(format);
    }

    /// Whether cells of this style show percentages.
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

/// A cell that shows a percentage.
struct Percentage {
    row_number: u32,
    column: usize,
    /// `None` if the cell is text such as `4.5%`.
    fraction: Option<f64>,
}

/// The percentages of one sheet.
#[derive(Default)]
pub struct Percentages {
    cells: Vec<Percentage>,
    /// The rows that have a wanted name as a label, which are the series if time runs across the sheet.
    named_rows: HashSet<u32>,
}

impl Percentages {
    /// Those among `rows`, whose cells at the `formatted` positions have a percent format.
    pub fn of(rows: &[Row], formatted: &HashSet<Position>, wanted: &Wanted) -> Self {
        let mut found = Self::default();
        if formatted.is_empty() {
            return found;
        }
        let names: HashSet<String> = wanted.numeric().into_iter().map(text::folded).collect();
        for row in rows {
            for (column, cell) in row.cells.iter().enumerate() {
                let fraction = match cell {
                    Cell::Number(value) if formatted.contains(&(row.number - 1, column as u32)) => {
                        Some(*value)
                    }
                    Cell::Text(written) if written.contains('%') && number::is_number(written) => {
                        None
                    }
                    Cell::Text(label) if names.contains(&text::folded(label)) => {
                        found.named_rows.insert(row.number);
                        continue;
                    }
                    _ => continue,
                };
                found.cells.push(Percentage {
                    row_number: row.number,
                    column,
                    fraction,
                });
            }
        }
        found
    }

    /// What to say about the `wanted` series of the table that was made from the sheet.
    pub fn remarks(&self, table: &Table, wanted: &Wanted) -> Vec<Remark> {
        if table.is_transposed || table.is_shuffled {
            let is_by_row = table.is_transposed && !self.named_rows.is_empty();
            let cells = self
                .cells
                .iter()
                .filter(|cell| !is_by_row || self.named_rows.contains(&cell.row_number));
            return describe(&table.source, cells.collect(), |cell| {
                cell.row_number as usize
            });
        }
        let mut used = HashSet::new();
        for name in wanted.numeric() {
            used.extend(table.find(name, "data.y").ok());
        }
        let first_row = table.sample.first().map_or(0, |row| row.number as usize);
        let data_rows = first_row..=table.format.last_row.unwrap_or(usize::MAX);
        let mut cells = Vec::new();
        let mut columns = BTreeSet::new();
        for cell in &self.cells {
            let is_used = used.contains(&cell.column)
                || (wanted.y.is_empty() && cell.column < table.headings.len());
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
        let subject = format!("{}, in {},", table.source, text::list(&names));
        describe(&subject, cells, |cell| cell.column)
    }
}

/// A notice of the scale of some `cells`, and a warning if one series has both scales. `series_of`
/// numbers the series that a cell belongs to.
fn describe(
    subject: &str,
    cells: Vec<&Percentage>,
    series_of: fn(&Percentage) -> usize,
) -> Vec<Remark> {
    // Zero is the same on both scales, so it is the example only if there is no other.
    let fractions = cells.iter().filter_map(|cell| Some((cell, cell.fraction?)));
    let Some((first, fraction)) = fractions.min_by_key(|&(_, fraction)| fraction == 0.0) else {
        return Vec::new();
    };
    let mut remarks = vec![Remark::Notice(format!(
        "{subject} has cells formatted as percentages, which are read as the fractions that they store: \
         {} in row {} is {}. data.scale = 100 multiplies y by 100, after any transform",
        text::percent(fraction),
        first.row_number,
        text::exact(fraction)
    ))];
    let with_fractions: HashSet<usize> = cells
        .iter()
        .filter(|cell| cell.fraction.is_some())
        .map(|cell| series_of(cell))
        .collect();
    let typed = cells
        .iter()
        .find(|cell| cell.fraction.is_none() && with_fractions.contains(&series_of(cell)));
    if let Some(typed) = typed {
        remarks.push(Remark::Warning(format!(
            "{subject} has a percentage stored as text in row {}, column {}. It is read in percent, so it is 100 \
             times too large beside the formatted cells. Enter it again as a number",
            typed.row_number,
            typed.column + 1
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
