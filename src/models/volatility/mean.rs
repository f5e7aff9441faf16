//! The mean equation: intercept, lags and regressors.

use super::recursion::Recursion;
use crate::data::Dataset;
use crate::error::{Result, refuse};
use crate::limits;
use crate::models::{Future, Remark};
use crate::numeric::stats::{self, add_scaled, dot, scale_or_one};
use crate::parameter::Parameter;
use crate::settings::Section;
use crate::text;

pub const OPTIONS: &[(&str, &str)] = &[
    ("lags", "lags of y in the mean; the first rows are conditioned on (default 0)"),
    ("intercept", "whether the mean has an intercept (default true)"),
];

/// The size of the least-squares residuals, which default priors and starts follow.
#[derive(Clone, Copy)]
pub struct Scale {
    pub variance: f64,
    /// From the median absolute residual, so that a few crises do not set it.
    pub typical_variance: f64,
    /// The mean square of the first ten residuals.
    pub early_variance: f64,
}

pub struct Mean {
    /// The modelled observations, NaN where they or their lags are missing.
    y: Vec<f64>,
    /// The rows that are conditioned on.
    first: Vec<f64>,
    /// The last complete set of lags, and the rows that follow it.
    last: Vec<f64>,
    ragged: Vec<f64>,
    intercept: bool,
    names: Vec<String>,
    columns: Vec<Vec<f64>>,
    estimates: Vec<f64>,
    pub scale: Scale,
    pub remarks: Vec<Remark>,
}

impl Mean {
    pub fn new(options: &Section, data: &Dataset) -> Result<Self> {
        let lags = options.whole_or("lags", 0..=limits::LAGS, 0)?;
        let intercept = options.flag_or("intercept", true)?;
        data.require_rows(data.len(), lags + 1, &format!("a model with {}", text::count(lags, "lag")))?;
        data.require_variation()?;
        let (all, periods) = (&data.y[0].values, data.len() - lags);
        let y: Vec<f64> = all
            .windows(lags + 1)
            .map(|rows| if rows.iter().any(|y| y.is_nan()) { f64::NAN } else { rows[lags] })
            .collect();
        let mut terms: Vec<(String, Vec<f64>)> =
            intercept.then(|| ("intercept".into(), vec![1.0; periods])).into_iter().collect();
        terms.extend((1..=lags).map(|lag| (format!("ar[{lag}]"), all[lags - lag..][..periods].to_vec())));
        terms.extend(data.x.iter().map(|x| (format!("coef[{}]", x.label()), x.values[lags..].to_vec())));
        let (names, columns): (Vec<_>, Vec<_>) = terms.into_iter().unzip();

        let seen =
            |column: &Vec<f64>| column.iter().zip(&y).filter(|(_, y)| !y.is_nan()).map(|(x, _)| *x).collect::<Vec<_>>();
        let (estimates, residuals) = match all.iter().all(|y| y.is_nan()) {
            true => (vec![0.0; names.len()], Vec::new()),
            false => {
                data.require_rows(seen(&y).len(), names.len() + 1, "this mean equation")?;
                data.least_squares(&names, &columns.iter().map(seen).collect::<Vec<_>>())?.solve(&seen(&y))
            }
        };
        if !residuals.is_empty() && stats::mean_square(&residuals) <= 1e-26 * stats::mean_square(&seen(&y)) {
            refuse!(
                "{}: the lags and regressors explain `{}` exactly, so there is no variance to model. Check data.y, data.x and model.lags",
                data.source,
                data.y[0].name
            );
        }
        let variance = scale_or_one(stats::mean_square(&residuals));
        let squares: Vec<f64> = residuals.iter().map(|e| e * e).collect();
        let scale = Scale {
            variance,
            typical_variance: (stats::median(&squares) / 0.455).max(1e-4 * variance).min(variance),
            early_variance: stats::mean(&squares[..squares.len().min(10)]).max(1e-4 * variance),
        };
        let scale =
            if residuals.is_empty() { Scale { variance, typical_variance: 1.0, early_variance: 1.0 } } else { scale };
        let is_complete = |end: &usize| all[end - lags..*end].iter().all(|y| !y.is_nan());
        let complete_until = (lags..=all.len()).rfind(is_complete).unwrap_or(all.len());
        Ok(Self {
            remarks: remarks(data, lags, &y),
            first: all[..lags].to_vec(),
            last: all[complete_until - lags..complete_until].to_vec(),
            ragged: all[complete_until..].to_vec(),
            y,
            intercept,
            names,
            columns,
            estimates,
            scale,
        })
    }

    pub fn periods(&self) -> usize {
        self.y.len()
    }

    pub fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    /// The coefficients, which stand from `offset` in the parameter vector.
    pub fn parameters(&self, offset: usize) -> Vec<Parameter> {
        let first_slope = usize::from(self.intercept);
        let size = scale_or_one(stats::mean_square(&stats::present(&self.y)).sqrt());
        let spread = |column: &[f64]| {
            let present = stats::present(column);
            scale_or_one(if self.intercept { stats::variance(&present) } else { stats::mean_square(&present) }).sqrt()
        };
        let centres: Vec<f64> = self.columns[first_slope..]
            .iter()
            .map(|column| stats::mean(&stats::present(column)))
            .map(|mean| if mean.is_nan() { 0.0 } else { mean })
            .collect();
        let prior_sd = |i: usize| {
            if i < first_slope + self.first.len() { 1.0 } else { 10.0 * spread(&self.y) / spread(&self.columns[i]) }
        };
        let reach: f64 = (first_slope..self.names.len()).map(|i| prior_sd(i) * centres[i - first_slope].abs()).sum();
        let parameter = |(i, name): (usize, &String)| {
            let (start, unit) = (self.estimates[i], self.scale.typical_variance.sqrt());
            if i >= first_slope {
                return Parameter::real(
                    name,
                    (0.0, prior_sd(i)),
                    start,
                    (unit / spread(&self.columns[i])).max(0.02 * prior_sd(i)),
                );
            }
            // The sampler moves the fitted value at the centre of the regressors.
            let centres = centres.clone();
            Parameter::real(name, (0.0, 2.5 * size + reach), start, unit)
                .shifted(move |theta| dot(&centres, &theta[offset + 1..]))
        };
        self.names.iter().enumerate().map(parameter).collect()
    }

    pub fn residuals(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut e = self.y.clone();
        self.columns
            .iter()
            .zip(coefficients)
            .for_each(|(column, coefficient)| add_scaled(&mut e, -coefficient, column));
        e
    }

    fn recursion(&self, coefficients: &[f64], before: &[f64], x: &[Vec<f64>], periods: usize) -> Recursion {
        let (intercept, rest) = coefficients.split_at(usize::from(self.intercept));
        let (ar, slopes) = rest.split_at(before.len());
        let mut fixed = vec![intercept.iter().sum(); periods];
        x.iter().zip(slopes).for_each(|(column, slope)| add_scaled(&mut fixed, *slope, column));
        let before = before.iter().map(|y| if y.is_nan() { 0.0 } else { *y }).collect();
        Recursion { fixed, ar: ar.to_vec(), before, ragged: Vec::new() }
    }

    fn regressors(&self) -> &[Vec<f64>] {
        &self.columns[usize::from(self.intercept) + self.first.len()..]
    }

    /// The recursion from the last complete set of lags to the end of the forecast.
    pub fn ahead(&self, coefficients: &[f64], future: &Future) -> Recursion {
        let joined = |(past, ahead): (&Vec<f64>, &Vec<f64>)| [&past[past.len() - self.ragged.len()..], ahead].concat();
        let x: Vec<Vec<f64>> = self.regressors().iter().zip(&future.x).map(joined).collect();
        let periods = self.ragged.len() + future.horizon;
        Recursion { ragged: self.ragged.clone(), ..self.recursion(coefficients, &self.last, &x, periods) }
    }

    /// The recursion over the modelled periods.
    pub fn replay(&self, coefficients: &[f64]) -> Recursion {
        self.recursion(coefficients, &self.first, self.regressors(), self.periods())
    }
}

fn remarks(data: &Dataset, lags: usize, modelled: &[f64]) -> Vec<Remark> {
    let (name, y) = (&data.y[0].name, stats::present(&data.y[0].values));
    let mut remarks = Vec::new();
    let lost = stats::present(&data.y[0].values[lags..]).len() - stats::present(modelled).len();
    if lost > 0 {
        remarks.push(Remark::Notice(format!(
            "{} with a missing lag add no term to the likelihood",
            text::count(lost, "period")
        )));
    }
    let zeros = y.iter().filter(|&&y| y == 0.0).count();
    if zeros > 2 && zeros * 20 > y.len() {
        remarks.push(Remark::Warning(format!(
            "{} is exactly zero in {zeros} of {} periods. A continuous model takes them for days of no \
             volatility, and its likelihood may have no bound. If they are stale prices or holidays, set \
             data.zeros = \"missing\", or use a lower frequency",
            data.y[0].describe(),
            y.len()
        )));
    } else if zeros > 0 {
        remarks.push(Remark::Notice(format!(
            "{} is exactly zero in {}; no offset is added",
            data.y[0].describe(),
            text::count(zeros, "period")
        )));
    }
    let changes: Vec<f64> = y.windows(2).map(|pair| pair[1] - pair[0]).collect();
    if lags == 0
        && y.iter().all(|&y| y > 0.0)
        && y.len() >= 20
        && stats::mean_square(&changes) < 0.25 * stats::variance(&y)
    {
        remarks.push(Remark::Warning(format!(
            "`{name}` looks like price levels, and a volatility model expects returns. Set data.transform = \
             \"log-return\", or give the mean some lags"
        )));
    }
    remarks
}
