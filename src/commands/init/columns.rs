//! The choice of the columns that `init` proposes to model, and the lines of `[data]` that read
//! them.
//!
//! A `FileProfile` is the reader's sample of the file's numeric columns. The *content* of a column
//! is the kind of series that it holds, such as prices or counts.

use serde_json::json;

use super::choices::Choices;
use super::classify::Evidence;
use super::content::{Classification, Content};
use super::document::Proposal;
use super::spacing::Spacing;
use super::statistics::Statistics;
use tractable_core::text;
use tractable_readers::{Survey, SurveyedColumn, one_or_list};

/// The largest number of series for which a VAR is proposed when the user has named no columns.
const MOST_SERIES: usize = 6;
/// The minimum number of rows for each series of a proposed VAR.
const ROWS_PER_SERIES: usize = 20;
/// The minimum share of its rows in which each series of a proposed VAR is observed. It allows for
/// a ragged edge and a few gaps.
const LEAST_PRESENT: f64 = 0.9;
/// The largest number of unused columns that a comment in the configuration lists by name.
const SHOWN_COLUMNS: usize = 6;

/// A column of the data file, with its statistics and its classification.
pub struct Profile<'a> {
    pub column: &'a SurveyedColumn,
    pub statistics: Statistics,
    pub classification: Classification,
}

impl<'a> Profile<'a> {
    /// Computes the statistics of a column and classifies it. If the user has chosen a count model,
    /// a column that can be counts is classified as counts.
    fn of(column: &'a SurveyedColumn, spacing: &Spacing, choices: &Choices) -> Self {
        let series = &column.series;
        let statistics = Statistics::of(&series.values);
        let evidence = Evidence::new(
            &series.name,
            &column.labels,
            &series.values,
            &statistics,
            spacing,
        );
        let classification = if choices.wants_counts() && evidence.may_be_counts() {
            evidence.as_counts()
        } else {
            evidence.classify()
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
    pub fn content(&self) -> Content {
        self.classification.content
    }

    /// Returns whether the column is a macroeconomic series that is complete enough for a VAR.
    fn suits_a_system(&self) -> bool {
        let is_macroeconomic = self.column.transform_code.is_some()
            || matches!(
                self.content(),
                Content::Prices
                    | Content::Index
                    | Content::Logarithm
                    | Content::Rate
                    | Content::StepRate
                    | Content::Percentage
                    | Content::Level
            );
        let rows = self.column.series.values.len();
        is_macroeconomic && self.statistics.count as f64 >= LEAST_PRESENT * rows as f64
    }
}

/// Resolves each ambiguous classification by the other columns. A column takes one of its two
/// possible contents if at least two of the others, and more than half of them, certainly have that
/// content. For example, a cheap share among expensive ones is then not taken for a yield.
fn settle_by_majority(profiles: &mut [Profile]) {
    let is_sure = |profile: &&Profile| profile.classification.alternative.is_none();
    let sure: Vec<Content> = profiles
        .iter()
        .filter(is_sure)
        .map(Profile::content)
        .collect();
    let others = profiles.len() - 1;
    for profile in profiles {
        let Some(alternative) = profile.classification.alternative else {
            continue;
        };
        for content in [profile.content(), alternative] {
            let agreeing = sure.iter().filter(|&&other| other == content).count();
            if agreeing > 1 && 2 * agreeing > others {
                profile.classification = content.surely();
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
pub fn choose<'a>(survey: &'a Survey, spacing: &Spacing, choices: &Choices) -> Vec<Profile<'a>> {
    let profile = |column| Profile::of(column, spacing, choices);
    let takes_every_column =
        choices.has_data("y") || choices.kind().is_some_and(|kind| kind.multivariate);
    if let Some(at) = survey.likeliest
        && !takes_every_column
    {
        return vec![profile(&survey.columns[at])];
    }
    let mut profiles: Vec<Profile> = survey.columns.iter().map(profile).collect();
    settle_by_majority(&mut profiles);
    let is_system = !spacing.frequent
        && choices.kind().is_none()
        && !survey.is_long_panel
        && profiles.len() <= MOST_SERIES
        && survey.columns[0].series.values.len() >= ROWS_PER_SERIES * profiles.len()
        && profiles.iter().all(Profile::suits_a_system);
    if !takes_every_column && !is_system {
        profiles.truncate(1);
    }
    profiles
}

/// Lists the file's numeric columns other than the `selected` ones, as text for a comment. Returns
/// `None` if there are none.
fn other_columns(survey: &Survey, chosen: &[String]) -> Option<String> {
    let names = survey.columns.iter().map(|column| &column.series.name);
    let others: Vec<&String> = names.filter(|name| !chosen.contains(name)).collect();
    if others.is_empty() {
        None
    } else if others.len() > SHOWN_COLUMNS {
        Some(text::list(&others[..SHOWN_COLUMNS]) + " and more")
    } else {
        Some(text::list(&others))
    }
}

/// Adds the lines of `[data]` that say which columns and rows to read. If the file has other
/// columns and none stood out as the most likely, it also adds a question that asks which column is
/// meant.
pub fn describe(proposal: &mut Proposal, survey: &Survey, profiles: &[Profile], choices: &Choices) {
    let names: Vec<String> = profiles
        .iter()
        .map(|profile| profile.name().into())
        .collect();
    let mut comment = String::new();
    if let Some(others) = other_columns(survey, &names) {
        if survey.likeliest.is_some() {
            comment = format!("the file also has {others}");
        } else {
            proposal.ask(format!(
                "Which column is meant? {} is only the first, and the file also has {others}. For \
                 another, delete this file and run init again with --y NAME, or with --y '*' for \
                 each in turn.",
                text::list(&names[..1])
            ));
        }
    }
    let y = if choices.takes_all() {
        json!("*")
    } else {
        one_or_list(&names)
    };
    proposal.set_data("y", y, comment);
    if let Some(times) = &survey.times
        && !survey.time.is_empty()
    {
        let span = format!(
            "{} to {}; from and to select a part",
            times.format(0),
            times.format(times.values.len() - 1)
        );
        proposal.set_data("time", one_or_list(&survey.time), span);
    }
    for needed in &survey.needed {
        proposal.set_data(needed.key, needed.value.clone(), &needed.reason);
    }
}
