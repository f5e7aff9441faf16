//! Encodes a column of labels as a factor (a categorical variable). The levels of a factor are its
//! distinct labels, and the first level is the reference level.

use std::collections::HashMap;

use tractable_core::series::time::WEEKDAYS;
use tractable_core::series::timestamp::parse_month_name;
use tractable_core::text::{self, normalise_name};

use super::cell::Cell;

/// A column that has been encoded as a factor.
pub struct EncodedFactor {
    /// The distinct labels, with the reference level first.
    pub levels: Vec<String>,
    /// For each cell, the index of its level in `levels`, or NaN if the cell is missing.
    pub codes: Vec<f64>,
}

/// Returns the canonical text of a label. Numbers are written in one way, so that `2` and `2.0` are
/// the same level. A number with more than 15 digits before the point is an identifier, and keeps
/// its text.
fn canonical_label(label: &str) -> String {
    match label.parse::<f64>() {
        Ok(number) if number.abs() < text::MIN_IDENTIFIER_MAGNITUDE => {
            // Adding zero turns −0.0 into 0.0.
            text::format_exact(number + 0.0)
        }
        _ => label.trim().into(),
    }
}

/// Returns the index of the weekday with whose name the lower-case `label` starts.
fn weekday_index(label: &str) -> Option<f64> {
    let is_named = |day: &&str| label.starts_with(&day.to_lowercase());
    Some(WEEKDAYS.iter().position(is_named)? as f64)
}

/// Sorts `levels` by value if all are numbers, in calendar order if all are weekdays or all are
/// months, and otherwise alphabetically.
fn sort_levels(levels: &mut [String]) {
    let sort_keys: [fn(&str) -> Option<f64>; 3] = [
        |label| label.parse().ok(),
        weekday_index,
        |label| Some(parse_month_name(label)? as f64),
    ];
    levels.sort_by_cached_key(|level| normalise_name(level));
    for sort_key in sort_keys {
        let sort_key = |level: &String| sort_key(&normalise_name(level));
        if levels.iter().all(|level| sort_key(level).is_some()) {
            levels.sort_by(|a, b| {
                sort_key(a)
                    .unwrap_or(0.0)
                    .total_cmp(&sort_key(b).unwrap_or(0.0))
            });
            return;
        }
    }
}

/// Encodes `cells` as a factor, ignoring the case of the labels. The `leading_levels` come first,
/// in the given order, and the other levels are sorted.
///
/// Only empty cells and the user's `missing` markers are missing values, since `None` and `NA` are
/// common levels.
pub fn encode(cells: &[&Cell], missing: &[String], leading_levels: &[String]) -> EncodedFactor {
    let mut levels = Vec::new();
    let mut code_of_label = HashMap::new();
    let mut codes = Vec::with_capacity(cells.len());
    for cell in cells {
        let label = cell.to_string();
        if cell.is_empty() || missing.contains(&label) {
            codes.push(None);
            continue;
        }
        let label = canonical_label(&label);
        let code = *code_of_label
            .entry(normalise_name(&label))
            .or_insert_with(|| {
                levels.push(label);
                levels.len() - 1
            });
        codes.push(Some(code));
    }
    sort_levels(&mut levels);
    let mut leading_positions = HashMap::new();
    for (position, label) in leading_levels.iter().enumerate() {
        leading_positions
            .entry(normalise_name(&canonical_label(label)))
            .or_insert(position);
    }
    levels.sort_by_cached_key(|level| {
        *leading_positions
            .get(&normalise_name(level))
            .unwrap_or(&leading_levels.len())
    });
    // The codes so far number the levels in order of first appearance, and are now renumbered.
    let mut sorted_code = vec![0.0; levels.len()];
    for (position, level) in levels.iter().enumerate() {
        sorted_code[code_of_label[&normalise_name(level)]] = position as f64;
    }
    let codes = (codes.into_iter())
        .map(|code| code.map_or(f64::NAN, |code| sorted_code[code]))
        .collect();
    EncodedFactor { levels, codes }
}

/// Returns the first of the `leading_levels`, which the user meant as the reference level, if it is
/// not among the `levels`.
pub fn unmatched_reference_level<'a>(
    leading_levels: &'a [String],
    levels: &[String],
) -> Option<&'a String> {
    let is_level = |label: &String| {
        (levels.iter())
            .any(|level| normalise_name(level) == normalise_name(&canonical_label(label)))
    };
    leading_levels.first().filter(|label| !is_level(label))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Encodes the space-separated `labels`, with `?` as the marker of a missing value. Returns the
    /// levels in order, followed by the code of each label.
    fn levels(labels: &str, leading_levels: &[String]) -> String {
        let cells: Vec<Cell> = labels.split(' ').map(Cell::from_text).collect();
        let factor = encode(
            &cells.iter().collect::<Vec<_>>(),
            &["?".into()],
            leading_levels,
        );
        format!("{} {:?}", factor.levels.join(" "), factor.codes)
    }

    #[test]
    fn levels_have_their_natural_order() {
        assert_eq!(levels("10 2 2.0 ?", &[]), "2 10 [1.0, 0.0, 0.0, NaN]");
        assert_eq!(levels("Friday Monday", &[]), "Monday Friday [1.0, 0.0]");
        assert_eq!(levels("Apr Feb", &[]), "Feb Apr [1.0, 0.0]");
        assert_eq!(levels("TV none tv", &[]), "none TV [1.0, 0.0, 1.0]");
        assert_eq!(levels("a b c", &["c".into()]), "c a b [1.0, 2.0, 0.0]");
    }
}
