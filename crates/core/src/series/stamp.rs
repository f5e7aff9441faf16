//! One date or time, as written.

use jiff::civil::{Date, ISOWeekDate, Weekday};

use super::Frequency;
use super::time::{DAY, days_of};

/// Two-digit years from this one belong to the twentieth century.
const PIVOT: i64 = 40;

/// No date is written with more characters, and longer texts are not worth taking apart.
const LONGEST: usize = 70;
/// Zones by their abbreviations, each with its hours ahead of UTC.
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

/// A run of whole local days.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DayRun {
    /// Since 1970.
    pub first_day: f64,
    pub days: f64,
}

/// The order of day, month and year.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Dmy,
    Mdy,
    Ymd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Day {
    Known(DayRun),
    /// Three numbers whose order the whole column has to settle.
    Open([i64; 3]),
    /// A numbered week. It is an ISO week unless the whole column shows otherwise.
    Week {
        year: i64,
        week: i64,
    },
}

impl Day {
    fn lasting(first_day: f64, days: f64) -> Self {
        Self::Known(DayRun { first_day, days })
    }
}

/// A date with its time of day.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    day: Day,
    /// Microseconds after local midnight.
    pub clock: f64,
    /// Microseconds ahead of UTC, if a zone was given.
    pub zone: Option<f64>,
    /// Whether its numbers are separated by dots.
    pub dotted: bool,
    /// Whether its year has two digits.
    pub short_year: bool,
}

/// The days from 1970 to a date, if there is such a date.
pub fn days(year: i64, month: i64, day: i64) -> Option<f64> {
    Some(days_of(
        Date::new(
            year.try_into().ok()?,
            month.try_into().ok()?,
            day.try_into().ok()?,
        )
        .ok()?,
    ))
}

/// A year that may be written with two digits.
pub fn full_year(year: i64) -> i64 {
    if year >= 100 {
        year
    } else {
        year + if year >= PIVOT { 1900 } else { 2000 }
    }
}

/// A run of `length` months.
fn months(year: i64, month: i64, length: i64) -> Option<Day> {
    let first = days(year, month, 1)?;
    let after = month - 1 + length;
    Some(Day::lasting(
        first,
        days(year + after / 12, after % 12 + 1, 1)? - first,
    ))
}

/// A numbered run of `length` months. Agencies number the whole year after its last part, as in `M13`.
fn part_of_year(year: i64, number: i64, length: i64) -> Option<Day> {
    if number == 12 / length + 1 {
        return months(year, 1, 12);
    }
    months(year, (number - 1) * length + 1, length)
}

/// The Sunday that starts a year's first week: the first with four days in that year, as the CDC counts.
fn first_sunday(year: i64) -> Option<f64> {
    let fourth = days(year, 1, 4)?;
    // 1970 began four days after a Sunday.
    Some(fourth - (fourth + 4.0).rem_euclid(7.0))
}

/// The month of a word in lower case: English, with the Portuguese, Spanish, French, German and Italian names that differ.
pub fn month_named(word: &str) -> Option<i64> {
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
    let known = word.chars().count() >= 3 && word != "jui";
    NAMES
        .iter()
        .position(|names| known && names.split(' ').any(|name| name.starts_with(word)))
        .map(|month| month as i64 + 1)
}

#[derive(Clone, Copy)]
enum Token {
    /// A value and its count of digits.
    Digits(i64, usize),
    Month(i64),
    Letter(char),
}

fn tokens(text: &str) -> Option<Vec<Token>> {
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
        let same = |c: char| {
            if first.is_ascii_digit() {
                c.is_ascii_digit()
            } else {
                c.is_alphabetic()
            }
        };
        let (run, after) = rest.split_at(
            rest.find(|c| !same(c))
                .unwrap_or(rest.len())
                .max(first.len_utf8()),
        );
        rest = after;
        if first.is_ascii_digit() {
            tokens.push(Token::Digits(run.parse().ok()?, run.len()));
            continue;
        }
        match run.to_lowercase().as_str() {
            "-" | "/" | "." | "," | " " | "\u{a0}" | "'" | ":" | "st" | "nd" | "rd" | "th"
            | "de" | "of" | "年" | "月" | "日" => {}
            "q" | "t" | "qtr" | "quarter" => tokens.push(Token::Letter('q')),
            "h" | "s" | "half" => tokens.push(Token::Letter('h')),
            "a" | "m" | "w" | "wk" | "week" => {
                tokens.push(Token::Letter(first.to_ascii_lowercase()))
            }
            word if word.len() >= 3 && WEEKDAYS.iter().any(|day| day.starts_with(word)) => {}
            word => tokens.push(Token::Month(month_named(word)?)),
        }
    }
    Some(tokens)
}

fn parse_day(tokens: &[Token]) -> Option<Day> {
    use Token::{Digits, Letter, Month};
    let known = |year, month, day| Some(Day::lasting(days(year, month, day)?, 1.0));
    match *tokens {
        [Digits(year, 4)] | [Digits(year, 4), Letter('a'), Digits(1, _)] => months(year, 1, 12),
        [Digits(year, 4), Letter('m'), Digits(month, 1 | 2)] => part_of_year(year, month, 1),
        [Digits(year, 4), Letter('q'), Digits(quarter, 2)] => part_of_year(year, quarter, 3),
        [Digits(year, 4), Letter('h'), Digits(half, 1 | 2)]
        | [Letter('h'), Digits(half, 1), Digits(year, 4)] => part_of_year(year, half, 6),
        [Digits(all, 8)] => known(all / 10_000, all / 100 % 100, all % 100),
        [Digits(all, 6)] => months(all / 100, all % 100, 1),
        [Digits(year, 4), Letter('q'), Digits(quarter, 1)]
        | [Letter('q'), Digits(quarter, 1), Digits(year, 2 | 4)]
        | [Digits(quarter, 1), Letter('q'), Digits(year, 2 | 4)] => {
            months(full_year(year), 3 * quarter - 2, 3)
        }
        [Digits(year, 4), Letter('w'), Digits(week @ 1..=53, 1 | 2)]
        | [Letter('w'), Digits(week @ 1..=53, 1 | 2), Digits(year, 4)] => {
            Some(Day::Week { year, week })
        }
        [Digits(year, 4), Digits(month, 1 | 2) | Month(month)]
        | [Digits(month, 1 | 2), Digits(year, 4)]
        | [Month(month), Digits(year, 2 | 4)] => months(full_year(year), month, 1),
        [
            Digits(year, 4),
            Digits(month, 1 | 2) | Month(month),
            Digits(day, 1 | 2),
        ]
        | [Month(month), Digits(day, 1 | 2), Digits(year, 2 | 4)]
        | [Digits(day, 1 | 2), Month(month), Digits(year, 2 | 4)] => {
            known(full_year(year), month, day)
        }
        [
            Digits(first, 1 | 2),
            Digits(second, 1 | 2),
            Digits(third, 2 | 4),
        ] => Some(Day::Open([first, second, third])),
        _ => None,
    }
}

/// The hours by which a zone is ahead of UTC, from its name, its offset or both.
fn parse_zone(text: &str) -> Option<f64> {
    let (rest, named) = ZONES
        .iter()
        .find_map(|&(name, hours)| Some((text.strip_prefix(name)?, hours)))
        .unwrap_or((text, 0.0));
    let digits = rest.split('[').next()?.replace(':', "");
    if digits.is_empty() {
        return Some(named);
    }
    if !digits.starts_with(['+', '-']) {
        return None;
    }
    let number = f64::from(digits.parse::<i16>().ok()?);
    match digits.len() {
        2 | 3 => Some(named + number),
        5 => Some(named + ((number / 100.0).trunc() + number % 100.0 / 60.0)),
        _ => None,
    }
}

/// The time of day and any zone's offset, in seconds.
pub fn parse_clock(text: &str) -> Option<(f64, Option<f64>)> {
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

/// A date and a clock with no marks inside either, as in `20200131 0930` or `20200131093000`, with its colons put in.
fn with_colons(text: &str) -> Option<String> {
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

/// The spelling of most files, `2020-01-31` or `2020-01-31 09:30:00`, which is worth a short way of its own.
pub fn parse_plain(text: &str) -> Option<Stamp> {
    let bytes = text.as_bytes();
    let number = |places: std::ops::Range<usize>| {
        bytes[places].iter().try_fold(0, |sum, digit| {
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
    let day = days(
        number(0..4).filter(|&year| year >= 100)?,
        number(5..7)?,
        number(8..10)?,
    )?;
    Some(Stamp {
        clock: seconds as f64 * 1e6,
        ..Stamp::at(day * DAY)
    })
}

/// Reads a date or a time in any of the usual ways of writing one.
pub fn parse(text: &str) -> Option<Stamp> {
    if text.len() > LONGEST || !text.starts_with(char::is_alphanumeric) {
        return None;
    }
    if let Some(stamp) = parse_plain(text) {
        return Some(stamp);
    }
    if let Some(marked) = with_colons(text) {
        return parse(&marked);
    }
    let split = text
        .find(':')
        .and_then(|colon| text[..colon].rfind([' ', 'T']));
    let day = &text[..split.unwrap_or(text.len())];
    let (clock, zone) = match split {
        Some(at) => parse_clock(&text[at + 1..])?,
        None => (0.0, None),
    };
    let tokens = tokens(day)?;
    let short_year = !tokens
        .iter()
        .any(|token| matches!(token, Token::Digits(_, 4..)));
    // A clock alone, such as 04:10:20, would pass for three numbers of a date.
    if short_year && day.contains(':') {
        return None;
    }
    Some(Stamp {
        day: parse_day(&tokens)?,
        clock: (clock * 1e6).round(),
        zone: zone.map(|seconds| seconds * 1e6),
        dotted: day.contains('.'),
        short_year,
    })
}

impl Stamp {
    /// A local time, in microseconds since 1970.
    pub fn at(micros: f64) -> Self {
        Self {
            day: Day::lasting((micros / DAY).floor(), 1.0),
            clock: micros.rem_euclid(DAY),
            zone: None,
            dotted: false,
            short_year: false,
        }
    }

    /// An instant in UTC, as seen from a zone that is `offset` microseconds ahead.
    pub fn zoned(micros: f64, offset: f64) -> Self {
        Self {
            zone: Some(offset),
            ..Self::at(micros + offset)
        }
    }

    /// Whether the order of its numbers is still to be settled.
    pub fn is_open(&self) -> bool {
        matches!(self.day, Day::Open(_))
    }

    /// Whether it is written as a numbered week.
    pub fn is_week(&self) -> bool {
        matches!(self.day, Day::Week { .. })
    }

    /// With its week counted from Sunday to Saturday, if the year has such a week. Other stamps stay as they are.
    pub fn with_sunday_weeks(self) -> Option<Self> {
        let Day::Week { year, week } = self.day else {
            return Some(self);
        };
        let sunday = first_sunday(year)? + 7.0 * (week - 1) as f64;
        (sunday < first_sunday(year + 1)?).then_some(Self {
            day: Day::lasting(sunday, 7.0),
            ..self
        })
    }

    /// The length of the period that it is written as.
    pub fn frequency(&self) -> Frequency {
        match self.day {
            Day::Known(run) => Frequency::of_days(run.days),
            Day::Week { .. } => Frequency::Weekly,
            Day::Open(_) => Frequency::Daily,
        }
    }

    /// The days that it stands for, if it is a date under this order.
    pub fn period(&self, order: Order) -> Option<DayRun> {
        match (self.day, order) {
            (Day::Known(period), _) => Some(period),
            (Day::Week { year, week }, _) => Some(DayRun {
                first_day: days_of(
                    ISOWeekDate::new(year as i16, week as i8, Weekday::Monday)
                        .ok()?
                        .date(),
                ),
                days: 7.0,
            }),
            (Day::Open([day, month, year]), Order::Dmy)
            | (Day::Open([month, day, year]), Order::Mdy)
            | (Day::Open([year, month, day]), Order::Ymd) => Some(DayRun {
                first_day: days(full_year(year), month, day)?,
                days: 1.0,
            }),
        }
    }
}
