//! The proposal for a file: its columns, their transforms, the calendar and the models.

use serde_json::json;

use super::choices::Choices;
use super::columns::{self, Profile};
use super::content::Content;
use super::document::Proposal;
use super::spacing::{Period, Spacing};
use super::statistics::Statistics;
use super::transform::{self, Treatment, Usage};
use super::{calendar, model};
use tractable_core::series::Transform;
use tractable_engine::models::advice::{Look, Nature};
use tractable_readers::{Survey, one_or_list};

/// With more than this share of zero returns, a log-normal variance may collapse on them.
const STALE_SHARE: f64 = 0.05;
/// Counts with this many times the Poisson variance make a Poisson model forget its level at every step.
const STRONG_OVERDISPERSION: f64 = 5.0;
/// A variance that changes cannot be told from a constant one in fewer observations than this.
const LEAST_VOLATILITY_OBSERVATIONS: usize = 60;
/// The keys of `[data]` that give the mean regressors.
const REGRESSOR_KEYS: [&str; 6] = ["x", "harmonics", "factors", "trend", "steps", "pulses"];

/// A proposal, with what the advice for a VAR needs to know of its series.
pub struct Proposed {
    pub proposal: Proposal,
    /// For each series, whether large shocks belong to its distribution, as they do to that of returns.
    pub heavy_tailed: Vec<bool>,
}

/// Whether the treatment leaves counts of events in each period.
fn gives_counts(profile: &Profile, treatment: &Treatment) -> bool {
    match profile.content() {
        Content::Counts => treatment.steps.is_empty(),
        Content::CumulativeCounts => treatment.steps == [Transform::Diff],
        _ => false,
    }
}

/// The sort of series that the model will see. Every series of a panel must suit a model of counts or durations.
fn nature(
    profiles: &[Profile],
    treatments: &[Treatment],
    spacing: &Spacing,
    choices: &Choices,
) -> Nature {
    // The models of counts and of durations take neither lags nor regressors of the variance.
    let wants_autoregression =
        choices.model_keys().contains(&"lags") || choices.has_data("variance_x");
    let mut treated = profiles.iter().zip(treatments);
    if !wants_autoregression
        && treated
            .clone()
            .all(|(profile, treatment)| gives_counts(profile, treatment))
    {
        return Nature::Counts;
    }
    if !wants_autoregression
        && treated.all(|(profile, treatment)| {
            profile.content() == Content::Durations && treatment.steps.is_empty()
        })
    {
        return Nature::Durations;
    }
    let is_seldom = spacing.periods_of_a_year().is_some_and(|count| count < 12);
    let takes_log_return = treatments[0].steps.contains(&Transform::LogReturn);
    match (profiles[0].content(), treatments[0].differences()) {
        (Content::Returns, false) if !is_seldom => Nature::Returns,
        (Content::StepRate, true) => Nature::RateChanges,
        (Content::Rate, true) if spacing.frequent && !takes_log_return => Nature::RateChanges,
        (Content::CumulativeAmounts | Content::CumulativeCounts, true) | (_, false) => {
            Nature::Persistent
        }
        (_, true) => Nature::Prices,
    }
}

/// Whether the series are to be modelled together in a VAR.
fn is_system(profiles: &[Profile], spacing: &Spacing, choices: &Choices) -> bool {
    if let Some(kind) = choices.kind() {
        return kind.multivariate;
    }
    profiles.len() > 1
        && !spacing.frequent
        && !choices.takes_all()
        && !choices.model_keys().contains(&"family")
        && !profiles.iter().all(|profile| profile.content().is_counts())
}

fn look(nature: Nature, modelled: &Statistics, spacing: &Spacing, is_system: bool) -> Look {
    let differenced = matches!(nature, Nature::Prices | Nature::RateChanges);
    // A repeated value is a residual of zero in a model with lags, which only frequent changes go without.
    let unchanged_share = match (differenced, spacing.frequent) {
        (true, true) => modelled.zero_share,
        (true, false) => modelled.zero_share.max(modelled.changes.zero_share),
        (false, _) => modelled.changes.zero_share,
    };
    Look {
        nature,
        several: is_system,
        frequent: spacing.frequent,
        quarterly: spacing.period == Period::Quarter,
        differenced,
        unchanged_share,
        is_stale: modelled.zero_share > STALE_SHARE,
        is_overdispersed: modelled.dispersion_index > STRONG_OVERDISPERSION,
        is_short: modelled.count < LEAST_VOLATILITY_OBSERVATIONS,
        has_regressors: false,
    }
}

/// `y = "*"` takes one transform for all columns. Columns that need different ones are listed by name,
/// or get that of the first if the file has more than were looked at.
fn list_columns_if_needed(
    survey: &Survey,
    profiles: &mut Vec<Profile>,
    treatments: &mut Vec<Treatment>,
    choices: &mut Choices,
) {
    if !choices.takes_all() || !transform::differ(treatments) {
        return;
    }
    if survey.has_more_columns {
        profiles.truncate(1);
        treatments.truncate(1);
    } else {
        let names: Vec<String> = profiles
            .iter()
            .map(|profile| profile.name().into())
            .collect();
        choices.tables["data"]["y"] = one_or_list(&names);
    }
}

/// Adds what counts need in `[data]`. `counts` are those of the first series, period by period.
fn describe_counts(
    proposal: &mut Proposal,
    profiles: &[Profile],
    counts: &[f64],
    spacing: &Spacing,
    is_panel: bool,
    choices: &Choices,
) {
    let may_have_corrections = profiles.iter().any(|profile| {
        profile.content() == Content::CumulativeCounts || profile.statistics.min < 0.0
    });
    transform::describe_corrections(proposal, counts, is_panel && may_have_corrections);
    if !choices.has_data("absent") {
        calendar::describe_absent_counts(proposal, &profiles[0], spacing);
    }
}

/// Whether to look for a season. Returns have none worth modelling, a VAR's year of lags takes one up,
/// and the user's own regressors may hold it already.
fn seeks_season(look: &Look, choices: &Choices) -> bool {
    let has_own_season = ["x", "harmonics", "factors"]
        .iter()
        .any(|key| choices.has_data(key))
        || choices.model_keys().contains(&"seasonal");
    !(has_own_season || look.several || look.is_returns() || look.nature == Nature::RateChanges)
}

/// The proposal, given what the user has already decided.
pub fn propose(survey: &Survey, mut choices: Choices) -> Proposed {
    let spacing = Spacing::of(survey.times.as_ref(), survey.columns[0].series.values.len());
    let mut profiles = columns::choose(survey, &spacing, &choices);
    let is_system = is_system(&profiles, &spacing, &choices);
    let is_panel =
        survey.is_long_panel || choices.takes_all() || (profiles.len() > 1 && !is_system);
    let usage = Usage::of(is_system, &choices);
    let treatment = |profile| transform::treatment(profile, &spacing, usage, &choices);
    let mut treatments: Vec<Treatment> = profiles.iter().map(treatment).collect();
    let nature = nature(&profiles, &treatments, &spacing, &choices);
    list_columns_if_needed(survey, &mut profiles, &mut treatments, &mut choices);
    let values = treatments[0].applied_to(&profiles[0].column.series.values);
    let modelled = Statistics::of(&values);
    let mut look = look(nature, &modelled, &spacing, is_system);

    let mut proposal = Proposal::default();
    columns::describe(&mut proposal, survey, &profiles, &choices);
    transform::describe(&mut proposal, &profiles, &treatments);
    transform::ask_about_content(&mut proposal, &profiles, &spacing, &choices);
    let is_counts = nature == Nature::Counts && !is_system;
    if is_counts {
        describe_counts(
            &mut proposal,
            &profiles,
            &values,
            &spacing,
            is_panel,
            &choices,
        );
    }
    if nature == Nature::RateChanges && look.is_stale {
        let comment =
            "an unchanged rate is an observation, and \"missing\" would overstate its volatility";
        proposal.set_data("zeros", json!("keep"), comment);
    }
    let season_in_state = usage == Usage::Levels && !is_counts;
    if seeks_season(&look, &choices) && !season_in_state {
        calendar::describe_seasons(&mut proposal, &values, &spacing, is_counts);
    }
    let is_set = |key: &&str| proposal.has_data(key) || choices.has_data(key);
    look.has_regressors = REGRESSOR_KEYS.iter().any(is_set);

    let candidates = model::choose(&look, is_panel, &choices);
    model::describe(&mut proposal, &candidates, &look, modelled.count);
    if seeks_season(&look, &choices) && season_in_state {
        calendar::describe_seasonal_state(&mut proposal, &values, &spacing);
    }
    model::describe_forecast(
        &mut proposal,
        &spacing,
        &look,
        is_system,
        choices.needs_scenario(),
    );
    proposal.overrule(&choices.tables);
    let is_heavy_tailed = |profile: &Profile| {
        spacing.frequent || matches!(profile.content(), Content::Prices | Content::Returns)
    };
    Proposed {
        proposal,
        heavy_tailed: profiles.iter().map(is_heavy_tailed).collect(),
    }
}
