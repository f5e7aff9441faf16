//! What the name of a column suggests that it holds.

use unicode_normalization::UnicodeNormalization;

use tractable_core::text::folded;

/// The words of a name, in lower case. `<CLOSE>`, `obs_value` and `countryCode` are taken apart.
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

/// The words of a name, in lower case and without accents.
pub fn plain_words(name: &str) -> Vec<String> {
    let is_accent = |c: &char| ('\u{300}'..='\u{36f}').contains(c);
    let plain: String = name.nfd().filter(|c| !is_accent(c)).nfc().collect();
    words(&plain)
}

/// Whether a name has one of the `terms`, which are separated by commas and written as
/// [`plain_words`] gives them. A term matches whole words, unless a `*` stands for more letters at its
/// start or end. Chinese, Japanese and Korean terms match anywhere, since compounds have no spaces.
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

/// `known` is separated by spaces.
fn has_word(name: &str, known: &str) -> bool {
    words(name)
        .iter()
        .any(|word| known.split(' ').any(|known| known == word))
}

/// Whether a name is one of the `known` words, perhaps with some that only say what kind of number it is.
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

/// The names of a column of years, and so on. Each list is separated by spaces.
pub const YEAR: &str = "year yr yyyy yy ano año anno jahr année annee fyear";
pub const QUARTER: &str = "quarter qtr q quartal trimestre fqtr";
pub const MONTH: &str = "month mon mo mm mes mês mese monat mois";
pub const WEEK: &str = "week wk epiweek weekofyear semana settimana woche kw semaine";
pub const DAY: &str = "day dd dy dayofmonth dayofyear doy dia día giorno tag jour";
pub const HOUR: &str = "hour hr hh hora stunde heure";
pub const MINUTE: &str = "minute min";
const WHOLE: &str = "date datetime datum fecha time timestamp period timeperiod periodo período période zeit yyyymm yyyyq yyyymmdd";

/// Whether a name is that of a time or of a part of one, and says no more.
pub fn is_time(name: &str) -> bool {
    ["t", WHOLE, YEAR, QUARTER, MONTH, WEEK, DAY]
        .iter()
        .any(|known| is_called(name, known))
}

/// Whether a name has anything to do with a time.
pub fn mentions_time(name: &str) -> bool {
    folded(name).contains("date")
        || [WHOLE, YEAR, "data month day quarter week"]
            .iter()
            .any(|known| has_word(name, known))
}

/// Whether a time is that of a row's publication, not of its observation.
pub fn is_revision(name: &str) -> bool {
    has_word(
        name,
        "update updated release released published publication modified revised revision realtime vintage retrieved extracted",
    )
}

/// Whether a name says that its numbers count weeks.
pub fn says_weeks(name: &str) -> bool {
    has_word(name, WEEK) || has_word(name, "yearweek yyyyww")
}

/// Whether its weeks are those of epidemiology, which start on Sunday.
pub fn says_sunday_weeks(name: &str) -> bool {
    has_word(name, "mmwr epi epiweek cdc")
}

/// Whether a column is called as one that tells series apart.
pub fn is_identifier(name: &str) -> bool {
    has_word(
        name,
        "id uid code key ticker symbol isin cusip sedol permno permco gvkey cik fips cdid",
    ) || is_called(name, "series iso")
}

/// Whether a column holds remarks on single values.
pub fn is_flag(name: &str) -> bool {
    has_word(
        name,
        "flag flags status footnote footnotes note notes comment",
    )
}

/// Whether a column is a place on the globe.
pub fn is_coordinate(name: &str) -> bool {
    is_called(name, "lat latitude lon long lng longitude easting northing")
}
