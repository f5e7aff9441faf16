//! Builds the configuration that `init` proposes for a data file. It selects the columns, then
//! their transforms, the calendar settings, the models and the forecast, and finally applies the
//! user's own settings.
//!
//! A `FileProfile` is the reader's sample of the file's numeric columns. The `profiles` (classified
//! columns) and their `transforms` are parallel lists, and the first column decides whatever must
//! be the same for all.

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

/// The share of zero returns above which a series counts as stale. A log-normal stochastic variance
/// may collapse towards zero on such a series.
const STALE_SHARE: f64 = 0.05;
/// The dispersion index (variance over the Poisson variance) above which counts are strongly
/// overdispersed. A Poisson model of such counts discards its estimate of the level at every step.
const STRONG_OVERDISPERSION: f64 = 5.0;
/// The minimum number of observations in which a changing variance can be distinguished from a
/// constant one.
const LEAST_VOLATILITY_OBSERVATIONS: usize = 60;
/// The keys of `[data]` that add regressors to the mean equation.
const REGRESSOR_KEYS: [&str; 6] = ["x", "harmonics", "factors", "trend", "steps", "pulses"];

/// A proposed configuration, with the information on its series that is needed to recommend the
/// options of a VAR.
pub struct Proposed {
    pub proposal: Proposal,
    /// For each series, whether large shocks are a normal part of its distribution, as they are for
    /// returns, rather than outliers.
    pub heavy_tailed: Vec<bool>,
}

/// Returns whether a column holds counts per period after its transforms.
fn gives_counts(profile: &Profile, treatment: &Treatment) -> bool {
    match profile.content() {
        Content::Counts => treatment.steps.is_empty(),
        Content::CumulativeCounts => treatment.steps == [Transform::Diff],
        _ => false,
    }
}

/// Returns the type of the series that the model will see, after the transforms. It is counts or
/// durations only if every column is of that type. Otherwise the first column decides.
fn nature(
    profiles: &[Profile],
    treatments: &[Treatment],
    spacing: &Spacing,
    choices: &Choices,
) -> Nature {
    // The models of counts and of durations accept neither lags nor regressors of the variance.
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

/// Returns whether the columns are to be modelled jointly in a VAR. The user's kind of model
/// decides, if there is one. Otherwise several low-frequency columns make a VAR, unless they are
/// all counts, `y` is `"*"` or a family is set.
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

/// Summarises the data for the choice of models. `modelled` holds the statistics of the first
/// series after its transforms. `has_regressors` is left false, for the caller to set once the
/// seasonal terms are known.
fn look(nature: Nature, modelled: &Statistics, spacing: &Spacing, is_system: bool) -> Look {
    let differenced = matches!(nature, Nature::Prices | Nature::RateChanges);
    // In a model with lags, a repeated value gives a residual of zero. Only high-frequency changes
    // are modelled without lags, and for those it is a zero change that does so.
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

/// Handles `y = "*"` when the columns need different transforms, since `"*"` allows only one for
/// all. The columns are listed by name instead. If the file has more columns than were sampled,
/// `"*"` stays and all get the transform of the first.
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

/// Adds the `[data]` settings that counts may need, `negatives` and `absent`. `counts` are the
/// per-period counts of the first series.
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

/// Returns whether to test the series for seasonality. Returns and rate changes have no season
/// worth modelling, a VAR's year of lags captures one, and the user's regressors or `seasonal`
/// option may already do so.
fn seeks_season(look: &Look, choices: &Choices) -> bool {
    let has_own_season = ["x", "harmonics", "factors"]
        .iter()
        .any(|key| choices.has_data(key))
        || choices.model_keys().contains(&"seasonal");
    !(has_own_season || look.several || look.is_returns() || look.nature == Nature::RateChanges)
}

/// Builds the proposed configuration for the file that `file_profile` describes, given the user's
/// own settings.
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
