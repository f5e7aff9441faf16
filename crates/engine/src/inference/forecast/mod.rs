//! Forecasts from the end of the data: predictive distributions and risk measures that include
//! parameter uncertainty.
//!
//! ```text
//! p(y_{T+h} | y_1..T) ≈ (1 / n) Σ_i p(y_{T+h} | y_1..T, θ_i)
//! ```
//!
//! The θ_i are n posterior draws. Where the model has the distribution given θ in closed form, that
//! mixture is evaluated directly. Other horizons, and sums over several periods, come from
//! simulated paths.
//!
//! A target is one series at one horizon. Targets are numbered `(horizon − 1) * series_count +
//! series`. The first horizons may be computed a second time with a larger budget, as if the
//! forecast ended there.

mod exact;
mod laws;
mod measures;
mod plan;
pub mod region;
mod simulated;
mod simulator;
mod stability;

pub use exact::DensityPoint;
pub use measures::{Estimate, Measures};
pub use plan::{ForecastPlan, Sizes};
use rayon::prelude::*;

use self::laws::Laws;
use self::measures::Asked;
use self::plan::Effort;
use self::simulator::Span;
use super::fit::Fit;
use super::observer::Observer;
use crate::models::{EvenMoments, Method};
use crate::numeric::distribution::Risk;
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::text;

/// The effective sample size below which a conditional forecast gets a warning. With fewer draws,
/// the ends of a 95% interval have an error of a seventh of a standard deviation.
const FEW_DRAWS: f64 = 400.0;

/// The method by which the figures of a target were computed.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    /// The figures come from the model's closed-form distribution.
    Exact,
    /// The figures come from a closed form that only approximates the model's distribution.
    Approximate,
    /// The figures come from simulated paths.
    Simulation,
    /// The user has given the value as a condition of the forecast.
    Condition,
}

/// The forecast of one target, which is one series at one horizon.
pub struct Prediction {
    /// The summary of the predictive distribution of the value in the target period.
    pub single: Measures,
    /// The risk measures, at each risk level, of the series summed from the origin to the target
    /// period.
    pub summed: Vec<Risk<Estimate>>,
    pub basis: Basis,
    /// The forecast of the same target on the scale of the data file's column, if the data's
    /// transforms can be inverted.
    pub level: Option<LevelPrediction>,
}

/// The forecast of one target on the scale of the data file's column, with all transforms and
/// scaling undone.
pub struct LevelPrediction {
    pub measures: Measures,
    pub basis: Basis,
}

/// The posterior predictive distributions of a fit, with their summaries.
pub struct Forecast {
    /// The forecast of each target, ordered by horizon and then series.
    pub predictions: Vec<Prediction>,
    pub laws: Laws,
    /// The central moments of order 2, 4, 6 and 8 at each horizon where the model knows them. They
    /// are taken about each draw's conditional mean, and averaged over the draws.
    pub even_moments: Vec<EvenMoments>,
    pub remarks: Vec<Remark>,
    /// The number of simulated paths that reached an infinite or undefined value.
    pub overflowed: usize,
}

/// Forecasts from the end of the data, with prediction intervals of probability `level`.
pub fn forecast(
    fit: &Fit,
    plan: &ForecastPlan,
    level: f64,
    observer: &dyn Observer,
) -> Result<Forecast> {
    let asked = Asked {
        level,
        risk_levels: &plan.risk_levels,
    };
    // The near horizons are computed first, so that their paths are freed before the others are
    // drawn.
    let mut near_predictions = Vec::new();
    let mut near_moments = Vec::new();
    if let Some(effort) = plan.near {
        let near = with_effort(fit, plan, effort, &asked, observer)?;
        near_predictions = near.predictions;
        near_moments = near.even_moments;
    }
    let mut whole = with_effort(fit, plan, plan.whole, &asked, observer)?;
    whole
        .predictions
        .splice(..near_predictions.len(), near_predictions);
    whole
        .even_moments
        .splice(..near_moments.len(), near_moments);

    let is_incomplete = |prediction: &Prediction| {
        prediction.basis == Basis::Exact && prediction.single.is_incomplete()
    };
    if plan.future.method == Method::Series
        && let Some(target) = whole.predictions.iter().position(is_incomplete)
    {
        refuse!(
            "forecast.method = \"series\" runs out of precision at horizon {}, where its \
             alternating sums cancel. Remove the key to use the default, \"recursion\"",
            target + 1
        );
    }
    whole.remarks = remarks(&whole, fit, plan);
    whole.remarks.extend(stability::warning(fit)?);
    Ok(whole)
}

/// Forecasts up to the horizon of one `budget`, with its numbers of draws and paths. The remarks
/// are left empty.
fn with_effort(
    fit: &Fit,
    plan: &ForecastPlan,
    effort: Effort,
    asked: &Asked,
    observer: &dyn Observer,
) -> Result<Forecast> {
    let series = fit.problem.data.y.len();
    let laws = Laws::new(fit, plan, effort, observer)?;
    let ways_back = plan.ways_back.as_deref().unwrap_or_default();
    let mut level_paths = None;
    if ways_back.iter().any(|way| !way.is_linear()) {
        level_paths = Some(laws.simulations.undone(ways_back));
    }
    let in_levels = |target: usize, single: &Measures, basis: Basis| {
        let way_back = ways_back.get(target % series)?;
        if way_back.is_linear() {
            return Some(LevelPrediction {
                measures: single.undone(way_back),
                basis,
            });
        }
        let without_risks = Asked {
            level: asked.level,
            risk_levels: &[],
        };
        let measures = level_paths.as_ref()?.measures(
            target,
            Span::Single,
            laws.tail_index(target),
            &without_risks,
        );
        let basis = if measures.sd == 0.0 {
            basis
        } else {
            Basis::Simulation
        };
        Some(LevelPrediction { measures, basis })
    };
    let is_given = |target: usize| {
        plan.future
            .conditions
            .iter()
            .any(|own| own.step * series + own.series == target)
    };
    let predict = |target: usize| {
        let tail_index = laws.tail_index(target);
        let (single, basis) = match laws.average(target) {
            Some(law) => {
                let is_approximate = plan.future.method == Method::Approximate && target >= series;
                (
                    exact::measures(&law, fit.is_certain(), asked),
                    if is_approximate {
                        Basis::Approximate
                    } else {
                        Basis::Exact
                    },
                )
            }
            None => (
                laws.simulations
                    .measures(target, Span::Single, tail_index, asked),
                if is_given(target) {
                    Basis::Condition
                } else {
                    Basis::Simulation
                },
            ),
        };
        let summed = if target < series {
            single.risks.clone()
        } else {
            laws.simulations
                .measures(target, Span::Summed, tail_index, asked)
                .risks
        };
        Prediction {
            level: in_levels(target, &single, basis),
            single,
            summed,
            basis,
        }
    };
    Ok(Forecast {
        predictions: (0..effort.horizon * series)
            .into_par_iter()
            .map(predict)
            .collect(),
        even_moments: laws.even_moments(),
        overflowed: laws.simulations.overflowed(),
        remarks: Vec::new(),
        laws,
    })
}

/// Returns the notices and warnings about a forecast: on simulation, missing moments, transforms
/// that cannot be inverted, and overflow.
fn remarks(forecast: &Forecast, fit: &Fit, plan: &ForecastPlan) -> Vec<Remark> {
    let mut remarks = Vec::new();
    if let Some(effective) = forecast.laws.simulations.effective() {
        let text = format!(
            "the forecast is given {}, so it is simulated from {} weighted paths, which are worth {effective:.0} draws",
            text::count(plan.future.conditions.len(), "value"),
            plan.whole.simulations
        );
        remarks.push(if effective < FEW_DRAWS {
            Remark::Warning(format!(
                "{text}. So few carry the weight that the conditions are far from what the model expects, and the \
                 intervals are unreliable. Check their units, give fewer, or raise forecast.simulations"
            ))
        } else {
            Remark::Notice(text)
        });
    } else if forecast.laws.exact_horizons() < plan.future.horizon {
        remarks.push(Remark::Notice(format!(
            "from horizon {} this model's predictive law has no exact form{}, so it is simulated \
             from {} paths; the _mcse columns give the error",
            forecast.laws.exact_horizons() + 1,
            if fit.problem.conditioned() > 0 {
                " (lags feed forward)"
            } else {
                ""
            },
            plan.whole.simulations
        )));
    }
    let series = fit.problem.data.y.len();
    let has_no_mean = |step: &usize| forecast.laws.tail_index(step * series) <= 1.0;
    if let Some(step) = (0..plan.future.horizon).find(has_no_mean) {
        remarks.push(Remark::Notice(format!(
            "from horizon {} this model's predictive law has no finite variance, nor a mean, so the \
             moments and shortfalls that do not exist are left empty; its quantiles and value at risk \
             hold",
            step + 1
        )));
    }
    if plan.ways_back.is_none()
        && fit
            .problem
            .data
            .y
            .iter()
            .all(|series| series.way_back.is_some())
    {
        remarks.push(Remark::Notice(
            "a column lacks a last value from which to undo its transform, so there is no level_forecast; end the data at \
             a period that has it, with data.to"
                .into(),
        ));
    }
    if forecast.overflowed > 0 {
        remarks.push(Remark::Warning(format!(
            "{} of {} forecast paths overflowed. Values that are undefined are left out, so the \
             simulated intervals and risks are too small. Shorten forecast.horizon, or choose a \
             model that is less explosive",
            forecast.overflowed,
            forecast.laws.simulations.count()
        )));
    }
    remarks
}
