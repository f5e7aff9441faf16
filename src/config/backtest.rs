//! The `[backtest]` table, which sets up an out-of-sample evaluation of forecasts from successive
//! origins.

use super::forecast::{LEAST_SIMULATIONS, risk_levels};
use super::section::Section;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::read_bound;
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::{BacktestPlan, Window};
use tractable_engine::inference::sampler::Plan;
use tractable_engine::models::written;
use tractable_engine::parameter::Range;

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
const LEAST_DRAWS: usize = 100;
/// The default number of simulated paths for each forecast. With this many, a simulated 1% value at
/// risk has a Monte Carlo error of about 2%.
const DEFAULT_SIMULATIONS: usize = 10_000;
const MOST_SIMULATIONS: usize = 1_000_000;
const MOST_HORIZONS: usize = 100;

/// The settings of the `[backtest]` table, validated as far as is possible without the data.
#[derive(Clone)]
pub struct BacktestOptions {
    /// The table as it was written, with every default filled in except that of `start`.
    pub section: Section,
    /// The time of the first period to forecast, as the user wrote it.
    start: Option<String>,
    /// The forecast horizons in periods, in ascending order.
    horizons: Vec<usize>,
    /// The tail probabilities of the value at risk and the expected shortfall, in ascending order.
    risk_levels: Vec<f64>,
    /// The moving estimation window, or `None` for an expanding window.
    window: Option<Window>,
    /// The number of weighted parameter draws.
    draws: usize,
    /// The number of simulated paths for each forecast.
    simulations: usize,
}

/// Reads `backtest.horizons`, sorted and without duplicates. The default is the single horizon 1.
fn horizons(section: &Section) -> Result<Vec<usize>> {
    let written = section.read("horizons", |value| written::numbers(value, Range::REAL))?;
    let written = written.unwrap_or(vec![1.0]);
    let is_sound =
        |horizon: &f64| horizon.fract() == 0.0 && (1.0..=limits::HORIZON as f64).contains(horizon);
    if written.is_empty() || written.len() > MOST_HORIZONS || !written.iter().all(is_sound) {
        let wanted = format!(
            "write a list of up to {MOST_HORIZONS} whole numbers from 1 to {}, such as [1, 10]",
            limits::HORIZON
        );
        return Err(section.error("horizons", wanted));
    }
    let mut horizons: Vec<usize> = written
        .into_iter()
        .map(|horizon| horizon as usize)
        .collect();
    horizons.sort_unstable();
    horizons.dedup();
    Ok(horizons)
}

/// Reads the moving window from `backtest.window` and `backtest.refit_every`. Returns `None` for an
/// expanding window.
fn window(section: &Section) -> Result<Option<Window>> {
    let refit_every = section.whole("refit_every", 1..=limits::ROWS)?;
    match section.whole("window", 1..=limits::ROWS)? {
        Some(length) => Ok(Some(Window { length, refit_every: refit_every.unwrap_or(DEFAULT_REFIT_EVERY) })),
        None if refit_every.is_some() => Err(section.error(
            "refit_every",
            "this applies only to a moving window, since an expanding one has the posterior at every origin. Set backtest.window, or remove the key",
        )),
        None => Ok(None),
    }
}

impl BacktestOptions {
    /// Validates the `[backtest]` table, which may be empty, and fills in its defaults.
    pub fn new(mut section: Section) -> Result<Self> {
        section.allow(&KEYS)?;
        let horizons = horizons(&section)?;
        let risk_levels = risk_levels(&section)?;
        let window = window(&section)?;
        let draws = section
            .whole("draws", LEAST_DRAWS..=limits::BACKTEST_DRAWS)?
            .unwrap_or(DEFAULT_DRAWS);
        let simulations = section
            .whole("simulations", LEAST_SIMULATIONS..=MOST_SIMULATIONS)?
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
    fn start(&self, problem: &Problem) -> std::result::Result<usize, String> {
        let last = problem.periods - 1;
        let Some(written) = &self.start else {
            return Ok(problem.periods.div_ceil(2).min(last));
        };
        let Some(times) = problem.times() else {
            return match written.parse::<usize>() {
                Ok(t) if (2..=problem.periods).contains(&t) => Ok(t - 1),
                _ => Err(format!(
                    "the data have no time column, so write a period from 2 to {}, or set data.time",
                    problem.periods
                )),
            };
        };
        let Some(extent) = read_bound(written, times.kind) else {
            return Err(format!(
                "this is not a time. Write it as \"{}\"",
                times.format(last / 2)
            ));
        };
        match times.values.iter().position(|&time| time >= extent.first) {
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
    pub fn plan(&self, problem: &Problem, sampling: Plan, level: f64) -> Result<BacktestPlan> {
        let plan = BacktestPlan {
            start: self
                .start(problem)
                .map_err(|fault| self.section.error("start", fault))?,
            periods: problem.periods,
            horizons: self.horizons.clone(),
            risk_levels: self.risk_levels.clone(),
            window: self.window,
            level,
            sampling,
            draws: self.draws,
            simulations: self.simulations,
        };
        if plan.horizons_from(plan.start).len() < plan.horizons.len() {
            return Err(self.section.error(
                "horizons",
                format!("the data end {} periods after backtest.start. Choose shorter horizons, or an earlier start", plan.origins()),
            ));
        }
        Ok(plan)
    }
}
