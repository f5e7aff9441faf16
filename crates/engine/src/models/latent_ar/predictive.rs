//! The predictive distribution of a count in the latent AR(1) model.
//!
//! The count is Poisson, negative binomial or binomial given its linear predictor η, and η is a
//! mixture of normal distributions with a common variance. The density of η is tabulated on an
//! evenly spaced grid.
//!
//! A count is at most y exactly when η lies below a random *threshold*, which is the logarithm of a
//! gamma variable or the logit of a beta variable. The distribution function integrates over
//! whichever of η and the threshold has the narrower distribution, so its cost does not grow with
//! the count.

use std::sync::OnceLock;

use tractable_core::stats;

use super::family::CountDistribution;
use super::forward_pass::QuadratureAccuracy;
use super::history::WeightedState;
use crate::numeric::distribution::{CentreAndWidth, Distribution};
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;

/// The accuracy of the trapezoid rules in this file, each of which has an error of about 1e-9.
const ACCURACY: QuadratureAccuracy = QuadratureAccuracy {
    error_exponent: 21.0,
    tail_cutoff: 21.0,
};
/// The number of table nodes per standard deviation of a mixture component. Cubic interpolation
/// between them is then accurate to 3e-7.
const NODES_PER_SD: f64 = 8.0;
/// The largest spacing of a table's nodes, which is small enough to resolve a logistic function.
const MAX_STEP: f64 = 0.1;
/// A trapezoid rule over η uses only one in this many of a table's nodes.
const THINNING: usize = 4;
/// A table extends this many standard deviations beyond the outermost component means.
const TAIL_EXTENT_IN_SD: f64 = 7.0;
/// The largest number of nodes in a table. A table that would need more, for a variance in the
/// hundreds, takes steps longer than `MAX_STEP`.
const MAX_NODES: f64 = 20_000.0;

/// A density of η on evenly spaced nodes, with its integral up to each node. It need not be
/// normalised.
struct PredictorTable {
    /// The value of η at the first node.
    first: f64,
    step: f64,
    /// The density at each node, multiplied by `step`.
    masses: Vec<f64>,
    /// The integral of the density up to each node.
    integrals: Vec<f64>,
}

impl PredictorTable {
    /// Creates a table, whose integrals are trapezoid sums with Euler-Maclaurin end corrections.
    fn new(first: f64, step: f64, masses: Vec<f64>) -> Self {
        let mass_at = |index: usize, shift: isize| {
            masses
                .get(index.wrapping_add_signed(shift))
                .copied()
                .unwrap_or(0.0)
        };
        let mut sum = 0.0;
        let mut integrals = Vec::with_capacity(masses.len());
        for (i, mass) in masses.iter().enumerate() {
            // The correction is h² f' / 12 − h⁴ f''' / 720 for the density f and the step h, with
            // five-point central differences for both derivatives.
            let correction = (82.0 * (mass_at(i, 1) - mass_at(i, -1))
                - 11.0 * (mass_at(i, 2) - mass_at(i, -2)))
                / 1440.0;
            integrals.push(sum + mass / 2.0 - correction);
            sum += mass;
        }
        Self {
            first,
            step,
            masses,
            integrals,
        }
    }

    /// Returns the value of η at the node with this `index`.
    fn node(&self, index: usize) -> f64 {
        self.first + index as f64 * self.step
    }

    fn total(&self) -> f64 {
        self.integrals[self.integrals.len() - 1]
    }

    /// Returns the integral of the density up to `eta`, by cubic Hermite interpolation.
    fn mass_below(&self, eta: f64) -> f64 {
        let position = (eta - self.first) / self.step;
        let i = position as usize;
        if position <= 0.0 || i >= self.masses.len() - 1 {
            return if position <= 0.0 { 0.0 } else { self.total() };
        }
        let x = position - i as f64;
        let increment = self.integrals[i + 1] - self.integrals[i];
        let cubic_term =
            (1.0 - x) * (self.masses[i] - increment) - x * (self.masses[i + 1] - increment);
        self.integrals[i] + x * (increment + (1.0 - x) * cubic_term)
    }

    /// Returns the integral of P(count ≤ `y` | η) against the tabulated density.
    fn count_cdf(&self, count_distribution: CountDistribution, y: f64) -> f64 {
        if y < 0.0 || y >= count_distribution.max_count() {
            return if y < 0.0 { 0.0 } else { self.total() };
        }
        let threshold = count_distribution.threshold_kernel(y);
        let threshold_mode = threshold.best_eta(0.0);
        let cumulant = threshold.cumulant_at(threshold_mode);
        // A rule over the threshold has to resolve the tabulated density as well, so its step is
        // set for twice the threshold's curvature. If that step is no finer than the table's rule,
        // the integral is taken over η.
        let threshold_step = ACCURACY.step(0.0, 2.0 * cumulant.curvature);
        if threshold_step >= THINNING as f64 * self.step {
            let nodes = self.masses.iter().enumerate().step_by(THINNING);
            return THINNING as f64
                * nodes
                    .map(|(index, mass)| mass * count_distribution.cdf(y, self.node(index)))
                    .sum::<f64>();
        }
        // Otherwise the result is the mean, over the threshold, of the mass of η below it. The
        // threshold's density relative to its mode is exp(−divergence).
        let mut total_weight = 1.0;
        let mut sum = self.mass_below(threshold_mode);
        for direction in [-threshold_step, threshold_step] {
            for d in (1..).map(|node| direction * f64::from(node)) {
                let divergence = cumulant.divergence(d);
                if divergence.is_nan() || divergence > ACCURACY.tail_cutoff {
                    break;
                }
                let weight = vector::exp(-divergence);
                total_weight += weight;
                sum += weight * self.mass_below(threshold_mode + d);
            }
        }
        sum / total_weight
    }
}

/// The predictive distribution of one count, whose linear predictor η is a mixture of normal
/// distributions.
pub struct CountPredictive {
    count_distribution: CountDistribution,
    /// The mean and the weight of each normal component of η. The field `state` holds the mean.
    components: Vec<WeightedState>,
    /// The standard deviation that all the components share.
    sd: f64,
    /// The tabulated density of η.
    table: PredictorTable,
    /// The density of η times the mean count, for the size-biased distribution. It is computed when
    /// a lower partial moment first needs it.
    size_biased_table: OnceLock<PredictorTable>,
    /// The mean of the count.
    mean: f64,
}

impl CountPredictive {
    /// Creates the distribution in which η is a draw from the weighted `components`, plus normal
    /// noise with this `sd`.
    pub fn new(
        count_distribution: CountDistribution,
        components: Vec<WeightedState>,
        sd: f64,
    ) -> Self {
        let means = || components.iter().map(|component| component.state);
        let first = stats::min(means()) - TAIL_EXTENT_IN_SD * sd;
        // The variance needs the squared mean count. That weights the density by e^(2η), which
        // shifts it upwards by twice its variance.
        let width = stats::max(means()) + TAIL_EXTENT_IN_SD * sd + 2.0 * sd * sd - first;
        let step = (sd / NODES_PER_SD).min(MAX_STEP).max(width / MAX_NODES);
        // The nodes lie at multiples of the step, so that the table's small errors do not depend on
        // where the filter's nodes fell.
        let first = step * (first / step).floor();
        let mut masses = vec![0.0; (width / step) as usize + 3];
        let band = ((TAIL_EXTENT_IN_SD * sd + 2.0 * sd * sd) / step) as usize + 1;
        vector::vectorised(
            #[inline(always)]
            || {
                for component in &components {
                    let position = (component.state - first) / step;
                    let low = (position as usize).saturating_sub(band);
                    let start = low as f64 - position;
                    let peak_mass = component.weight * step / sd * (-LN_2PI / 2.0).exp();
                    let high = masses.len().min(low + 2 * band + 1);
                    for (mass, node) in masses[low..high].iter_mut().zip(0i32..) {
                        let z = (start + f64::from(node)) * (step / sd);
                        *mass += peak_mass * vector::exp(-z * z / 2.0);
                    }
                }
            },
        );
        let table = PredictorTable::new(first, step, masses);
        let mut predictive = Self {
            count_distribution,
            components,
            sd,
            table,
            size_biased_table: OnceLock::new(),
            mean: 0.0,
        };
        predictive.mean = predictive.expectation(|mean| mean);
        predictive
    }

    /// Returns the expectation over η of a `function` of the conditional mean `E[count | η]`.
    fn expectation(&self, function: impl Fn(f64) -> f64) -> f64 {
        let nodes = self.table.masses.iter().enumerate().step_by(THINNING);
        THINNING as f64
            * nodes
                .map(|(index, mass)| {
                    mass * function(self.count_distribution.mean(self.table.node(index)))
                })
                .sum::<f64>()
    }

    /// Returns the deviance residual of the count `y` at the predictive mean.
    pub fn deviance_residual(&self, y: f64) -> f64 {
        let half_deviance = self
            .count_distribution
            .observation(y)
            .half_deviance(self.count_distribution.link(self.mean));
        (y - self.mean).signum() * (2.0 * half_deviance.max(0.0)).sqrt()
    }

    /// Returns the log density of η at `eta`. It uses the mixture and not the table, so it is
    /// accurate arbitrarily far into the tails.
    fn log_predictor_density(&self, eta: f64) -> f64 {
        let half_squared_z =
            |component: &WeightedState| ((eta - component.state) / self.sd).powi(2) / 2.0;
        let smallest = stats::min(self.components.iter().map(half_squared_z));
        let sum: f64 = self
            .components
            .iter()
            .map(|component| component.weight * vector::exp(smallest - half_squared_z(component)))
            .sum();
        (sum / self.sd).ln() - smallest - LN_2PI / 2.0
    }
}

impl Distribution for CountPredictive {
    fn cdf(&self, y: f64) -> f64 {
        self.table.count_cdf(self.count_distribution, y.floor()) / self.table.total()
    }

    /// Integrates over η by a trapezoid rule around the mode of η given the count `y`, which a
    /// ternary search finds.
    fn log_density(&self, y: f64) -> f64 {
        /// The amount by which a count at an end of its range is moved inwards, to bracket the
        /// mode. Any small value puts the bracket's end on the correct side of the density of η.
        const CONTINUITY_CORRECTION: f64 = 1e-3;
        if y < 0.0
            || y > self.count_distribution.max_count()
            || self.count_distribution.max_count() == 0.0
        {
            return if y == 0.0 { 0.0 } else { f64::NEG_INFINITY };
        }
        let observation = self.count_distribution.observation(y);
        let log_integrand =
            |eta: f64| self.log_predictor_density(eta) - observation.half_deviance(eta);
        let step_at = |eta: f64| {
            ACCURACY.step(
                self.sd.powi(-2),
                observation.kernel.cumulant_at(eta).curvature,
            )
        };
        let (best_eta, _) = observation.normal_approximation(CONTINUITY_CORRECTION);
        let mut low = best_eta.min(self.table.first);
        let mut high = best_eta.max(self.table.node(self.table.masses.len()));
        while high - low > step_at(high).min(step_at(low)) {
            let third = (high - low) / 3.0;
            if log_integrand(low + third) < log_integrand(high - third) {
                low += third;
            } else {
                high -= third;
            }
        }
        let step = step_at(high);
        let max_log_integrand = log_integrand(low);
        let mut sum = 1.0;
        for direction in [-step, step] {
            let logs = (1..)
                .map(|node| log_integrand(low + direction * f64::from(node)) - max_log_integrand);
            sum += logs
                .take_while(|&log| log > -ACCURACY.tail_cutoff)
                .map(f64::exp)
                .sum::<f64>();
        }
        observation.max_log_probability + max_log_integrand + (sum * step).ln()
    }

    /// Returns the jump of the distribution function at `y` if that is large enough to have four
    /// correct digits, and otherwise the exponential of `log_density`.
    fn density(&self, y: f64) -> f64 {
        const MIN_CDF_JUMP: f64 = 1e-3;
        let jump = self.cdf(y) - self.cdf(y - 1.0);
        if jump > MIN_CDF_JUMP {
            jump
        } else {
            self.log_density(y).exp()
        }
    }

    /// Returns E max(`bound` − Y, 0) as `bound` P(Y ≤ `bound`) − E(Y; Y ≤ `bound`). Given η, the
    /// last term is the mean count times the probability that the size-biased count is at most
    /// `bound` − 1.
    fn lower_partial_moment(&self, bound: f64) -> f64 {
        let (size_biased, shift) = self.count_distribution.size_biased();
        let size_biased_table = self.size_biased_table.get_or_init(|| {
            let PredictorTable {
                first,
                step,
                masses,
                ..
            } = &self.table;
            let weighted = |(index, mass): (usize, &f64)| {
                mass * self.count_distribution.mean(self.table.node(index))
            };
            PredictorTable::new(
                first + shift,
                *step,
                masses.iter().enumerate().map(weighted).collect(),
            )
        });
        (bound * self.cdf(bound) - size_biased_table.count_cdf(size_biased, bound.floor() - 1.0))
            .max(0.0)
    }

    fn mean(&self) -> f64 {
        self.mean
    }

    /// Returns the mean of the conditional variance plus the variance of the conditional mean.
    fn variance(&self) -> f64 {
        self.expectation(|mean| self.count_distribution.variance(mean) + (mean - self.mean).powi(2))
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        let centre = self.count_distribution.mean(
            self.components
                .iter()
                .map(|component| component.weight * component.state)
                .sum(),
        );
        CentreAndWidth {
            centre,
            width: (self.count_distribution.variance(centre) + (centre * self.sd).powi(2)).sqrt(),
        }
    }

    fn is_count(&self) -> bool {
        true
    }
}
