//! The `[backtest]` table, which sets up an out-of-sample evaluation of forecasts from successive
//! origins.
//!
//! An origin is the point from which a forecast is made, with only the earlier data known. Between
//! fits, the parameter draws are reweighted as observations arrive. The modelled periods are the
//! rows of the data after any that the model conditions on for its lags.

use std::collections::BTreeSet;

use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::series::parse_time_interval;
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::{BacktestPlan, RollingWindow};
use tractable_engine::inference::sampler::SamplingPlan;
use tractable_engine::models::options::options;
use tractable_engine::models::parse_value;
use tractable_engine::parameter::Range;

use super::excluded_periods::{self, ExcludedRange, excluded_ranges};
use super::forecast::{DEFAULT_RISK_LEVELS, MIN_SIMULATIONS, recalibration_window, risk_levels};
use super::recalibration::RecalibrationRequest;
use super::section::ConfigSection;

/// The default number of periods between fits of a moving window, which is a month of trading days.
const DEFAULT_REFIT_EVERY: usize = 20;
/// The default number of weighted parameter draws. With this many, the summed log score has a Monte
/// Carlo error of a few hundredths for each fit, and filtering them takes a third of a backtest's
/// time.
const DEFAULT_DRAWS: usize = 1_500;
/// The minimum number of parameter draws. The model is fitted again when their effective sample
/// size falls below half their number, and with fewer draws that half would be too few to represent
/// a posterior.
const MIN_DRAWS: usize = 100;
/// The default number of simulated paths for each forecast. With this many, a simulated 1% value at
/// risk has a Monte Carlo error of about 2%.
const DEFAULT_SIMULATIONS: usize = 10_000;
const MAX_SIMULATIONS: usize = 1_000_000;
const MAX_HORIZON_COUNT: usize = 100;

options! {
    /// The `[backtest]` table takes these keys.
    pub struct BacktestOptions {
        /// The first period that is forecast: a time, or a period number for data without times. By
        /// default the second half of the data is forecast.
        start: Option<String> = None, by parse_value::text;
        /// The numbers of periods ahead that are forecast from each origin.
        horizons: Vec<usize> = vec![1], by horizons;
        /// The tail probabilities of the value at risk and the expected shortfall.
        risk_levels: Vec<f64> = DEFAULT_RISK_LEVELS.into(), by risk_levels;
        /// The number of periods in a moving estimation window. By default each forecast uses all
        /// the earlier data.
        window: Option<usize> = None, by parse_value::whole_number(1..=limits::MAX_ROWS);
        /// The number of origins after which a moving window moves and the model is fitted again.
        /// Until then the window grows.
        refit_every: usize = DEFAULT_REFIT_EVERY,
            by parse_value::whole_number(1..=limits::MAX_ROWS);
        /// The number of parameter draws from each fit that are reweighted as data arrive. At most
        /// all the draws that the sampler keeps are used.
        draws: usize = DEFAULT_DRAWS,
            by parse_value::whole_number(MIN_DRAWS..=limits::MAX_BACKTEST_DRAWS);
        /// The number of paths that are simulated from each origin, for sums over several periods
        /// and for distributions that have no exact form.
        simulations: usize = DEFAULT_SIMULATIONS,
            by parse_value::whole_number(MIN_SIMULATIONS..=MAX_SIMULATIONS);
        /// The simple forecasts that the models should beat: "historical", "ewma",
        /// "filtered-historical", "random-walk", "seasonal-naive", or an autoregression such as
        /// "ar(4)". Ratios are taken to the first.
        baselines: Vec<String> = Vec::new(), by parse_value::texts;
        /// The periods that are forecast but not scored, as a list of ranges such as
        /// `[["2020Q1", "2021Q2"]]`.
        exclude: Vec<ExcludedRange> = Vec::new(), by excluded_ranges;
        /// The number of past one-step forecasts, such as 1000, by which each model's forecasts are
        /// recalibrated. By default, or with 0, they are not.
        recalibrate: usize = 0, by recalibration_window;
        /// Whether the pool of a list of models is backtested too, as the model `(pool)`.
        pool: bool = false, by parse_value::flag;
    }
}

/// Parses `backtest.horizons`, and returns them in ascending order and without duplicates.
fn horizons(value: &Value) -> std::result::Result<Vec<usize>, String> {
    let values = parse_value::numbers(Range::REAL)(value)?;
    let is_valid = |horizon: &f64| {
        horizon.fract() == 0.0 && (1.0..=limits::MAX_HORIZON as f64).contains(horizon)
    };
    if values.is_empty() || values.len() > MAX_HORIZON_COUNT || !values.iter().all(is_valid) {
        return Err(format!(
            "write a list of up to {MAX_HORIZON_COUNT} whole numbers from 1 to {}, such as [1, 10]",
            limits::MAX_HORIZON
        ));
    }
    let mut horizons: Vec<usize> = values.into_iter().map(|horizon| horizon as usize).collect();
    horizons.sort_unstable();
    horizons.dedup();
    Ok(horizons)
}

/// The settings of the `[backtest]` table, validated as far as is possible without the data.
#[derive(Clone)]
pub struct BacktestConfig {
    /// The table as it was written, with every default filled in except that of `start`.
    pub section: ConfigSection,
    options: BacktestOptions,
}

impl BacktestConfig {
    /// Validates the `[backtest]` table, which may be empty, and fills in its defaults.
    pub fn new(mut section: ConfigSection) -> Result<Self> {
        let mut options: BacktestOptions = section.options()?;
        if options.window.is_none() && section.raw("refit_every").is_some() {
            return Err(section.error(
                "refit_every",
                "this key applies only to a moving window, because with an expanding window the \
                 posterior is updated at every forecast origin. Set backtest.window, or remove \
                 the key",
            ));
        }
        // Recalibration and the weights of a pool both learn from the one-step forecasts.
        if (options.recalibrate > 0 || options.pool) && options.horizons[0] > 1 {
            options.horizons.insert(0, 1);
        }
        section.set("horizons", options.horizons.clone());
        section.set("risk_levels", options.risk_levels.clone());
        if options.window.is_some() {
            section.set("refit_every", options.refit_every);
        }
        section.set("draws", options.draws);
        section.set("simulations", options.simulations);
        section.set("baselines", options.baselines.clone());
        section.set("recalibrate", options.recalibrate);
        section.set("pool", options.pool);
        Ok(Self { section, options })
    }

    /// Removes the baselines and the pool, which leaves the backtest of the models themselves.
    pub fn remove_comparisons(&mut self) {
        self.options.baselines.clear();
        self.options.pool = false;
    }

    /// Returns the names in `backtest.baselines`, which have not been checked.
    pub fn baseline_names(&self) -> &[String] {
        &self.options.baselines
    }

    /// Returns the targets of the `plan` that `backtest.exclude` names, and adds its `remarks`.
    pub fn excluded_periods(
        &self,
        problem: &Problem,
        plan: &BacktestPlan,
        remarks: &mut Vec<Remark>,
    ) -> Result<BTreeSet<usize>> {
        excluded_periods::resolve(&self.section, &self.options.exclude, problem, plan, remarks)
    }

    /// Checks that any recalibration of the `plan` suits a model, given its problem on the data before
    /// the first origin. Returns a warning if those data are too few for it to be reliable.
    pub fn check_recalibration(
        &self,
        initial_problem: &Problem,
        plan: &BacktestPlan,
    ) -> Result<Option<Remark>> {
        let Some(window) = plan.recalibration else {
            return Ok(None);
        };
        let request = RecalibrationRequest {
            section: &self.section,
            window,
            risk_levels: &plan.risk_levels,
            interval_level: plan.level,
            remedy_for_short_data: "Choose a later backtest.start",
        };
        let warning = request.check(initial_problem)?;
        Ok(warning.map(|text| Remark::Warning(format!("at the start of the backtest, {text}"))))
    }

    /// Returns the index, from zero, of the first period to forecast. It is the first modelled
    /// period at or after `backtest.start`, or the middle of the sample by default. For data
    /// without times, `start` is a period number from one. The error is a message that says what to
    /// write instead.
    fn start_period(&self, problem: &Problem) -> std::result::Result<usize, String> {
        let last = problem.periods - 1;
        let Some(time_text) = &self.options.start else {
            return Ok(problem.periods.div_ceil(2).min(last));
        };
        let Some(times) = problem.times() else {
            return match time_text.parse::<usize>() {
                Ok(t) if (2..=problem.periods).contains(&t) => Ok(t - 1),
                _ => Err(format!(
                    "the data have no time column, so write a period number from 2 to {}, or set \
                     data.time",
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
                "this time is outside the modelled periods, or leaves no earlier period to fit \
                 the model to. Choose a time after {} and no later than {}",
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
        let options = &self.options;
        let plan = BacktestPlan {
            start: self
                .start_period(problem)
                .map_err(|message| self.section.error("start", message))?,
            periods: problem.periods,
            horizons: options.horizons.clone(),
            risk_levels: options.risk_levels.clone(),
            window: options.window.map(|length| RollingWindow {
                length,
                refit_every: options.refit_every,
            }),
            level,
            sampling,
            max_weighted_draws: options.draws,
            simulations: options.simulations,
            recalibration: (options.recalibrate > 0).then_some(options.recalibrate),
            is_pooled: options.pool,
        };
        // Every horizon must fall within the data from at least the first origin.
        if plan.horizons_from(plan.start).len() < plan.horizons.len() {
            return Err(self.section.error(
                "horizons",
                format!("the data end {} periods after backtest.start. Choose shorter horizons, or an earlier start", plan.origin_count()),
            ));
        }
        Ok(plan)
    }
}
