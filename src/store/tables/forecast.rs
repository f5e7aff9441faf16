//! Conversion of a forecast to its output tables, whose columns `docs/output.md` lists.
//!
//! A target is one series at one horizon. Targets are indexed by horizon and then by series, so
//! target = (horizon − 1) × number of series + series.

use crate::store::Sink;
use crate::store::frame::Frame;
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_engine::inference::Fit;
use tractable_engine::inference::forecast::{
    Basis, DensityPoint, Estimate, Forecast, ForecastPlan, Measures,
};
use tractable_engine::inference::posterior::summary::Band;
use tractable_engine::numeric::distribution::Risk;

/// The names of all the tables that a forecast may have, in the order in which
/// `ForecastTables::write` lists them.
pub const FORECAST_TABLES: [&str; 6] = [
    "forecast",
    "level_forecast",
    "forecast_draws",
    "risk",
    "density",
    "moments",
];

/// The tables of one forecast, ready to be printed or written.
pub struct ForecastTables {
    /// The summary of the predictive distribution of each target.
    pub forecast: Frame,
    /// The summary of each target on the scale of the file's column, if the transforms are
    /// inverted.
    pub levels: Option<Frame>,
    /// The value at risk and the expected shortfall of each target.
    pub risk: Frame,
    /// The simulated paths, if any are to be saved.
    draws: Option<Frame>,
    /// The predictive density and distribution function at a set of points, for an
    /// observation-driven model.
    density: Option<Frame>,
    /// The even moments of each target, if the model provides them.
    moments: Option<Frame>,
}

/// The inputs from which the tables of a forecast are built.
struct Tabulator<'a> {
    fit: &'a Fit,
    plan: &'a ForecastPlan,
    forecast: &'a Forecast,
}

/// Returns the entry of the `method` column, which says how a row was computed.
fn method(basis: Basis) -> &'static str {
    match basis {
        Basis::Exact => "exact",
        Basis::Approximate => "approximate",
        Basis::Simulation => "simulation",
        Basis::Condition => "condition",
    }
}

/// Adds the columns of the value at risk and the expected shortfall, each with its interval and its
/// Monte Carlo standard error. The names of the columns start with `prefix`.
fn with_risks<'a>(
    frame: Frame,
    prefix: &str,
    risks: impl Iterator<Item = &'a Risk<Estimate>> + Clone,
) -> Frame {
    let with = |frame: Frame, name: &str, measure: fn(&Risk<Estimate>) -> Estimate| {
        let names =
            ["", "_lower", "_upper", "_mcse"].map(|suffix| format!("{prefix}{name}{suffix}"));
        let rows = risks.clone().map(measure).map(|found| {
            [
                found.value,
                found.interval.lower,
                found.interval.upper,
                found.error,
            ]
        });
        frame.with_rows(names.each_ref().map(String::as_str), rows)
    };
    let frame = with(frame, "value_at_risk", |risk| risk.value_at_risk);
    with(frame, "expected_shortfall", |risk| risk.expected_shortfall)
}

impl Tabulator<'_> {
    /// Adds the columns that identify each of the `targets`: origin, horizon, time and series.
    fn about(&self, frame: Frame, targets: impl Iterator<Item = usize> + Clone) -> Frame {
        let problem = &self.fit.problem;
        let labels: Vec<String> = problem.data.y.iter().map(|y| y.label()).collect();
        let steps = targets.clone().map(|target| target / labels.len());
        let frame = match &problem.data.time {
            Some(time) => frame.with_times(
                "origin",
                Some(time),
                targets.clone().map(|_| problem.data.len() - 1),
            ),
            // With no observations, the forecast starts from the beginning, which is origin zero.
            None if problem.observations == 0 => {
                frame.with_integers("origin", targets.clone().map(|_| 0))
            }
            None => frame.with_integers("origin", targets.clone().map(|_| problem.periods)),
        };
        frame
            .with_integers("horizon", steps.clone().map(|step| step + 1))
            .with_times("time", self.plan.future.time.as_ref(), steps)
            .with_texts(
                "series",
                targets.map(|target| &labels[target % labels.len()]),
            )
    }

    /// Returns a table with a row for each target, from the summary of its predictive distribution
    /// and the method by which that was computed.
    fn of_measures(&self, rows: &[(&Measures, Basis)]) -> Frame {
        let all = || rows.iter().map(|&(measures, _)| measures);
        let values = |found: &Measures| {
            [
                found.mean.value,
                found.sd,
                found.median.value,
                found.lower.value,
                found.upper.value,
            ]
        };
        let errors = |found: &Measures| {
            [
                found.mean.error,
                found.median.error,
                found.lower.error,
                found.upper.error,
            ]
        };
        self.about(Frame::default(), 0..rows.len())
            .with_rows(Band::NAMES, all().map(values))
            .with_rows(
                ["mean_mcse", "median_mcse", "lower_mcse", "upper_mcse"],
                all().map(errors),
            )
            .with_texts("method", rows.iter().map(|&(_, basis)| method(basis)))
    }

    fn forecast(&self) -> Frame {
        let predictions = self.forecast.predictions.iter();
        self.of_measures(
            &predictions
                .map(|own| (&own.single, own.basis))
                .collect::<Vec<_>>(),
        )
    }

    /// Returns the summary on the scale of the file's columns, or `None` unless every target has
    /// one.
    fn levels(&self) -> Option<Frame> {
        let mut rows = Vec::new();
        for prediction in &self.forecast.predictions {
            let level = prediction.level.as_ref()?;
            rows.push((&level.measures, level.basis));
        }
        Some(self.of_measures(&rows))
    }

    /// Returns the table of risk measures, with a row for each target and tail probability.
    fn risk(&self) -> Frame {
        let predictions = &self.forecast.predictions;
        let levels = &self.plan.risk_levels;
        let targets = (0..predictions.len() * levels.len()).map(|row| row / levels.len());
        let frame = self
            .about(Frame::default(), targets.clone())
            .with_floats("level", levels.repeat(predictions.len()));
        let frame = with_risks(
            frame,
            "",
            predictions
                .iter()
                .flat_map(|prediction| &prediction.single.risks),
        );
        let frame = with_risks(
            frame,
            "cumulative_",
            predictions.iter().flat_map(|prediction| &prediction.summed),
        );
        frame.with_texts(
            "method",
            targets.map(|target| method(predictions[target].basis)),
        )
    }

    /// Returns the table of simulated joint paths, with a row for each path and target. The paths
    /// that are saved are spread evenly over the parameter draws.
    fn draws(&self) -> Frame {
        let simulations = &self.forecast.laws.simulations;
        let kept = stats::evenly_spaced(
            self.plan.paths.min(simulations.count()),
            simulations.count(),
        );
        let targets = self.forecast.predictions.len();
        let rows = 0..kept.len() * targets;
        let frame = Frame::of_draws(
            rows.clone()
                .map(|row| simulations.owner(kept[row / targets])),
            self.fit.plan.draws,
        )
        .with_integers("path", rows.clone().map(|row| row / targets + 1));
        self.about(frame, rows.map(|row| row % targets))
            .with_floats(
                "value",
                kept.iter()
                    .flat_map(|&path| simulations.path(path))
                    .copied(),
            )
    }

    fn density(&self) -> Frame {
        let points = self.forecast.densities();
        let row = |point: &DensityPoint| [point.value, point.density, point.cdf];
        self.about(Frame::default(), points.iter().map(|point| point.target))
            .with_rows(["value", "density", "cdf"], points.iter().map(row))
    }

    /// Returns the table of the moments of orders 2, 4, 6 and 8 of each target.
    fn moments(&self) -> Frame {
        const ORDERS: [usize; 4] = [2, 4, 6, 8];
        let moments = &self.forecast.even_moments;
        self.about(
            Frame::default(),
            (0..moments.len() * ORDERS.len()).map(|row| row / ORDERS.len()),
        )
        .with_integers("order", ORDERS.repeat(moments.len()))
        .with_floats("value", moments.concat())
    }
}

impl ForecastTables {
    /// Builds the tables of `forecast`, which was made from `fit` under `plan`.
    pub fn new(fit: &Fit, plan: &ForecastPlan, forecast: &Forecast) -> Self {
        let tabulator = Tabulator {
            fit,
            plan,
            forecast,
        };
        // In an observation-driven model the past determines the variance, so the exact density is
        // cheap to compute, and it is what users ask for.
        let has_density = fit.problem.model.is_observation_driven();
        let has_moments = !forecast.even_moments.is_empty();
        Self {
            forecast: tabulator.forecast(),
            risk: tabulator.risk(),
            draws: (plan.paths > 0).then(|| tabulator.draws()),
            levels: tabulator.levels(),
            density: has_density.then(|| tabulator.density()),
            moments: has_moments.then(|| tabulator.moments()),
        }
    }

    /// Writes each table that the forecast has to `folder`.
    pub fn write(self, folder: &dyn Sink) -> Result<()> {
        let frames = [
            Some(self.forecast),
            self.levels,
            self.draws,
            Some(self.risk),
            self.density,
            self.moments,
        ];
        for (name, frame) in FORECAST_TABLES.into_iter().zip(frames) {
            if let Some(frame) = frame {
                folder.write_table(name, frame)?;
            }
        }
        Ok(())
    }
}
