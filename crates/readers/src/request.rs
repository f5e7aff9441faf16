//! The input and the by-products of reading a file. A `Request` says what to read and how, and
//! `ReadNotes` records what was inferred on the way.
//!
//! Most fields correspond to keys in the `data` table of a configuration. `docs/data-files.md`
//! describes them for users. A panel is a file of many series. It is in long format if they stand
//! one below another. A factor is a categorical regressor, and its levels are its distinct labels.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use tractable_core::remark::Remark;
use tractable_core::series::timestamp::DateOrder;
use tractable_core::series::{
    AbsentRowOptions, AbsentRowPolicy, Dataset, DeterministicTerms, Frequency, PeriodDate,
    PreprocessingOptions, Transform, ZoneOffset,
};
use tractable_core::text::normalise_name;

use super::file_cache::FileCache;
use super::guess::Guess;

/// The notation of a time column, as `data.date_format` names it.
#[derive(Clone, Debug, PartialEq)]
pub enum DateFormat {
    /// Dates whose day, month and year are in the given order.
    Ordered(DateOrder),
    /// Digits that spell a year, a month or a day, such as 2020, 202001 or 20200131.
    Digits,
    /// Spreadsheet serial dates, which count days from the workbook's epoch.
    Excel,
    /// Unix times, in seconds, milliseconds, microseconds or nanoseconds since 1970.
    Unix,
    /// Plain numbers, which are kept as they are.
    Number,
    /// A year with the month as two decimals, such as 1871.01. So 1871.1 is October.
    YearMonth,
    /// A year followed by a quarter, such as 19901 or 1990.1.
    YearQuarter,
    /// A span of two years, such as 2019-20, which is dated by its first year.
    YearSpan,
    /// A year and a week number, such as 2020-13 or 202013. The numbering, ISO or Sunday, is
    /// inferred from the column.
    Weeks,
    /// Numbered ISO weeks, which run from Monday to Sunday.
    IsoWeeks,
    /// Numbered weeks that run from Sunday to Saturday.
    SundayWeeks,
    /// A `strptime` pattern, such as `%d %b %Y`.
    Pattern(String),
}

impl DateFormat {
    /// The names by which a configuration selects each format other than a pattern.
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
    /// The format that each of `NAMES` selects.
    const NAMED_FORMATS: [Self; 13] = [
        Self::Ordered(DateOrder::Dmy),
        Self::Ordered(DateOrder::Mdy),
        Self::Ordered(DateOrder::Ymd),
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

    /// Parses a value of `data.date_format`: one of `NAMES`, ignoring case and separators, or else
    /// a pattern that contains `%`.
    pub fn parse(text: &str) -> Option<Self> {
        let normalised = text.to_lowercase().replace(['/', '.', '-'], "");
        match Self::NAMES
            .iter()
            .position(|name| name.replace('-', "") == normalised)
        {
            Some(index) => Some(Self::NAMED_FORMATS[index].clone()),
            None if text.contains('%') => Some(Self::Pattern(text.into())),
            None => None,
        }
    }

    /// Returns the value of `data.date_format` that selects this format.
    pub(super) fn name(&self) -> &str {
        match self {
            Self::Pattern(pattern) => pattern,
            named => Self::NAMED_FORMATS
                .iter()
                .position(|known| known == named)
                .map_or("", |index| Self::NAMES[index]),
        }
    }
}

/// The user's settings for parsing a file. A setting that is `None` is inferred from the file, or
/// does not apply.
#[derive(Clone, Default)]
pub struct ReadOptions {
    /// A table in memory, which is read in place of the file.
    pub data: Option<super::data_frame::Data>,
    /// A cache of the decoded file, which is shared by the requests that read the same file.
    pub cache: Option<FileCache>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub delimiter: Option<u8>,
    pub decimal_mark: Option<char>,
    pub date_format: Option<DateFormat>,
    /// The name of the file to read inside a zip archive.
    pub member: Option<String>,
    /// The name of the sheet to read in a workbook.
    pub sheet: Option<String>,
    /// The row number of the header, counted from one. Zero means that there is no header.
    pub header_row: Option<usize>,
    /// The row number of the first data row, counted from one.
    pub first_row: Option<usize>,
    /// The row number of the last data row, counted from one.
    pub last_row: Option<usize>,
    /// The texts that stand for a missing value, in addition to the built-in markers.
    pub missing: Vec<String>,
    /// The texts that stand for zero.
    pub zero_marks: Vec<String>,
    /// Whether an empty row is kept as a period without an observation.
    pub keep_empty_rows: bool,
    /// Whether rows that are out of order are sorted by time, and not rejected.
    pub sort: bool,
    /// The conditions of `data.where`, all of which a row must meet to be kept.
    pub conditions: Vec<FilterCondition>,
    /// The frequency of the rows to keep, in a file that mixes several frequencies.
    pub frequency: Option<Frequency>,
}

/// One entry of `data.where`: the name of a column, and the values of which it must hold one.
#[derive(Clone)]
pub struct FilterCondition {
    pub column: String,
    pub values: Vec<FilterValue>,
}

/// A value that `data.where` compares a cell with.
#[derive(Clone)]
pub enum FilterValue {
    /// A text, which matches a cell with the same text. Case is ignored only if the text is not
    /// ASCII.
    Text(String),
    /// A number, which matches a cell with the same value, so that 2 matches `2.0`.
    Number(f64),
    /// A boolean, which matches 1 or 0, and `true` or `false` in upper or lower case.
    Boolean(bool),
}

/// The user's choice of the columns that hold the time (`data.time`).
#[derive(Clone, Default, PartialEq)]
pub enum TimeColumnChoice {
    /// The time columns are inferred from the file.
    #[default]
    Infer,
    /// The data have no times, and the rows are taken in the order of the file.
    None,
    /// The time is in the columns with these names.
    Named(Vec<String>),
}

/// The transforms to apply to a column of `y`, in order.
#[derive(Clone)]
pub struct ColumnTransforms {
    /// The name of the column, or `None` for every column.
    pub column: Option<String>,
    pub steps: Vec<Transform>,
}

/// The factor that multiplies a column of `y` after its transforms.
#[derive(Clone)]
pub struct ColumnScale {
    /// The name of the column, or `None` for every column.
    pub column: Option<String>,
    pub factor: f64,
}

/// A description of the data set to load: the file, the columns, the span of time and the
/// transforms.
#[derive(Clone, Default)]
pub struct Request {
    /// The path of the file. If `options.data` holds a table, the path only names it in messages.
    pub path: PathBuf,
    /// The paths of further files, which are joined to the first on their dates.
    pub other_paths: Vec<PathBuf>,
    /// The frequency to which finer files are averaged, which is monthly or coarser.
    pub average_to: Option<Frequency>,
    pub options: ReadOptions,
    /// The names of the columns to model.
    pub y: Vec<String>,
    /// The names of the regressors of the mean.
    pub x: Vec<String>,
    /// The names of the regressors of the variance.
    pub variance_x: Vec<String>,
    /// The regressors that are generated and not read from the file, such as a trend, harmonics and
    /// the indicators of factors.
    pub deterministic_terms: DeterministicTerms,
    /// The name of the column that holds the exposure or the number of trials.
    pub exposure: Option<String>,
    /// The name of the column that marks the censored values.
    pub censored: Option<String>,
    pub time: TimeColumnChoice,
    /// The names of the columns that identify the series of a long-format panel.
    pub by: Vec<String>,
    /// The first time to keep, as the configuration writes it.
    pub from: Option<String>,
    /// The last time to keep, as the configuration writes it.
    pub to: Option<String>,
    pub transforms: Vec<ColumnTransforms>,
    pub scales: Vec<ColumnScale>,
    /// Whether a value that is exactly zero after the transforms is treated as missing.
    pub zeros_missing: bool,
    /// Whether a value that is negative after the transforms is treated as missing.
    pub negatives_missing: bool,
    /// The meaning of a period that has no row, if the user has set it.
    pub absent: Option<AbsentRowPolicy>,
    /// Whether a row's time is the start or the end of its period, if the user has set it.
    pub period_date: Option<PeriodDate>,
    /// The levels that come first in each factor, keyed by `normalise_name` of the factor's name.
    /// The very first is the reference level.
    pub factor_levels: BTreeMap<String, Vec<String>>,
    /// The time, or the row number for data without times, before which the `demean` transform
    /// takes its mean. If it is `None`, the mean is over all the data.
    pub demean_before: Option<f64>,
}

impl Request {
    /// Returns the paths of all the files.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        (std::iter::once(&self.path).chain(&self.other_paths)).map(PathBuf::as_path)
    }

    /// Returns the preprocessing to apply to `data`, with the transforms and the scale of each
    /// column of `y`. A column is matched by its name in the file or by the name that the user
    /// gave.
    pub(super) fn preprocessing_options(&self, data: &Dataset) -> PreprocessingOptions {
        let mut transforms = Vec::new();
        let mut scales = Vec::new();
        for (position, series) in data.y.iter().enumerate() {
            let mut names = vec![normalise_name(&series.name)];
            names.extend(self.y.get(position).map(|name| normalise_name(name)));
            let applies = |column: &Option<String>| {
                column
                    .as_ref()
                    .is_none_or(|name| names.contains(&normalise_name(name)))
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
        PreprocessingOptions {
            transforms,
            scales,
            zeros_missing: self.zeros_missing,
            negatives_missing: self.negatives_missing,
            absent: AbsentRowOptions {
                policy: self.absent,
                ..AbsentRowOptions::default()
            },
            period_date: self.period_date,
            demean_before: self.demean_before,
            deterministic_terms: self.deterministic_terms.clone(),
        }
    }
}

/// The row numbers of one table, in a file that holds several tables one below another under the
/// same header.
#[derive(Clone, Copy)]
pub struct TableRowRange {
    /// The row number of the repeated header, or zero for the first table.
    pub header_row: u32,
    pub first_row: u32,
    pub last_row: u32,
    /// Whether any text other than the header separates this table from the one above.
    pub has_title: bool,
}

/// The guesses, remarks and other findings from reading a file.
#[derive(Clone, Default)]
pub struct ReadNotes {
    /// The settings with which the file was read, whether inferred or set by the user.
    pub guesses: Vec<Guess>,
    /// The notices and warnings to show to the user.
    pub remarks: Vec<Remark>,
    /// The offsets from UTC with which the times were written, oldest first.
    pub(super) zone_offsets: Vec<ZoneOffset>,
    /// Whether a time is the start or the end of its period, if the time column shows it.
    pub(super) period_date: Option<PeriodDate>,
    /// The row ranges of the file's tables, which stand one below another under the same header.
    pub(super) tables: Vec<TableRowRange>,
}

impl ReadNotes {
    /// Records that the setting `key` has this `value`, unless that is already recorded.
    pub(super) fn record_guess(&mut self, key: &'static str, value: impl ToString) {
        let guess = Guess {
            key,
            value: value.to_string(),
        };
        if !self.guesses.contains(&guess) {
            self.guesses.push(guess);
        }
    }

    pub(super) fn add_notice(&mut self, text: String) {
        self.remarks.push(Remark::Notice(text));
    }
}
