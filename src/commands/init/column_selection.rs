//! The choice of the columns that `init` proposes to model, and the lines of `[data]` that read
//! them.
//!
//! A `FileProfile` is the reader's sample of the file's numeric columns. The *content* of a column
//! is the kind of series that it holds, such as prices or counts. A *low-frequency* series has
//! periods longer than a week. A *long panel* is a file that stacks many series, with a column that
//! names them.

use serde_json::json;
use tractable_core::text;
use tractable_readers::{CandidateColumn, FileProfile, string_or_array};

use super::classify::ColumnClassifier;
use super::column_content::{ColumnClassification, ColumnContent};
use super::column_statistics::ColumnStatistics;
use super::proposed_config::ProposedConfig;
use super::row_spacing::RowSpacing;
use super::user_settings::InitUserSettings;

/// The largest number of series for which a VAR is proposed when the user has named no columns.
const MAX_VAR_SERIES: usize = 6;
/// The minimum number of rows for each series of a proposed VAR.
const MIN_ROWS_PER_VAR_SERIES: usize = 20;
/// The minimum share of its rows in which each series of a proposed VAR is observed. It allows for
/// series that end at different dates (a ragged edge) and a few gaps.
const MIN_OBSERVED_SHARE: f64 = 0.9;
/// The largest number of unused columns that a comment in the configuration lists by name.
const MAX_LISTED_COLUMNS: usize = 6;

/// A column of the data file, with its statistics and its classification.
pub struct ColumnProfile<'a> {
    pub column: &'a CandidateColumn,
    pub statistics: ColumnStatistics,
    pub classification: ColumnClassification,
}

impl<'a> ColumnProfile<'a> {
    /// Computes the statistics of a column and classifies it. If the user has chosen a count model,
    /// a column that can be counts is classified as counts.
    fn new(
        column: &'a CandidateColumn,
        spacing: &RowSpacing,
        user_settings: &InitUserSettings,
    ) -> Self {
        let series = &column.series;
        let statistics = ColumnStatistics::compute(&series.values);
        let classifier = ColumnClassifier::new(
            &series.name,
            &column.labels,
            &series.values,
            &statistics,
            spacing,
        );
        let classification = if user_settings.requires_counts() && classifier.may_be_counts() {
            classifier.classify_as_counts()
        } else {
            classifier.classify()
        };
        Self {
            column,
            statistics,
            classification,
        }
    }

    /// Returns the column's name, as `data.y` must give it.
    pub fn name(&self) -> &'a str {
        &self.column.series.name
    }

    /// Returns the most likely content of the column.
    pub fn content(&self) -> ColumnContent {
        self.classification.content
    }

    /// Returns whether the column is a macroeconomic series that is complete enough for a VAR.
    fn is_suitable_for_var(&self) -> bool {
        // Only the macroeconomic databases FRED-MD and FRED-QD give a column a transform code.
        let is_macroeconomic = self.column.transform_code.is_some()
            || matches!(
                self.content(),
                ColumnContent::Prices
                    | ColumnContent::Index
                    | ColumnContent::Logarithm
                    | ColumnContent::Rate
                    | ColumnContent::StepRate
                    | ColumnContent::Percentage
                    | ColumnContent::Level
            );
        let rows = self.column.series.values.len();
        is_macroeconomic && self.statistics.count as f64 >= MIN_OBSERVED_SHARE * rows as f64
    }
}

/// Resolves each ambiguous classification by the other columns. A column takes one of its two
/// possible contents if at least two of the others, and more than half of them, certainly have that
/// content. For example, a cheap share among expensive ones is then not taken for a yield.
fn resolve_ambiguities_by_majority(profiles: &mut [ColumnProfile]) {
    let is_certain = |profile: &&ColumnProfile| profile.classification.alternative.is_none();
    let certain_contents: Vec<ColumnContent> = profiles
        .iter()
        .filter(is_certain)
        .map(ColumnProfile::content)
        .collect();
    let other_count = profiles.len() - 1;
    for profile in profiles {
        let Some(alternative) = profile.classification.alternative else {
            continue;
        };
        for content in [profile.content(), alternative] {
            let agreeing = certain_contents
                .iter()
                .filter(|&&other| other == content)
                .count();
            if agreeing > 1 && 2 * agreeing > other_count {
                profile.classification = content.unambiguous();
            }
        }
    }
}

/// Selects and classifies the columns to model.
///
/// If the user has set `y` or chosen a multivariate model, all the sampled columns are taken.
/// Otherwise the column that the reader finds most likely is taken. If none stands out, a few
/// low-frequency macroeconomic series are all taken for a VAR, and in any other file the first
/// column is.
pub fn select_columns<'a>(
    file_profile: &'a FileProfile,
    spacing: &RowSpacing,
    user_settings: &InitUserSettings,
) -> Vec<ColumnProfile<'a>> {
    let profile = |column| ColumnProfile::new(column, spacing, user_settings);
    let takes_every_column = user_settings.has_data_key("y")
        || user_settings
            .kind()
            .is_some_and(|kind| kind.capabilities.multivariate);
    if let Some(index) = file_profile.likeliest_column
        && !takes_every_column
    {
        return vec![profile(&file_profile.columns[index])];
    }
    let mut profiles: Vec<ColumnProfile> = file_profile.columns.iter().map(profile).collect();
    resolve_ambiguities_by_majority(&mut profiles);
    let is_var = !spacing.is_high_frequency
        && user_settings.kind().is_none()
        && !file_profile.is_long_panel
        && profiles.len() <= MAX_VAR_SERIES
        && file_profile.columns[0].series.values.len() >= MIN_ROWS_PER_VAR_SERIES * profiles.len()
        && profiles.iter().all(ColumnProfile::is_suitable_for_var);
    if !takes_every_column && !is_var {
        profiles.truncate(1);
    }
    profiles
}

/// Lists the file's numeric columns other than the `selected` ones, as text for a comment. Returns
/// `None` if there are none.
fn list_other_columns(file_profile: &FileProfile, selected: &[String]) -> Option<String> {
    let names = file_profile
        .columns
        .iter()
        .map(|column| &column.series.name);
    let others: Vec<&String> = names.filter(|name| !selected.contains(name)).collect();
    if others.is_empty() {
        None
    } else if others.len() > MAX_LISTED_COLUMNS {
        Some(text::format_list(&others[..MAX_LISTED_COLUMNS]) + " and more")
    } else {
        Some(text::format_list(&others))
    }
}

/// Adds the lines of `[data]` that say which columns and rows to read. If the file has other
/// columns and none stood out as the most likely, it also adds a question that asks which column is
/// meant.
pub fn add_column_lines(
    proposal: &mut ProposedConfig,
    file_profile: &FileProfile,
    profiles: &[ColumnProfile],
    user_settings: &InitUserSettings,
) {
    let names: Vec<String> = profiles
        .iter()
        .map(|profile| profile.name().into())
        .collect();
    let mut comment = String::new();
    if let Some(others) = list_other_columns(file_profile, &names) {
        if file_profile.likeliest_column.is_some() {
            comment = format!("the file also has {others}");
        } else {
            proposal.add_question(format!(
                "Which column is meant? {} was chosen only because it comes first, and the file \
                 also has {others}. To model another, delete this file and run init again with \
                 --y NAME, or with --y '*' to model each in turn.",
                text::format_list(&names[..1])
            ));
        }
    }
    let y = if user_settings.selects_all_columns() {
        json!("*")
    } else {
        string_or_array(&names)
    };
    proposal.add_data_line("y", y, comment);
    if let Some(times) = &file_profile.times
        && !file_profile.time_column_names.is_empty()
    {
        let date_range_comment = format!(
            "{} to {}; set `from` and `to` to use part of this range",
            times.format(0),
            times.format(times.values.len() - 1)
        );
        proposal.add_data_line(
            "time",
            string_or_array(&file_profile.time_column_names),
            date_range_comment,
        );
    }
    for setting in &file_profile.required_settings {
        proposal.add_data_line(setting.key, setting.value.clone(), &setting.reason);
    }
}
