//! Least squares on the design matrix of a data set, with an error that names a collinear column.

use tractable_core::error::{Result, refuse};
use tractable_core::series::Dataset;
use tractable_core::text;

use crate::numeric::least_squares::LeastSquares;

/// Factors the design matrix with these `columns` for least squares.
///
/// Returns an error if a column is a linear combination of the earlier ones. The message takes the
/// column's name from `names`, and the range of rows from `data`.
pub fn least_squares(
    data: &Dataset,
    names: &[String],
    columns: &[Vec<f64>],
) -> Result<LeastSquares> {
    least_squares_with_regressors(data, names, columns, 0)
}

/// Factors a design matrix whose last `regressor_count` columns are exogenous regressors.
///
/// A collinear column is an error, with one exception. When `data` are a part of a backtest's data
/// (`full_sample` is set), a regressor need not have varied yet, so a collinear regressor is
/// skipped.
pub fn least_squares_with_regressors(
    data: &Dataset,
    names: &[String],
    columns: &[Vec<f64>],
    regressor_count: usize,
) -> Result<LeastSquares> {
    let fit = LeastSquares::skipping_collinear(columns);
    match fit.collinear_columns.first().copied() {
        None => Ok(fit),
        Some(column) if data.full_sample.is_some() && column + regressor_count >= columns.len() => {
            Ok(fit)
        }
        Some(column) => refuse!(
            "{} to row {}: `{}` is constant or collinear with the terms before it ({}), so its \
             coefficient is not identified. Remove it from [data], or choose fewer lags",
            data.format_location(0),
            data.file_rows[data.len() - 1],
            names[column],
            text::format_list(&names[..column])
        ),
    }
}

/// Returns an error if a regressor is constant, or collinear with the others, over the periods that
/// have an observation.
pub fn require_full_rank_regressors(data: &Dataset) -> Result<()> {
    let observed_periods: Vec<usize> = (0..data.len())
        .filter(|&t| !data.y[0].values[t].is_nan())
        .collect();
    // A backtest has checked its whole data set already. A part of it is not checked, because a
    // step dummy is constant in the periods before the step.
    if data.x.is_empty() || observed_periods.is_empty() || data.full_sample.is_some() {
        return Ok(());
    }
    // There must be a row for each regressor, one for the level, and one degree of freedom.
    data.require_rows(
        observed_periods.len(),
        data.x.len() + 2,
        "a model with these regressors",
    )?;
    let mut names = vec!["the level".to_string()];
    let mut columns = vec![vec![1.0; observed_periods.len()]];
    names.extend(data.x.iter().map(|x| x.name.clone()));
    columns.extend(
        data.x
            .iter()
            .map(|x| observed_periods.iter().map(|&t| x.values[t]).collect()),
    );
    least_squares(data, &names, &columns)?;
    Ok(())
}
