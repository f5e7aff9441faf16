//! Whether the data vary as much as the one-step predictive laws say.

use crate::models::{Remark, Residual};
use crate::numeric::stats;

/// Sets the variance of the residuals against one. Only a Poisson mixture has all its moments;
/// under heavier tails the Pearson residuals of a true model would look under-dispersed.
pub fn remark(residuals: &[Residual], is_poisson: bool) -> Option<Remark> {
    let what = if is_poisson { "Pearson residuals" } else { "normal scores of the PIT" };
    let square =
        |residual: &Residual| if is_poisson { residual.pearson } else { Residual::score(residual.pit) }.powi(2);
    let squares: Vec<f64> = residuals.iter().map(square).filter(|square| square.is_finite()).collect();
    let (mean, error) = (stats::mean(&squares), (stats::variance(&squares) / squares.len() as f64).sqrt());
    let reading = match (mean - 1.0) / error {
        _ if squares.len() < 20 => return None,
        score if score > 2.0 => "over-dispersion: the data vary more than the model allows",
        score if score < -2.0 => "under-dispersion: the data vary less than the model expects",
        _ => "no clear over- or under-dispersion",
    };
    Some(Remark::Notice(format!(
        "the {what} have variance {mean:.2} (standard error {error:.2}) against 1, which shows {reading}"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::distribution::{Component, Distribution, Mixture};

    #[test]
    fn heavy_tails_are_not_taken_for_under_dispersion() {
        let law = Mixture::from(Component::student(0.0, 1.0, 2.05));
        let reading = |spread: f64| {
            let residual = |i: i32| Residual::of(&law, spread * law.quantile((f64::from(i) + 0.5) / 500.0));
            format!("{:?}", remark(&(0..500).map(residual).collect::<Vec<_>>(), false))
        };
        assert!(reading(1.0).contains("no clear"), "{}", reading(1.0));
        assert!(reading(1.5).contains("vary more") && reading(0.6).contains("vary less"));
    }
}
