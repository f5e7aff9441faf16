//! Conversion of a forecast to its output tables, whose columns `docs/forecasting.md` lists.
//!
//! A target is one series at one horizon. Targets are indexed by horizon and then by series, so
//! target = (horizon − 1) × number of series + series. The origin is the last period of the data,
//! and is given by its number if there are no times.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_engine::inference::forecast::{
    DensityPoint, Forecast, ForecastPlan, MonteCarloEstimate, PoolMember, PredictiveSummary,
};
use tractable_engine::inference::posterior::summary::Band;
use tractable_engine::inference::{Fit, ForecastBasis, Problem};
use tractable_engine::numeric::distribution::RiskMeasures;

use crate::store::data_frame::DataFrame;
use crate::store::sink::StoredFile;
use crate::store::{OutputSink, StoredFiles};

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
#[derive(Default)]
pub struct ForecastTables {
    /// The summary of the predictive distribution of each target.
    pub forecast: DataFrame,
    /// The summary of each target on the scale of the file's column, if the transforms are
    /// inverted.
    pub levels: Option<DataFrame>,
    /// The value at risk and the expected shortfall of each target.
    pub risk: DataFrame,
    /// The simulated paths, if any are to be saved.
    pub draws: Option<DataFrame>,
    /// The predictive density and distribution function at a set of points, for an
    /// observation-driven model.
    density: Option<DataFrame>,
    /// The even moments of each target, if the model provides them.
    moments: Option<DataFrame>,
}

/// The inputs from which the tables of a forecast are built.
struct ForecastTableBuilder<'a> {
    fit: &'a Fit,
    plan: &'a ForecastPlan,
    forecast: &'a Forecast,
    /// The models of a pool. There are none for the forecast of a single model.
    pool_members: &'a [PoolMember<'a>],
}

/// Adds the columns of the value at risk and the expected shortfall, each with its interval and its
/// Monte Carlo standard error. The names of the columns start with `prefix`.
fn with_risk_columns<'a>(
    frame: DataFrame,
    prefix: &str,
    risks: impl Iterator<Item = &'a RiskMeasures<MonteCarloEstimate>> + Clone,
) -> DataFrame {
    let with_measure =
        |frame: DataFrame,
         name: &str,
         measure: fn(&RiskMeasures<MonteCarloEstimate>) -> MonteCarloEstimate| {
            let names =
                ["", "_lower", "_upper", "_mcse"].map(|suffix| format!("{prefix}{name}{suffix}"));
            let rows = risks.clone().map(measure).map(|estimate| {
                [
                    estimate.value,
                    estimate.interval.lower,
                    estimate.interval.upper,
                    estimate.standard_error,
                ]
            });
            frame.with_float_columns(names.each_ref().map(String::as_str), rows)
        };
    let frame = with_measure(frame, "value_at_risk", |risk| risk.value_at_risk);
    with_measure(frame, "expected_shortfall", |risk| risk.expected_shortfall)
}

impl ForecastTableBuilder<'_> {
    /// Adds the columns that identify each of the `targets`: origin, horizon, time and series.
    fn with_key_columns(
        &self,
        frame: DataFrame,
        targets: impl Iterator<Item = usize> + Clone,
    ) -> DataFrame {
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
    /// and the method by which that was computed. `rows` is in the order of the targets.
    fn summary_table(&self, rows: &[(&PredictiveSummary, ForecastBasis)]) -> DataFrame {
        let summaries = || rows.iter().map(|&(summary, _)| summary);
        let values = |summary: &PredictiveSummary| {
            [
                summary.mean.value,
                summary.sd,
                summary.median.value,
                summary.lower.value,
                summary.upper.value,
            ]
        };
        let errors = |summary: &PredictiveSummary| {
            [
                summary.mean.standard_error,
                summary.median.standard_error,
                summary.lower.standard_error,
                summary.upper.standard_error,
            ]
        };
        self.with_key_columns(DataFrame::default(), 0..rows.len())
            .with_float_columns(Band::NAMES, summaries().map(values))
            .with_float_columns(
                ["mean_mcse", "median_mcse", "lower_mcse", "upper_mcse"],
                summaries().map(errors),
            )
            .with_texts("method", rows.iter().map(|&(_, basis)| basis.name()))
    }

    fn forecast(&self) -> DataFrame {
        let predictions = self.forecast.predictions.iter();
        self.summary_table(
            &predictions
                .map(|prediction| (&prediction.summary, prediction.basis))
                .collect::<Vec<_>>(),
        )
    }

    /// Returns the summary on the scale of the file's columns, or `None` unless every target has
    /// one.
    fn levels(&self) -> Option<DataFrame> {
        let mut rows = Vec::new();
        for prediction in &self.forecast.predictions {
            let level = prediction.original_scale.as_ref()?;
            rows.push((&level.summary, level.basis));
        }
        Some(self.summary_table(&rows))
    }

    /// Returns the table of risk measures, with a row for each target and tail probability.
    fn risk(&self) -> DataFrame {
        let predictions = &self.forecast.predictions;
        let levels = &self.plan.risk_levels;
        let targets = (0..predictions.len() * levels.len()).map(|row| row / levels.len());
        let frame = self
            .with_key_columns(DataFrame::default(), targets.clone())
            .with_floats("level", levels.repeat(predictions.len()));
        let frame = with_risk_columns(
            frame,
            "",
            predictions
                .iter()
                .flat_map(|prediction| &prediction.summary.risks),
        );
        let frame = with_risk_columns(
            frame,
            "cumulative_",
            predictions
                .iter()
                .flat_map(|prediction| &prediction.cumulative_risks),
        );
        frame.with_texts(
            "method",
            targets.map(|target| predictions[target].basis.name()),
        )
    }

    /// Returns the table of simulated joint paths, with a row for each path and target. The paths
    /// that are saved are spread evenly over the parameter draws.
    fn draws(&self) -> DataFrame {
        let simulations = &self.forecast.distributions.simulations;
        let kept = stats::evenly_spaced_indices(
            self.plan.output_paths.min(simulations.path_count()),
            simulations.path_count(),
        );
        let targets = self.forecast.predictions.len();
        let rows = 0..kept.len() * targets;
        let draws = rows
            .clone()
            .map(|row| simulations.draw_of(kept[row / targets]));
        let mut frame =
            DataFrame::from_draw_indices(draws.clone().map(|draw| draw.index), self.fit.plan.draws)
                .with_integers("path", rows.clone().map(|row| row / targets + 1));
        if !self.pool_members.is_empty() {
            let names = draws.map(|draw| &self.pool_members[draw.member].fit.problem.name);
            frame = frame.with_texts("model", names);
        }
        self.with_key_columns(frame, rows.map(|row| row % targets))
            .with_floats(
                "value",
                kept.iter()
                    .flat_map(|&path| simulations.path(path))
                    .copied(),
            )
    }

    fn density(&self) -> DataFrame {
        let points = self.forecast.densities();
        let row = |point: &DensityPoint| [point.value, point.density, point.cdf];
        self.with_key_columns(
            DataFrame::default(),
            points.iter().map(|point| point.target),
        )
        .with_float_columns(["value", "density", "cdf"], points.iter().map(row))
    }

    /// Returns the table of the moments of orders 2, 4, 6 and 8 of each target.
    fn moments(&self) -> DataFrame {
        const ORDERS: [usize; 4] = [2, 4, 6, 8];
        let moments = &self.forecast.even_moments;
        self.with_key_columns(
            DataFrame::default(),
            (0..moments.len() * ORDERS.len()).map(|row| row / ORDERS.len()),
        )
        .with_integers("order", ORDERS.repeat(moments.len()))
        .with_floats("value", moments.concat())
    }

    /// Returns all the tables that the forecast has.
    fn tables(&self, has_density: bool) -> ForecastTables {
        let has_moments = !self.forecast.even_moments.is_empty();
        ForecastTables {
            forecast: self.forecast(),
            risk: self.risk(),
            draws: (self.plan.output_paths > 0).then(|| self.draws()),
            levels: self.levels(),
            density: has_density.then(|| self.density()),
            moments: has_moments.then(|| self.moments()),
        }
    }
}

impl ForecastTables {
    /// Builds the tables of `forecast`, which was made from `fit` under `plan`.
    pub fn new(fit: &Fit, plan: &ForecastPlan, forecast: &Forecast) -> Self {
        // In an observation-driven model the past determines the variance, so the exact density is
        // cheap to compute, and it is what users ask for. A recalibrated distribution has none.
        let has_density =
            fit.problem.model.is_observation_driven() && plan.recalibration().is_none();
        let builder = ForecastTableBuilder {
            fit,
            plan,
            forecast,
            pool_members: &[],
        };
        builder.tables(has_density)
    }

    /// Builds the tables of the `forecast` of a pool, which has these `members`.
    pub fn of_pool(members: &[PoolMember], forecast: &Forecast) -> Self {
        let builder = ForecastTableBuilder {
            fit: members[0].fit,
            plan: members[0].plan,
            forecast,
            pool_members: members,
        };
        builder.tables(false)
    }

    /// Appends the summaries and the risk measures of the panel's series called `name`.
    pub fn append_panel_series(&mut self, name: &str, tables: Self) {
        self.forecast.append(tables.forecast.for_panel_series(name));
        self.risk.append(tables.risk.for_panel_series(name));
        if let Some(levels) = tables.levels {
            (self.levels.get_or_insert_default()).append(levels.for_panel_series(name));
        }
    }

    /// Reads the tables that reports show from the `files` of a fit of `problem`, or returns `None`
    /// if they hold no forecast. The paths are read only for a model of several series, whose fan
    /// charts need them.
    pub fn read(files: &StoredFiles, problem: &Problem) -> Result<Option<Self>> {
        let read = |name: &str| files.get(name).map(StoredFile::read_table).transpose();
        let (Some(forecast), Some(risk)) = (read("forecast.parquet")?, read("risk.parquet")?)
        else {
            return Ok(None);
        };
        let draws = if problem.kind.capabilities.multivariate {
            read("forecast_draws.parquet")?
        } else {
            None
        };
        Ok(Some(Self {
            forecast,
            risk,
            draws,
            levels: read("level_forecast.parquet")?,
            density: None,
            moments: None,
        }))
    }

    /// Returns whether the forecast of the next period is recalibrated.
    pub fn is_recalibrated(&self) -> bool {
        let first_method = self.forecast.texts("method").unwrap_or_default().first();
        first_method.is_some_and(|method| method == ForecastBasis::Recalibrated.name())
    }

    /// Returns the tail probabilities of the table of risk, in increasing order.
    pub fn risk_levels(&self) -> Result<&[f64]> {
        // The table has a row for each target and tail probability.
        let count = self.risk.len() / self.forecast.len().max(1);
        Ok(&self.risk.floats("level")?[..count])
    }

    /// Returns the row of the risk table for the first level at the last horizon, in the forecast of
    /// one series.
    pub fn last_horizon_risk_row(&self) -> Result<usize> {
        Ok(self.risk.len() - self.risk_levels()?.len())
    }

    /// Writes each table that the forecast has to `folder`.
    pub fn write(self, folder: &dyn OutputSink) -> Result<()> {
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
