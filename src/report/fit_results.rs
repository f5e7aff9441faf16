//! The tables of one fitted model, from which its answer and its page are made. The fit is either a
//! run, which samples the posterior, or a maximisation of the likelihood.

use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::text::format_percent;
use tractable_engine::inference::Problem;

use super::modelled_data::ModelledData;
use crate::store::tables::ForecastTables;
use crate::store::{DataFrame, StoredRun};

/// A point estimate with its interval. An end that is not known is NaN.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub centre: f64,
    pub lower: f64,
    pub upper: f64,
}

impl Estimate {
    /// Reads the column `centre_column` and the interval in one `row` of `table`.
    pub fn from_row(table: &DataFrame, centre_column: &str, row: usize) -> Result<Self> {
        Ok(Self {
            centre: table.floats(centre_column)?[row],
            lower: table.floats("lower")?[row],
            upper: table.floats("upper")?[row],
        })
    }

    /// Applies an increasing function to the estimate and to both ends of its interval.
    pub fn map(self, function: impl Fn(f64) -> f64) -> Self {
        Self {
            centre: function(self.centre),
            lower: function(self.lower),
            upper: function(self.upper),
        }
    }

    /// Formats the estimate as in `2.1 (95% interval 1.5 to 2.9)`, where the interval has the
    /// probability `level`. An interval that is unknown or has no width is left out.
    pub fn format(self, level: f64, format: impl Fn(f64) -> String) -> String {
        let [centre, lower, upper] = [self.centre, self.lower, self.upper].map(format);
        if lower == upper || !(self.upper - self.lower).is_finite() {
            return centre;
        }
        format!(
            "{centre} ({} interval {lower} to {upper})",
            format_percent(level)
        )
    }
}

/// The data and the result tables of one fitted model.
pub struct FitResults<'a> {
    pub data: ModelledData<'a>,
    /// The probability of every interval in the tables.
    pub level: f64,
    /// The table `summary.parquet` of a run, or `estimates.parquet` of a maximum likelihood fit.
    pub parameters: DataFrame,
    /// The table `states.parquet`, which is ordered by state and then by period.
    pub states: DataFrame,
    /// The table `residuals.parquet`, which is ordered by period and then by series.
    pub residuals: DataFrame,
    /// The forecast that the user asked for, if any.
    pub forecast: Option<ForecastTables>,
    /// The short forecast that the answer quotes if the user asked for none.
    pub default_forecast: Option<&'a ForecastTables>,
}

impl<'a> FitResults<'a> {
    /// Reads the tables of `run`, whose model and data are `problem`.
    pub fn from_run(
        run: &StoredRun,
        problem: &'a Problem,
        default_forecast: Option<&'a ForecastTables>,
    ) -> Result<Self> {
        let configuration = &run.info.configuration;
        let table = |name| configuration.get(name).unwrap_or(&Value::Null);
        Ok(Self {
            data: ModelledData::new(problem, table("data"), run.info.data.squared),
            level: table("output")["level"].as_f64().unwrap_or(0.95),
            parameters: run.table("summary")?,
            states: run.table("states")?,
            residuals: run.table("residuals")?,
            forecast: ForecastTables::read(&run.files, problem)?,
            default_forecast,
        })
    }

    /// Returns the forecast that the user asked for, or else the default one.
    pub fn any_forecast(&self) -> Option<&ForecastTables> {
        self.forecast.as_ref().or(self.default_forecast)
    }

    /// Returns the name of the column of `parameters` that holds the point estimates: the posterior
    /// median, or the maximum likelihood estimate.
    pub fn estimate_column(&self) -> &'static str {
        if self.parameters.column("median").is_ok() {
            "median"
        } else {
            "estimate"
        }
    }

    /// Returns the whole parameter vector at the point estimates.
    pub fn point_estimates(&self) -> Result<Vec<f64>> {
        let free = self.parameters.floats(self.estimate_column())?;
        Ok(self
            .data
            .problem
            .space
            .theta_from_free(free.iter().copied()))
    }

    /// Returns the estimate of the state with this index in each stored period. It is the smoothed
    /// median, or the filtered mean if no paths of the states were drawn.
    pub fn state_estimates(&self, state: usize) -> Result<Vec<Estimate>> {
        let periods = self.data.problem.filtered_periods().len();
        let rows = state * periods..(state + 1) * periods;
        let has_paths = !self.states.floats("median")?[rows.end - 1].is_nan();
        let column = if has_paths { "median" } else { "filtered_mean" };
        rows.map(|row| Estimate::from_row(&self.states, column, row))
            .collect()
    }
}
