//! A variance that the past fixes, at given parameters.

use super::shocks::Shocks;

use crate::models::volatility::process::Shock;
use crate::models::{Derived, EvenMoments};
use crate::numeric::quadrature::Abscissa;
use crate::numeric::random::Rng;

/// How each residual sets the next variance.
pub trait Dynamics: Copy + Send + Sync + 'static {
    fn shocks(&self) -> &Shocks;

    /// Fills `variances` with those that follow the first. A missing residual moves the variance, or
    /// its logarithm, to its conditional mean.
    fn run(&self, e: &[f64], variances: &mut [f64]);

    /// The log of the variance after one that has this standard deviation and logarithm, and a shock.
    fn log_next(&self, sd: f64, log_variance: f64, shock: f64) -> f64;

    /// A rule that integrates smooth functions of that over the shock.
    fn rule(&self) -> Vec<Abscissa>;

    /// The first variance, if the period before had this variance and an ordinary shock.
    fn after_presample(&self, variance: f64) -> f64;

    /// A variance at which a simulation can start. It is not positive and finite if there is none.
    fn usual_variance(&self) -> f64;

    /// Whether a residual two or more periods ahead has any moments.
    fn keeps_moments(&self) -> bool {
        true
    }

    /// The residual's moments by horizon, if they have a closed form.
    fn even_moments(&self, _next_variance: f64, _horizon: usize) -> Vec<EvenMoments> {
        Vec::new()
    }

    /// Functions of the parameters that users quote.
    fn derived(&self) -> Vec<Derived>;

    /// An endless run of periods, from one with this variance.
    fn continuation(self, variance: f64, rng: &mut Rng) -> impl Iterator<Item = Shock> {
        let mut variances = [variance; 2];
        std::iter::repeat_with(move || {
            variances[0] = variances[1];
            let [variance, _] = variances;
            let residual = variance.sqrt() * self.shocks().draw(rng);
            self.run(&[residual], &mut variances);
            Shock { residual, variance }
        })
    }
}
