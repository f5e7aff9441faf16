//! The predictive distribution of a count in the latent AR(1) model.
//!
//! The count is Poisson, negative binomial or binomial given its linear predictor η, and η is a
//! mixture of normal distributions with a common variance. The density of η is tabulated on an
//! evenly spaced grid, from which `predictor_table.rs` computes the distribution function.

use std::sync::OnceLock;

use tractable_core::stats;

use super::family::CountDistribution;
use super::history::WeightedState;
use super::predictor_table::{ACCURACY, PredictorTable};
use crate::numeric::distribution::{CentreAndWidth, Distribution};
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;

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
        mut components: Vec<WeightedState>,
        sd: f64,
    ) -> Self {
        components.sort_by(|a, b| a.state.total_cmp(&b.state));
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
        let inverse_sd = 1.0 / self.sd;
        let half_squared_z =
            |component: &WeightedState| ((eta - component.state) * inverse_sd).powi(2) / 2.0;
        // The components are in order of their means, so the nearest is found by bisection.
        let above = self
            .components
            .partition_point(|component| component.state < eta);
        let neighbours =
            &self.components[above.saturating_sub(1)..self.components.len().min(above + 1)];
        let smallest = stats::min(neighbours.iter().map(half_squared_z));
        let mut terms: Vec<f64> = self.components.iter().map(half_squared_z).collect();
        vector::map_in_place(
            &mut terms,
            #[inline(always)]
            move |term| vector::exp(smallest - term),
        );
        let products = terms.iter().zip(&self.components);
        let sum: f64 = products
            .map(|(term, component)| term * component.weight)
            .sum();
        (sum / self.sd).ln() - smallest - LN_2PI / 2.0
    }
}

impl Distribution for CountPredictive {
    fn cdf(&self, y: f64) -> f64 {
        self.table.count_cdf(self.count_distribution, y.floor()) / self.table.total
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
