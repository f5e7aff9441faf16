//! A table that the reader of a page can sort by any column, without a script.
//!
//! Each heading is the label of a hidden radio button, and each row carries its position under every
//! sort order in a CSS variable. The rows are items of a CSS grid, so the rule for the checked button
//! can place them by that variable. The pages can therefore go on forbidding all scripts.

use std::cmp::Ordering;

use super::html::escape;

/// The value by which a cell is sorted.
#[derive(Clone)]
pub enum SortKey {
    Text(String),
    /// A number. NaN is placed last in both directions.
    Number(f64),
}

/// One cell of a sortable table.
#[derive(Clone)]
pub struct Cell {
    pub html: String,
    pub key: SortKey,
}

/// Compares two keys of one column, for an order that is `descending` or ascending.
fn compare(a: &SortKey, b: &SortKey, descending: bool) -> Ordering {
    let directed = |order: Ordering| if descending { order.reverse() } else { order };
    match (a, b) {
        (SortKey::Text(a), SortKey::Text(b)) => directed(a.to_lowercase().cmp(&b.to_lowercase())),
        (SortKey::Number(a), SortKey::Number(b)) => {
            a.is_nan().cmp(&b.is_nan()).then(directed(a.total_cmp(b)))
        }
        (SortKey::Text(_), SortKey::Number(_)) => Ordering::Less,
        (SortKey::Number(_), SortKey::Text(_)) => Ordering::Greater,
    }
}

/// Returns the position of each row when the rows are sorted by one `column`. Ties keep their order.
fn positions(rows: &[Vec<Cell>], column: usize, descending: bool) -> Vec<usize> {
    let mut order: Vec<usize> = (0..rows.len()).collect();
    order.sort_by(|&a, &b| compare(&rows[a][column].key, &rows[b][column].key, descending));
    let mut positions = vec![0; rows.len()];
    for (position, row) in order.into_iter().enumerate() {
        positions[row] = position;
    }
    positions
}

/// Renders the `rows` in their given order, under `headings` that sort them. The first `text_columns`
/// columns are aligned left. A page can hold only one such table, because its buttons have fixed ids.
pub fn render(headings: &[String], rows: &[Vec<Cell>], text_columns: usize) -> String {
    let class = |column: usize| {
        if column < text_columns {
            " class=word"
        } else {
            ""
        }
    };
    let mut buttons = String::new();
    let mut rules = String::new();
    let mut header = String::new();
    let mut row_variables = vec![String::new(); rows.len()];
    for (column, heading) in headings.iter().enumerate() {
        // A first click sorts text from A to Z and numbers from the largest, and a second reverses it.
        let starts_descending = column >= text_columns;
        let [first, second] = ["a", "b"].map(|click| format!("{click}{column}"));
        for (id, descending) in [(&first, starts_descending), (&second, !starts_descending)] {
            let direction = if descending {
                "descending"
            } else {
                "ascending"
            };
            let arrow = if descending { '▼' } else { '▲' };
            buttons += &format!(
                "<input type=radio name=sort id={id} aria-label=\"Sort by {}, {direction}\">",
                escape(heading)
            );
            rules += &format!(
                "#{id}:checked~table tbody tr{{order:var(--{id})}}\
                 #{id}:checked~table th:nth-child({})::after{{content:\" {arrow}\"}}",
                column + 1
            );
            for (variables, position) in row_variables
                .iter_mut()
                .zip(positions(rows, column, descending))
            {
                *variables += &format!("--{id}:{position};");
            }
        }
        rules += &format!(
            "#{first}:checked~table [for={first}]{{display:none}}\
             #{first}:checked~table [for={second}]{{display:inline}}"
        );
        header += &format!(
            "<th{}><label for={first}>{heading}</label><label for={second} hidden>{heading}</label></th>",
            class(column),
            heading = escape(heading)
        );
    }
    let mut body = String::new();
    for (cells, variables) in rows.iter().zip(row_variables) {
        body += &format!("<tr style=\"{variables}\">");
        for (column, cell) in cells.iter().enumerate() {
            body += &format!("<td{}>{}</td>", class(column), cell.html);
        }
        body += "</tr>";
    }
    format!(
        "<div class=\"scroll sortable\"><style>{rules}</style>{buttons}<table style=\"--columns:{}\">\
         <thead><tr>{header}</tr></thead><tbody>{body}</tbody></table></div>",
        headings.len()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_numbers_are_last_in_both_directions() {
        let row = |number| {
            vec![Cell {
                html: String::new(),
                key: SortKey::Number(number),
            }]
        };
        let rows = [2.0, f64::NAN, 10.0, -1.0].map(row);
        assert_eq!(positions(&rows, 0, false), [1, 3, 2, 0]);
        assert_eq!(positions(&rows, 0, true), [1, 3, 0, 2]);
    }
}
