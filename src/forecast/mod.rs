//! Predictive distributions and risk measures, with parameter uncertainty.
//!
//! Where a model knows a horizon's law exactly, the predictive law is the average of those laws over
//! parameter draws. Other horizons, and the return summed over the horizon, come from simulated paths.

mod exact;
mod future;
mod plan;
pub mod region;
mod simulated;
mod stability;

pub use future::FutureFile;
pub use plan::ForecastPlan;
use rayon::prelude::*;

use self::plan::Effort;
use self::simulated::Simulations;
use crate::error::{Result, refuse};
use crate::inference::{Draws, Problem};
use crate::models::{Future, Law, Outlook};
use crate::numeric::distribution::Average;
use crate::numeric::stats;
use crate::posterior::summary::Band;
use crate::remark::Remark;
use crate::store::{Column, Frame};

pub const FILES: [&str; 5] = ["forecast", "forecast_draws", "risk", "density", "moments"];

/// A value with its Monte Carlo standard error and its posterior interval.
#[derive(Clone, Copy)]
struct Estimate {
    value: f64,
    error: f64,
    interval: [f64; 2],
}

impl Estimate {
    const UNDEFINED: Self = Self::new(f64::NAN, f64::NAN);

    const fn new(value: f64, error: f64) -> Self {
        Self { value, error, interval: [f64::NAN; 2] }
    }

    fn only_if(self, exists: bool) -> Self {
        if exists { self } else { Self::UNDEFINED }
    }

    fn row(self) -> [f64; 4] {
        [self.value, self.interval[0], self.interval[1], self.error]
    }
}

/// One series at one horizon.
struct Outcome {
    mean: Estimate,
    sd: f64,
    /// The median, then the ends of the interval.
    quantiles: [Estimate; 3],
    /// By risk level, the value at risk and the expected shortfall.
    risks: Vec<[Estimate; 2]>,
}

impl Outcome {
    /// Blanks what a law with this tail index does not have. A tail that is bounded below has a shortfall anyway.
    fn within(mut self, tail_index: f64, bounded_below: bool) -> Self {
        self.mean = Estimate { error: if tail_index > 2.0 { self.mean.error } else { f64::NAN }, ..self.mean }
            .only_if(tail_index > 1.0);
        self.sd = if tail_index > 2.0 { self.sd } else { f64::NAN };
        self.risks.iter_mut().for_each(|risk| risk[1] = risk[1].only_if(tail_index > 1.0 || bounded_below));
        self
    }
}

/// The probabilities that every outcome is asked for.
struct Asked<'a> {
    level: f64,
    risk_levels: &'a [f64],
}

impl Asked<'_> {
    fn probabilities(&self) -> [f64; 3] {
        [0.5, (1.0 - self.level) / 2.0, (1.0 + self.level) / 2.0]
    }
}

pub struct Forecast {
    /// By the name of their file.
    pub tables: Vec<(&'static str, Frame)>,
    pub remarks: Vec<Remark>,
    /// Simulated paths that left the range of numbers.
    pub overflowed: usize,
}

/// The periods up to one horizon, before they become tables.
struct Computed {
    known: Vec<Known>,
    simulations: Simulations,
    /// By cell: the outcome for the single period, and the risk of the sum up to it.
    outcomes: Vec<(Outcome, Vec<[Estimate; 2]>)>,
    moments: Vec<[f64; 4]>,
}

/// What an [`Outlook`] knows besides its paths.
struct Known {
    laws: Vec<Vec<Law>>,
    tail_index: Vec<f64>,
    even_moments: Vec<[f64; 4]>,
}

fn outlook<'a>(problem: &'a Problem, draws: &Draws, draw: usize, future: &'a Future) -> Result<Outlook<'a>> {
    crate::interrupt::check()?;
    problem.model.outlook(&draws.theta(problem, draw), &draws.carried(draw), future)
}

impl ForecastPlan {
    /// The columns that say what a row is about. A cell is a horizon and a series.
    fn rows(&self, problem: &Problem, cells: impl Iterator<Item = usize> + Clone) -> Frame {
        let series = problem.data.y.len();
        let origin = match &problem.data.time {
            Some(time) => Column::times(Some(time), cells.clone().map(|_| problem.data.len() - 1)),
            None => Column::Integer(cells.clone().map(|_| problem.periods as i32).collect()),
        };
        let labels: Vec<String> = problem.data.y.iter().map(|y| y.label()).collect();
        Frame::default()
            .with("origin", origin)
            .with_integers("horizon", cells.clone().map(|cell| cell / series + 1))
            .with("time", Column::times(self.future.time.as_ref(), cells.clone().map(|cell| cell / series)))
            .with_texts("series", cells.map(|cell| &labels[cell % series]))
    }

    fn with_effort(&self, effort: Effort, problem: &Problem, draws: &Draws, level: f64) -> Result<Computed> {
        let series = problem.data.y.len();
        let asked = Asked { level, risk_levels: &self.risk_levels };
        let future = Future { horizon: effort.horizon, ..self.future.clone() };
        let certain =
            problem.is_exact() && draws.columns.iter().all(|column| column.iter().all(|&value| value == column[0]));
        let chosen = stats::spread(if certain { 1 } else { effort.draws.min(draws.plan.total()) }, draws.plan.total());
        let know = |&draw: &usize| {
            outlook(problem, draws, draw, &future).map(|Outlook { laws, tail_index, even_moments, .. }| Known {
                laws,
                tail_index,
                even_moments,
            })
        };
        let known: Vec<Known> = chosen.par_iter().map(know).collect::<Result<_>>()?;
        let simulations = Simulations::run(self, effort, problem, draws, &chosen, certain)?;
        let exact_cells = known[0].laws.len() * series;
        let average =
            |cell: usize| Average(known.iter().map(|known| &*known.laws[cell / series][cell % series]).collect());
        let outcomes = |cell: usize| {
            let tail_index = stats::min(known.iter().map(|known| known.tail_index[cell / series]));
            let single = if cell < exact_cells {
                exact::outcome(&average(cell), certain, &asked)
            } else {
                simulations.outcome(cell, false, tail_index, &asked)
            };
            let summed = if cell < series {
                single.risks.clone()
            } else {
                simulations.outcome(cell, true, tail_index, &asked).risks
            };
            (single, summed)
        };
        let outcomes = (0..effort.horizon * series).into_par_iter().map(outcomes).collect();
        Ok(Computed { moments: exact::average_moments(&known), known, simulations, outcomes })
    }

    pub fn compute(&self, problem: &Problem, draws: &Draws, level: f64) -> Result<Forecast> {
        // The near horizons come first, so that their paths are gone before the others are drawn.
        let mut near_outcomes = Vec::new();
        let mut near_moments = Vec::new();
        if let Some(near) = self.near {
            let computed = self.with_effort(near, problem, draws, level)?;
            near_outcomes = computed.outcomes;
            near_moments = computed.moments;
        }
        let Computed { known, simulations, mut outcomes, mut moments } =
            self.with_effort(self.whole, problem, draws, level)?;
        outcomes.splice(..near_outcomes.len(), near_outcomes);
        moments.splice(..near_moments.len(), near_moments);

        let series = problem.data.y.len();
        let cells = 0..outcomes.len();
        let exact_cells = known[0].laws.len() * series;
        if let Some(cell) = outcomes[..exact_cells]
            .iter()
            .position(|(outcome, _)| self.future.method == "series" && outcome.is_incomplete())
        {
            refuse!(
                "forecast.method = \"series\" runs out of precision at horizon {}, where its alternating sums cancel. Remove the key to use the default, \"recursion\"",
                cell + 1
            );
        }

        let how = |cell: usize| {
            if cell >= exact_cells {
                "simulation"
            } else if self.future.method == "approximate" && cell >= series {
                "approximate"
            } else {
                "exact"
            }
        };
        let point = |(Outcome { mean, sd, quantiles: [median, lower, upper], .. }, _): &(Outcome, _)| {
            (
                [mean.value, *sd, median.value, lower.value, upper.value],
                [mean.error, median.error, lower.error, upper.error],
            )
        };
        let (values, errors): (Vec<_>, Vec<_>) = outcomes.iter().map(point).unzip();
        let forecast = self.rows(problem, cells.clone()).with_rows(Band::NAMES, values);
        let forecast = forecast
            .with_rows(["mean_mcse", "median_mcse", "lower_mcse", "upper_mcse"], errors)
            .with_texts("method", cells.clone().map(how));

        let risk_cells = cells.flat_map(|cell| self.risk_levels.iter().map(move |_| cell));
        let mut risk = self
            .rows(problem, risk_cells.clone())
            .with_floats("level", outcomes.iter().flat_map(|_| self.risk_levels.iter().copied()));
        for (prefix, summed) in [("", false), ("cumulative_", true)] {
            for (measure, name) in ["value_at_risk", "expected_shortfall"].iter().enumerate() {
                let names = ["", "_lower", "_upper", "_mcse"].map(|suffix| format!("{prefix}{name}{suffix}"));
                let estimates = outcomes.iter().flat_map(|outcome| if summed { &outcome.1 } else { &outcome.0.risks });
                risk = risk.with_rows(names.each_ref().map(String::as_str), estimates.map(|risk| risk[measure].row()));
            }
        }
        let mut tables = vec![("forecast", forecast), ("risk", risk.with_texts("method", risk_cells.map(how)))];
        tables.extend(simulations.frame(self, problem, draws).map(|frame| ("forecast_draws", frame)));
        if !known[0].even_moments.is_empty() {
            tables.push((
                "density",
                exact::density(self, problem, &known, &outcomes.iter().map(|outcome| &outcome.0).collect::<Vec<_>>()),
            ));
            tables.push(("moments", exact::moments(self, problem, &moments)));
        }
        let mut remarks = Vec::new();
        if exact_cells < outcomes.len() {
            remarks.push(Remark::Notice(format!(
                "from horizon {} this model's predictive law has no exact form{}, so it is simulated from {} paths; the _mcse columns give the error",
                exact_cells / series + 1,
                if problem.conditioned() > 0 { " (lags feed forward)" } else { "" },
                self.whole.simulations
            )));
        }
        let overflowed = simulations.overflowed();
        if overflowed > 0 {
            remarks.push(Remark::Warning(format!(
                "{overflowed} of {} forecast paths overflowed. Values that are undefined are left out, so the \
                 simulated intervals and risks are too small. Shorten forecast.horizon, or choose a model that is \
                 less explosive",
                simulations.count()
            )));
        }
        remarks.extend(stability::warning(problem, draws)?);
        Ok(Forecast { tables, remarks, overflowed })
    }
}
