//! Exact joint draws of the coefficients and precisions, backwards in time.
//!
//! With B̄, N and S the filtered values at t,
//!
//! ```text
//! B*  ~ N((B_{t+1} Q + lambda B̄ N)(Q + lambda N)⁻¹,  H_{t+1}⁻¹ ⊗ (Q + lambda N)⁻¹)
//! H_t = lambda H_{t+1} + z z',   z ~ N(0, ((v + 1) S)⁻¹)
//! B_t = B* + H_t⁻¹ z (ξ' - z'(B* - B̄)),   ξ ~ N(0, N⁻¹)
//! ```

use super::Var;
use super::filter::{Belief, Dynamics};
use crate::numeric::stats::add_scaled;
use crate::numeric::triangular::{self, upper_solve, upper_times, upper_transposed_solve, upper_transposed_times};
use crate::parameter::draw_wishart_root;
use crate::random::{self, Rng};

/// A filtered belief, and the root of P that it leads to in the next period.
pub struct Filtered {
    belief: Belief,
    next_spread_root: Vec<f64>,
}

/// A draw of B and of an upper root of H, with working space.
pub struct Draw {
    pub coefficients: Vec<f64>,
    pub precision_root: Vec<f64>,
    noise: [Vec<f64>; 2],
    short: [Vec<f64>; 2],
    long: Vec<f64>,
}

/// Fills `noise` with one row per series: columns that are independent with covariance H⁻¹.
#[inline(always)]
fn correlated_rows(precision_root: &[f64], series: usize, noise: &mut [f64], rng: &mut Rng) {
    let columns = noise.len() / series;
    noise.fill_with(|| random::normal(rng));
    for i in (0..series).rev() {
        let (row, later) = noise[i * columns..].split_at_mut(columns);
        later
            .chunks_exact(columns)
            .zip(&precision_root[i * series + i + 1..])
            .for_each(|(other, entry)| add_scaled(row, -entry, other));
        let inverse = 1.0 / precision_root[i * (series + 1)];
        row.iter_mut().for_each(|value| *value *= inverse);
    }
}

impl Draw {
    /// From a Normal-Wishart law with `df` degrees of freedom.
    pub fn new(belief: &Belief, df: f64, rng: &mut Rng) -> Self {
        let (k, l) = (belief.series, belief.columns);
        let mut rows = triangular::transposed(&draw_wishart_root(rng, df, k), k);
        rows.chunks_exact_mut(k).for_each(|row| upper_solve(&belief.scatter_root, row));
        let mut draw = Self {
            coefficients: belief.coefficients.clone(),
            precision_root: triangular::upper_root(&rows, k),
            noise: [vec![0.0; k * l], vec![0.0; k * l]],
            short: [vec![0.0; k], vec![0.0; k]],
            long: vec![0.0; l],
        };
        draw.disturb(&belief.spread_root, rng);
        draw
    }

    /// Adds N(0, H⁻¹ ⊗ R'R) to the coefficients. The noise is symmetric, so this also takes it away.
    #[inline(always)]
    pub fn disturb(&mut self, root: &[f64], rng: &mut Rng) {
        correlated_rows(&self.precision_root, self.short[0].len(), &mut self.noise[0], rng);
        self.noise[0].chunks_exact_mut(self.long.len()).for_each(|row| upper_transposed_times(root, row));
        add_scaled(&mut self.coefficients, 1.0, &self.noise[0]);
    }

    /// From B_{t+1} to B*, by correcting an unconditional draw. No inverse of the drift is needed.
    #[inline(always)]
    pub fn undo_drift(&mut self, filtered: &Filtered, dynamics: &Dynamics, rng: &mut Rng) {
        let (belief, l) = (&filtered.belief, self.long.len());
        self.disturb(&dynamics.drift_root, rng);
        correlated_rows(&self.precision_root, belief.series, &mut self.noise[1], rng);
        let inflation = dynamics.lambda.powf(-0.5);
        let rows = self.coefficients.chunks_exact_mut(l).zip(belief.coefficients.chunks_exact(l));
        for ((row, mean), gap) in rows.zip(self.noise[1].chunks_exact_mut(l)) {
            upper_transposed_times(&belief.spread_root, gap);
            gap.iter_mut()
                .zip(row.iter().zip(mean))
                .for_each(|(gap, (value, mean))| *gap = value - mean - inflation * *gap);
            upper_transposed_solve(&filtered.next_spread_root, gap);
            upper_solve(&filtered.next_spread_root, gap);
            upper_times(&dynamics.drift_root, gap);
            upper_transposed_times(&dynamics.drift_root, gap);
            add_scaled(row, -1.0, gap);
        }
    }

    /// From H_{t+1} to H_t.
    #[inline(always)]
    pub fn undo_discount(&mut self, filtered: &Filtered, dynamics: &Dynamics, rng: &mut Rng) {
        let ([z, copy], root) = (&mut self.short, dynamics.lambda.sqrt());
        z.fill_with(|| random::normal(rng));
        upper_solve(&filtered.belief.scatter_root, z);
        self.precision_root.iter_mut().for_each(|entry| *entry *= root);
        copy.copy_from_slice(z);
        triangular::absorb(&mut self.precision_root, copy);
    }

    /// From B* to B_t, along the z that [`Self::undo_discount`] drew.
    #[inline(always)]
    pub fn undo_rank_one_shock(&mut self, filtered: &Filtered, rng: &mut Rng) {
        let (belief, z, l) = (&filtered.belief, &mut self.short[0], self.long.len());
        self.long.fill_with(|| random::normal(rng));
        upper_transposed_times(&belief.spread_root, &mut self.long);
        for ((row, mean), z) in self.coefficients.chunks_exact(l).zip(belief.coefficients.chunks_exact(l)).zip(z.iter())
        {
            self.long
                .iter_mut()
                .zip(row.iter().zip(mean))
                .for_each(|(shock, (value, mean))| *shock -= z * (value - mean));
        }
        upper_transposed_solve(&self.precision_root, z);
        upper_solve(&self.precision_root, z);
        self.coefficients.chunks_exact_mut(l).zip(z.iter()).for_each(|(row, z)| add_scaled(row, *z, &self.long));
    }

    #[inline(always)]
    pub fn step_back(&mut self, filtered: &Filtered, dynamics: &Dynamics, rng: &mut Rng) {
        self.undo_drift(filtered, dynamics, rng);
        self.undo_discount(filtered, dynamics, rng);
        self.undo_rank_one_shock(filtered, rng);
    }
}

impl Var {
    pub(super) fn filter_all(&self, dynamics: &Dynamics) -> Vec<Filtered> {
        let mut belief = self.first_belief(dynamics);
        let mut scratch = belief.scratch();
        let period = |t| {
            belief.update(self.x_at(t), self.y_at(t), &mut scratch);
            let filtered = belief.clone();
            belief.predict(dynamics, &mut scratch);
            Filtered { belief: filtered, next_spread_root: belief.spread_root.clone() }
        };
        (0..self.periods()).map(period).collect()
    }

    /// Writes one path, going back by `step`.
    pub(super) fn draw_path(
        &self,
        history: &[Filtered],
        dynamics: &Dynamics,
        step: impl Fn(&mut Draw, &Filtered, &Dynamics, &mut Rng),
        rng: &mut Rng,
        path: &mut [f64],
    ) {
        let last = history.len() - 1;
        let mut draw = Draw::new(&history[last].belief, dynamics.v + 1.0, rng);
        let mut writer = self.writer();
        for t in (0..=last).rev() {
            if t < last {
                step(&mut draw, &history[t], dynamics, rng);
            }
            triangular::write_inverse_gram(&draw.precision_root, self.layout.series, &mut writer.covariance);
            writer.write(&draw.coefficients, t, path);
        }
    }
}
