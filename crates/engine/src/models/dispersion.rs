//! A test for over- or under-dispersion: whether the data vary as much as the one-step predictive
//! distributions imply.
//!
//! The test uses the quantile residuals Φ⁻¹(PIT), where the PIT (probability integral transform) is
//! the predictive distribution function at the observation. If the model is right they are standard
//! normal under any family, so their mean square over n periods is 1 with a standard error of
//! √(2/n). One outlier cannot inflate that standard error, as it does for the Pearson residuals.

use crate::models::Residual;
use crate::numeric::special::normal_cdf;
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats;
use tractable_core::text;

/// The test is skipped with fewer observations than this, which say too little about a variance.
const LEAST_PERIODS: usize = 20;
/// The variance is reported as different from one when it is more than this many standard errors
/// away.
const CLEAR: f64 = 2.0;
/// The significance level of the test for an outlier, which applies to all the periods together (a
/// Bonferroni correction).
const OUTLIER_CHANCE: f64 = 0.001;

/// Returns the period with the largest absolute quantile residual. Quantile residuals are clamped
/// in the far tails, so a tie goes to the period with the lower predictive density.
fn worst_period(residuals: &[Residual]) -> Option<usize> {
    let size = |t: usize| Residual::score(residuals[t].pit).abs();
    let by_surprise = |&a: &usize, &b: &usize| {
        size(a).total_cmp(&size(b)).then(
            residuals[b]
                .log_predictive
                .total_cmp(&residuals[a].log_predictive),
        )
    };
    (0..residuals.len())
        .filter(|&t| !residuals[t].pit.is_nan())
        .max_by(by_surprise)
}

/// Runs the test and describes the result, or returns `None` if there are too few observations.
///
/// The result is a warning if there is an outlier, and a notice otherwise. `remedy` is appended if
/// there is an outlier or over-dispersion.
pub fn remark(residuals: &[Residual], data: &Dataset, remedy: Option<&str>) -> Option<Remark> {
    let scores = stats::present(
        &residuals
            .iter()
            .map(|residual| Residual::score(residual.pit))
            .collect::<Vec<_>>(),
    );
    if scores.len() < LEAST_PERIODS {
        return None;
    }
    let count = scores.len() as f64;
    let variance = stats::mean_square(&scores);
    let error = (2.0 / count).sqrt();
    let worst = worst_period(residuals)?;
    let worst_score = Residual::score(residuals[worst].pit);
    let has_outlier = 2.0 * normal_cdf(-worst_score.abs()) * count < OUTLIER_CHANCE;
    let reading = if variance > 1.0 + CLEAR * error {
        "over-dispersion: the data vary more than the model allows"
    } else if has_outlier {
        "over-dispersion only in single periods, which the model cannot explain"
    } else if variance < 1.0 - CLEAR * error {
        "under-dispersion: the data vary less than the model expects"
    } else {
        "no clear over- or under-dispersion"
    };
    let mut note = format!(
        "the normal scores of the PIT have variance {variance:.2} (standard error {error:.2}) \
         against 1, which shows {reading}. The worst period is {}, where the value {} has a score \
         of {worst_score:.1}",
        data.place(worst),
        text::significant(data.y[0].values[worst], 4)
    );
    if let Some(remedy) = remedy.filter(|_| has_outlier || variance > 1.0 + CLEAR * error) {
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
    use super::*;
    use crate::numeric::distribution::{Component, Distribution, Mixture};
    use tractable_core::series::Series;

    /// Returns the test's message for 500 evenly spaced quantiles of a heavy-tailed distribution,
    /// after `change` has been applied to each period and value.
    fn reading(change: impl Fn(usize, f64) -> f64) -> String {
        let law = Mixture::from(Component::student(0.0, 1.0, 2.05));
        let y: Vec<f64> = (0..500)
            .map(|t| change(t, law.quantile((t as f64 + 0.5) / 500.0)))
            .collect();
        let residuals: Vec<Residual> = y.iter().map(|&y| Residual::of(&law, y)).collect();
        format!(
            "{:?}",
            remark(
                &residuals,
                &Dataset::of("test", vec![Series::new("y", y)]),
                None
            )
        )
    }

    #[test]
    fn heavy_tails_are_not_taken_for_under_dispersion() {
        assert!(reading(|_, y| y).contains("no clear"));
        assert!(reading(|_, y| 1.5 * y).contains("vary more"));
        assert!(reading(|_, y| 0.6 * y).contains("vary less"));
    }

    #[test]
    fn one_wild_period_is_named_and_hides_nothing() {
        let note = reading(|t, y| if t == 99 { 1e5 } else { y });
        assert!(
            note.starts_with("Some(Warning")
                && note.contains("row 100")
                && !note.contains("no clear"),
            "{note}"
        );
        assert!(reading(|t, y| if t == 99 { 1e5 } else { 1.5 * y }).contains("vary more"));
    }
}
