//! What the name of a column suggests that it holds.

use crate::text::folded;

/// Names of the series that is most likely meant, the likeliest first.
const LIKELY: [&str; 22] = [
    "adj close",
    "adjclose",
    "adjusted close",
    "adjusted",
    "close",
    "close last",
    "price",
    "last",
    "px last",
    "settle",
    "return",
    "returns",
    "ret",
    "cases",
    "count",
    "duration",
    "value",
    "valor",
    "obs value",
    "index",
    "prc",
    "schlusskurs",
];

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

/// How likely a column is the series meant, where less is likelier. `None` if its name says nothing.
pub fn likelihood(name: &str) -> Option<usize> {
    let words = words(name);
    let plain = words.join(" ");
    let exact = LIKELY
        .iter()
        .position(|likely| *likely == plain)
        .filter(|_| !name.contains(|c: char| c.is_ascii_digit()));
    // `SPY.Close` and `Closing price` are closes too, though the bare names are surer.
    let is_close = words
        .iter()
        .any(|word| word == "close" || word == "closing");
    exact.or(is_close.then_some(LIKELY.len()))
}
