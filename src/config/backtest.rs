//! The `[backtest]` table, which sets up an out-of-sample evaluation of forecasts from successive
//! origins.

use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::parse_time_interval;
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::{BacktestPlan, RollingWindow};
use tractable_engine::inference::sampler::SamplingPlan;
use tractable_engine::models::parse_value;
use tractable_engine::parameter::Range;

use super::forecast::{MIN_SIMULATIONS, read_risk_levels};
use super::section::ConfigSection;

/// The keys that the `[backtest]` table accepts.
pub const KEYS: [&str; 7] = [
    "start",
    "horizons",
    "risk_levels",
    "window",
    "refit_every",
    "draws",
    "simulations",
];
/// The default number of periods between fits of a moving window, which is a month of trading days.
const DEFAULT_REFIT_EVERY: usize = 20;
/// The default number of weighted parameter draws. With this many, the summed log score has a Monte
/// Carlo error of a few hundredths for each fit, and filtering them takes a third of a backtest's
/// time.
const DEFAULT_DRAWS: usize = 1_500;
/// The minimum number of parameter draws. With fewer, half of the draws would be too few to
/// represent a posterior.
const MIN_DRAWS: usize = 100;
/// The default number of simulated paths for each forecast. With this many, a simulated 1% value at
/// risk has a Monte Carlo error of about 2%.
const DEFAULT_SIMULATIONS: usize = 10_000;
const MAX_SIMULATIONS: usize = 1_000_000;
const MAX_HORIZON_COUNT: usize = 100;

/// The settings of the `[backtest]` table, validated as far as is possible without the data.
#[derive(Clone)]
pub struct BacktestOptions {
    /// The table as it was written, with every default filled in except that of `start`.
    pub section: ConfigSection,
    /// The time of the first period to forecast, as the user wrote it.
    start: Option<String>,
    /// The forecast horizons in periods, in ascending order.
    horizons: Vec<usize>,
    /// The tail probabilities of the value at risk and the expected shortfall, in ascending order.
    risk_levels: Vec<f64>,
    /// The moving estimation window, or `None` for an expanding window.
    window: Option<RollingWindow>,
    /// The number of weighted parameter draws.
    draws: usize,
    /// The number of simulated paths for each forecast.
    simulations: usize,
}

/// Reads `backtest.horizons`, sorted and without duplicates. The default is the single horizon 1.
fn read_horizons(section: &ConfigSection) -> Result<Vec<usize>> {
    let values = section.read("horizons", |value| parse_value::numbers(value, Range::REAL))?;
    let values = values.unwrap_or(vec![1.0]);
    let is_valid = |horizon: &f64| {
        horizon.fract() == 0.0 && (1.0..=limits::MAX_HORIZON as f64).contains(horizon)
    };
    if values.is_empty() || values.len() > MAX_HORIZON_COUNT || !values.iter().all(is_valid) {
        let message = format!(
            "write a list of up to {MAX_HORIZON_COUNT} whole numbers from 1 to {}, such as [1, 10]",
            limits::MAX_HORIZON
        );
        return Err(section.error("horizons", message));
    }
    let mut horizons: Vec<usize> = values.into_iter().map(|horizon| horizon as usize).collect();
    horizons.sort_unstable();
    horizons.dedup();
    Ok(horizons)
}

/// Reads the moving window from `backtest.window` and `backtest.refit_every`. Returns `None` for an
/// expanding window.
fn read_window(section: &ConfigSection) -> Result<Option<RollingWindow>> {
    let refit_every = section.integer("refit_every", 1..=limits::MAX_ROWS)?;
    match section.integer("window", 1..=limits::MAX_ROWS)? {
        Some(length) => Ok(Some(RollingWindow { length, refit_every: refit_every.unwrap_or(DEFAULT_REFIT_EVERY) })),
        None if refit_every.is_some() => Err(section.error(
            "refit_every",
            "this applies only to a moving window, since an expanding one has the posterior at every origin. Set backtest.window, or remove the key",
        )),
        None => Ok(None),
    }
}

impl BacktestOptions {
    /// Validates the `[backtest]` table, which may be empty, and fills in its defaults.
    pub fn new(mut section: ConfigSection) -> Result<Self> {
        section.validate_keys(&KEYS)?;
        let horizons = read_horizons(&section)?;
        let risk_levels = read_risk_levels(&section)?;
        let window = read_window(&section)?;
        let draws = section
            .integer("draws", MIN_DRAWS..=limits::MAX_BACKTEST_DRAWS)?
            .unwrap_or(DEFAULT_DRAWS);
        let simulations = section
            .integer("simulations", MIN_SIMULATIONS..=MAX_SIMULATIONS)?
            .unwrap_or(DEFAULT_SIMULATIONS);
        section.set("horizons", horizons.clone());
        section.set("risk_levels", risk_levels.clone());
        if let Some(window) = window {
            section.set("refit_every", window.refit_every);
        }
        section.set("draws", draws);
        section.set("simulations", simulations);
        Ok(Self {
            start: section.text("start")?,
            section,
            horizons,
            risk_levels,
            window,
            draws,
            simulations,
        })
    }

    /// Returns the index, from zero, of the first period to forecast. It is the first modelled
    /// period at or after `backtest.start`, or the middle of the sample by default. For data
    /// without times, `start` is a period number from one. The error is a message that says what to
    /// write instead.
    fn start_period(&self, problem: &Problem) -> std::result::Result<usize, String> {
        let last = problem.periods - 1;
        let Some(time_text) = &self.start else {
            return Ok(problem.periods.div_ceil(2).min(last));
        };
        let Some(times) = problem.times() else {
            return match time_text.parse::<usize>() {
                Ok(t) if (2..=problem.periods).contains(&t) => Ok(t - 1),
                _ => Err(format!(
                    "the data have no time column, so write a period from 2 to {}, or set data.time",
                    problem.periods
                )),
            };
        };
        let Some(interval) = parse_time_interval(time_text, times.kind) else {
            return Err(format!(
                "this is not a time. Write it as \"{}\"",
                times.format(last / 2)
            ));
        };
        match times.values.iter().position(|&time| time >= interval.first) {
            Some(period) if period > 0 => Ok(period),
            _ => Err(format!(
                "this is outside the modelled periods, or leaves none before it. Choose a time after {} and up to {}",
                times.format(0),
                times.format(last)
            )),
        }
    }

    /// Returns the plan of a backtest over the periods of `problem`, with predictive intervals of
    /// probability `level`. Returns an error if the start or the horizons do not fit the data.
    pub fn plan(
        &self,
        problem: &Problem,
        sampling: SamplingPlan,
        level: f64,
    ) -> Result<BacktestPlan> {
        let plan = BacktestPlan {
            start: self
                .start_period(problem)
                .map_err(|message| self.section.error("start", message))?,
            periods: problem.periods,
            horizons: self.horizons.clone(),
            risk_levels: self.risk_levels.clone(),
            window: self.window,
            level,
            sampling,
            max_weighted_draws: self.draws,
            simulations: self.simulations,
        };
        if plan.horizons_from(plan.start).len() < plan.horizons.len() {
            return Err(self.section.error(
                "horizons",
                format!("the data end {} periods after backtest.start. Choose shorter horizons, or an earlier start", plan.origin_count()),
            ));
        }
        Ok(plan)
    }
}
