//! From options and data to a checked vector autoregression with its starting law.

use super::filter::Belief;
use super::{Drift, Layout, Var};
use crate::data::Dataset;
use crate::error::{Result, refuse};
use crate::limits;
use crate::models::Aim;
use crate::numeric::stats::{self, LeastSquares, scale_or_one};
use crate::numeric::triangular;
use crate::settings::Section;
use crate::text;

fn require_complete(data: &Dataset) -> Result<()> {
    for series in &data.y {
        if let Some(period) = series.values.iter().position(|value| value.is_nan()) {
            refuse!(
                "{}: `{}` is missing, and tvp-var needs every series in every period. Fill the value in, or leave \
                 the gap out with data.from or data.to",
                data.place(period),
                series.name
            );
        }
    }
    Ok(())
}

/// The thesis's start: the least-squares VAR(1), and each series' mean squared AR(1) residual.
fn least_squares_start(data: &Dataset, layout: &Layout) -> Result<(Vec<f64>, Vec<f64>)> {
    let (order, rows) = (layout.lags.min(1), data.len() - layout.lags.min(1));
    let mut columns = vec![vec![1.0; rows]];
    columns.extend(data.y.iter().take(order * layout.series).map(|y| y.values[..rows].to_vec()));
    let fit = data.least_squares(&layout.terms, &columns)?;
    let (mut coefficients, mut variances) = (Vec::new(), Vec::new());
    for (i, series) in data.y.iter().enumerate() {
        let y = &series.values[order..];
        coefficients.extend(fit.solve(y).0.into_iter().chain(std::iter::repeat(0.0)).take(layout.columns()));
        let own: Vec<Vec<f64>> = columns.iter().take(1).chain(columns.get(i + 1)).cloned().collect();
        let variance = LeastSquares::new(&own).map_or(0.0, |own| stats::mean_square(&own.solve(y).1));
        if variance <= 1e-26 * stats::mean_square(y) {
            refuse!(
                "{}: `{}` follows its own lag exactly, like a time trend. Move it from data.y to data.x",
                data.place(0),
                series.name
            );
        }
        variances.push(variance);
    }
    Ok((coefficients, variances))
}

/// An upper root of a positive definite matrix under `key`.
fn definite_root(options: &Section, key: &str, size: usize) -> Result<Option<Vec<f64>>> {
    let Some(mut root) = options.covariance(key, size)? else { return Ok(None) };
    triangular::cholesky(&mut root, size);
    if root.iter().step_by(size + 1).any(|&pivot| pivot <= 0.0) {
        return Err(options.error(key, "write a positive definite matrix"));
    }
    Ok(Some(triangular::transposed(&root, size)))
}

impl Var {
    pub(super) fn new(options: &Section, data: &Dataset, aim: Aim) -> Result<Self> {
        let (k, lags) = (data.y.len(), options.whole_or("lags", 0..=limits::LAGS, 1)?);
        let labels: Vec<String> = data.y.iter().map(|y| y.label()).collect();
        let lagged = (1..=lags).flat_map(|lag| labels.iter().map(move |label| format!("{label}_lag{lag}")));
        let terms: Vec<String> =
            std::iter::once("intercept".into()).chain(lagged).chain(data.x.iter().map(|x| x.label())).collect();
        let layout = Layout { series: k, lags, labels, terms };
        let l = layout.columns();
        if k > limits::VAR_SERIES || l > limits::FREE_PARAMETERS {
            refuse!(
                "a tvp-var takes at most {} series and {} columns of X, and this has {k} and {l}. Choose fewer series or lags",
                limits::VAR_SERIES,
                limits::FREE_PARAMETERS
            );
        }
        let has_data = data.y.iter().any(|y| y.values.iter().any(|value| !value.is_nan()));
        let names = text::list(&layout.labels);
        let span = format!("a VAR of {names} with {}, from {} on,", text::count(lags, "lag"), data.place(0));
        data.require_rows(data.len(), lags + if has_data { l + k + 1 } else { 1 }, &span)?;
        let periods = data.len() - lags;
        let mut columns = vec![vec![1.0; periods]];
        columns
            .extend((1..=lags).flat_map(|lag| data.y.iter().map(move |y| y.values[lags - lag..][..periods].to_vec())));
        columns.extend(data.x.iter().map(|x| x.values[lags..].to_vec()));

        let identity = triangular::diagonal(&vec![1.0; l]);
        let (mut whitening, mut default_b, mut default_s) = (identity.clone(), vec![0.0; k * l], vec![1.0; k]);
        if has_data {
            require_complete(data)?;
            data.require_variation()?;
            let series: Vec<_> =
                std::iter::once(vec![1.0; data.len()]).chain(data.y.iter().map(|y| y.values.clone())).collect();
            data.least_squares(&[&layout.terms[..1], &layout.labels].concat(), &series)?;
            whitening = (data.least_squares(&layout.terms, &columns)?.triangle.transpose() / (periods as f64).sqrt())
                .data
                .into();
            (default_b, default_s) = least_squares_start(data, &layout)?;
        }
        let whitened = |mut rows: Vec<f64>| {
            rows.chunks_exact_mut(l).for_each(|row| triangular::upper_times(&whitening, row));
            rows
        };
        let spread_root = match definite_root(options, "n0", l)? {
            Some(root) => {
                let mut rows = identity;
                rows.chunks_exact_mut(l).for_each(|row| triangular::upper_solve(&root, row));
                triangular::upper_root(&whitened(rows), l)
            }
            None if aim == Aim::Fit => triangular::upper_root(
                &whitened(triangular::diagonal(&vec![options.or("n0", None, 0.001f64).powf(-0.5); l])),
                l,
            ),
            // As sure as a thousand observations would make it.
            None => triangular::diagonal(&vec![0.001f64.sqrt(); l]),
        };
        let default_root = triangular::diagonal(&default_s.iter().map(|variance| variance.sqrt()).collect::<Vec<_>>());
        let start = Belief {
            series: k,
            columns: l,
            coefficients: whitened(options.matrix("b0", k, l)?.unwrap_or(default_b)),
            spread_root,
            scatter_root: definite_root(options, "s0", k)?.unwrap_or(default_root),
        };
        let mut x: Vec<f64> = (0..periods).flat_map(|t| columns.iter().map(move |column| column[t])).collect();
        x.chunks_exact_mut(l).for_each(|row| triangular::upper_transposed_solve(&whitening, row));
        Ok(Self {
            drift: match options.choice_or_first("drift", &["diagonal", "scalar", "full", "none"])? {
                "diagonal" => Drift::Diagonal,
                "scalar" => Drift::Scalar,
                "full" => Drift::Full,
                _ => Drift::None,
            },
            sizes: columns.iter().map(|column| scale_or_one(stats::mean_square(column))).collect(),
            y: (0..data.len())
                .flat_map(|t| data.y.iter().map(move |y| if has_data { y.values[t] } else { 0.0 }))
                .collect(),
            regressors: columns.split_off(1 + k * lags),
            x,
            whitening,
            start,
            layout,
        })
    }
}
