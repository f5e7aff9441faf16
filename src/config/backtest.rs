//! The `[backtest]` table.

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

/// Every key that the table may have.
pub const KEYS: [&str; 7] = [
    "start",
    "horizons",
    "risk_levels",
    "window",
    "refit_every",
    "draws",
    "simulations",
];
/// A month of trading days.
const DEFAULT_REFIT_EVERY: usize = 20;
/// With this many weighted draws, the summed log score has an error of a few hundredths for each fit.
/// Their filters take a third of a backtest's time.
const DEFAULT_DRAWS: usize = 1_500;
/// With fewer, half of them could not stand for a posterior.
const LEAST_DRAWS: usize = 100;
/// With this many paths, a simulated 1% value at risk has an error of about 2%.
const DEFAULT_SIMULATIONS: usize = 10_000;
const MOST_SIMULATIONS: usize = 1_000_000;
const MOST_HORIZONS: usize = 100;

/// The table, checked as far as it can be without the data.
#[derive(Clone)]
pub struct BacktestOptions {
    /// With every default but that of `start` filled in.
    pub section: Section,
    start: Option<String>,
    horizons: Vec<usize>,
    risk_levels: Vec<f64>,
    window: Option<Window>,
    draws: usize,
    simulations: usize,
}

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
    /// The table may be empty.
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

    /// The first modelled period at or after `start`; without a time column, `t` itself.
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

    /// The plan for the periods of `problem`, with intervals at `level`.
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
