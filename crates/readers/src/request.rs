//! What is asked of a file, and what reading it guessed.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tractable_core::remark::Remark;
use tractable_core::series::stamp::Order;
use tractable_core::series::{
    Absent, AbsentRows, Dataset, Frequency, Made, PeriodDate, Recipe, Transform, ZoneOffset,
};
use tractable_core::text::folded;

/// A way of writing the time column.
#[derive(Clone, Debug, PartialEq)]
pub enum DateFormat {
    Ordered(Order),
    /// Digits that spell a year, a month or a day: 2020, 202001 or 20200131.
    Digits,
    Excel,
    Unix,
    Number,
    /// 1871.01, where 1871.1 is October.
    YearMonth,
    /// 19901 or 1990.1.
    YearQuarter,
    /// 2019-20, dated by its first year.
    YearSpan,
    /// 2020-13 or 202013, in whichever numbering fits the column.
    Weeks,
    IsoWeeks,
    /// Weeks from Sunday to Saturday.
    SundayWeeks,
    /// A `strptime` pattern.
    Pattern(String),
}

impl DateFormat {
    /// As users write those that are not patterns.
    pub const NAMES: [&str; 13] = [
        "dmy",
        "mdy",
        "ymd",
        "digits",
        "excel",
        "unix",
        "number",
        "year-month",
        "year-quarter",
        "year-span",
        "weeks",
        "iso-weeks",
        "sunday-weeks",
    ];
    const NAMED: [Self; 13] = [
        Self::Ordered(Order::Dmy),
        Self::Ordered(Order::Mdy),
        Self::Ordered(Order::Ymd),
        Self::Digits,
        Self::Excel,
        Self::Unix,
        Self::Number,
        Self::YearMonth,
        Self::YearQuarter,
        Self::YearSpan,
        Self::Weeks,
        Self::IsoWeeks,
        Self::SundayWeeks,
    ];

    /// A name, in which separators are ignored, or a pattern.
    pub fn parse(text: &str) -> Option<Self> {
        let plain = text.to_lowercase().replace(['/', '.', '-'], "");
        match Self::NAMES
            .iter()
            .position(|name| name.replace('-', "") == plain)
        {
            Some(at) => Some(Self::NAMED[at].clone()),
            None if text.contains('%') => Some(Self::Pattern(text.into())),
            None => None,
        }
    }

    pub(super) fn name(&self) -> &str {
        match self {
            Self::Pattern(pattern) => pattern,
            named => Self::NAMED
                .iter()
                .position(|known| known == named)
                .map_or("", |at| Self::NAMES[at]),
        }
    }
}

/// Overrides of what is otherwise guessed about a file.
#[derive(Clone, Default)]
pub struct Format {
    /// A table in memory, which takes the place of the file.
    pub data: Option<super::data::Data>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub delimiter: Option<u8>,
    pub decimal: Option<char>,
    pub dates: Option<DateFormat>,
    /// The file inside a zip archive.
    pub member: Option<String>,
    pub sheet: Option<String>,
    /// Zero means that there is no header.
    pub header_row: Option<usize>,
    pub first_row: Option<usize>,
    pub last_row: Option<usize>,
    /// Further texts that stand for a missing value.
    pub missing: Vec<String>,
    /// Texts that stand for zero.
    pub zero_marks: Vec<String>,
    /// Whether an empty row is a period without an observation.
    pub keep_empty_rows: bool,
    pub sort: bool,
    /// What a row must meet to be kept.
    pub conditions: Vec<Condition>,
    /// The periods to keep, in a file that mixes several kinds.
    pub frequency: Option<Frequency>,
}

/// One entry of `data.where`: a column, and the values of which it must hold one.
#[derive(Clone)]
pub struct Condition {
    pub column: String,
    pub values: Vec<Label>,
}

/// A value in `data.where`.
#[derive(Clone)]
pub enum Label {
    /// Matches the same text.
    Text(String),
    /// Matches the same number, however it is written.
    Number(f64),
    /// Matches 1 or 0, and `true` or `false` in any case.
    Flag(bool),
}

/// Which columns hold the times.
#[derive(Clone, Default, PartialEq)]
pub enum TimeColumn {
    #[default]
    Guess,
    None,
    Named(Vec<String>),
}

/// The transforms of one column of `y`.
#[derive(Clone)]
pub struct ColumnSteps {
    /// `None` stands for every column.
    pub column: Option<String>,
    pub steps: Vec<Transform>,
}

/// What multiplies one column of `y` after its transforms.
#[derive(Clone)]
pub struct ColumnScale {
    /// `None` stands for every column.
    pub column: Option<String>,
    pub factor: f64,
}

/// Which series to take from which file.
#[derive(Clone, Default)]
pub struct Request {
    pub path: PathBuf,
    pub format: Format,
    pub y: Vec<String>,
    pub x: Vec<String>,
    pub variance_x: Vec<String>,
    pub made: Made,
    pub exposure: Option<String>,
    pub time: TimeColumn,
    /// The columns that name the series of a long panel.
    pub by: Vec<String>,
    pub from: Option<String>,
    pub to: Option<String>,
    pub transforms: Vec<ColumnSteps>,
    pub scales: Vec<ColumnScale>,
    /// Whether a value that is exactly zero after the transform is a period without an observation.
    pub zeros_missing: bool,
    /// The same for a value below zero.
    pub negatives_missing: bool,
    /// What a period without a row means, if the user has said so.
    pub absent: Option<Absent>,
    /// Which end of its period a row's time is, if the user has said so.
    pub period_date: Option<PeriodDate>,
    /// By the folded name of a factor, the levels that come first.
    pub factor_levels: BTreeMap<String, Vec<String>>,
    /// The [`Dataset::moment`] before which `demean` takes its mean, if not over all the data.
    pub centred_before: Option<f64>,
}

impl Request {
    /// What to do to the columns that were read. Each may go by the file's name or the user's.
    pub(super) fn recipe(&self, data: &Dataset) -> Recipe {
        let mut transforms = Vec::new();
        let mut scales = Vec::new();
        for (position, series) in data.y.iter().enumerate() {
            let mut names = vec![folded(&series.name)];
            names.extend(self.y.get(position).map(|name| folded(name)));
            let applies = |column: &Option<String>| {
                column
                    .as_ref()
                    .is_none_or(|name| names.contains(&folded(name)))
            };
            let scale = self.scales.iter().find(|entry| applies(&entry.column));
            scales.push(scale.map_or(1.0, |entry| entry.factor));
            transforms.push(
                self.transforms
                    .iter()
                    .filter(|entry| applies(&entry.column))
                    .flat_map(|entry| entry.steps.clone())
                    .collect(),
            );
        }
        Recipe {
            transforms,
            scales,
            zeros_missing: self.zeros_missing,
            negatives_missing: self.negatives_missing,
            absent: AbsentRows {
                meaning: self.absent,
                ..AbsentRows::default()
            },
            period_date: self.period_date,
            centred_before: self.centred_before,
            made: self.made.clone(),
        }
    }
}

/// One thing that was guessed about a file.
#[derive(Clone, PartialEq)]
pub struct Guess {
    /// The key under `[data]` that overrides it.
    pub key: &'static str,
    pub value: String,
}

/// Where one of the tables of a file stands.
#[derive(Clone, Copy)]
pub struct TableRows {
    /// Zero for the first table.
    pub header_row: u32,
    pub first_row: u32,
    pub last_row: u32,
    /// Whether any words but the header set it apart from the table above.
    pub has_title: bool,
}

/// What reading a file guessed and noticed.
#[derive(Clone, Default)]
pub struct Notes {
    pub guesses: Vec<Guess>,
    pub remarks: Vec<Remark>,
    /// The offsets from UTC that the times were written with, oldest first.
    pub(super) zone_offsets: Vec<ZoneOffset>,
    /// Which end of its period a time is, if the time column shows it.
    pub(super) period_date: Option<PeriodDate>,
    /// The tables that stand one below the other, under the same header.
    pub(super) tables: Vec<TableRows>,
}

impl Notes {
    pub(super) fn guess(&mut self, key: &'static str, value: impl ToString) {
        let guess = Guess {
            key,
            value: value.to_string(),
        };
        if !self.guesses.contains(&guess) {
            self.guesses.push(guess);
        }
    }

    pub(super) fn notice(&mut self, text: String) {
        self.remarks.push(Remark::Notice(text));
    }
}
