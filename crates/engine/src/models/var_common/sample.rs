//! The data of a VAR as regression rows, with its outlier periods and missing values.
//!
//! The first `lags` rows of the data are conditioned on, and the periods are the rows after them,
//! counted from zero. The row of period t is X_t (an intercept, the lags and the exogenous
//! regressors) followed by y_t.
//!
//! ```text
//! y_t = B X_t + s_t N(0, Σ)
//! ```
//!
//! The shock scale s_t is a parameter in an outlier period (Lenza and Primiceri 2022), and one
//! otherwise. Dividing a row by s_t gives it the same error distribution as the other rows. Each
//! missing value is also a parameter, with a flat prior.
//!
//! A backtest fits the model to parts of the *full sample*, which is all the data. Its *training
//! sample* is the periods before its first forecast, from which the priors are computed.

use std::ops::Range as Span;

use tractable_core::error::{Result, SetupError, SetupResult, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{self, scale_or_one};
use tractable_core::{limits, text};

use super::VarLayout;
use crate::models::{BuildPurpose, Residual};
use crate::parameter::{IMPUTED_GROUP, Parameter, Prior, Range};

/// The median of the lognormal prior of an outlier's shock scale, before that prior is truncated
/// below at one. The quarters of 2020 have scales from 3 to 25 in US data.
const OUTLIER_SCALE_MEDIAN: f64 = 5.0;
/// The prior standard deviation of the logarithm of an outlier's shock scale.
const OUTLIER_SCALE_LOG_SD: f64 = 1.5;

/// One entry of the `outliers` option: consecutive periods whose shocks share a scale parameter.
#[derive(Clone)]
struct OutlierPeriods {
    /// The time as the user wrote it, such as `2020Q2`.
    time_text: String,
    /// The periods that the time covers. The range may be empty in a backtest, whose data can end
    /// before the time or begin after it.
    periods: Span<usize>,
    /// A remark that tells the user which period was chosen, if the time falls inside a period.
    remark: Option<Remark>,
}

/// The missing value of one series in one period.
#[derive(Clone)]
pub struct MissingObservation {
    /// The index of the period, counted from zero after the first `lags` rows.
    pub period: usize,
    /// The index of the series.
    pub series: usize,
    /// The formatted time of the period, or its number from one if the data have no time column.
    time_label: String,
    /// The root mean square change of the series, which serves as the size of a large step in the
    /// imputed value.
    step_scale: f64,
}

/// The values of the parameters that affect a VAR's rows. They come last in the parameter vector.
#[derive(Clone, Copy)]
pub struct SampleParameters<'a> {
    /// The shock scale of each entry of the `outliers` option.
    outlier_scales: &'a [f64],
    /// The value of each missing observation, in the order of `VarSample::missing`.
    imputed_values: &'a [f64],
}

/// The data of a VAR, from which the regression row of any period can be built.
#[derive(Clone)]
pub struct VarSample {
    pub layout: VarLayout,
    /// The observations, row-major with one column for each series, including the first `lags`
    /// rows. A missing value holds its interpolated initial value.
    y: Vec<f64>,
    /// The exogenous regressors, as one column each, indexed by period.
    pub regressors: Vec<Vec<f64>>,
    outliers: Vec<OutlierPeriods>,
    /// The missing values that are sampled as parameters, in time order.
    pub missing: Vec<MissingObservation>,
    /// Whether any value is observed. It is false for the empty data set that a simulation starts
    /// from.
    pub has_data: bool,
}

/// Returns a copy of `data` in which missing values are interpolated linearly. Before the first and
/// after the last observation of a series, the nearest observation is repeated. A series without
/// any observation becomes zero.
pub fn interpolate_missing(data: &Dataset) -> Dataset {
    let mut data = data.clone();
    for series in &mut data.y {
        let values = &mut series.values;
        let present: Vec<usize> = (0..values.len()).filter(|&t| !values[t].is_nan()).collect();
        let (Some(&first), Some(&last)) = (present.first(), present.last()) else {
            values.fill(0.0);
            continue;
        };
        for &[before, after] in present.array_windows() {
            let slope = (values[after] - values[before]) / (after - before) as f64;
            for t in before + 1..after {
                values[t] = values[t - 1] + slope;
            }
        }
        for t in (0..first).chain(last + 1..values.len()) {
            values[t] = values[t.clamp(first, last)];
        }
    }
    data
}

/// Returns the periods that `time_text` covers, or a message for the user. An empty range is an
/// error only if `is_full_sample` is true.
fn resolve_periods(
    data: &Dataset,
    lags: usize,
    time_text: &str,
    is_full_sample: bool,
) -> std::result::Result<Span<usize>, String> {
    let periods = data.rows_at(time_text, lags)?;
    if periods.is_empty() && is_full_sample {
        let range = data.format_time_range(lags);
        return Err(format!(
            "`{time_text}` is not among the modelled periods, which run from {range}. Correct it, \
             or leave it out"
        ));
    }
    Ok(periods)
}

/// Resolves the times in the `outliers` option to periods. Two times that share a period are an
/// error, and so is a time outside the data if `is_full_sample` is true.
fn parse_outliers(
    data: &Dataset,
    lags: usize,
    time_texts: &[String],
    is_full_sample: bool,
) -> SetupResult<Vec<OutlierPeriods>> {
    let mut outliers: Vec<OutlierPeriods> = Vec::new();
    for time in time_texts {
        let periods = resolve_periods(data, lags, time, is_full_sample)
            .map_err(|message| SetupError::invalid_option("outliers", message))?;
        let overlaps = |other: &&OutlierPeriods| {
            other.periods.start.max(periods.start) < other.periods.end.min(periods.end)
        };
        if let Some(other) = outliers.iter().find(overlaps) {
            let message = format!(
                "`{}` and `{time}` fall in the same period. Keep one of them",
                other.time_text
            );
            return Err(SetupError::invalid_option("outliers", message));
        }
        outliers.push(OutlierPeriods {
            time_text: time.clone(),
            periods,
            remark: data.period_remark("model.outliers", time),
        });
    }
    Ok(outliers)
}

/// Returns the missing values of `data` in time order. It is an error if one lies in the first
/// `lags` rows, or if there are more than the limit.
fn find_missing(data: &Dataset, lags: usize) -> Result<Vec<MissingObservation>> {
    let mut missing = Vec::new();
    for row in 0..data.len() {
        for (series, column) in data
            .y
            .iter()
            .enumerate()
            .filter(|(_, column)| column.values[row].is_nan())
        {
            if row < lags {
                refuse!(
                    "{}: `{}` is missing in one of the first rows, which supply the initial lags. \
                     Start later, with data.from",
                    data.format_location(row),
                    column.name
                );
            }
            if missing.len() == limits::MAX_VAR_MISSING_VALUES {
                refuse!(
                    "{}: `{}` is missing, and a VAR can impute at most {} missing values. Remove \
                     the series with the most gaps from data.y, or choose other rows with \
                     data.from and data.to. Setting data.absent = \"skip\" ignores periods \
                     without a row, but the lags then span those gaps",
                    data.format_location(row),
                    column.name,
                    limits::MAX_VAR_MISSING_VALUES
                );
            }
            let changes = stats::non_missing(&stats::differences(&column.values));
            missing.push(MissingObservation {
                period: row - lags,
                series,
                time_label: data
                    .time
                    .as_ref()
                    .map_or_else(|| (row - lags + 1).to_string(), |time| time.format(row)),
                step_scale: scale_or_one(stats::mean_square(&changes).sqrt()),
            });
        }
    }
    Ok(missing)
}

impl VarSample {
    /// Builds the sample of a VAR with this many `lags`. `outliers` holds times as the user wrote
    /// them. Missing values become parameters only if the `purpose` is a fit.
    pub fn new(
        data: &Dataset,
        lags: usize,
        outliers: &[String],
        purpose: BuildPurpose,
    ) -> SetupResult<Self> {
        // Data with a separate training sample are part of a backtest, which has already checked
        // the outlier times against the full sample.
        let mut sample = Self::interpolated(data, lags, outliers, data.training_sample.is_none())?;
        if sample.has_data && purpose == BuildPurpose::Fit {
            sample.missing = find_missing(data, lags)?;
        }
        Ok(sample)
    }

    /// Builds the sample from which a model computes its prior and initial distribution. The `data`
    /// may end before an outlier, and their missing values stay interpolated.
    pub(in crate::models) fn from_training_sample(
        data: &Dataset,
        lags: usize,
        outliers: &[String],
    ) -> SetupResult<Self> {
        Self::interpolated(data, lags, outliers, false)
    }

    /// Builds a sample whose missing values are interpolated, and are not parameters. If
    /// `is_full_sample` is true, every outlier must lie within the data.
    fn interpolated(
        data: &Dataset,
        lags: usize,
        outliers: &[String],
        is_full_sample: bool,
    ) -> SetupResult<Self> {
        let layout = VarLayout::new(data, lags)?;
        data.require_rows(data.len(), lags + 1, &layout.describe(data))?;
        let has_data = (0..data.len()).any(|t| data.is_observed(t));
        let interpolated_data = interpolate_missing(data);
        Ok(Self {
            layout,
            y: (0..data.len())
                .flat_map(|t| {
                    interpolated_data
                        .y
                        .iter()
                        .map(move |series| series.values[t])
                })
                .collect(),
            regressors: data.x.iter().map(|x| x.values[lags..].to_vec()).collect(),
            outliers: self::parse_outliers(data, lags, outliers, is_full_sample)?,
            missing: Vec::new(),
            has_data,
        })
    }

    /// Returns the number of modelled periods, which excludes the first `lags` rows.
    pub fn period_count(&self) -> usize {
        self.y.len() / self.layout.series_count - self.layout.lags
    }

    /// Returns the index of a missing value in `self.y`.
    fn index_in_y(&self, missing_value: &MissingObservation) -> usize {
        (missing_value.period + self.layout.lags) * self.layout.series_count + missing_value.series
    }

    /// Returns the sample's parameters with their default priors: the shock scale of each outlier,
    /// and then each missing value.
    pub(in crate::models) fn parameters(&self) -> Vec<Parameter> {
        let mut parameters = Vec::new();
        for (outlier, number) in self.outliers.iter().zip(1..) {
            let prior = Prior::lognormal_with_median(OUTLIER_SCALE_MEDIAN, OUTLIER_SCALE_LOG_SD);
            let range = Range::above(1.0).including_low();
            parameters.push(
                Parameter::new(
                    format!("outlier[{number}]"),
                    range,
                    prior,
                    &[OUTLIER_SCALE_MEDIAN],
                )
                .with_meaning(format!(
                    "factor on the s.d. of the shocks in {}",
                    outlier.time_text
                )),
            );
        }
        for missing_value in &self.missing {
            let name = format!(
                "{IMPUTED_GROUP}[{},{}]",
                self.layout.series_labels[missing_value.series],
                text::normalise_name(&missing_value.time_label)
            );
            parameters.push(
                Parameter::real(
                    name,
                    Prior::Flat,
                    self.y[self.index_in_y(missing_value)],
                    missing_value.step_scale,
                )
                .with_meaning("a missing observation"),
            );
        }
        parameters
    }

    /// Returns the outlier scales and the imputed values from the end of the parameter vector
    /// `theta`.
    pub(in crate::models) fn unpack_parameters<'a>(
        &self,
        theta: &'a [f64],
    ) -> SampleParameters<'a> {
        let values = &theta[theta.len() - self.outliers.len() - self.missing.len()..];
        let (outlier_scales, imputed_values) = values.split_at(self.outliers.len());
        SampleParameters {
            outlier_scales,
            imputed_values,
        }
    }

    /// Returns whether `period` belongs to an outlier, so that its shock scale is a parameter.
    pub fn is_outlier(&self, period: usize) -> bool {
        self.outliers
            .iter()
            .any(|outlier| outlier.periods.contains(&period))
    }

    /// Returns whether the row of `period` is the same for all parameter values. It is unless the
    /// period is an outlier, or its y or its lags hold a missing value.
    pub(in crate::models) fn is_row_fixed(&self, period: usize) -> bool {
        let enters_row = |missing_value: &MissingObservation| {
            (missing_value.period..=missing_value.period + self.layout.lags).contains(&period)
        };
        !self.is_outlier(period) && !self.missing.iter().any(enters_row)
    }

    /// Returns whether a value is missing in `period` or later. A draw from a fit that ended before
    /// `period` then lacks some of this sample's parameters.
    pub(in crate::models) fn has_missing_from(&self, period: usize) -> bool {
        self.missing
            .last()
            .is_some_and(|last| last.period >= period)
    }

    /// Returns s_t, the factor on the standard deviation of the shocks in `period`. It is one
    /// outside the outlier periods.
    pub(in crate::models) fn shock_scale(
        &self,
        period: usize,
        sample_params: SampleParameters,
    ) -> f64 {
        let mut scales = self.outliers.iter().zip(sample_params.outlier_scales);
        scales
            .find(|(outlier, _)| outlier.periods.contains(&period))
            .map_or(1.0, |(_, &scale)| scale)
    }

    /// Returns the observations in a range of data `rows`, row-major, with the imputed values in
    /// place. The range counts from the first row of the data, not from the first period.
    fn observations(&self, rows: Span<usize>, sample_params: SampleParameters) -> Vec<f64> {
        let indices = rows.start * self.layout.series_count..rows.end * self.layout.series_count;
        let mut values = self.y[indices.clone()].to_vec();
        for (missing_value, &value) in self.missing.iter().zip(sample_params.imputed_values) {
            if indices.contains(&self.index_in_y(missing_value)) {
                values[self.index_in_y(missing_value) - indices.start] = value;
            }
        }
        values
    }

    /// Returns the `lags` observations before `period`, row-major and oldest first. `period` may be
    /// the first period after the data.
    pub(in crate::models) fn lagged_observations(
        &self,
        period: usize,
        sample_params: SampleParameters,
    ) -> Vec<f64> {
        self.observations(period..period + self.layout.lags, sample_params)
    }

    /// Returns the row of `period`, which is X_t followed by y_t, not divided by the shock scale.
    pub(in crate::models) fn row(
        &self,
        period: usize,
        sample_params: SampleParameters,
    ) -> Vec<f64> {
        let rows = self.observations(period..period + self.layout.lags + 1, sample_params);
        let (past, y) = rows.split_at(rows.len() - self.layout.series_count);
        let mut row = vec![0.0; self.layout.column_count()];
        self.layout
            .write_design_row(past, &self.regressors, period, &mut row);
        row.extend(y);
        row
    }

    /// Returns the row of `period`, which is X_t followed by y_t, divided by the shock scale. The
    /// errors of all scaled rows have the same distribution.
    pub(in crate::models) fn scaled_row(
        &self,
        period: usize,
        sample_params: SampleParameters,
    ) -> Vec<f64> {
        let scale = self.shock_scale(period, sample_params);
        self.row(period, sample_params)
            .into_iter()
            .map(|value| value / scale)
            .collect()
    }

    /// Returns the sum of ln s_t over all periods. Multiplied by minus the number of series, it is
    /// the log Jacobian of scaling the rows.
    pub(in crate::models) fn sum_log_shock_scales(&self, sample_params: SampleParameters) -> f64 {
        let scales = self.outliers.iter().zip(sample_params.outlier_scales);
        scales
            .map(|(outlier, scale)| outlier.periods.len() as f64 * scale.ln())
            .sum()
    }

    /// Converts the `residuals` of a scaled row, one for each series, to those of the original
    /// observation, by adding the log Jacobian to each log predictive density.
    ///
    /// The residual of a missing value keeps its log predictive density, which is a term of the
    /// likelihood, and is otherwise marked as missing.
    pub(in crate::models) fn unscale_residuals(
        &self,
        period: usize,
        sample_params: SampleParameters,
        residuals: &mut [Residual],
    ) {
        let log_scale = self.shock_scale(period, sample_params).ln();
        for residual in residuals.iter_mut() {
            residual.log_predictive -= log_scale;
        }
        for missing_value in self
            .missing
            .iter()
            .filter(|missing_value| missing_value.period == period)
        {
            let log_predictive = residuals[missing_value.series].log_predictive;
            residuals[missing_value.series] = Residual {
                log_predictive,
                ..Residual::MISSING
            };
        }
    }

    /// Converts the row-major `rows` of a simulation to one column for each series, without the
    /// first `lags` rows.
    pub(in crate::models) fn simulated_columns(&self, rows: &[f64]) -> Vec<Vec<f64>> {
        let k = self.layout.series_count;
        let column = |series: usize| {
            rows[k * self.layout.lags + series..]
                .iter()
                .step_by(k)
                .copied()
                .collect()
        };
        (0..k).map(column).collect()
    }

    /// Returns notices that say which time each outlier parameter belongs to, and how many missing
    /// values are sampled.
    pub(in crate::models) fn remarks(&self) -> Vec<Remark> {
        let mut remarks = Vec::new();
        if !self.outliers.is_empty() {
            let describe = |(outlier, number): (&OutlierPeriods, usize)| {
                format!("outlier[{number}] for {}", outlier.time_text)
            };
            let names: Vec<String> = self.outliers.iter().zip(1..).map(describe).collect();
            remarks.push(Remark::Notice(format!(
                "the shocks in the periods of model.outliers are scaled by these parameters: {}",
                names.join(", ")
            )));
        }
        remarks.extend(
            self.outliers
                .iter()
                .filter_map(|outlier| outlier.remark.clone()),
        );
        if let Some(first) = self.missing.first() {
            remarks.push(Remark::Notice(format!(
                "the VAR imputes {}, sampled along with its parameters; the first is `{}` at {}",
                text::format_count(self.missing.len(), "missing value"),
                self.layout.series_labels[first.series],
                first.time_label
            )));
        }
        remarks
    }
}

impl SampleParameters<'_> {
    /// The values that leave the sample as it is stored: every shock scale is one, and every
    /// missing value keeps its interpolated initial value.
    pub const INITIAL: Self = Self {
        outlier_scales: &[],
        imputed_values: &[],
    };
}
