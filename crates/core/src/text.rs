//! Formatting of names, lists and numbers for messages and tables.

use unicode_normalization::UnicodeNormalization;

/// Returns the form in which names are compared: Unicode NFKC, in lower case, without invisible
/// characters, and with white space trimmed and collapsed to single spaces.
pub fn normalise_name(name: &str) -> String {
    // The invisible characters are the byte-order mark, the zero-width space, and the left-to-right
    // and right-to-left marks.
    let is_visible = |c: &char| !matches!(c, '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}');
    let text: String = name.nfkc().filter(is_visible).collect();
    text.split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .to_lowercase()
}

/// The smallest similarity at which a known name is suggested for a misspelt one. Similarity is one
/// minus the normalised Damerau–Levenshtein distance, so it runs from zero to one.
const MIN_SUGGESTION_SIMILARITY: f64 = 0.5;
/// The maximum number of characters of a user's text that a message quotes.
const MAX_EXCERPT_CHARS: usize = 80;

/// Returns the advice that follows an "unknown name" error: the most similar of the `known` names,
/// if one is similar enough, and then the list of known names.
pub fn suggest_choices<S: AsRef<str>>(unknown: &str, known: &[S]) -> String {
    if known.is_empty() {
        return "There are none to choose from".into();
    }
    let unknown = normalise_name(unknown);
    let similarity =
        |name: &S| strsim::normalized_damerau_levenshtein(&unknown, &normalise_name(name.as_ref()));
    // `max_by` returns the last of several ties, so reversing prefers the name that is listed
    // first.
    let nearest = known
        .iter()
        .rev()
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    let all_choices = format!("The choices are {}", format_list(known));
    match nearest.filter(|name| similarity(name) >= MIN_SUGGESTION_SIMILARITY) {
        Some(name) => format!("Did you mean `{}`? {all_choices}", name.as_ref()),
        None => all_choices,
    }
}

/// Formats names in backticks, separated by commas. A long list is cut short and ends with the
/// number of names left out.
pub fn format_list<S: AsRef<str>>(names: &[S]) -> String {
    const MAX_NAMES_SHOWN: usize = 30;
    let shown: Vec<_> = names
        .iter()
        .take(MAX_NAMES_SHOWN)
        .map(|name| format!("`{}`", excerpt(name.as_ref())))
        .collect();
    match names.len().saturating_sub(MAX_NAMES_SHOWN) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Returns `text` in double quotes and with escapes, as it would be written in a configuration
/// file.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Formats values that are already written as TOML: a single one as it is, and any other number of
/// them as an array.
pub fn toml_value_or_array(values: impl IntoIterator<Item = String>) -> String {
    let values: Vec<String> = values.into_iter().collect();
    match &values[..] {
        [only] => only.clone(),
        _ => format!("[{}]", values.join(", ")),
    }
}

/// Returns the start of a user's text on one line, for quoting in a message. An ellipsis marks a
/// cut.
pub fn excerpt(text: &str) -> String {
    let start: String = printable(text).chars().take(MAX_EXCERPT_CHARS).collect();
    if text.chars().nth(MAX_EXCERPT_CHARS).is_some() {
        start + "…"
    } else {
        start
    }
}

/// Returns `text` with each control character replaced by a space, so that it is safe to print on a
/// terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

/// Formats a count with its noun in the singular or the plural, as in "1 row" and "2 rows".
pub fn format_count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// Formats a number to `digits` significant digits, or as a dash if it is not finite. Magnitudes
/// below 0.001 or from 1e9 up use scientific notation.
pub fn format_significant(value: f64, digits: i32) -> String {
    if !value.is_finite() {
        return "-".into();
    }
    if value == 0.0 {
        return "0".into();
    }
    match value.abs().log10().floor() as i32 {
        magnitude @ -3..=8 => format!("{value:.*}", (digits - 1 - magnitude).max(0) as usize),
        _ => format!("{value:.*e}", digits as usize - 1),
    }
}

/// Formats a number to a fixed number of decimal places, or as a dash if it is not finite.
pub fn format_decimals(value: f64, places: usize) -> String {
    if value.is_finite() {
        format!("{value:.places$}")
    } else {
        "-".into()
    }
}

/// The magnitude from which an integer has more than the 15 digits that an `f64` always preserves.
/// Such an integer in a user's data is taken for an identifier and is kept as text.
pub const MIN_IDENTIFIER_MAGNITUDE: f64 = 1e15;

/// Formats a number with the fewest digits that parse back to exactly the same `f64`.
pub fn format_exact(value: f64) -> String {
    if value == 0.0 || (1e-4..MIN_IDENTIFIER_MAGNITUDE).contains(&value.abs()) {
        format!("{value}")
    } else {
        format!("{value:e}")
    }
}

/// Formats a fraction as a percentage, rounded to six decimal places to hide floating-point error.
pub fn format_percent(fraction: f64) -> String {
    format!("{}%", format_exact((fraction * 1e8).round() / 1e6))
}

/// Formats a size in bytes as kilobytes, megabytes or gigabytes (powers of 1,000).
pub fn format_bytes(size: f64) -> String {
    if size < 1e6 {
        format!("{:.0} kB", (size / 1e3).ceil())
    } else if size < 1e9 {
        format!("{:.1} MB", size / 1e6)
    } else {
        format!("{:.1} GB", size / 1e9)
    }
}
