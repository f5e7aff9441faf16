//! The `[backtest]` table that `init` proposes: the horizons, the baselines that suit the data and, for a
//! long series of returns, recalibration.

use serde_json::{Value, json};
use tractable_engine::inference::backtest::baselines::Baseline;
use tractable_engine::inference::backtest::{BacktestModel, BacktestPlan};
use tractable_engine::inference::recalibration::pit_shortage;
use tractable_readers::ReadNotes;

use super::proposed_config::{ConfigLine, ProposedConfig};
use crate::commands::backtest::BacktestJob;
use crate::commands::job::Job;
use crate::config::forecast::USUAL_RECALIBRATION_WINDOW;

/// The number of lags of the baseline autoregression where a year is not a useful length, and the
/// smallest number elsewhere. It is the usual benchmark for quarterly data.
const USUAL_LAGS: usize = 4;
/// The largest number of periods in a year for which the baseline autoregression has a year of lags.
const MAX_PERIODS_FOR_YEAR_OF_LAGS: usize = 12;
/// A horizon is proposed only if the backtest has this many forecasts that do not overlap.
const MIN_SEPARATE_FORECASTS: usize = 2;

/// The features of the data that determine the proposed backtest.
pub struct BacktestProfile {
    /// The conventional forecast horizon for such data.
    pub horizon: usize,
    pub is_returns: bool,
    /// Whether the modelled values are changes.
    pub is_differenced: bool,
    pub is_counts: bool,
    /// Whether the proposed models have seasonal terms.
    pub has_season: bool,
    pub periods_per_year: Option<usize>,
}

/// Returns the baselines to propose, of those that the data allow. The first is the usual benchmark for
/// such data, to which the ratios are taken.
fn choose_baselines(
    profile: &BacktestProfile,
    model: &BacktestModel,
    plan: &BacktestPlan,
) -> Vec<Baseline> {
    let mut suitable = Baseline::suitable(model, plan);
    let is_for_risk =
        |baseline: &Baseline| !matches!(baseline, Baseline::RandomWalk | Baseline::SeasonalNaive);
    if profile.is_returns {
        suitable.retain(is_for_risk);
        return suitable;
    }
    let mut chosen = Vec::new();
    if !profile.is_counts
        && let Some(max_lags) = Baseline::max_lags(model, plan)
    {
        let year_of_lags = (profile.periods_per_year)
            .filter(|&periods| periods <= MAX_PERIODS_FOR_YEAR_OF_LAGS)
            .unwrap_or(0);
        let lags = year_of_lags.max(USUAL_LAGS).min(max_lags);
        chosen.push(Baseline::Autoregression { lags });
    }
    // Daily changes are nearly unpredictable, so the last one is no forecast of the next.
    let has_random_walk = !profile.is_differenced || profile.periods_per_year.is_some();
    for (baseline, is_wanted) in [
        (Baseline::SeasonalNaive, profile.has_season),
        (Baseline::RandomWalk, has_random_walk),
    ] {
        if is_wanted && suitable.contains(&baseline) {
            chosen.push(baseline);
        }
    }
    chosen
}

/// Prepares the backtest of one `job` alone, without any baselines or pool. Returns `None` if that fails,
/// as it does for very short data.
fn trial_backtest(job: &Job) -> Option<BacktestJob> {
    let mut config = job.config.clone();
    config.models.truncate(1);
    config.backtest.remove_comparisons();
    let loader = |_, _: &_| Ok((job.problem.data.clone(), ReadNotes::default()));
    BacktestJob::new(&config, &loader).ok()
}

/// Adds the lines of `[backtest]` that the user has not set, given the `job` of the first proposed model.
/// Recalibration is also added to `[forecast]`, so that a run makes the forecasts that were tested. A
/// panel gets none, since some of its series may be too short for it.
pub fn add_lines(
    proposal: &mut ProposedConfig,
    profile: &BacktestProfile,
    job: &Job,
    is_panel: bool,
) {
    let Some(backtest) = trial_backtest(job) else {
        return;
    };
    let model = &backtest.models[0];
    let plan = &backtest.plan;
    let has_forecast = proposal.has_table("forecast");
    let has_user_recalibration = ["forecast", "backtest"]
        .iter()
        .any(|table| proposal.has_key(table, "recalibrate"));
    let mut add_line = |table: &'static str, key: &str, value: Value, comment: &str| {
        if !proposal.has_key(table, key) {
            proposal
                .lines
                .push(ConfigLine::new(table, key, value, comment));
        }
    };
    if plan.origin_count() >= MIN_SEPARATE_FORECASTS * profile.horizon {
        let comment = "periods ahead, from each period in the second half of the data";
        add_line("backtest", "horizons", json!([1, profile.horizon]), comment);
    }
    let baselines = choose_baselines(profile, model, plan);
    if !baselines.is_empty() {
        let comment = "simple forecasts that a model should beat";
        add_line("backtest", "baselines", json!(baselines), comment);
    }
    let pit_count = model.initial_problem.observations;
    if profile.is_returns
        && !is_panel
        && !has_user_recalibration
        && !model.full_problem.model.is_count()
        && pit_shortage(pit_count, &plan.risk_levels, plan.level).is_none()
    {
        let window = json!(USUAL_RECALIBRATION_WINDOW);
        if has_forecast {
            let comment = "correct the tails by this many past one-step forecasts";
            add_line("forecast", "recalibrate", window.clone(), comment);
        }
        add_line(
            "backtest",
            "recalibrate",
            window,
            "test the forecasts with that correction",
        );
    }
}
