//! Forecasts from the end of the data: predictive distributions and risk measures that include
//! parameter uncertainty.
//!
//! ```text
//! p(y_{T+h} | y_1..T) ≈ (1 / n) Σ_i p(y_{T+h} | y_1..T, θ_i)
//! ```
//!
//! The θ_i are n posterior draws. Where the model has the distribution given θ in closed form, that
//! mixture is evaluated directly. Other horizons, and sums over several periods, come from
//! simulated paths. A linear pool of several models is the same mixture, with the draws shared among
//! the models by their weights.
//!
//! A target is one series at one horizon. Targets are numbered `(horizon − 1) * series_count +
//! series`. A *budget* is the number of parameter draws and of paths, which falls as the horizon
//! grows. The first horizons matter most, so those of a long forecast are also computed separately
//! with the larger budget of a short one.

mod closed_form;
pub mod confidence_region;
mod monte_carlo;
mod path_set;
mod plan;
mod posterior_predictive;
mod predictive_summary;
mod recalibrated;
mod simulator;
mod stability;

pub use closed_form::DensityPoint;
pub use plan::{ForecastPlan, ForecastSizeOverrides, PoolMember};
pub use predictive_summary::{MonteCarloEstimate, PredictiveSummary};
use rayon::prelude::*;
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::text;

use self::path_set::Aggregation;
use self::plan::{ForecastBudget, pooled_budgets};
use self::posterior_predictive::PosteriorPredictive;
use self::predictive_summary::RequestedLevels;
use self::recalibrated::PastPits;
use super::fit::Fit;
use super::forecast_basis::ForecastBasis;
use super::observer::Observer;
use crate::models::{EvenMoments, ForecastMethod};
use crate::numeric::distribution::RiskMeasures;

/// The effective sample size below which a conditional forecast gets a warning. At this size, the
/// ends of a normal 95% interval have an error of about a seventh of a standard deviation.
const MIN_CONDITIONAL_ESS: f64 = 400.0;
/// The usual share of a forecast's time that goes to summarising its distributions and paths. It
/// serves to estimate the time left.
const SUMMARY_SHARE: f64 = 0.4;

/// The forecast of one target, which is one series at one horizon.
pub struct TargetForecast {
    /// The summary of the predictive distribution of the value in the target period.
    pub summary: PredictiveSummary,
    /// The risk measures, at each risk level, of the series summed from the origin to the target
    /// period.
    pub cumulative_risks: Vec<RiskMeasures<MonteCarloEstimate>>,
    pub basis: ForecastBasis,
    /// The forecast of the same target on the scale of the data file's column, if the data's
    /// transforms can be inverted.
    pub original_scale: Option<OriginalScaleForecast>,
}

/// The forecast of one target on the scale of the data file's column, with all transforms and
/// scaling undone.
pub struct OriginalScaleForecast {
    pub summary: PredictiveSummary,
    pub basis: ForecastBasis,
}

/// The posterior predictive distributions of a fit, with their summaries.
pub struct Forecast {
    /// The forecast of each target, ordered by horizon and then series.
    pub predictions: Vec<TargetForecast>,
    /// The closed forms and the paths under the budget of the whole horizon. The first
    /// `predictions` may come from a larger budget.
    pub distributions: PosteriorPredictive,
    /// The central moments of order 2, 4, 6 and 8 of a single series, at each horizon where the
    /// model knows them. They are taken about each draw's conditional mean, and averaged over the
    /// draws.
    pub even_moments: Vec<EvenMoments>,
    pub remarks: Vec<Remark>,
    /// The number of simulated paths that reached an infinite or undefined value.
    pub overflowed_paths: usize,
}

/// Forecasts from the end of the data, with prediction intervals of probability `level`.
pub fn forecast(
    fit: &Fit,
    plan: &ForecastPlan,
    level: f64,
    observer: &dyn Observer,
) -> Result<Forecast> {
    let only_member = PoolMember {
        fit,
        plan,
        weight: 1.0,
    };
    forecast_pool(&[only_member], level, observer)
}

/// Forecasts from the linear pool of the `members`, which are models of the same series with positive
/// weights that sum to one. Their plans must come from the same settings.
pub fn forecast_pool(
    members: &[PoolMember],
    level: f64,
    observer: &dyn Observer,
) -> Result<Forecast> {
    let PoolMember { fit, plan, .. } = members[0];
    let levels = RequestedLevels {
        interval_level: level,
        risk_levels: &plan.risk_levels,
    };
    let (full_budget, near_budget) = pooled_budgets(members);
    let past_pits = PastPits::collect(members)?;
    let recalibrate = |forecast: &mut Forecast| {
        if let Some(past_pits) = &past_pits {
            recalibrate_first_horizon(forecast, past_pits, members[0], &levels);
        }
    };
    // The near horizons are computed first, so that their paths are freed before the others are
    // drawn.
    let mut near_predictions = Vec::new();
    let mut near_moments = Vec::new();
    let near_values = near_budget.map_or(0.0, ForecastBudget::simulated_periods);
    let near_share = near_values / (near_values + full_budget.simulated_periods());
    if let Some(budget) = near_budget {
        let mut near_forecast =
            forecast_with_budget(members, budget, &levels, &observer.stage(near_share))?;
        recalibrate(&mut near_forecast);
        near_predictions = near_forecast.predictions;
        near_moments = near_forecast.even_moments;
    }
    let mut full_forecast = forecast_with_budget(
        members,
        full_budget,
        &levels,
        &observer.stage(1.0 - near_share),
    )?;
    if near_budget.is_none() {
        recalibrate(&mut full_forecast);
    }
    full_forecast
        .predictions
        .splice(..near_predictions.len(), near_predictions);
    full_forecast
        .even_moments
        .splice(..near_moments.len(), near_moments);

    // The method `Series` is an infinite alternating sum, and leaves a figure undefined where its
    // terms cancel. Only a model of one series has it, so a target is then a horizon.
    let is_incomplete = |prediction: &TargetForecast| {
        prediction.basis == ForecastBasis::Exact && prediction.summary.is_incomplete()
    };
    if plan.future.method == ForecastMethod::Series
        && let Some(target) = full_forecast.predictions.iter().position(is_incomplete)
    {
        refuse!(
            "forecast.method = \"series\" loses numerical precision at horizon {}, because the \
             terms of its alternating sums cancel. Remove the key to use the default, \
             \"recursion\"",
            target + 1
        );
    }
    full_forecast.remarks = forecast_remarks(&full_forecast, fit, plan);
    if let Some(past_pits) = &past_pits {
        full_forecast.remarks.push(past_pits.notice(members));
    }
    for member in members {
        full_forecast
            .remarks
            .extend(stability::explosive_warning(member.fit)?);
    }
    Ok(full_forecast)
}

/// Replaces the forecast of each series at horizon 1 by its recalibration on the `past_pits`. `member`
/// is any of the models that made the forecast.
fn recalibrate_first_horizon(
    forecast: &mut Forecast,
    past_pits: &PastPits,
    member: PoolMember,
    levels: &RequestedLevels,
) {
    let inverse_transforms = member
        .plan
        .inverse_transforms
        .as_deref()
        .unwrap_or_default();
    for series in 0..member.fit.problem.data.y.len() {
        let Some(recalibrated) = past_pits.recalibrate(&forecast.distributions, series) else {
            continue;
        };
        let summary = recalibrated.summarise(levels, member.fit.plan.seed);
        let on_original_scale = |inverse_transform| OriginalScaleForecast {
            summary: recalibrated.summarise_on_original_scale(inverse_transform, levels),
            basis: ForecastBasis::Recalibrated,
        };
        forecast.predictions[series] = TargetForecast {
            cumulative_risks: summary.risks.clone(),
            summary,
            basis: ForecastBasis::Recalibrated,
            original_scale: inverse_transforms.get(series).map(on_original_scale),
        };
    }
    forecast.even_moments.clear();
}

/// Forecasts up to the horizon of one `budget`, with its numbers of draws and paths. The remarks
/// are left empty.
fn forecast_with_budget(
    members: &[PoolMember],
    budget: ForecastBudget,
    levels: &RequestedLevels,
    observer: &dyn Observer,
) -> Result<Forecast> {
    let PoolMember { fit, plan, .. } = members[0];
    let series_count = fit.problem.data.y.len();
    let simulation_basis = if members.iter().all(|member| member.resamples_shocks()) {
        ForecastBasis::Resampled
    } else {
        ForecastBasis::Simulation
    };
    let distributions =
        PosteriorPredictive::new(members, budget, &observer.stage(1.0 - SUMMARY_SHARE))?;
    let inverse_transforms = plan.inverse_transforms.as_deref().unwrap_or_default();
    let mut original_scale_paths = None;
    if inverse_transforms
        .iter()
        .any(|transform| !transform.is_linear())
    {
        original_scale_paths = Some(
            distributions
                .simulations
                .on_original_scale(inverse_transforms),
        );
    }
    let on_original_scale = |target: usize, summary: &PredictiveSummary, basis: ForecastBasis| {
        let inverse_transform = inverse_transforms.get(target % series_count)?;
        if inverse_transform.is_linear() {
            return Some(OriginalScaleForecast {
                summary: summary.on_original_scale(inverse_transform),
                basis,
            });
        }
        let without_risks = RequestedLevels {
            interval_level: levels.interval_level,
            risk_levels: &[],
        };
        let original_summary = original_scale_paths.as_ref()?.summarise(
            target,
            Aggregation::SinglePeriod,
            distributions.tail_index(target),
            &without_risks,
        );
        // A value that a condition fixes has no spread, and keeps its basis.
        let basis = if original_summary.sd == 0.0 {
            basis
        } else {
            simulation_basis
        };
        Some(OriginalScaleForecast {
            summary: original_summary,
            basis,
        })
    };
    let is_conditioned = |target: usize| {
        plan.future
            .conditions
            .iter()
            .any(|condition| condition.step * series_count + condition.series == target)
    };
    let predict = |target: usize| {
        let tail_index = distributions.tail_index(target);
        let (summary, basis) = match distributions.mixture(target) {
            Some(distribution) => {
                // The one-step distribution is exact under every method.
                let is_approximate =
                    plan.future.method == ForecastMethod::Approximate && target >= series_count;
                (
                    closed_form::summarise(
                        &distribution,
                        &distributions.members_by_draw(),
                        distributions.is_point_mass,
                        levels,
                    ),
                    if is_approximate {
                        ForecastBasis::Approximate
                    } else {
                        ForecastBasis::Exact
                    },
                )
            }
            None => (
                distributions.simulations.summarise(
                    target,
                    Aggregation::SinglePeriod,
                    tail_index,
                    levels,
                ),
                if is_conditioned(target) {
                    ForecastBasis::Condition
                } else {
                    simulation_basis
                },
            ),
        };
        let cumulative_risks = if target < series_count {
            summary.risks.clone()
        } else {
            distributions
                .simulations
                .summarise(target, Aggregation::Cumulative, tail_index, levels)
                .risks
        };
        observer.advance(SUMMARY_SHARE / (budget.horizon * series_count) as f64);
        TargetForecast {
            original_scale: on_original_scale(target, &summary, basis),
            summary,
            cumulative_risks,
            basis,
        }
    };
    Ok(Forecast {
        predictions: (0..budget.horizon * series_count)
            .into_par_iter()
            .map(predict)
            .collect(),
        even_moments: distributions.even_moments(),
        overflowed_paths: distributions.simulations.overflowed_count(),
        remarks: Vec::new(),
        distributions,
    })
}

/// Returns the notices and warnings about a forecast: on simulation, missing moments, transforms
/// that cannot be inverted, and overflow.
fn forecast_remarks(forecast: &Forecast, fit: &Fit, plan: &ForecastPlan) -> Vec<Remark> {
    let mut remarks = Vec::new();
    if let Some(effective_size) = forecast.distributions.simulations.effective_sample_size() {
        let text = format!(
            "the forecast is conditional on {}, so it is simulated from {} weighted paths, with \
             an effective sample size of {effective_size:.0}",
            text::format_count(plan.future.conditions.len(), "given value"),
            plan.full_budget.simulations
        );
        remarks.push(if effective_size < MIN_CONDITIONAL_ESS {
            Remark::Warning(format!(
                "{text}. Too few paths have appreciable weight, so the intervals are unreliable. \
                 The conditions are far from what the model expects. Check their units, impose \
                 fewer conditions, or raise forecast.simulations"
            ))
        } else {
            Remark::Notice(text)
        });
    } else if forecast.distributions.closed_form_horizons() < plan.future.horizon
        && forecast.predictions[forecast.predictions.len() - 1].basis == ForecastBasis::Simulation
    {
        remarks.push(Remark::Notice(format!(
            "from horizon {} this model's predictive distribution has no closed form{}, so it is \
             simulated from {} paths; the _mcse columns give the Monte Carlo standard errors",
            forecast.distributions.closed_form_horizons() + 1,
            if fit.problem.conditioning_rows() > 0 {
                " (each period depends on earlier forecasts through the lags)"
            } else {
                ""
            },
            plan.full_budget.simulations
        )));
    }
    let series_count = fit.problem.data.y.len();
    // The tail index is the same for all the series at one horizon. A variance that alone is
    // missing needs no notice, since the means and the shortfalls then still exist.
    let has_no_mean = |step: &usize| forecast.distributions.tail_index(step * series_count) <= 1.0;
    if let Some(step) = (0..plan.future.horizon).find(has_no_mean) {
        remarks.push(Remark::Notice(format!(
            "from horizon {} this model's predictive distribution has no finite variance or mean, \
             so the moments and expected shortfalls that do not exist are left empty. The \
             quantiles and the value at risk are still valid",
            step + 1
        )));
    }
    if plan.inverse_transforms.is_none()
        && fit
            .problem
            .data
            .y
            .iter()
            .all(|series| series.inverse_transform.is_some())
    {
        remarks.push(Remark::Notice(
            "there is no level_forecast (the forecast on the original scale), because a column \
             lacks the last value that is needed to undo its transform. Set data.to to end the \
             data at a period that has this value"
                .into(),
        ));
    }
    if forecast.overflowed_paths > 0 {
        remarks.push(Remark::Warning(format!(
            "{} of {} forecast paths overflowed. Their undefined values are left out, so the \
             simulated intervals are too narrow and the risk measures too small. Shorten \
             forecast.horizon, or choose a model that is less explosive",
            forecast.overflowed_paths,
            forecast.distributions.simulations.path_count()
        )));
    }
    remarks
}
