//! A fitted approximation of the posterior: whitening, a bend for skew, and a mixture of Student t laws.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::modes::Mode;
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::stats::{self, add_scaled, dot};
use crate::numeric::triangular;
use crate::random::{self, Rng};

/// A centre and the lower Cholesky factor of a covariance.
#[derive(Clone, Serialize, Deserialize)]
struct Ellipse {
    centre: Vec<f64>,
    root: Vec<f64>,
}

impl Ellipse {
    fn standard(dimension: usize, scale: f64) -> Self {
        Self { centre: vec![0.0; dimension], root: triangular::diagonal(&vec![scale; dimension]) }
    }

    /// The ellipse whose covariance is `axes * axes'`.
    fn with_axes(centre: Vec<f64>, axes: &DMatrix<f64>) -> Self {
        // Columns of `axes` are rows of its storage, so this root has U'U = axes * axes'.
        let upper = triangular::upper_root(axes.as_slice(), centre.len());
        Self { root: triangular::transposed(&upper, centre.len()), centre }
    }

    /// Weighted moments, with the covariance drawn towards the identity by `prior` observations.
    fn fit(points: &[Vec<f64>], weights: &[f64], prior: f64) -> Option<Self> {
        let (dimension, total) = (points.first()?.len(), weights.iter().sum::<f64>());
        let mut centre = vec![0.0; dimension];
        points.iter().zip(weights).for_each(|(point, weight)| add_scaled(&mut centre, weight / total, point));
        let mut root = triangular::diagonal(&vec![prior / (total + prior); dimension]);
        let mut offset = centre.clone();
        for (point, weight) in points.iter().zip(weights) {
            offset.iter_mut().zip(point.iter().zip(&centre)).for_each(|(offset, (x, centre))| *offset = x - centre);
            for (i, row) in root.chunks_mut(dimension).enumerate() {
                add_scaled(&mut row[..=i], weight * offset[i] / (total + prior), &offset);
            }
        }
        let fitted = triangular::cholesky(&mut root, dimension).then_some(Self { centre, root })?;
        fitted.log_volume().is_finite().then_some(fitted)
    }

    fn log_volume(&self) -> f64 {
        self.root.iter().step_by(self.centre.len() + 1).map(|entry| entry.ln()).sum()
    }

    fn standardise(&self, x: &mut [f64]) {
        add_scaled(x, -1.0, &self.centre);
        triangular::lower_solve(&self.root, x);
    }

    fn place(&self, z: &mut [f64]) {
        triangular::lower_times(&self.root, z);
        add_scaled(z, 1.0, &self.centre);
    }

    fn squared_distance(&self, x: &[f64], scratch: &mut Vec<f64>) -> f64 {
        x.clone_into(scratch);
        self.standardise(scratch);
        dot(scratch, scratch)
    }

    /// The ellipse that places by `inner` and then by `self`.
    fn after(&self, inner: &Self) -> Self {
        let dimension = self.centre.len();
        let mut columns = triangular::transposed(&inner.root, dimension);
        columns.chunks_mut(dimension).for_each(|column| triangular::lower_times(&self.root, column));
        let mut centre = inner.centre.clone();
        self.place(&mut centre);
        Self { centre, root: triangular::transposed(&columns, dimension) }
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Student {
    weight: f64,
    ellipse: Ellipse,
    df: f64,
    log_peak: f64,
}

impl Student {
    fn new(weight: f64, ellipse: Ellipse, df: f64) -> Self {
        let half = ellipse.centre.len() as f64 / 2.0;
        let log_peak = weight.ln() + ln_gamma_ratio(df / 2.0, half)
            - half * (df * std::f64::consts::PI).ln()
            - ellipse.log_volume();
        Self { weight, ellipse, df, log_peak }
    }

    fn log_density(&self, z: &[f64], scratch: &mut Vec<f64>) -> f64 {
        self.log_peak - (self.df + z.len() as f64) / 2.0 * (self.ellipse.squared_distance(z, scratch) / self.df).ln_1p()
    }
}

/// A smooth two-piece map, x = shift + scale (z + skew √(1 + z²)), from a symmetric z.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Bend {
    shift: f64,
    scale: f64,
    skew: f64,
}

impl Bend {
    const NONE: Self = Self { shift: 0.0, scale: 1.0, skew: 0.0 };

    /// Matches the skewness of standardised values, less what their effective size leaves in doubt.
    fn fit(values: &mut [f64], effective_size: f64) -> Self {
        let third = values.iter().map(|x| x.powi(3)).sum::<f64>() / values.len() as f64;
        let credible = (1.0 - 12.0 / (effective_size * third * third)).max(0.0);
        let mut bend = Self { skew: (0.62 * third * credible).clamp(-0.65, 0.65), ..Self::NONE };
        // E √(1 + z²) is 1.354 for a standard normal z, and its variance is 0.165.
        bend.scale = (1.0 + 0.165 * bend.skew * bend.skew).powf(-0.5);
        bend.shift = -1.354 * bend.skew * bend.scale;
        values.iter_mut().for_each(|value| *value = bend.undo(*value));
        bend
    }

    fn apply(&self, z: f64) -> f64 {
        self.shift + self.scale * (z + self.skew * (1.0 + z * z).sqrt())
    }

    fn undo(&self, x: f64) -> f64 {
        let (y, rest) = ((x - self.shift) / self.scale, 1.0 - self.skew * self.skew);
        (y - self.skew * (y * y + rest).sqrt()) / rest
    }

    fn slope(&self, z: f64) -> f64 {
        self.scale * (1.0 + self.skew * z / (1.0 + z * z).sqrt())
    }
}

/// Positions x are `frame.place(bend(z))`, where z is roughly standard normal under the posterior.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    frame: Ellipse,
    bends: Vec<Bend>,
    mixture: Vec<Student>,
}

/// The weight of a wide component that keeps the ratio of posterior to proposal bounded.
const DEFENCE: f64 = 0.06;

impl Proposal {
    /// One Student t on each mode. The weights are the square roots of the masses, which are only
    /// estimates, so that a minor mode is tried often enough to correct them.
    pub fn at_modes(modes: &[Mode]) -> Self {
        let frame = Ellipse::with_axes(modes[0].position.clone(), &modes[0].axes);
        let weights: Vec<f64> = modes.iter().map(|mode| (0.5 * (mode.log_mass - modes[0].log_mass)).exp()).collect();
        let total: f64 = weights.iter().sum();
        let dimension = frame.centre.len();
        let mut mixture = Vec::new();
        for (mode, weight) in modes.iter().zip(weights) {
            let mut centre = mode.position.clone();
            frame.standardise(&mut centre);
            let mut axes = mode.axes.clone();
            for axis in axes.as_mut_slice().chunks_mut(dimension) {
                triangular::lower_solve(&frame.root, axis);
            }
            mixture.push(Student::new(weight / total, Ellipse::with_axes(centre, &axes), 6.0));
        }
        Self { mixture, bends: vec![Bend::NONE; dimension], frame }
    }

    /// Fits anew to draws, leaning on the present frame where they are few.
    pub fn refitted(&self, positions: &[f64], effective_size: f64) -> Option<Self> {
        let dimension = self.bends.len();
        let count = positions.len() / dimension;
        let chosen = stats::spread(count.min(3_000 + 100 * dimension), count);
        let mut points: Vec<Vec<f64>> =
            chosen.iter().map(|i| positions[i * dimension..][..dimension].to_vec()).collect();
        if points.len() < 20 {
            return None;
        }
        let effective_size = effective_size.clamp(1.0, points.len() as f64);
        let weights = vec![effective_size / points.len() as f64; points.len()];
        points.iter_mut().for_each(|point| self.frame.standardise(point));
        let inner = Ellipse::fit(&points, &weights, (0.5 * dimension as f64).min(effective_size))?;
        points.iter_mut().for_each(|point| inner.standardise(point));
        let bend = |i: usize| {
            let mut values: Vec<f64> = points.iter().map(|point| point[i]).collect();
            let bend = Bend::fit(&mut values, effective_size);
            points.iter_mut().zip(values).for_each(|(point, value)| point[i] = value);
            bend
        };
        let bends = (0..dimension).map(bend).collect();
        let affordable = (effective_size / (5 * (dimension + 1) * (dimension + 2)) as f64) as usize;
        let df = 14.0 + 2.0 * dimension as f64;
        let mut mixture = fit_mixture(&points, weights[0], affordable.clamp(1, 4), df)?;
        mixture.push(Student::new(DEFENCE, Ellipse::standard(dimension, 1.0 + 0.7 / (dimension as f64).sqrt()), 4.0));
        Some(Self { frame: self.frame.after(&inner), bends, mixture })
    }

    pub fn position(&self, z: &[f64]) -> Vec<f64> {
        let mut x: Vec<f64> = z.iter().zip(&self.bends).map(|(&z, bend)| bend.apply(z)).collect();
        self.frame.place(&mut x);
        x
    }

    pub fn standardised(&self, position: &[f64]) -> Vec<f64> {
        let mut z = position.to_vec();
        self.frame.standardise(&mut z);
        z.iter_mut().zip(&self.bends).for_each(|(z, bend)| *z = bend.undo(*z));
        z
    }

    /// ln |dx/dz|.
    pub fn log_jacobian(&self, z: &[f64]) -> f64 {
        self.frame.log_volume() + z.iter().zip(&self.bends).map(|(&z, bend)| bend.slope(z).ln()).sum::<f64>()
    }

    /// An independent draw of z.
    pub fn draw(&self, rng: &mut Rng) -> Vec<f64> {
        let weights: Vec<f64> = self.mixture.iter().map(|part| part.weight).collect();
        let part = &self.mixture[random::categorical(rng, &weights)];
        let spread = random::student_mixing(rng, part.df).sqrt();
        let mut z: Vec<f64> = self.bends.iter().map(|_| spread * random::normal(rng)).collect();
        part.ellipse.place(&mut z);
        z
    }

    /// The density of z under [`Self::draw`].
    pub fn log_density(&self, z: &[f64]) -> f64 {
        let mut scratch = Vec::new();
        stats::log_sum_exp(&self.mixture.iter().map(|part| part.log_density(z, &mut scratch)).collect::<Vec<_>>())
    }
}

/// Expectation-maximisation, from slices along the direction in which the spread changes most.
fn fit_mixture(points: &[Vec<f64>], weight: f64, components: usize, df: f64) -> Option<Vec<Student>> {
    let dimension = points[0].len();
    let mut direction = vec![0.0; dimension];
    points.iter().for_each(|point| add_scaled(&mut direction, dot(point, point), point));
    let order =
        crate::posterior::convergence::ranks(&points.iter().map(|point| dot(point, &direction)).collect::<Vec<_>>());
    let slice = |rank: f64| ((rank - 1.0) * components as f64) as usize / points.len();
    let mut shares: Vec<Vec<f64>> =
        (0..components).map(|k| order.iter().map(|&rank| weight * f64::from(slice(rank) == k)).collect()).collect();
    let (mut scratch, mut densities) = (Vec::new(), vec![0.0; components]);
    for pass in 0.. {
        let fit = |shares: &Vec<f64>| {
            let mass =
                (shares.iter().sum::<f64>() / (weight * points.len() as f64) + 0.01) / (1.0 + 0.01 * components as f64);
            Some(Student::new(mass * (1.0 - DEFENCE), Ellipse::fit(points, shares, dimension as f64 + 2.0)?, df))
        };
        let mixture: Vec<Student> = shares.iter().map(fit).collect::<Option<_>>()?;
        if components == 1 || pass == 8 {
            return Some(mixture);
        }
        for (i, point) in points.iter().enumerate() {
            densities
                .iter_mut()
                .zip(&mixture)
                .for_each(|(density, part)| *density = part.log_density(point, &mut scratch).exp() + 1e-300);
            let total: f64 = densities.iter().sum();
            shares.iter_mut().zip(&densities).for_each(|(shares, density)| shares[i] = weight * density / total);
        }
    }
    None
}
