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

use super::family::Counting;
use super::history::Atom;
use super::pass::Accuracy;
use crate::numeric::distribution::{Distribution, Guide};
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;
use tractable_core::stats;

/// The accuracy of the trapezoid rules in this file, each of which has an error of about 1e-9.
const ACCURACY: Accuracy = Accuracy {
    exponent: 21.0,
    depth: 21.0,
};
/// The number of table nodes per standard deviation of a mixture component. Cubic interpolation
/// between them is then accurate to 3e-7.
const NODES_PER_SD: f64 = 8.0;
/// The largest spacing of a table's nodes, which is small enough to resolve a logistic function.
const LONGEST_STEP: f64 = 0.1;
/// A trapezoid rule over η uses only one in this many of a table's nodes.
const THINNING: usize = 4;
/// A table extends this many standard deviations beyond the outermost component means.
const REACH: f64 = 7.0;
/// The largest number of nodes in a table. A table that would need more, for a variance in the
/// hundreds, takes steps longer than `MAX_STEP`.
const MOST_NODES: f64 = 20_000.0;

/// A density of η on evenly spaced nodes, with its integral up to each node. It need not be
/// normalised.
struct Table {
    /// The value of η at the first node.
    first: f64,
    step: f64,
    /// The density at each node, multiplied by `step`.
    masses: Vec<f64>,
    /// The integral of the density up to each node.
    integrals: Vec<f64>,
}

impl Table {
    /// Creates a table, whose integrals are trapezoid sums with Euler-Maclaurin end corrections.
    fn new(first: f64, step: f64, masses: Vec<f64>) -> Self {
        let at = |index: usize, shift: isize| {
            masses
                .get(index.wrapping_add_signed(shift))
                .copied()
                .unwrap_or(0.0)
        };
        let mut sum = 0.0;
        let mut integrals = Vec::with_capacity(masses.len());
        for (i, mass) in masses.iter().enumerate() {
            let correction =
                (82.0 * (at(i, 1) - at(i, -1)) - 11.0 * (at(i, 2) - at(i, -2))) / 1440.0;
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
    fn below(&self, eta: f64) -> f64 {
        let place = (eta - self.first) / self.step;
        let i = place as usize;
        if place <= 0.0 || i >= self.masses.len() - 1 {
            return if place <= 0.0 { 0.0 } else { self.total() };
        }
        let x = place - i as f64;
        let rise = self.integrals[i + 1] - self.integrals[i];
        let bow = (1.0 - x) * (self.masses[i] - rise) - x * (self.masses[i + 1] - rise);
        self.integrals[i] + x * (rise + (1.0 - x) * bow)
    }

    /// Returns the integral of P(count ≤ `y` | η) against the tabulated density.
    fn at_most(&self, counting: Counting, y: f64) -> f64 {
        if y < 0.0 || y >= counting.most() {
            return if y < 0.0 { 0.0 } else { self.total() };
        }
        let threshold = counting.threshold(y);
        let peak = threshold.peak(0.0);
        let bend = threshold.bend(peak);
        // A rule over the threshold has to resolve the tabulated density as well, so its step is
        // set for twice the threshold's curvature. If that step is no finer than the table's rule,
        // the integral is taken over η.
        let own_step = ACCURACY.step(0.0, 2.0 * bend.curvature);
        if own_step >= THINNING as f64 * self.step {
            let nodes = self.masses.iter().enumerate().step_by(THINNING);
            return THINNING as f64
                * nodes
                    .map(|(index, mass)| mass * counting.cdf(y, self.node(index)))
                    .sum::<f64>();
        }
        let mut total = 1.0;
        let mut sum = self.below(peak);
        for direction in [-own_step, own_step] {
            for d in (1..).map(|node| direction * f64::from(node)) {
                let gap = bend.gap(d);
                if gap.is_nan() || gap > ACCURACY.depth {
                    break;
                }
                let weight = vector::exp(-gap);
                total += weight;
                sum += weight * self.below(peak + d);
            }
        }
        sum / total
    }
}

/// The predictive distribution of one count, whose linear predictor η is a mixture of normal
/// distributions.
pub struct Predictive {
    counting: Counting,
    /// The mean and the weight of each normal component of η.
    atoms: Vec<Atom>,
    /// The standard deviation that all the components share.
    sd: f64,
    /// The tabulated density of η.
    table: Table,
    /// The density of η times the mean count, for the size-biased distribution. It is computed when
    /// a lower partial moment first needs it.
    biased: OnceLock<Table>,
    /// The mean of the count.
    mean: f64,
}

impl Predictive {
    /// Creates the distribution in which η is a draw from the weighted `components`, plus normal
    /// noise with this `sd`.
    pub fn new(counting: Counting, atoms: Vec<Atom>, sd: f64) -> Self {
        let means = || atoms.iter().map(|atom| atom.state);
        let first = stats::min(means()) - REACH * sd;
        // The variance needs the squared mean count. That weights the density by e^(2η), which
        // shifts it upwards by twice its variance.
        let width = stats::max(means()) + REACH * sd + 2.0 * sd * sd - first;
        let step = (sd / NODES_PER_SD)
            .min(LONGEST_STEP)
            .max(width / MOST_NODES);
        // The nodes lie at multiples of the step, so that the table's small errors do not depend on
        // where the filter's nodes fell.
        let first = step * (first / step).floor();
        let mut masses = vec![0.0; (width / step) as usize + 3];
        let band = ((REACH * sd + 2.0 * sd * sd) / step) as usize + 1;
        vector::vectorised(
            #[inline(always)]
            || {
                for atom in &atoms {
                    let place = (atom.state - first) / step;
                    let low = (place as usize).saturating_sub(band);
                    let start = low as f64 - place;
                    let height = atom.weight * step / sd * (-LN_2PI / 2.0).exp();
                    let high = masses.len().min(low + 2 * band + 1);
                    for (mass, node) in masses[low..high].iter_mut().zip(0i32..) {
                        let z = (start + f64::from(node)) * (step / sd);
                        *mass += height * vector::exp(-z * z / 2.0);
                    }
                }
            },
        );
        let table = Table::new(first, step, masses);
        let mut law = Self {
            counting,
            atoms,
            sd,
            table,
            biased: OnceLock::new(),
            mean: 0.0,
        };
        law.mean = law.average(|mean| mean);
        law
    }

    /// Returns the expectation over η of a `function` of the conditional mean `E[count | η]`.
    fn average(&self, of: impl Fn(f64) -> f64) -> f64 {
        let nodes = self.table.masses.iter().enumerate().step_by(THINNING);
        THINNING as f64
            * nodes
                .map(|(index, mass)| mass * of(self.counting.mean(self.table.node(index))))
                .sum::<f64>()
    }

    /// Returns the deviance residual of the count `y` at the predictive mean.
    pub fn deviance(&self, y: f64) -> f64 {
        let loss = self
            .counting
            .observation(y)
            .loss(self.counting.predictor(self.mean));
        (y - self.mean).signum() * (2.0 * loss.max(0.0)).sqrt()
    }

    /// Returns the log density of η at `eta`. It uses the mixture and not the table, so it is
    /// accurate arbitrarily far into the tails.
    fn log_prior(&self, eta: f64) -> f64 {
        let square = |atom: &Atom| ((eta - atom.state) / self.sd).powi(2) / 2.0;
        let least = stats::min(self.atoms.iter().map(square));
        let sum: f64 = self
            .atoms
            .iter()
            .map(|atom| atom.weight * vector::exp(least - square(atom)))
            .sum();
        (sum / self.sd).ln() - least - LN_2PI / 2.0
    }
}

impl Distribution for Predictive {
    fn cdf(&self, y: f64) -> f64 {
        self.table.at_most(self.counting, y.floor()) / self.table.total()
    }

    /// Integrates over η by a trapezoid rule around the mode of η given the count `y`, which a
    /// ternary search finds.
    fn log_density(&self, y: f64) -> f64 {
        /// The amount by which a count at an end of its range is moved inwards, to bracket the
        /// mode. Any small value puts the bracket's end on the correct side of the density of η.
        const PADDING: f64 = 1e-3;
        if y < 0.0 || y > self.counting.most() || self.counting.most() == 0.0 {
            return if y == 0.0 { 0.0 } else { f64::NEG_INFINITY };
        }
        let observation = self.counting.observation(y);
        let height = |eta: f64| self.log_prior(eta) - observation.loss(eta);
        let step_at =
            |eta: f64| ACCURACY.step(self.sd.powi(-2), observation.kernel.bend(eta).curvature);
        let (peak, _) = observation.approximation(PADDING);
        let mut low = peak.min(self.table.first);
        let mut high = peak.max(self.table.node(self.table.masses.len()));
        while high - low > step_at(high).min(step_at(low)) {
            let third = (high - low) / 3.0;
            if height(low + third) < height(high - third) {
                low += third;
            } else {
                high -= third;
            }
        }
        let step = step_at(high);
        let top = height(low);
        let mut sum = 1.0;
        for direction in [-step, step] {
            let logs = (1..).map(|node| height(low + direction * f64::from(node)) - top);
            sum += logs
                .take_while(|&log| log > -ACCURACY.depth)
                .map(f64::exp)
                .sum::<f64>();
        }
        observation.ceiling + top + (sum * step).ln()
    }

    /// Returns the jump of the distribution function at `y` if that is large enough to have four
    /// correct digits, and otherwise the exponential of `log_density`.
    fn density(&self, y: f64) -> f64 {
        const LEAST_STEP: f64 = 1e-3;
        let step = self.cdf(y) - self.cdf(y - 1.0);
        if step > LEAST_STEP {
            step
        } else {
            self.log_density(y).exp()
        }
    }

    fn deficit(&self, bound: f64) -> f64 {
        let (counting, shift) = self.counting.size_biased();
        let biased = self.biased.get_or_init(|| {
            let Table {
                first,
                step,
                masses,
                ..
            } = &self.table;
            let weighted =
                |(index, mass): (usize, &f64)| mass * self.counting.mean(self.table.node(index));
            Table::new(
                first + shift,
                *step,
                masses.iter().enumerate().map(weighted).collect(),
            )
        });
        (bound * self.cdf(bound) - biased.at_most(counting, bound.floor() - 1.0)).max(0.0)
    }

    fn mean(&self) -> f64 {
        self.mean
    }

    fn variance(&self) -> f64 {
        self.average(|mean| self.counting.variance(mean) + (mean - self.mean).powi(2))
    }

    fn guide(&self) -> Guide {
        let centre = self
            .counting
            .mean(self.atoms.iter().map(|atom| atom.weight * atom.state).sum());
        Guide {
            centre,
            width: (self.counting.variance(centre) + (centre * self.sd).powi(2)).sqrt(),
        }
    }

    fn is_count(&self) -> bool {
        true
    }
}
