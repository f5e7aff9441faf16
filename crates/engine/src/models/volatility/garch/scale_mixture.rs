//! The distribution of a residual σ z whose ln σ² has weights on a grid, evaluated from a table of
//! the distribution of the shock z.
//!
//! Node i has σ_i = σ_0 exp(i δ), where δ is half the grid's step. With G the tail probability of
//! the shock on one side of zero, the residual's tail probability at |y| = σ_0 exp(m δ) is
//!
//! ```text
//! Σ_i weight_i G(exp((m − i) δ))
//! ```
//!
//! For a whole number m, that needs G only at the points exp(j δ). So one table of G serves every
//! node, horizon and origin of a parameter draw. Other values of y are interpolated from the sixteen
//! nearest m, which is more accurate than the weights are. The density and the partial moment follow
//! in the same way, with the weights divided or multiplied by σ_i.

use std::sync::Arc;

use pulp::{Simd, WithSimd};

use super::log_variance_grid::{GRID_STEP, LagrangeWeights};
use super::shocks::ShockDistribution;
use crate::numeric::banded_chain::NodeWeights;
use crate::numeric::distribution::{
    CdfAndDensity, CentreAndWidth, Component, Distribution, Mixture,
};
use crate::numeric::student::{BLOCK_LENGTH, StandardBlock};
use crate::numeric::vector::{self, MultiplyAdd};

/// The distance δ between neighbouring points of the table, in ln |z|.
const TABLE_STEP: f64 = GRID_STEP / 2.0;
/// The index j of the table's first point, where |z| is about 1e-13. A smaller shock is zero to
/// within the accuracy of the table.
const FIRST_POINT: i64 = -480;
/// The number of points of the table. The last has |z| of about 5e8, beyond which a shock of variance
/// one has a probability below 1e-17.
const POINT_COUNT: usize = 800;
/// The number of points from which a value is interpolated. They fill whole SIMD vectors.
const WINDOW: usize = 16;
const HALF_WINDOW: usize = WINDOW / 2;
/// A density is summed directly if it times |y| is below this. The interpolation has a small
/// absolute error, which is a large relative one far out in a normal tail.
const MIN_INTERPOLATED_DENSITY: f64 = 1e-6;

/// The distribution of the shock on one side of zero, at each point |z| of the table.
#[derive(Clone, Default)]
struct SideTable {
    /// The probability of lying beyond z.
    tail: Vec<f64>,
    density: Vec<f64>,
    /// The mean of the distance beyond z, which counts as zero for a shock that is not beyond it.
    partial_moment: Vec<f64>,
}

impl SideTable {
    /// Tabulates the side below zero of a `shock` that has a mean of zero.
    fn below_zero(shock: Component) -> Self {
        let points: Vec<f64> = (FIRST_POINT..)
            .take(POINT_COUNT)
            .map(|j| j as f64)
            .collect();
        let points = vector::mapped(
            &points,
            #[inline(always)]
            |j| -vector::exp(j * TABLE_STEP),
        );
        let mut table = Self::default();
        let mut block = StandardBlock::default();
        block.df.fill(shock.df);
        for points in points.chunks(BLOCK_LENGTH) {
            for (standardised, &z) in block.z.iter_mut().zip(points) {
                *standardised = shock.standardised(z);
            }
            block.evaluate(points.len());
            for (i, &z) in points.iter().enumerate() {
                let CdfAndDensity { cdf, density } = shock.cdf_and_density(z, block.values(i));
                table.tail.push(cdf);
                table.density.push(density);
                table
                    .partial_moment
                    .push(shock.lower_partial_moment(z, block.values(i)));
            }
        }
        table
    }
}

/// The distribution of the shocks at one parameter point, tabulated on both sides of zero.
pub struct ShockTable {
    shocks: ShockDistribution,
    below: SideTable,
    /// The side above zero, or `None` if the shocks are symmetric.
    above: Option<SideTable>,
}

impl ShockTable {
    pub fn new(shocks: ShockDistribution) -> Self {
        let shock = shocks.residual_distribution(1.0);
        let mirrored = Component {
            location: -shock.location,
            skew: -shock.skew,
            ..shock
        };
        Self {
            shocks,
            below: SideTable::below_zero(shock),
            above: (shock.skew != 0.0).then(|| SideTable::below_zero(mirrored)),
        }
    }

    /// Returns the table for the side of zero on which `y` lies.
    fn side_of(&self, y: f64) -> &SideTable {
        match &self.above {
            Some(above) if y > 0.0 => above,
            _ => &self.below,
        }
    }
}

/// The sum over the nodes of their weights times a tabulated function, interpolated at one value of
/// y. It is a task for `vector::dispatch`.
struct InterpolatedSum<'a> {
    /// The weights of consecutive nodes, followed by at least `HALF_WINDOW` zeros. The length is a
    /// multiple of `HALF_WINDOW`.
    padded_weights: &'a [f64],
    table: &'a [f64],
    /// The position of |y| / σ on the table for the first of the nodes, in points from its start.
    position: f64,
}

impl WithSimd for InterpolatedSum<'_> {
    type Output = f64;

    /// The upper half of one node's window is the lower half of the window of the node eight before
    /// it. So each half is loaded once, and is added to two sums with two weights.
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        /// The number of vectors in half a window, where a vector holds the fewest numbers, two.
        const MAX_VECTORS: usize = HALF_WINDOW / 2;
        /// The number of points of the table that the half windows of eight nodes cover.
        const SPAN: usize = 2 * HALF_WINDOW;
        let interpolation = LagrangeWeights::<WINDOW>::at(self.position);
        let table = &self.table[..POINT_COUNT];
        let zero = simd.splat_f64s(0.0);
        // Even and odd nodes have separate sums, which halves the latency.
        let mut lower_sums = [[zero; MAX_VECTORS]; 2];
        let mut upper_sums = lower_sums;
        let mut earlier_weights = [zero; HALF_WINDOW];
        let mut start = interpolation.first_node + HALF_WINDOW as i64;
        for weights in vector::chunks::<HALF_WINDOW>(self.padded_weights) {
            start -= HALF_WINDOW as i64;
            // The function is constant beyond either end of the table, so the windows stop there.
            let span = &table[start.clamp(0, (POINT_COUNT - SPAN) as i64) as usize..][..SPAN];
            for i in 0..HALF_WINDOW {
                let (vectors, _) = S::as_simd_f64s(&span[HALF_WINDOW - i..][..HALF_WINDOW]);
                let weight = simd.splat_f64s(weights[i]);
                let (lower, upper) = (&mut lower_sums[i % 2], &mut upper_sums[i % 2]);
                for (v, &values) in vectors.iter().enumerate() {
                    lower[v] = simd.multiply_add(earlier_weights[i], values, lower[v]);
                    upper[v] = simd.multiply_add(weight, values, upper[v]);
                }
                earlier_weights[i] = weight;
            }
        }
        let mut total = zero;
        for ([even, odd], factors) in [lower_sums, upper_sums]
            .iter()
            .zip(interpolation.values.chunks(HALF_WINDOW))
        {
            let (factors, _) = S::as_simd_f64s(factors);
            for (v, &factor) in factors.iter().enumerate() {
                total = simd.multiply_add(factor, simd.add_f64s(even[v], odd[v]), total);
            }
        }
        simd.reduce_sum_f64s(total)
    }
}

/// The factor on each node's weight in a sum.
#[derive(Clone, Copy)]
enum Weighting {
    Plain,
    TimesSd,
    OverSd,
}

/// The distribution of σ z, where ln σ² has weights on the grid and z is independent of it.
pub struct ScaleMixture {
    node_count: usize,
    /// The padded weights of the nodes under each `Weighting`, one list after another.
    padded_weights: Vec<f64>,
    /// The ln σ of the first node.
    first_log_sd: f64,
    /// The σ at the mean of ln σ².
    typical_sd: f64,
    table: Arc<ShockTable>,
}

impl ScaleMixture {
    /// Returns the mixture with these `weights`, on the grid whose node 0 has the variance
    /// `origin_variance`.
    pub fn new(weights: &NodeWeights, origin_variance: f64, table: Arc<ShockTable>) -> Self {
        let origin_log_sd = origin_variance.ln() / 2.0;
        let first_log_sd = origin_log_sd + weights.first_node as f64 * TABLE_STEP;
        let node_count = weights.values.len();
        let length = node_count.next_multiple_of(HALF_WINDOW) + HALF_WINDOW;
        let mut padded_weights = vec![0.0; 3 * length];
        let (plain, rest) = padded_weights.split_at_mut(length);
        let (times_sd, over_sd) = rest.split_at_mut(length);
        plain[..node_count].copy_from_slice(&weights.values);
        // The σ of eight nodes at a time is a running product, whose rounding error stays below 1e-13.
        let mut sds: [f64; HALF_WINDOW] =
            std::array::from_fn(|i| vector::exp(first_log_sd + i as f64 * TABLE_STEP));
        let mut inverse_sds = sds.map(f64::recip);
        let growth = (HALF_WINDOW as f64 * TABLE_STEP).exp();
        let outputs = vector::chunks_mut::<HALF_WINDOW>(times_sd)
            .iter_mut()
            .zip(vector::chunks_mut::<HALF_WINDOW>(over_sd));
        for (weights, (times_sd, over_sd)) in
            vector::chunks::<HALF_WINDOW>(plain).iter().zip(outputs)
        {
            for i in 0..HALF_WINDOW {
                times_sd[i] = weights[i] * sds[i];
                over_sd[i] = weights[i] * inverse_sds[i];
                sds[i] *= growth;
                inverse_sds[i] *= 1.0 / growth;
            }
        }
        Self {
            typical_sd: (origin_log_sd + weights.mean_node() * TABLE_STEP).exp(),
            node_count,
            padded_weights,
            first_log_sd,
            table,
        }
    }

    /// Returns the padded weights of the nodes under one `weighting`.
    fn padded(&self, weighting: Weighting) -> &[f64] {
        let length = self.padded_weights.len() / 3;
        &self.padded_weights[weighting as usize * length..][..length]
    }

    /// Returns the position of |y| / σ on the table for the first node, in points from its start.
    fn position_of(&self, y: f64) -> f64 {
        let log_size = y.abs().clamp(f64::MIN_POSITIVE, f64::MAX).ln();
        (log_size - self.first_log_sd) / TABLE_STEP - FIRST_POINT as f64
    }

    /// Returns the cdf at `y`, whose `position` on the table is given.
    fn cdf_at(&self, y: f64, position: f64) -> f64 {
        let tail = vector::dispatch(InterpolatedSum {
            padded_weights: self.padded(Weighting::Plain),
            table: &self.table.side_of(y).tail,
            position,
        });
        if y > 0.0 { 1.0 - tail } else { tail }
    }

    /// Returns the density at `y`, whose `position` on the table is given.
    fn density_at(&self, y: f64, position: f64) -> f64 {
        let density = vector::dispatch(InterpolatedSum {
            padded_weights: self.padded(Weighting::OverSd),
            table: &self.table.side_of(y).density,
            position,
        });
        if y.abs() > self.typical_sd && density * y.abs() < MIN_INTERPOLATED_DENSITY {
            return self.to_mixture().density(y);
        }
        density
    }

    /// Returns the variance and the weight of each node.
    fn variances_and_weights(&self) -> impl Iterator<Item = (f64, f64)> {
        self.padded(Weighting::Plain)[..self.node_count]
            .iter()
            .enumerate()
            .map(|(index, &weight)| {
                let log_variance = 2.0 * self.first_log_sd + index as f64 * GRID_STEP;
                (vector::exp(log_variance), weight)
            })
    }

    /// Returns the same distribution with one component for each node, which needs no table.
    fn to_mixture(&self) -> Mixture {
        let component = |(variance, weight)| Component {
            weight,
            ..self.table.shocks.residual_distribution(variance)
        };
        Mixture {
            components: self.variances_and_weights().map(component).collect(),
        }
    }
}

impl Distribution for ScaleMixture {
    fn cdf(&self, y: f64) -> f64 {
        self.cdf_at(y, self.position_of(y))
    }

    fn density(&self, y: f64) -> f64 {
        self.density_at(y, self.position_of(y))
    }

    fn cdf_and_density(&self, y: f64) -> CdfAndDensity {
        let position = self.position_of(y);
        CdfAndDensity {
            cdf: self.cdf_at(y, position),
            density: self.density_at(y, position),
        }
    }

    fn log_density(&self, y: f64) -> f64 {
        self.density(y).ln()
    }

    /// Above zero, E max(b − Y, 0) = b + E max(Y − b, 0), since the mean is zero.
    fn lower_partial_moment(&self, bound: f64) -> f64 {
        bound.max(0.0)
            + vector::dispatch(InterpolatedSum {
                padded_weights: self.padded(Weighting::TimesSd),
                table: &self.table.side_of(bound).partial_moment,
                position: self.position_of(bound),
            })
    }

    fn mean(&self) -> f64 {
        0.0
    }

    fn variance(&self) -> f64 {
        self.variances_and_weights()
            .map(|(variance, weight)| weight * variance)
            .sum()
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: 0.0,
            width: self.typical_sd * self.table.shocks.squared_scale().sqrt(),
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::random;

    #[test]
    fn the_table_agrees_with_the_sum_over_components() {
        let mut rng = random::seeded(2);
        for shocks in [
            ShockDistribution::NORMAL,
            ShockDistribution::student(2.5),
            ShockDistribution::skewed(6.0, -0.3),
        ] {
            // The nodes span more than the table does, so that both of its ends are passed.
            let mut weights = NodeWeights::zeros(-450, 450);
            for (node, weight) in (-450..).zip(&mut weights.values) {
                *weight = (-f64::from(node).abs() / 12.0).exp() * random::uniform(&mut rng);
            }
            let total: f64 = weights.values.iter().sum();
            weights
                .values
                .iter_mut()
                .for_each(|weight| *weight /= total);
            let tabulated = ScaleMixture::new(&weights, 1.7, Arc::new(ShockTable::new(shocks)));
            let direct = tabulated.to_mixture();
            let mut values = vec![0.0, 1.7_f64.sqrt(), -1e-40, 1e30];
            values.extend((0..200).map(|_| random::normal(&mut rng).powi(5)));
            // The density of a skewed shock has a jump in its second derivative, at the mode.
            let tolerance = if shocks.skew == 0.0 { 1e-10 } else { 1e-6 };
            for y in values {
                let label = format!("{shocks:?} at {y}");
                assert_close(tabulated.cdf(y), direct.cdf(y), tolerance / 100.0, &label);
                assert_close(tabulated.density(y), direct.density(y), tolerance, &label);
                let moment = direct.lower_partial_moment(y);
                assert_close(
                    tabulated.lower_partial_moment(y),
                    moment,
                    1e-10 * moment.max(1.0),
                    &label,
                );
            }
        }
    }
}
