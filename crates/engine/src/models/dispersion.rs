//! A test for over- or under-dispersion: whether the data vary as much as the one-step predictive
//! distributions imply.
//!
//! The test uses the quantile residuals Φ⁻¹(PIT), where the PIT (probability integral transform) is
//! the predictive distribution function at the observation. If the model is right they are standard
//! normal under any family, so their mean square over n periods is 1 with a standard error of
//! √(2/n). One outlier cannot inflate that standard error, as it does for the Pearson residuals.

use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::{stats, text};

use crate::models::Residual;
use crate::numeric::special::normal_cdf;

/// The test is skipped with fewer observations than this, which say too little about a variance.
const MIN_OBSERVATIONS: usize = 20;
/// The variance is reported as different from one when it is more than this many standard errors
/// away.
const CRITICAL_VALUE: f64 = 2.0;
/// The significance level of the test for an outlier, which applies to all the periods together (a
/// Bonferroni correction).
const OUTLIER_SIGNIFICANCE_LEVEL: f64 = 0.001;

/// Returns the period with the largest absolute quantile residual. Quantile residuals are clamped
/// in the far tails, so a tie goes to the period with the lower predictive density.
fn most_extreme_period(residuals: &[Residual]) -> Option<usize> {
    let magnitude = |t: usize| Residual::quantile_residual(residuals[t].pit).abs();
    let by_extremeness = |&a: &usize, &b: &usize| {
        magnitude(a).total_cmp(&magnitude(b)).then(
            residuals[b]
                .log_predictive
                .total_cmp(&residuals[a].log_predictive),
        )
    };
    (0..residuals.len())
        .filter(|&t| !residuals[t].pit.is_nan())
        .max_by(by_extremeness)
}

/// Runs the test and describes the result, or returns `None` if there are too few observations.
///
/// The result is a warning if there is an outlier, and a notice otherwise. `remedy` is appended if
/// there is an outlier or over-dispersion. `data` must hold one series, and `residuals` one entry
/// for each of its rows.
pub fn remark(residuals: &[Residual], data: &Dataset, remedy: Option<&str>) -> Option<Remark> {
    let quantile_residuals = stats::non_missing(
        &residuals
            .iter()
            .map(|residual| Residual::quantile_residual(residual.pit))
            .collect::<Vec<_>>(),
    );
    if quantile_residuals.len() < MIN_OBSERVATIONS {
        return None;
    }
    let count = quantile_residuals.len() as f64;
    let variance = stats::mean_square(&quantile_residuals);
    let standard_error = (2.0 / count).sqrt();
    let extreme_period = most_extreme_period(residuals)?;
    let extreme_residual = Residual::quantile_residual(residuals[extreme_period].pit);
    // The residual's two-sided p-value is multiplied by the number of observations.
    let has_outlier =
        2.0 * normal_cdf(-extreme_residual.abs()) * count < OUTLIER_SIGNIFICANCE_LEVEL;
    let conclusion = if variance > 1.0 + CRITICAL_VALUE * standard_error {
        "over-dispersion: the data vary more than the model allows"
    } else if has_outlier {
        "over-dispersion only in isolated periods, which the model cannot explain"
    } else if variance < 1.0 - CRITICAL_VALUE * standard_error {
        "under-dispersion: the data vary less than the model expects"
    } else {
        "no clear over- or under-dispersion"
    };
    let mut note = format!(
        "the quantile residuals (normal scores of the PIT) have variance {variance:.2} (standard \
         error {standard_error:.2}), against 1 under a correct model. This shows {conclusion}. \
         The most extreme period is {}, where the value {} has a residual of {extreme_residual:.1}",
        data.format_location(extreme_period),
        text::format_significant(data.y[0].values[extreme_period], 4)
    );
    if let Some(remedy) =
        remedy.filter(|_| has_outlier || variance > 1.0 + CRITICAL_VALUE * standard_error)
    {
        note += &format!(". {remedy}");
    }
    Some(if has_outlier {
        Remark::Warning(note)
    } else {
        Remark::Notice(note)
    })
}

#[cfg(test)]
mod tests {
    use tractable_core::series::Series;

    use super::*;
    use crate::numeric::distribution::{Component, Distribution, Mixture};

    /// Returns the test's message for 500 evenly spaced quantiles of a heavy-tailed distribution,
    /// after `change` has been applied to each period and value. The distribution, a Student t with
    /// 2.05 degrees of freedom, is also the prediction for every period.
    fn dispersion_message(change: impl Fn(usize, f64) -> f64) -> String {
        let distribution = Mixture::from(Component::student(0.0, 1.0, 2.05));
        let y: Vec<f64> = (0..500)
            .map(|t| change(t, distribution.quantile((t as f64 + 0.5) / 500.0)))
            .collect();
        let residuals: Vec<Residual> = y
            .iter()
            .map(|&y| Residual::from_predictive(&distribution, y))
            .collect();
        format!(
            "{:?}",
            remark(
                &residuals,
                &Dataset::from_series("test", vec![Series::new("y", y)]),
                None
            )
        )
    }

    #[test]
    fn heavy_tails_are_not_taken_for_under_dispersion() {
        assert!(dispersion_message(|_, y| y).contains("no clear"));
        assert!(dispersion_message(|_, y| 1.5 * y).contains("vary more"));
        assert!(dispersion_message(|_, y| 0.6 * y).contains("vary less"));
    }

    #[test]
    fn an_outlier_is_named_and_does_not_mask_over_dispersion() {
        let note = dispersion_message(|t, y| if t == 99 { 1e5 } else { y });
        assert!(
            note.starts_with("Some(Warning")
                && note.contains("row 100")
                && !note.contains("no clear"),
            "{note}"
        );
        assert!(
            dispersion_message(|t, y| if t == 99 { 1e5 } else { 1.5 * y }).contains("vary more")
        );
    }
}
