//! Small pieces of wording shared by messages and tables.

use unicode_normalization::UnicodeNormalization;

/// The form in which names are compared: no difference of case, padding or accent encoding.
pub fn folded(name: &str) -> String {
    let visible = |c: &char| !matches!(c, '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}');
    let text: String = name.nfkc().filter(visible).collect();
    text.split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .to_lowercase()
}

/// A name that is less alike than this, on a scale from zero to one, is no misspelling.
const LEAST_LIKENESS: f64 = 0.5;
/// Characters of a user's text that a message quotes.
const EXCERPT_LENGTH: usize = 80;

/// What to say after an unknown name: the nearest spelling if there is one, and the choices.
pub fn choices<S: AsRef<str>>(unknown: &str, known: &[S]) -> String {
    if known.is_empty() {
        return "There are none to choose from".into();
    }
    let unknown = folded(unknown);
    let likeness =
        |name: &S| strsim::normalized_damerau_levenshtein(&unknown, &folded(name.as_ref()));
    let nearest = known
        .iter()
        .rev()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    let all = format!("The choices are {}", list(known));
    match nearest.filter(|name| likeness(name) >= LEAST_LIKENESS) {
        Some(name) => format!("Did you mean `{}`? {all}", name.as_ref()),
        None => all,
    }
}

/// Names in backticks, cut short when there are many.
pub fn list<S: AsRef<str>>(names: &[S]) -> String {
    const SHOWN: usize = 30;
    let shown: Vec<_> = names
        .iter()
        .take(SHOWN)
        .map(|name| format!("`{}`", excerpt(name.as_ref())))
        .collect();
    match names.len().saturating_sub(SHOWN) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// A text as a configuration writes it.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The start of a user's text, on one line.
pub fn excerpt(text: &str) -> String {
    let start: String = printable(text).chars().take(EXCERPT_LENGTH).collect();
    if text.chars().nth(EXCERPT_LENGTH).is_some() {
        start + "…"
    } else {
        start
    }
}

/// Text without the control characters that a terminal would obey.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

/// A number with its noun, in the singular or the plural.
pub fn count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// A number to `digits` significant digits, or a dash where it is undefined.
pub fn significant(value: f64, digits: i32) -> String {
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

/// A number to a fixed count of decimals, or a dash where it is undefined.
pub fn decimals(value: f64, places: usize) -> String {
    if value.is_finite() {
        format!("{value:.places$}")
    } else {
        "-".into()
    }
}

/// The shortest text that reads back as the same number.
pub fn exact(value: f64) -> String {
    if value == 0.0 || (1e-4..1e15).contains(&value.abs()) {
        format!("{value}")
    } else {
        format!("{value:e}")
    }
}

/// A share as a percentage, without the noise of rounding.
pub fn percent(share: f64) -> String {
    format!("{}%", exact((share * 1e8).round() / 1e6))
}

/// A size in kilobytes, megabytes or gigabytes.
pub fn bytes(size: f64) -> String {
    if size < 1e6 {
        format!("{:.0} kB", (size / 1e3).ceil())
    } else if size < 1e9 {
        format!("{:.1} MB", size / 1e6)
    } else {
        format!("{:.1} GB", size / 1e9)
    }
}
