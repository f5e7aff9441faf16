//! From options and data to a checked vector autoregression with its starting law.

use super::filter::Belief;
use super::{Drift, Layout, Var};
use crate::error::{Refusal, Result, Setup, refuse};
use crate::models::mean::EXACT_FIT;
use crate::models::options::{options, read};
use crate::models::written::Matrix;
use crate::models::{Aim, Built, Specification};
use crate::numeric::least_squares::LeastSquares;
use crate::numeric::stats::{self, scale_or_one};
use crate::numeric::triangular;
use crate::series::Dataset;
use crate::{limits, text};

/// The precision of the starting coefficients in Noriller (2018).
const VAGUE_PRECISION: f64 = 0.001;
/// A simulation's start is as sure as a thousand observations would make it.
const SIMULATING_VARIANCE: f64 = 0.001;

options! {
    /// What `[model]` may say about a vector autoregression.
    pub struct VarOptions {
        /// Lags of every series.
        lags: usize = 1, by "read::lags";
        /// The form of the coefficients' drift: "diagonal", "scalar", "full" or "none".
        drift: Drift = Drift::Diagonal, by "read::choice";
        /// The starting coefficients B, one row per equation. Otherwise a least-squares VAR(1).
        b0: Option<Matrix> = None, by "read::matrix";
        /// Their precision N: a number, a diagonal or a matrix. Otherwise 0.001.
        n0: Option<Matrix> = None, by "read::matrix";
        /// The starting S: a number, a diagonal or a matrix. Otherwise the residual variances of
        /// each series on its own first lag.
        s0: Option<Matrix> = None, by "read::matrix";
    }
}

/// What the data give a model whose options are silent.
struct Defaults {
    /// R, upper triangular.
    whitening: Vec<f64>,
    coefficients: Vec<f64>,
    variances: Vec<f64>,
}

fn require_complete(data: &Dataset) -> Result<()> {
    for series in &data.y {
        if let Some(period) = series.values.iter().position(|value| value.is_nan()) {
            refuse!(
                "{}: `{}` is missing, and tvp-var needs every series in every period. Fill the \
                 value in, or leave the gap out with data.from or data.to",
                data.place(period),
                series.name
            );
        }
    }
    Ok(())
}

/// The thesis's start: the least-squares VAR(1), and each series' mean squared AR(1) residual.
/// `design` holds the columns of X.
fn least_squares_start(data: &Dataset, layout: &Layout, design: &[Vec<f64>]) -> Result<Defaults> {
    require_complete(data)?;
    data.require_variation()?;
    // No series may be a combination of the others.
    let mut series = vec![vec![1.0; data.len()]];
    series.extend(data.y.iter().map(|y| y.values.clone()));
    data.least_squares(&[&layout.terms[..1], &layout.labels].concat(), &series)?;
    let periods = (data.len() - layout.lags) as f64;
    let whitening = data
        .least_squares(&layout.terms, design)?
        .triangle
        .transpose()
        / periods.sqrt();

    let order = layout.lags.min(1);
    let rows = data.len() - order;
    let mut columns = vec![vec![1.0; rows]];
    columns.extend(
        data.y
            .iter()
            .take(order * layout.series)
            .map(|y| y.values[..rows].to_vec()),
    );
    let fit = data.least_squares(&layout.terms, &columns)?;
    let mut coefficients = Vec::new();
    let mut variances = Vec::new();
    for (i, series) in data.y.iter().enumerate() {
        let y = &series.values[order..];
        coefficients.extend(fit.solve(y).coefficients);
        coefficients.resize((i + 1) * layout.columns(), 0.0);
        let own: Vec<Vec<f64>> = columns
            .iter()
            .take(1)
            .chain(columns.get(i + 1))
            .cloned()
            .collect();
        let variance =
            LeastSquares::new(&own).map_or(0.0, |own| stats::mean_square(&own.solve(y).residuals));
        if variance <= EXACT_FIT * stats::mean_square(y) {
            refuse!(
                "{}: `{}` follows its own lag exactly, like a time trend. Move it from data.y to \
                 data.x",
                data.place(0),
                series.name
            );
        }
        variances.push(variance);
    }
    Ok(Defaults {
        whitening: whitening.data.into(),
        coefficients,
        variances,
    })
}

/// An upper root of the positive definite matrix under `key`.
fn definite_root(key: &str, matrix: &Matrix, size: usize) -> Setup<Vec<f64>> {
    let entries = matrix
        .covariance(size)
        .map_err(|problem| Refusal::of(key, problem))?;
    match triangular::cholesky(entries, size) {
        Ok(root) if root.iter().step_by(size + 1).all(|&pivot| pivot > 0.0) => {
            Ok(triangular::transposed(&root, size))
        }
        _ => Err(Refusal::of(key, "write a positive definite matrix")),
    }
}

/// The columns of X over the modelled periods.
fn design(data: &Dataset, lags: usize) -> Vec<Vec<f64>> {
    let periods = data.len() - lags;
    let mut columns = vec![vec![1.0; periods]];
    for lag in 1..=lags {
        columns.extend(
            data.y
                .iter()
                .map(|y| y.values[lags - lag..][..periods].to_vec()),
        );
    }
    columns.extend(data.x.iter().map(|x| x.values[lags..].to_vec()));
    columns
}

impl VarOptions {
    fn layout(&self, data: &Dataset) -> Result<Layout> {
        let labels: Vec<String> = data.y.iter().map(|y| y.label()).collect();
        let mut terms = vec!["intercept".to_string()];
        for lag in 1..=self.lags {
            terms.extend(labels.iter().map(|label| format!("{label}_lag{lag}")));
        }
        terms.extend(data.x.iter().map(|x| x.label()));
        if labels.len() > limits::VAR_SERIES || terms.len() > limits::FREE_PARAMETERS {
            refuse!(
                "a tvp-var takes at most {} series and {} columns of X, and this has {} and {}. \
                 Choose fewer series or lags",
                limits::VAR_SERIES,
                limits::FREE_PARAMETERS,
                labels.len(),
                terms.len()
            );
        }
        Ok(Layout {
            series: labels.len(),
            lags: self.lags,
            labels,
            terms,
        })
    }

    /// The law of the first period, in whitened coordinates.
    fn start(&self, layout: &Layout, defaults: &Defaults, aim: Aim) -> Setup<Belief> {
        let k = layout.series;
        let l = layout.columns();
        let whitened = |mut rows: Vec<f64>| {
            for row in rows.chunks_exact_mut(l) {
                triangular::upper_times(&defaults.whitening, row);
            }
            rows
        };
        let coefficient_root = match &self.n0 {
            Some(precision) => {
                let root = definite_root("n0", precision, l)?;
                let mut rows = triangular::identity(l);
                for row in rows.chunks_exact_mut(l) {
                    triangular::upper_solve(&root, row);
                }
                triangular::upper_root(&whitened(rows), l)
            }
            None if aim == Aim::Fit => triangular::upper_root(
                &whitened(triangular::diagonal(&vec![VAGUE_PRECISION.powf(-0.5); l])),
                l,
            ),
            None => triangular::diagonal(&vec![SIMULATING_VARIANCE.sqrt(); l]),
        };
        let coefficients = match &self.b0 {
            Some(matrix) => matrix
                .entries(k, l)
                .map_err(|problem| Refusal::of("b0", problem))?,
            None => defaults.coefficients.clone(),
        };
        let scatter_root = match &self.s0 {
            Some(matrix) => definite_root("s0", matrix, k)?,
            None => triangular::diagonal(
                &defaults
                    .variances
                    .iter()
                    .map(|variance| variance.sqrt())
                    .collect::<Vec<_>>(),
            ),
        };
        Ok(Belief {
            series: k,
            columns: l,
            coefficients: whitened(coefficients),
            coefficient_root,
            scatter_root,
        })
    }

    pub(super) fn model(&self, data: &Dataset, aim: Aim) -> Setup<Var> {
        let layout = self.layout(data)?;
        let k = layout.series;
        let l = layout.columns();
        let has_data = data
            .y
            .iter()
            .any(|y| y.values.iter().any(|value| !value.is_nan()));
        let names = text::list(&layout.labels);
        let span = format!(
            "a VAR of {names} with {}, from {} on,",
            text::count(self.lags, "lag"),
            data.place(0)
        );
        data.require_rows(
            data.len(),
            self.lags + if has_data { l + k + 1 } else { 1 },
            &span,
        )?;
        let mut columns = design(data, self.lags);
        let defaults = if let Some(basis) = &data.basis {
            require_complete(data)?;
            least_squares_start(basis, &layout, &design(basis, self.lags))?
        } else if has_data {
            least_squares_start(data, &layout, &columns)?
        } else {
            Defaults {
                whitening: triangular::identity(l),
                coefficients: vec![0.0; k * l],
                variances: vec![1.0; k],
            }
        };
        let mut x = Vec::new();
        for t in 0..data.len() - self.lags {
            x.extend(columns.iter().map(|column| column[t]));
            triangular::upper_transposed_solve(&defaults.whitening, &mut x[t * l..]);
        }
        let mut y = Vec::new();
        for t in 0..data.len() {
            y.extend(
                data.y
                    .iter()
                    .map(|series| if has_data { series.values[t] } else { 0.0 }),
            );
        }
        Ok(Var {
            drift: self.drift,
            sizes: columns
                .iter()
                .map(|column| scale_or_one(stats::mean_square(column)))
                .collect(),
            regressors: columns.split_off(1 + k * self.lags),
            start: self.start(&layout, &defaults, aim)?,
            whitening: defaults.whitening,
            y,
            x,
            layout,
        })
    }
}

impl Specification for VarOptions {
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built> {
        let mut taken = self.clone();
        if aim == Aim::Fit {
            taken.n0.get_or_insert(Matrix::Number(VAGUE_PRECISION));
        }
        Ok(Built::new(self.model(data, aim)?, &taken))
    }

    fn lags(&self) -> usize {
        self.lags
    }
}
