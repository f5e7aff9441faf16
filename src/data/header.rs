//! Where a table's header ends and its data begin, and what its columns are called.

use super::Format;
use super::cell::{Cell, Row};
use crate::text::folded;

/// The columns that hold numbers or dates.
pub struct Body {
    pub valued: Vec<usize>,
}

impl Body {
    /// Judged from the later rows of a sample, which a preamble does not reach.
    pub fn of(sample: &[Row]) -> Self {
        let rows: Vec<&Row> = sample.iter().filter(|row| row.cells.iter().any(Cell::is_value)).collect();
        let rows = &rows[rows.len() / 3..];
        let holds_values = |&column: &usize| {
            let count = |test: fn(&Cell) -> bool| rows.iter().filter(|row| test(row.cell(column))).count();
            count(Cell::is_value) > count(Cell::is_word)
        };
        Self { valued: (0..rows.iter().map(|row| row.cells.len()).max().unwrap_or(0)).filter(holds_values).collect() }
    }

    /// Whether a row is data, sound or not, rather than a title, a header or a footer.
    pub fn is_data(&self, row: &Row) -> bool {
        let Some((&anchor, others)) = self.valued.split_first() else { return false };
        let any = |test: fn(&Cell) -> bool| others.iter().any(|&column| test(row.cell(column)));
        match row.cell(anchor) {
            cell if cell.is_value() => true,
            Cell::Empty if others.is_empty() => row.width() > 0 && row.cells.len() > anchor,
            cell if cell.is_missing() => !any(Cell::is_word) && (any(Cell::is_value) || !cell.is_empty()),
            cell => cell.to_string().starts_with(|c: char| c.is_ascii_digit()) && any(Cell::is_value),
        }
    }

    /// The positions in the sample of the first header row and of the first data row.
    pub fn locate(&self, sample: &[Row], format: &Format, wanted: Option<&str>) -> (usize, usize) {
        let from_row =
            |number: usize| sample.iter().position(|row| row.number as usize >= number).unwrap_or(sample.len());
        let names_it = |row: &Row| row.cells.iter().any(|cell| Some(folded(&cell.to_string())) == wanted.map(folded));
        let is_heading = |row: &Row| {
            self.valued.iter().filter(|&&column| row.cell(column).is_word()).count() >= self.valued.len().max(2) - 1
        };
        let heading = match format.header_row {
            Some(number) => (number > 0).then(|| from_row(number)),
            None => {
                // A stray row that looks like data may stand above the header, but a table may not.
                let mut data = 0;
                let top = sample
                    .iter()
                    .take_while(|row| {
                        data = if self.is_data(row) { data + 1 } else { 0 };
                        data <= 3
                    })
                    .count();
                let named = |row: &Row| names_it(row) && (row.width() > 1 || self.valued == [0]);
                sample[..top]
                    .iter()
                    .position(named)
                    .or_else(|| sample[..top].iter().position(|row| is_heading(row) && !self.is_data(row)))
            }
        };
        let after = heading.map_or(0, |heading| (heading + 1).min(sample.len()));
        let start = format.first_row.map_or_else(
            || (after..sample.len()).find(|&at| self.is_data(&sample[at])).unwrap_or(sample.len()),
            from_row,
        );
        (heading.unwrap_or(start).min(start), start)
    }
}

/// A column's name, and the other header cells above it.
#[derive(Clone, Debug)]
pub struct Heading {
    pub name: String,
    pub aliases: Vec<String>,
}

/// Names `width` columns from the header rows. The main row is the last of the fullest ones.
pub fn headings(rows: &[&Row], width: usize) -> Vec<Heading> {
    let words = |row: &Row| {
        row.cells
            .iter()
            .filter(|cell| !cell.is_empty())
            .map(ToString::to_string)
            .collect::<std::collections::HashSet<_>>()
            .len()
    };
    // What stands above a blank line is a title, if the rows below it name the last column.
    let names_last = |rows: &[&Row]| rows.iter().any(|row| row.width() >= width);
    let top = (1..rows.len()).rfind(|&at| rows[at].number > rows[at - 1].number + 1 && names_last(&rows[at..]));
    let own = &rows[top.unwrap_or(0)..];
    let main = own.iter().max_by_key(|row| words(row));
    let plain = |column: usize| main.map_or(String::new(), |row| row.cell(column).to_string());
    let mut uses = std::collections::HashMap::new();
    (0..width).for_each(|column| *uses.entry(plain(column)).or_insert(0) += 1);
    let heading = |column: usize| {
        let cells = |rows: &[&Row]| -> Vec<String> {
            rows.iter().map(|row| row.cell(column).to_string()).filter(|text| !text.is_empty()).collect()
        };
        let (mut aliases, joined, plain) = (cells(rows), cells(own).join(" "), plain(column));
        let name = match (plain.is_empty() || uses[&plain] > 1, joined.is_empty()) {
            (_, true) => format!("column{}", column + 1),
            (true, _) => joined.clone(),
            _ => plain,
        };
        aliases.extend([joined, format!("column{}", column + 1)]);
        Heading { name, aliases }
    };
    (0..width).map(heading).collect()
}
