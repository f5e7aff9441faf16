//! Keyword tests on the name of a column, which suggest what it holds: a time, a part of a date, an
//! identifier, a flag or a coordinate.

use tractable_core::text::normalise_name;
use unicode_normalization::UnicodeNormalization;

/// Splits a name into lower-case words, at changes of case and at anything that is not a letter. It
/// handles names such as `<CLOSE>`, `obs_value` and `countryCode`.
fn split_words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for c in name.chars() {
        if previous.is_lowercase() && c.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(c);
        previous = c;
    }
    normalise_name(&spaced)
        .split(|c: char| !c.is_alphabetic())
        .filter(|word| !word.is_empty())
        .map(String::from)
        .collect()
}

/// Splits a name into lower-case words without accents.
pub fn unaccented_words(name: &str) -> Vec<String> {
    let is_accent = |c: &char| ('\u{300}'..='\u{36f}').contains(c);
    let unaccented: String = name.nfd().filter(|c| !is_accent(c)).nfc().collect();
    split_words(&unaccented)
}

/// Returns whether `name` contains one of the `terms`, which are separated by commas and written in
/// lower case without accents.
///
/// A term matches whole words, unless a `*` at its start or end stands for further letters.
/// Chinese, Japanese and Korean terms match anywhere, since compounds in those languages have no
/// spaces.
pub fn contains_term(name: &str, terms: &str) -> bool {
    const FIRST_EAST_ASIAN: char = '\u{2e80}';
    let spaced = format!(" {} ", unaccented_words(name).join(" "));
    terms.split(',').map(str::trim).any(|term| {
        if term.starts_with(|c: char| c >= FIRST_EAST_ASIAN) {
            return spaced.contains(term);
        }
        let pattern = format!(" {term} ").replace(" *", "").replace("* ", "");
        spaced.contains(&pattern)
    })
}

/// Returns whether any word of `name` is one of the `keywords`, which are separated by spaces.
fn has_keyword(name: &str, keywords: &str) -> bool {
    split_words(name)
        .iter()
        .any(|word| keywords.split(' ').any(|keyword| keyword == word))
}

/// Returns whether the whole of `name` is one of the `keywords`, which are separated by spaces.
/// Qualifiers such as `fiscal` or `number` are ignored, and a name with a digit never matches.
pub fn equals_keyword(name: &str, keywords: &str) -> bool {
    let mut words = split_words(name);
    words.retain(|word| {
        ![
            "mmwr", "epi", "iso", "calendar", "fiscal", "ref", "number", "num", "no", "name",
            "ending",
        ]
        .contains(&word.as_str())
    });
    !name.contains(|c: char| c.is_ascii_digit())
        && keywords.split(' ').any(|keyword| keyword == words.concat())
}

/// The names of a column of years. This list and the other lists of names are separated by spaces.
pub const YEAR_NAMES: &str = "year yr yyyy yy ano año anno jahr année annee fyear";
pub const QUARTER_NAMES: &str = "quarter qtr q quartal trimestre fqtr";
pub const MONTH_NAMES: &str = "month mon mo mm mes mês mese monat mois";
pub const WEEK_NAMES: &str = "week wk epiweek weekofyear semana settimana woche kw semaine";
pub const DAY_NAMES: &str = "day dd dy dayofmonth dayofyear doy dia día giorno tag jour";
pub const HOUR_NAMES: &str = "hour hr hh hora stunde heure";
pub const MINUTE_NAMES: &str = "minute min";
/// The names of a column that holds a complete date or time.
const FULL_TIME_NAMES: &str = "date datetime datum fecha time timestamp period timeperiod periodo período période zeit yyyymm yyyyq yyyymmdd";

/// Returns whether the whole of `name` is a word for a time or for a part of a date, such as `date`
/// or `month`.
pub fn is_time_name(name: &str) -> bool {
    [
        "t",
        FULL_TIME_NAMES,
        YEAR_NAMES,
        QUARTER_NAMES,
        MONTH_NAMES,
        WEEK_NAMES,
        DAY_NAMES,
    ]
    .iter()
    .any(|keywords| equals_keyword(name, keywords))
}

/// Returns whether `name` contains a word for a time, as `trade_date` and `sales per day` do.
pub fn mentions_time(name: &str) -> bool {
    normalise_name(name).contains("date")
        || [FULL_TIME_NAMES, YEAR_NAMES, "data month day quarter week"]
            .iter()
            .any(|keywords| has_keyword(name, keywords))
}

/// Returns whether `name` suggests the date on which a row was published or revised, and not the
/// date of its observation.
pub fn is_revision_date(name: &str) -> bool {
    has_keyword(
        name,
        "update updated release released published publication modified revised revision realtime vintage retrieved extracted",
    )
}

/// Returns whether `name` suggests that the column holds week numbers.
pub fn mentions_weeks(name: &str) -> bool {
    has_keyword(name, WEEK_NAMES) || has_keyword(name, "yearweek yyyyww")
}

/// Returns whether `name` suggests epidemiological weeks, which start on Sunday.
pub fn mentions_sunday_weeks(name: &str) -> bool {
    has_keyword(name, "mmwr epi epiweek cdc")
}

/// Returns whether `name` suggests an identifier of series, such as a ticker or a country code.
pub fn is_identifier(name: &str) -> bool {
    has_keyword(
        name,
        "id uid code key ticker symbol isin cusip sedol permno permco gvkey cik fips cdid",
    ) || equals_keyword(name, "series iso")
}

/// Returns whether `name` suggests a column of flags or footnotes on individual values.
pub fn is_flag(name: &str) -> bool {
    has_keyword(
        name,
        "flag flags status footnote footnotes note notes comment",
    )
}

/// Returns whether `name` is that of a geographic coordinate.
pub fn is_coordinate(name: &str) -> bool {
    equals_keyword(name, "lat latitude lon long lng longitude easting northing")
}
