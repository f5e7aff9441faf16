//! Parsing of one date or time from text, in the many forms that data files use: `2020-01-31
//! 09:30`, `31/01/20`, `Jan 2020`, `2020Q1`, `2020-W05` and others.
//!
//! A text such as `01/02/20` is ambiguous on its own. The parser keeps its three numbers, and the
//! caller chooses a `DateOrder` after seeing the whole column.

use jiff::civil::{Date, ISOWeekDate, Weekday};

use super::Frequency;
use super::time::{MICROS_PER_DAY, days_from_date};

/// Two-digit years from this one up are read as 19xx, and lower ones as 20xx.
const TWO_DIGIT_YEAR_PIVOT: i64 = 40;

/// The maximum length of a date in bytes. Longer texts are rejected without being parsed.
const MAX_DATE_BYTES: usize = 70;
/// The recognised time-zone abbreviations, each with its offset in hours ahead of UTC.
const ZONES: [(&str, f64); 12] = [
    ("z", 0.),
    ("utc", 0.),
    ("gmt", 0.),
    ("est", -5.),
    ("edt", -4.),
    ("cst", -6.),
    ("cdt", -5.),
    ("pst", -8.),
    ("pdt", -7.),
    ("bst", 1.),
    ("cet", 1.),
    ("cest", 2.),
];

/// A range of consecutive whole days in local time, such as the days of one month.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DayRange {
    /// The first day of the range, counted from 1970-01-01.
    pub first_day: f64,
    /// The number of days in the range.
    pub days: f64,
}

/// The order in which a numeric date gives its day, month and year.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

/// The date part of a timestamp, as far as it can be determined from one text.
#[derive(Clone, Copy, Debug, PartialEq)]
enum DatePart {
    /// An unambiguous day, or a longer period such as a month.
    Known(DayRange),
    /// Three numbers whose order must be decided from the whole column.
    Ambiguous([i64; 3]),
    /// A numbered week. It is read as an ISO 8601 week unless the whole column shows otherwise.
    Week { year: i64, week: i64 },
}

impl DatePart {
    fn from_range(first_day: f64, days: f64) -> Self {
        Self::Known(DayRange { first_day, days })
    }
}

/// A parsed date with its time of day, its time zone, and clues to the date format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ParsedTimestamp {
    date: DatePart,
    /// The time of day, in microseconds after local midnight.
    pub time_of_day: f64,
    /// The offset in microseconds ahead of UTC, if the text gave a time zone.
    pub utc_offset: Option<f64>,
    /// Whether the date contains a dot, as in `31.01.2020`.
    pub has_dots: bool,
    /// Whether the year was written with two digits.
    pub has_two_digit_year: bool,
}

/// Returns the number of days from 1970-01-01 to a date, or `None` if the date does not exist.
pub fn days_from_ymd(year: i64, month: i64, day: i64) -> Option<f64> {
    Some(days_from_date(
        Date::new(
            year.try_into().ok()?,
            month.try_into().ok()?,
            day.try_into().ok()?,
        )
        .ok()?,
    ))
}

/// Expands a two-digit year to four digits, and returns any other year unchanged.
pub fn full_year(year: i64) -> i64 {
    if year >= 100 {
        year
    } else {
        year + if year >= TWO_DIGIT_YEAR_PIVOT {
            1900
        } else {
            2000
        }
    }
}

/// Returns the period of `length` months that starts with `month` (from 1 to 12) of `year`.
fn month_range(year: i64, month: i64, length: i64) -> Option<DatePart> {
    let first = days_from_ymd(year, month, 1)?;
    let after = month - 1 + length;
    Some(DatePart::from_range(
        first,
        days_from_ymd(year + after / 12, after % 12 + 1, 1)? - first,
    ))
}

/// Returns the part of `year` with this `number`, counting from one, where each part is `length`
/// months long. Statistical agencies give the whole year the number after its last part, as in
/// `M13`.
fn part_of_year(year: i64, number: i64, length: i64) -> Option<DatePart> {
    if number == 12 / length + 1 {
        return month_range(year, 1, 12);
    }
    month_range(year, (number - 1) * length + 1, length)
}

/// Returns the Sunday that starts the first week of `year` in the CDC's numbering, in days since
/// 1970-01-01. That week is the first with at least four days in the year.
fn first_sunday(year: i64) -> Option<f64> {
    let fourth = days_from_ymd(year, 1, 4)?;
    // 1970-01-01 was four days after a Sunday.
    Some(fourth - (fourth + 4.0).rem_euclid(7.0))
}

/// Returns the month (from 1 to 12) whose name starts with the lower-case `word`, which needs at
/// least three letters. Names may be English, Portuguese, Spanish, French, German or Italian.
pub fn parse_month_name(word: &str) -> Option<i64> {
    const NAMES: [&str; 12] = [
        "january janeiro enero janvier januar gennaio",
        "february fevereiro febrero février fevrier februar febbraio",
        "march março marzo mars märz mrz",
        "april abril avril aprile",
        "may maio mayo maggio",
        "june junho junio juin giugno",
        "july julho julio juillet luglio",
        "august agosto août aout",
        "september setembro septiembre septembre settembre",
        "october outubro octubre octobre oktober ottobre",
        "november novembro noviembre novembre",
        "december dezembro diciembre décembre dezember dicembre",
    ];
    // "jui" starts both "juin" (June) and "juillet" (July).
    let is_unambiguous = word.chars().count() >= 3 && word != "jui";
    NAMES
        .iter()
        .position(|names| is_unambiguous && names.split(' ').any(|name| name.starts_with(word)))
        .map(|month| month as i64 + 1)
}

/// One meaningful part of a date's text.
#[derive(Clone, Copy)]
enum DateToken {
    /// A run of digits: its value and its number of digits.
    Digits(i64, usize),
    /// The name of a month, as a number from 1 to 12.
    Month(i64),
    /// The marker of a kind of period: `a` (year), `h` (half-year), `q` (quarter), `m` (month) or
    /// `w` (week).
    Letter(char),
}

/// Splits a date into tokens, dropping separators, ordinal suffixes and the names of weekdays.
/// Returns `None` if it contains an unknown word.
fn tokenise(text: &str) -> Option<Vec<DateToken>> {
    const WEEKDAYS: [&str; 7] = [
        "monday",
        "tuesday",
        "wednesday",
        "thursday",
        "friday",
        "saturday",
        "sunday",
    ];
    let mut tokens = Vec::new();
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let is_same_class = |c: char| {
            if first.is_ascii_digit() {
                c.is_ascii_digit()
            } else {
                c.is_alphabetic()
            }
        };
        let (run, after) = rest.split_at(
            rest.find(|c| !is_same_class(c))
                .unwrap_or(rest.len())
                .max(first.len_utf8()),
        );
        rest = after;
        if first.is_ascii_digit() {
            tokens.push(DateToken::Digits(run.parse().ok()?, run.len()));
            continue;
        }
        match run.to_lowercase().as_str() {
            "-" | "/" | "." | "," | " " | "\u{a0}" | "'" | ":" | "st" | "nd" | "rd" | "th"
            | "de" | "of" | "年" | "月" | "日" => {}
            // The letters t and s stand for trimester and semester.
            "q" | "t" | "qtr" | "quarter" => tokens.push(DateToken::Letter('q')),
            "h" | "s" | "half" => tokens.push(DateToken::Letter('h')),
            "a" | "m" | "w" | "wk" | "week" => {
                tokens.push(DateToken::Letter(first.to_ascii_lowercase()))
            }
            word if word.len() >= 3 && WEEKDAYS.iter().any(|day| day.starts_with(word)) => {}
            word => tokens.push(DateToken::Month(parse_month_name(word)?)),
        }
    }
    Some(tokens)
}

/// Returns the date or period that a sequence of tokens spells, if it matches a known pattern.
fn parse_date_tokens(tokens: &[DateToken]) -> Option<DatePart> {
    use DateToken::{Digits, Letter, Month};
    let single_day =
        |year, month, day| Some(DatePart::from_range(days_from_ymd(year, month, day)?, 1.0));
    // The second field of `Digits` is the number of digits. The first arms read the period codes of
    // statistical agencies, such as `2020 A01`, `2020M01`, `2020 Q01` and `2020 S01`. Eight digits
    // are YYYYMMDD, and six are YYYYMM.
    match *tokens {
        [Digits(year, 4)] | [Digits(year, 4), Letter('a'), Digits(1, _)] => {
            month_range(year, 1, 12)
        }
        [Digits(year, 4), Letter('m'), Digits(month, 1 | 2)] => part_of_year(year, month, 1),
        [Digits(year, 4), Letter('q'), Digits(quarter, 2)] => part_of_year(year, quarter, 3),
        [Digits(year, 4), Letter('h'), Digits(half, 1 | 2)]
        | [Letter('h'), Digits(half, 1), Digits(year, 4)] => part_of_year(year, half, 6),
        [Digits(digits, 8)] => single_day(digits / 10_000, digits / 100 % 100, digits % 100),
        [Digits(digits, 6)] => month_range(digits / 100, digits % 100, 1),
        [Digits(year, 4), Letter('q'), Digits(quarter, 1)]
        | [Letter('q'), Digits(quarter, 1), Digits(year, 2 | 4)]
        | [Digits(quarter, 1), Letter('q'), Digits(year, 2 | 4)] => {
            month_range(full_year(year), 3 * quarter - 2, 3)
        }
        [Digits(year, 4), Letter('w'), Digits(week @ 1..=53, 1 | 2)]
        | [Letter('w'), Digits(week @ 1..=53, 1 | 2), Digits(year, 4)] => {
            Some(DatePart::Week { year, week })
        }
        [Digits(year, 4), Digits(month, 1 | 2) | Month(month)]
        | [Digits(month, 1 | 2), Digits(year, 4)]
        | [Month(month), Digits(year, 2 | 4)] => month_range(full_year(year), month, 1),
        [
            Digits(year, 4),
            Digits(month, 1 | 2) | Month(month),
            Digits(day, 1 | 2),
        ]
        | [Month(month), Digits(day, 1 | 2), Digits(year, 2 | 4)]
        | [Digits(day, 1 | 2), Month(month), Digits(year, 2 | 4)] => {
            single_day(full_year(year), month, day)
        }
        [
            Digits(first, 1 | 2),
            Digits(second, 1 | 2),
            Digits(third, 2 | 4),
        ] => Some(DatePart::Ambiguous([first, second, third])),
        _ => None,
    }
}

/// Parses a time zone, given as an abbreviation, a numeric offset or both, into hours ahead of UTC.
fn parse_zone(text: &str) -> Option<f64> {
    let (rest, named_offset) = ZONES
        .iter()
        .find_map(|&(name, hours)| Some((text.strip_prefix(name)?, hours)))
        .unwrap_or((text, 0.0));
    // A zone's name in brackets, as in `+01:00[Europe/Paris]`, is ignored.
    let digits = rest.split('[').next()?.replace(':', "");
    if digits.is_empty() {
        return Some(named_offset);
    }
    if !digits.starts_with(['+', '-']) {
        return None;
    }
    let number = f64::from(digits.parse::<i16>().ok()?);
    // The length includes the sign, so the forms are +H or +HH, and +HHMM.
    match digits.len() {
        2 | 3 => Some(named_offset + number),
        5 => Some(named_offset + ((number / 100.0).trunc() + number % 100.0 / 60.0)),
        _ => None,
    }
}

/// Parses a time of day with an optional am or pm and an optional time zone. Returns the seconds
/// after midnight, and the zone's offset in seconds ahead of UTC.
pub fn parse_time_of_day(text: &str) -> Option<(f64, Option<f64>)> {
    let text = text.to_ascii_lowercase();
    let (clock, rest) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c))
            .unwrap_or(text.len()),
    );
    let parts: Vec<f64> = clock
        .split(':')
        .map(|part| part.replace(',', ".").parse().ok())
        .collect::<Option<_>>()?;
    let [mut hour, minute, second] = match parts[..] {
        [hour, minute] => [hour, minute, 0.0],
        [hour, minute, second] => [hour, minute, second],
        _ => return None,
    };
    let mut rest = rest.trim();
    for (half, hours) in [("am", 0.0), ("pm", 12.0)] {
        if let Some(after) = rest.strip_prefix(half) {
            hour = hour % 12.0 + hours;
            rest = after.trim();
        }
    }
    // The hour may be 24, as in 24:00, and the second may be 60, which is a leap second.
    if hour > 24.0 || minute >= 60.0 || second >= 61.0 {
        return None;
    }
    let zone = if rest.is_empty() {
        None
    } else {
        Some(parse_zone(rest)? * 3_600.0)
    };
    Some(((hour * 60.0 + minute) * 60.0 + second, zone))
}

/// Rewrites a compact date and time, such as `20200131 0930` or `20200131093000`, with colons in
/// the time of day. Returns `None` for any other text.
fn insert_colons(text: &str) -> Option<String> {
    let (date, clock) = text.split_at_checked(8)?;
    let clock = clock.strip_prefix([' ', 'T', '_']).unwrap_or(clock);
    if !date
        .bytes()
        .chain(clock.bytes())
        .all(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    match clock.len() {
        2 => Some(format!("{date} {clock}:00")),
        4 => Some(format!("{date} {}:{}", &clock[..2], &clock[2..])),
        6 => Some(format!(
            "{date} {}:{}:{}",
            &clock[..2],
            &clock[2..4],
            &clock[4..]
        )),
        _ => None,
    }
}

/// Parses exactly the forms `2020-01-31` and `2020-01-31 09:30:00` (with a space or a `T`). This is
/// a fast path for the format that most files use.
pub fn parse_iso(text: &str) -> Option<ParsedTimestamp> {
    let bytes = text.as_bytes();
    let number = |positions: std::ops::Range<usize>| {
        bytes[positions].iter().try_fold(0, |sum, digit| {
            digit
                .is_ascii_digit()
                .then(|| 10 * sum + i64::from(digit - b'0'))
        })
    };
    let seconds = match bytes {
        [_, _, _, _, b'-', _, _, b'-', _, _] => 0,
        [
            _,
            _,
            _,
            _,
            b'-',
            _,
            _,
            b'-',
            _,
            _,
            b' ' | b'T',
            _,
            _,
            b':',
            _,
            _,
            b':',
            _,
            _,
        ] => {
            let [hour, minute, second] = [number(11..13)?, number(14..16)?, number(17..19)?];
            (hour < 24 && minute < 60 && second < 60)
                .then_some((hour * 60 + minute) * 60 + second)?
        }
        _ => return None,
    };
    let day = days_from_ymd(
        number(0..4).filter(|&year| year >= 100)?,
        number(5..7)?,
        number(8..10)?,
    )?;
    Some(ParsedTimestamp {
        time_of_day: seconds as f64 * 1e6,
        ..ParsedTimestamp::from_local_micros(day * MICROS_PER_DAY)
    })
}

/// Parses a date, with an optional time of day and time zone, in any supported form.
pub fn parse(text: &str) -> Option<ParsedTimestamp> {
    if text.len() > MAX_DATE_BYTES || !text.starts_with(char::is_alphanumeric) {
        return None;
    }
    if let Some(stamp) = parse_iso(text) {
        return Some(stamp);
    }
    if let Some(with_colons) = insert_colons(text) {
        return parse(&with_colons);
    }
    // The time of day starts after the last space or `T` before the first colon.
    let split = text
        .find(':')
        .and_then(|colon| text[..colon].rfind([' ', 'T']));
    let day = &text[..split.unwrap_or(text.len())];
    let (clock, zone) = match split {
        Some(index) => parse_time_of_day(&text[index + 1..])?,
        None => (0.0, None),
    };
    let tokens = tokenise(day)?;
    let has_two_digit_year = !tokens
        .iter()
        .any(|token| matches!(token, DateToken::Digits(_, 4..)));
    // A time of day on its own, such as 04:10:20, would otherwise be read as the three numbers of a
    // date.
    if has_two_digit_year && day.contains(':') {
        return None;
    }
    Some(ParsedTimestamp {
        date: parse_date_tokens(&tokens)?,
        time_of_day: (clock * 1e6).round(),
        utc_offset: zone.map(|seconds| seconds * 1e6),
        has_dots: day.contains('.'),
        has_two_digit_year,
    })
}

impl ParsedTimestamp {
    /// Returns the timestamp of a local time, given in microseconds since 1970-01-01.
    pub fn from_local_micros(micros: f64) -> Self {
        Self {
            date: DatePart::from_range((micros / MICROS_PER_DAY).floor(), 1.0),
            time_of_day: micros.rem_euclid(MICROS_PER_DAY),
            utc_offset: None,
            has_dots: false,
            has_two_digit_year: false,
        }
    }

    /// Returns the timestamp of a UTC time, given in microseconds since 1970-01-01, in a zone that
    /// is `offset` microseconds ahead of UTC.
    pub fn from_utc_micros(micros: f64, offset: f64) -> Self {
        Self {
            utc_offset: Some(offset),
            ..Self::from_local_micros(micros + offset)
        }
    }

    /// Returns whether the order of the day, month and year has still to be decided.
    pub fn is_ambiguous(&self) -> bool {
        matches!(self.date, DatePart::Ambiguous(_))
    }

    /// Returns whether the date was written as a numbered week.
    pub fn is_week(&self) -> bool {
        matches!(self.date, DatePart::Week { .. })
    }

    /// Reads a numbered week as running from Sunday to Saturday, as the CDC's weeks do. Returns
    /// `None` if the year has no such week, and returns any other timestamp unchanged.
    pub fn with_sunday_weeks(self) -> Option<Self> {
        let DatePart::Week { year, week } = self.date else {
            return Some(self);
        };
        let sunday = first_sunday(year)? + 7.0 * (week - 1) as f64;
        (sunday < first_sunday(year + 1)?).then_some(Self {
            date: DatePart::from_range(sunday, 7.0),
            ..self
        })
    }

    /// Returns the frequency that the written form implies, such as quarterly for `2020Q1`.
    pub fn frequency(&self) -> Frequency {
        match self.date {
            DatePart::Known(range) => Frequency::from_period_days(range.days),
            DatePart::Week { .. } => Frequency::Weekly,
            DatePart::Ambiguous(_) => Frequency::Daily,
        }
    }

    /// Returns the days that the date covers, reading an ambiguous date in the given `order`.
    /// Returns `None` if that gives no valid date.
    pub fn day_range(&self, order: DateOrder) -> Option<DayRange> {
        match (self.date, order) {
            (DatePart::Known(period), _) => Some(period),
            (DatePart::Week { year, week }, _) => Some(DayRange {
                first_day: days_from_date(
                    ISOWeekDate::new(year as i16, week as i8, Weekday::Monday)
                        .ok()?
                        .date(),
                ),
                days: 7.0,
            }),
            (DatePart::Ambiguous([day, month, year]), DateOrder::Dmy)
            | (DatePart::Ambiguous([month, day, year]), DateOrder::Mdy)
            | (DatePart::Ambiguous([year, month, day]), DateOrder::Ymd) => Some(DayRange {
                first_day: days_from_ymd(full_year(year), month, day)?,
                days: 1.0,
            }),
        }
    }
}
