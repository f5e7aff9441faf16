//! The rows of a vector autoregression, with its outlier periods and its gaps.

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

/// The median of an outlier's scale before it is cut at one, and the s.d. of its logarithm. The
/// quarters of 2020 have scales from 3 to 25 in US data.
const OUTLIER_MEDIAN: f64 = 5.0;
const OUTLIER_LOG_SD: f64 = 1.5;

/// Periods whose shocks have a scale of their own.
#[derive(Clone)]
struct Outlier {
    written: String,
    /// In a backtest, the data may end before them or begin after them.
    periods: Span<usize>,
    /// Which period it was taken for, if it falls inside one.
    remark: Option<Remark>,
}

/// A value that the data lack.
#[derive(Clone)]
pub struct Gap {
    pub period: usize,
    pub series: usize,
    /// The time of its period, or else its `t`.
    time: String,
    /// A usual change of its series.
    unit: f64,
}

/// The last parameters of a vector autoregression, which complete its sample.
#[derive(Clone, Copy)]
pub struct Blanks<'a> {
    outliers: &'a [f64],
    imputed: &'a [f64],
}

/// The data as a vector autoregression reads them. Periods are the modelled ones, counted from zero.
#[derive(Clone)]
pub struct Sample {
    pub layout: Layout,
    /// Every row, those that are conditioned on included. A gap holds a first guess.
    y: Vec<f64>,
    /// One column for each regressor, over the periods.
    pub regressors: Vec<Vec<f64>>,
    outliers: Vec<Outlier>,
    /// In the order of time.
    pub gaps: Vec<Gap>,
    /// False for the blank rows that a simulation fills.
    pub has_data: bool,
}

/// The data with straight lines across their gaps, and level ones beyond their ends. A series without
/// any value is zero.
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

/// The periods that a written time covers. If `data` are the whole of them, there must be some.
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
    /// `outliers` are times as users write them. Only a fit samples the gaps.
    pub fn new(data: &Dataset, lags: usize, outliers: &[String], aim: Aim) -> Setup<Self> {
        // Data with a basis are a part of those of a backtest, which has checked the times on them all.
        let mut sample = Self::without_gaps(data, lags, outliers, data.basis.is_none())?;
        if sample.has_data && aim == Aim::Fit {
            sample.gaps = gaps(data, lags)?;
        }
        Ok(sample)
    }

    /// That of the data which a starting law follows. They may end before an outlier.
    pub(in crate::models) fn of_basis(
        data: &Dataset,
        lags: usize,
        outliers: &[String],
    ) -> Setup<Self> {
        Self::without_gaps(data, lags, outliers, false)
    }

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

    /// How many there are.
    pub fn periods(&self) -> usize {
        self.y.len() / self.layout.series - self.layout.lags
    }

    fn place(&self, gap: &Gap) -> usize {
        (gap.period + self.layout.lags) * self.layout.series + gap.series
    }

    /// The scale of each outlier, and then each missing value.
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

    /// The values of those parameters, with which `theta` ends.
    pub(in crate::models) fn blanks<'a>(&self, theta: &'a [f64]) -> Blanks<'a> {
        let own = &theta[theta.len() - self.outliers.len() - self.gaps.len()..];
        let (outliers, imputed) = own.split_at(self.outliers.len());
        Blanks { outliers, imputed }
    }

    /// Whether the shock of a period has a scale of its own.
    pub fn is_outlier(&self, period: usize) -> bool {
        self.outliers
            .iter()
            .any(|outlier| outlier.periods.contains(&period))
    }

    /// Whether the blanks change nothing in a period.
    pub(in crate::models) fn is_settled(&self, period: usize) -> bool {
        let reaches = |gap: &Gap| (gap.period..=gap.period + self.layout.lags).contains(&period);
        !self.is_outlier(period) && !self.gaps.iter().any(reaches)
    }

    /// What multiplies the shock of a period.
    pub(in crate::models) fn scale(&self, period: usize, blanks: Blanks) -> f64 {
        let mut scales = self.outliers.iter().zip(blanks.outliers);
        scales
            .find(|(outlier, _)| outlier.periods.contains(&period))
            .map_or(1.0, |(_, &scale)| scale)
    }

    /// Some rows of the data, one after another.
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

    /// The rows that the lags of a period take. That period may be the one after the data.
    pub(in crate::models) fn past(&self, period: usize, blanks: Blanks) -> Vec<f64> {
        self.rows(period..period + self.layout.lags, blanks)
    }

    /// The X and then the y of a period, before any division by its scale.
    pub(in crate::models) fn row(&self, period: usize, blanks: Blanks) -> Vec<f64> {
        let rows = self.rows(period..period + self.layout.lags + 1, blanks);
        let (past, y) = rows.split_at(rows.len() - self.layout.series);
        let mut row = vec![0.0; self.layout.columns()];
        self.layout
            .write_design(past, &self.regressors, period, &mut row);
        row.extend(y);
        row
    }

    /// The same after that division, which gives every period's shock the same law.
    pub(in crate::models) fn scaled_row(&self, period: usize, blanks: Blanks) -> Vec<f64> {
        let scale = self.scale(period, blanks);
        self.row(period, blanks)
            .into_iter()
            .map(|value| value / scale)
            .collect()
    }

    /// The log of the product of all periods' scales.
    pub(in crate::models) fn log_scales(&self, blanks: Blanks) -> f64 {
        let scales = self.outliers.iter().zip(blanks.outliers);
        scales
            .map(|(outlier, scale)| outlier.periods.len() as f64 * scale.ln())
            .sum()
    }

    /// Turns the residuals of a scaled row into those of its period. A missing value keeps only its
    /// term of the likelihood.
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

    /// One column for each series, over the periods, from all the `rows` of a simulation.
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

    /// Which period each outlier is, and how many values are sampled.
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
    /// Every scale is one, and every gap keeps its first guess.
    pub const GUESSED: Self = Self {
        outliers: &[],
        imputed: &[],
    };
}
