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

use std::ops::Range as Span;

use super::Layout;
use crate::models::{Aim, Residual};
use crate::parameter::{IMPUTED, Parameter, Prior, Range};
use tractable_core::error::{Refusal, Result, Setup, refuse};
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{self, scale_or_one};
use tractable_core::text;

/// The median of the lognormal prior of an outlier's shock scale, before that prior is truncated
/// below at one. The quarters of 2020 have scales from 3 to 25 in US data.
const OUTLIER_MEDIAN: f64 = 5.0;
/// The prior standard deviation of the logarithm of an outlier's shock scale.
const OUTLIER_LOG_SD: f64 = 1.5;

/// One entry of the `outliers` option: consecutive periods whose shocks share a scale parameter.
#[derive(Clone)]
struct Outlier {
    /// The time as the user wrote it, such as `2020Q2`.
    written: String,
    /// The periods that the time covers. The range may be empty in a backtest, whose data can end
    /// before the time or begin after it.
    periods: Span<usize>,
    /// A remark that tells the user which period was chosen, if the time falls inside a period.
    remark: Option<Remark>,
}

/// The missing value of one series in one period.
#[derive(Clone)]
pub struct Gap {
    /// The index of the period, counted from zero after the first `lags` rows.
    pub period: usize,
    /// The index of the series.
    pub series: usize,
    /// The formatted time of the period, or its number from one if the data have no time column.
    time: String,
    /// The root mean square change of the series, which serves as the size of a large step in the
    /// imputed value.
    unit: f64,
}

/// The values of the parameters that affect a VAR's rows. They come last in the parameter vector.
#[derive(Clone, Copy)]
pub struct Blanks<'a> {
    /// The shock scale of each entry of the `outliers` option.
    outliers: &'a [f64],
    /// The value of each missing observation, in the order of `VarSample::missing`.
    imputed: &'a [f64],
}

/// The data of a VAR, from which the regression row of any period can be built.
#[derive(Clone)]
pub struct Sample {
    pub layout: Layout,
    /// The observations, row-major with one column for each series, including the first `lags`
    /// rows. A missing value holds its interpolated initial value.
    y: Vec<f64>,
    /// The exogenous regressors, as one column each, indexed by period.
    pub regressors: Vec<Vec<f64>>,
    outliers: Vec<Outlier>,
    /// The missing values that are sampled as parameters, in time order.
    pub gaps: Vec<Gap>,
    /// Whether any value is observed. It is false for the empty data set that a simulation starts
    /// from.
    pub has_data: bool,
}

/// Returns a copy of `data` in which missing values are interpolated linearly. Before the first and
/// after the last observation of a series, the nearest observation is repeated. A series without
/// any observation becomes zero.
pub fn filled(data: &Dataset) -> Dataset {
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
fn periods_of(
    data: &Dataset,
    lags: usize,
    written: &str,
    is_whole: bool,
) -> std::result::Result<Span<usize>, String> {
    let periods = data.rows_at(written, lags)?;
    if periods.is_empty() && is_whole {
        let range = data.span(lags);
        return Err(format!(
            "`{written}` is not among the modelled periods, which run from {range}. Mend it, or leave it out"
        ));
    }
    Ok(periods)
}

/// Resolves the times in the `outliers` option to periods. Two times that share a period are an
/// error, and so is a time outside the data if `is_full_sample` is true.
fn outliers(
    data: &Dataset,
    lags: usize,
    written: &[String],
    is_whole: bool,
) -> Setup<Vec<Outlier>> {
    let mut outliers: Vec<Outlier> = Vec::new();
    for time in written {
        let periods = periods_of(data, lags, time, is_whole)
            .map_err(|problem| Refusal::of("outliers", problem))?;
        let overlaps = |other: &&Outlier| {
            other.periods.start.max(periods.start) < other.periods.end.min(periods.end)
        };
        if let Some(other) = outliers.iter().find(overlaps) {
            let problem = format!(
                "`{}` and `{time}` share a period. Keep one of them",
                other.written
            );
            return Err(Refusal::of("outliers", problem));
        }
        outliers.push(Outlier {
            written: time.clone(),
            periods,
            remark: data.period_remark("model.outliers", time),
        });
    }
    Ok(outliers)
}

/// Returns the missing values of `data` in time order. It is an error if one lies in the first
/// `lags` rows, or if there are more than the limit.
fn gaps(data: &Dataset, lags: usize) -> Result<Vec<Gap>> {
    let mut gaps = Vec::new();
    for row in 0..data.len() {
        for (series, own) in data
            .y
            .iter()
            .enumerate()
            .filter(|(_, own)| own.values[row].is_nan())
        {
            if row < lags {
                refuse!(
                    "{}: `{}` is missing in a row that the lags start from. Begin later, with data.from",
                    data.place(row),
                    own.name
                );
            }
            if gaps.len() == limits::VAR_GAPS {
                refuse!(
                    "{}: `{}` is missing, and a VAR samples at most {} missing values. Leave the series with the \
                     most gaps out of data.y, or choose other rows with data.from and data.to. data.absent = \"skip\" \
                     ignores absent rows, but then lags reach across them",
                    data.place(row),
                    own.name,
                    limits::VAR_GAPS
                );
            }
            let changes = stats::present(&stats::differences(&own.values));
            gaps.push(Gap {
                period: row - lags,
                series,
                time: data
                    .time
                    .as_ref()
                    .map_or_else(|| (row - lags + 1).to_string(), |time| time.format(row)),
                unit: scale_or_one(stats::mean_square(&changes).sqrt()),
            });
        }
    }
    Ok(gaps)
}

impl Sample {
    /// Builds the sample of a VAR with this many `lags`. `outliers` holds times as the user wrote
    /// them. Missing values become parameters only if the `purpose` is a fit.
    pub fn new(data: &Dataset, lags: usize, outliers: &[String], aim: Aim) -> Setup<Self> {
        // Data with a separate training sample are part of a backtest, which has already checked
        // the outlier times against the full sample.
        let mut sample = Self::without_gaps(data, lags, outliers, data.basis.is_none())?;
        if sample.has_data && aim == Aim::Fit {
            sample.gaps = gaps(data, lags)?;
        }
        Ok(sample)
    }

    /// Builds the sample from which a model computes its prior and initial distribution. The `data`
    /// may end before an outlier, and their missing values stay interpolated.
    pub(in crate::models) fn of_basis(
        data: &Dataset,
        lags: usize,
        outliers: &[String],
    ) -> Setup<Self> {
        Self::without_gaps(data, lags, outliers, false)
    }

    /// Builds a sample whose missing values are interpolated, and are not parameters. If
    /// `is_full_sample` is true, every outlier must lie within the data.
    fn without_gaps(
        data: &Dataset,
        lags: usize,
        outliers: &[String],
        is_whole: bool,
    ) -> Setup<Self> {
        let layout = Layout::of(data, lags)?;
        data.require_rows(data.len(), lags + 1, &layout.describe(data))?;
        let has_data = (0..data.len()).any(|t| data.is_observed(t));
        let complete = filled(data);
        Ok(Self {
            layout,
            y: (0..data.len())
                .flat_map(|t| complete.y.iter().map(move |series| series.values[t]))
                .collect(),
            regressors: data.x.iter().map(|x| x.values[lags..].to_vec()).collect(),
            outliers: self::outliers(data, lags, outliers, is_whole)?,
            gaps: Vec::new(),
            has_data,
        })
    }

    /// Returns the number of modelled periods, which excludes the first `lags` rows.
    pub fn periods(&self) -> usize {
        self.y.len() / self.layout.series - self.layout.lags
    }

    /// Returns the index of a missing value in `self.y`.
    fn place(&self, gap: &Gap) -> usize {
        (gap.period + self.layout.lags) * self.layout.series + gap.series
    }

    /// Returns the sample's parameters with their default priors: the shock scale of each outlier,
    /// and then each missing value.
    pub(in crate::models) fn parameters(&self) -> Vec<Parameter> {
        let mut parameters = Vec::new();
        for number in 1..=self.outliers.len() {
            let prior = Prior::around(OUTLIER_MEDIAN, OUTLIER_LOG_SD);
            let range = Range::above(1.0).with_low();
            parameters.push(Parameter::new(
                format!("outlier[{number}]"),
                range,
                prior,
                &[OUTLIER_MEDIAN],
            ));
        }
        for gap in &self.gaps {
            let name = format!(
                "{IMPUTED}[{},{}]",
                self.layout.labels[gap.series],
                text::folded(&gap.time)
            );
            parameters.push(Parameter::real(
                name,
                Prior::Flat,
                self.y[self.place(gap)],
                gap.unit,
            ));
        }
        parameters
    }

    /// Returns the outlier scales and the imputed values from the end of the parameter vector
    /// `theta`.
    pub(in crate::models) fn blanks<'a>(&self, theta: &'a [f64]) -> Blanks<'a> {
        let own = &theta[theta.len() - self.outliers.len() - self.gaps.len()..];
        let (outliers, imputed) = own.split_at(self.outliers.len());
        Blanks { outliers, imputed }
    }

    /// Returns whether `period` belongs to an outlier, so that its shock scale is a parameter.
    pub fn is_outlier(&self, period: usize) -> bool {
        self.outliers
            .iter()
            .any(|outlier| outlier.periods.contains(&period))
    }

    /// Returns whether the row of `period` is the same for all parameter values. It is unless the
    /// period is an outlier, or its y or its lags hold a missing value.
    pub(in crate::models) fn is_settled(&self, period: usize) -> bool {
        let reaches = |gap: &Gap| (gap.period..=gap.period + self.layout.lags).contains(&period);
        !self.is_outlier(period) && !self.gaps.iter().any(reaches)
    }

    /// Returns s_t, the factor on the standard deviation of the shocks in `period`. It is one
    /// outside the outlier periods.
    pub(in crate::models) fn scale(&self, period: usize, blanks: Blanks) -> f64 {
        let mut scales = self.outliers.iter().zip(blanks.outliers);
        scales
            .find(|(outlier, _)| outlier.periods.contains(&period))
            .map_or(1.0, |(_, &scale)| scale)
    }

    /// Returns the observations in a range of data `rows`, row-major, with the imputed values in
    /// place. The range counts from the first row of the data, not from the first period.
    fn rows(&self, rows: Span<usize>, blanks: Blanks) -> Vec<f64> {
        let places = rows.start * self.layout.series..rows.end * self.layout.series;
        let mut values = self.y[places.clone()].to_vec();
        for (gap, &value) in self.gaps.iter().zip(blanks.imputed) {
            if places.contains(&self.place(gap)) {
                values[self.place(gap) - places.start] = value;
            }
        }
        values
    }

    /// Returns the `lags` observations before `period`, row-major and oldest first. `period` may be
    /// the first period after the data.
    pub(in crate::models) fn past(&self, period: usize, blanks: Blanks) -> Vec<f64> {
        self.rows(period..period + self.layout.lags, blanks)
    }

    /// Returns the row of `period`, which is X_t followed by y_t, not divided by the shock scale.
    pub(in crate::models) fn row(&self, period: usize, blanks: Blanks) -> Vec<f64> {
        let rows = self.rows(period..period + self.layout.lags + 1, blanks);
        let (past, y) = rows.split_at(rows.len() - self.layout.series);
        let mut row = vec![0.0; self.layout.columns()];
        self.layout
            .write_design(past, &self.regressors, period, &mut row);
        row.extend(y);
        row
    }

    /// Returns the row of `period`, which is X_t followed by y_t, divided by the shock scale. The
    /// errors of all scaled rows have the same distribution.
    pub(in crate::models) fn scaled_row(&self, period: usize, blanks: Blanks) -> Vec<f64> {
        let scale = self.scale(period, blanks);
        self.row(period, blanks)
            .into_iter()
            .map(|value| value / scale)
            .collect()
    }

    /// Returns the sum of ln s_t over all periods. Multiplied by minus the number of series, it is
    /// the log Jacobian of scaling the rows.
    pub(in crate::models) fn log_scales(&self, blanks: Blanks) -> f64 {
        let scales = self.outliers.iter().zip(blanks.outliers);
        scales
            .map(|(outlier, scale)| outlier.periods.len() as f64 * scale.ln())
            .sum()
    }

    /// Converts the `residuals` of a scaled row, one for each series, to those of the original
    /// observation, by adding the log Jacobian to each log predictive density.
    ///
    /// The residual of a missing value keeps its log predictive density, which is a term of the
    /// likelihood, and is otherwise marked as missing.
    pub(in crate::models) fn unscale(
        &self,
        period: usize,
        blanks: Blanks,
        residuals: &mut [Residual],
    ) {
        let log_scale = self.scale(period, blanks).ln();
        for residual in residuals.iter_mut() {
            residual.log_predictive -= log_scale;
        }
        for gap in self.gaps.iter().filter(|gap| gap.period == period) {
            let log_predictive = residuals[gap.series].log_predictive;
            residuals[gap.series] = Residual {
                log_predictive,
                ..Residual::MISSING
            };
        }
    }

    /// Converts the row-major `rows` of a simulation to one column for each series, without the
    /// first `lags` rows.
    pub(in crate::models) fn simulated_columns(&self, rows: &[f64]) -> Vec<Vec<f64>> {
        let k = self.layout.series;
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
            let named = |(outlier, number): (&Outlier, usize)| {
                format!("outlier[{number}] for {}", outlier.written)
            };
            let names: Vec<String> = self.outliers.iter().zip(1..).map(named).collect();
            remarks.push(Remark::Notice(format!(
                "shocks are scaled by {}",
                names.join(", ")
            )));
        }
        remarks.extend(
            self.outliers
                .iter()
                .filter_map(|outlier| outlier.remark.clone()),
        );
        if let Some(first) = self.gaps.first() {
            remarks.push(Remark::Notice(format!(
                "the VAR samples {} with its parameters, first `{}` at {}",
                text::count(self.gaps.len(), "missing value"),
                self.layout.labels[first.series],
                first.time
            )));
        }
        remarks
    }
}

impl Blanks<'_> {
    /// The values that leave the sample as it is stored: every shock scale is one, and every
    /// missing value keeps its interpolated initial value.
    pub const GUESSED: Self = Self {
        outliers: &[],
        imputed: &[],
    };
}
