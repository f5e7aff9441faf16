//! Keyword tests on the name of a column, which suggest what it holds: a time, a part of a date, an
//! identifier, a flag or a coordinate.

use unicode_normalization::UnicodeNormalization;

use tractable_core::text::folded;

/// Splits a name into lower-case words, at changes of case and at anything that is not a letter. It
/// handles names such as `<CLOSE>`, `obs_value` and `countryCode`.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for c in name.chars() {
        if previous.is_lowercase() && c.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(c);
        previous = c;
    }
    folded(&spaced)
        .split(|c: char| !c.is_alphabetic())
        .filter(|word| !word.is_empty())
        .map(String::from)
        .collect()
}

/// Splits a name into lower-case words without accents.
pub fn plain_words(name: &str) -> Vec<String> {
    let is_accent = |c: &char| ('\u{300}'..='\u{36f}').contains(c);
    let plain: String = name.nfd().filter(|c| !is_accent(c)).nfc().collect();
    words(&plain)
}

/// Returns whether `name` contains one of the `terms`, which are separated by commas and written in
/// lower case without accents.
///
/// A term matches whole words, unless a `*` at its start or end stands for further letters.
/// Chinese, Japanese and Korean terms match anywhere, since compounds in those languages have no
/// spaces.
pub fn mentions(name: &str, terms: &str) -> bool {
    const FIRST_EAST_ASIAN: char = '\u{2e80}';
    let spaced = format!(" {} ", plain_words(name).join(" "));
    terms.split(',').map(str::trim).any(|term| {
        if term.starts_with(|c: char| c >= FIRST_EAST_ASIAN) {
            return spaced.contains(term);
        }
        let pattern = format!(" {term} ").replace(" *", "").replace("* ", "");
        spaced.contains(&pattern)
    })
}

/// Returns whether any word of `name` is one of the `keywords`, which are separated by spaces.
fn has_word(name: &str, known: &str) -> bool {
    words(name)
        .iter()
        .any(|word| known.split(' ').any(|known| known == word))
}

/// Returns whether the whole of `name` is one of the `keywords`, which are separated by spaces.
/// Qualifiers such as `fiscal` or `number` are ignored, and a name with a digit never matches.
pub fn is_called(name: &str, known: &str) -> bool {
    let mut words = words(name);
    words.retain(|word| {
        ![
            "mmwr", "epi", "iso", "calendar", "fiscal", "ref", "number", "num", "no", "name",
            "ending",
        ]
        .contains(&word.as_str())
    });
    !name.contains(|c: char| c.is_ascii_digit())
        && known.split(' ').any(|known| known == words.concat())
}

/// The names of a column of years. This list and the other lists of names are separated by spaces.
pub const YEAR: &str = "year yr yyyy yy ano año anno jahr année annee fyear";
pub const QUARTER: &str = "quarter qtr q quartal trimestre fqtr";
pub const MONTH: &str = "month mon mo mm mes mês mese monat mois";
pub const WEEK: &str = "week wk epiweek weekofyear semana settimana woche kw semaine";
pub const DAY: &str = "day dd dy dayofmonth dayofyear doy dia día giorno tag jour";
pub const HOUR: &str = "hour hr hh hora stunde heure";
pub const MINUTE: &str = "minute min";
/// The names of a column that holds a complete date or time.
const WHOLE: &str = "date datetime datum fecha time timestamp period timeperiod periodo período période zeit yyyymm yyyyq yyyymmdd";

/// Returns whether the whole of `name` is a word for a time or for a part of a date, such as `date`
/// or `month`.
pub fn is_time(name: &str) -> bool {
    ["t", WHOLE, YEAR, QUARTER, MONTH, WEEK, DAY]
        .iter()
        .any(|known| is_called(name, known))
}

/// Returns whether `name` contains a word for a time, as `trade_date` and `sales per day` do.
pub fn mentions_time(name: &str) -> bool {
    folded(name).contains("date")
        || [WHOLE, YEAR, "data month day quarter week"]
            .iter()
            .any(|known| has_word(name, known))
}

/// Returns whether `name` suggests the date on which a row was published or revised, and not the
/// date of its observation.
pub fn is_revision(name: &str) -> bool {
    has_word(
        name,
        "update updated release released published publication modified revised revision realtime vintage retrieved extracted",
    )
}

/// Returns whether `name` suggests that the column holds week numbers.
pub fn says_weeks(name: &str) -> bool {
    has_word(name, WEEK) || has_word(name, "yearweek yyyyww")
}

/// Returns whether `name` suggests epidemiological weeks, which start on Sunday.
pub fn says_sunday_weeks(name: &str) -> bool {
    has_word(name, "mmwr epi epiweek cdc")
}

/// Returns whether `name` suggests an identifier of series, such as a ticker or a country code.
pub fn is_identifier(name: &str) -> bool {
    has_word(
        name,
        "id uid code key ticker symbol isin cusip sedol permno permco gvkey cik fips cdid",
    ) || is_called(name, "series iso")
}

/// Returns whether `name` suggests a column of flags or footnotes on individual values.
pub fn is_flag(name: &str) -> bool {
    has_word(
        name,
        "flag flags status footnote footnotes note notes comment",
    )
}

/// Returns whether `name` is that of a geographic coordinate.
pub fn is_coordinate(name: &str) -> bool {
    is_called(name, "lat latitude lon long lng longitude easting northing")
}
