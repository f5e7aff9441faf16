//! The parts of a GARCH-type forecast that do not depend on how its marginal distributions are
//! computed.

use std::borrow::Cow;

use super::dynamics::VarianceDynamics;
use crate::models::BoxedDistribution;
use crate::models::volatility::process::{ResidualForecast, fill_residuals};
use crate::numeric::distribution::{
    CdfAndDensity, CentreAndWidth, Component, Distribution, Mixture,
};

/// Limits the variance at horizon 1 to the range in which a residual is not effectively zero or
/// infinite. No observation has constrained that variance, so under EGARCH it can have any size.
pub fn limit_next_variance(variance: f64) -> f64 {
    variance.clamp(1e-200, 1e200)
}

/// Returns the distribution of the next observation, whose residual has this `variance`.
pub fn one_step_marginal(
    dynamics: &impl VarianceDynamics,
    variance: f64,
    mean: f64,
) -> BoxedDistribution {
    Box::new(Mixture::from(dynamics.shocks().residual_distribution(variance)).shifted(mean))
}

/// Returns the path sampler and the tail indices of a forecast over `horizon` periods, the first of
/// which has this `variance`. The marginal distributions and the moments are left empty.
pub fn forecast_without_marginals(
    dynamics: impl VarianceDynamics,
    variance: f64,
    horizon: usize,
) -> ResidualForecast {
    // Moments exist below the order of the tail index, so an index of zero means none.
    let mut tail_index = vec![dynamics.shocks().df; horizon];
    if !dynamics.has_multi_step_moments() {
        tail_index[1..].fill(0.0);
    }
    ResidualForecast {
        marginals: Vec::new(),
        path_sampler: Box::new(move |rng, e, conditionals| {
            let periods = dynamics.simulate_from(variance, rng);
            fill_residuals(e, conditionals, periods, |period| {
                dynamics.shocks().residual_distribution(period.variance)
            });
        }),
        tail_index,
        even_moments: Vec::new(),
    }
}

/// The predictive distribution of a residual, shifted from a mean of zero to the predictive mean of
/// the observation.
pub struct ShiftedResidual {
    /// The distribution before the shift.
    pub residual: BoxedDistribution,
    /// The amount that is added to the residual.
    pub shift: f64,
    /// The variance of the residual, if it has a closed form.
    pub exact_variance: Option<f64>,
    /// Whether the true distribution has a mean. If it has not, the moments are reported as NaN,
    /// although those of the finite mixture that approximates it exist.
    pub has_mean: bool,
}

impl Distribution for ShiftedResidual {
    fn cdf(&self, y: f64) -> f64 {
        self.residual.cdf(y - self.shift)
    }

    fn log_density(&self, y: f64) -> f64 {
        self.residual.log_density(y - self.shift)
    }

    fn cdf_and_density(&self, y: f64) -> CdfAndDensity {
        self.residual.cdf_and_density(y - self.shift)
    }

    fn density(&self, y: f64) -> f64 {
        self.residual.density(y - self.shift)
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        if self.has_mean {
            self.residual.lower_partial_moment(bound - self.shift)
        } else {
            f64::NAN
        }
    }

    fn mean(&self) -> f64 {
        if self.has_mean { self.shift } else { f64::NAN }
    }

    fn variance(&self) -> f64 {
        if self.has_mean {
            self.exact_variance
                .unwrap_or_else(|| self.residual.variance())
        } else {
            f64::NAN
        }
    }

    fn components(&self) -> Option<Cow<'_, [Component]>> {
        let components = self.residual.components()?.into_owned();
        Some(Mixture { components }.shifted(self.shift).components.into())
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.shift,
            ..self.residual.centre_and_width()
        }
    }
}
