//! A fitted approximation of the posterior, which serves as the sampler's independence proposal and
//! defines its standardised coordinates.
//!
//! An unconstrained position x is a transform of standardised coordinates z:
//!
//! ```text
//! x = μ + L f(z),      f_i(z) = shift_i + scale_i (z_i + skew_i √(1 + z_i²))
//! ```
//!
//! The whitening (μ, L) matches the posterior's mean and covariance, and f the skewness of each
//! whitened coordinate. The distribution of z is a mixture of Student t components, fitted by
//! expectation-maximisation, plus a wide defensive component. Functions that take many points take
//! them as `columns`, with one vector for each coordinate.

use serde::{Deserialize, Serialize};

use super::ellipse::Ellipse;
use super::modes::Mode;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::{triangular, vector};
use tractable_core::stats::{self, add_scaled};

/// The degrees of freedom of a component at a mode. Its tails are heavy, since the curvature at the
/// mode says nothing about them.
const MODE_DF: f64 = 6.0;
/// The base degrees of freedom of a component that is fitted to draws, which is close to normal.
const FITTED_DF: f64 = 14.0;
/// The increase per coordinate in a fitted component's degrees of freedom. A random scale costs
/// more acceptance in higher dimensions.
const FITTED_DF_PER_COORDINATE: f64 = 2.0;
/// The weight of the wide defensive component, which keeps the ratio of posterior to proposal
/// bounded (Hesterberg 1995).
const DEFENCE: f64 = 0.06;
/// The degrees of freedom of the defensive component.
const DEFENCE_DF: f64 = 4.0;
/// The defensive component's scale is one plus this over the square root of the dimension. That is
/// one standard deviation of the radius of a normal vector.
const DEFENCE_WIDENING: f64 = 0.7;

/// The smallest number of draws to which the proposal is refitted.
const LEAST_POINTS: usize = 20;
/// The base limit on the number of draws in a fit. Further draws are too correlated with these to
/// repay the time of fitting them.
const MOST_POINTS: usize = 3_000;
/// The increase per coordinate in the limit on the number of draws in a fit.
const MOST_POINTS_PER_COORDINATE: usize = 100;
/// In a refit, the previous covariance counts as this many effective draws per coordinate.
const FRAME_WEIGHT: f64 = 0.5;
/// The effective draws that are required for each parameter of the mixture. A component in d
/// dimensions has (d + 1)(d + 2) / 2 parameters.
const DRAWS_PER_NUMBER: usize = 10;
/// The largest number of fitted components, not counting the defensive one.
const MOST_COMPONENTS: usize = 4;
/// The number of expectation-maximisation iterations after the initial fit. A proposal need not be
/// the best fit, so they are few.
const PASSES: usize = 8;
/// The amount that is added to each component's weight before normalising, so that none vanishes.
const LEAST_WEIGHT: f64 = 0.01;

/// A sample skewness g from n effective draws is multiplied by max(0, 1 − this / (n g²)). Its
/// variance is 6 / n, so a skewness within √2 standard errors of zero is treated as noise, and a
/// larger one is shrunk.
const SKEWNESS_NOISE: f64 = 12.0;
/// The skew parameter of a `SkewTransform` per unit of skewness, to first order.
const SKEW_PER_SKEWNESS: f64 = 0.62;
/// The limit on the absolute skew parameter. At one, the transform's range would be bounded on its
/// short side.
const MOST_SKEW: f64 = 0.65;
/// The mean of √(1 + z²) for a standard normal z.
const ROOT_MEAN: f64 = 1.354;
/// The variance of √(1 + z²) for a standard normal z.
const ROOT_VARIANCE: f64 = 0.165;

/// One weighted multivariate Student t component of the proposal's mixture.
#[derive(Clone, Serialize, Deserialize)]
struct Student {
    weight: f64,
    ellipse: Ellipse,
    df: f64,
    /// The log of the weight times the density at the component's location.
    log_peak: f64,
}

impl Student {
    fn new(weight: f64, ellipse: Ellipse, df: f64) -> Self {
        let half = ellipse.centre.len() as f64 / 2.0;
        let log_peak = weight.ln() + ln_gamma_ratio(df / 2.0, half)
            - half * (df * std::f64::consts::PI).ln()
            - ellipse.log_volume;
        Self {
            weight,
            ellipse,
            df,
            log_peak,
        }
    }

    /// Returns the log of the weight times the density, at this squared Mahalanobis distance from
    /// the location.
    #[inline(always)]
    fn log_density(&self, square: f64) -> f64 {
        let power = (self.df + self.ellipse.centre.len() as f64) / 2.0;
        self.log_peak - power * vector::ln(1.0 + square * (1.0 / self.df))
    }

    /// Writes the weight times the density at each of the points in `columns`.
    fn write_densities(&self, columns: &[Vec<f64>], densities: &mut [f64]) {
        let mut standard = columns.to_vec();
        self.ellipse.standardise_all(&mut standard);
        write_squared_lengths(&standard, densities);
        vector::apply(
            densities,
            #[inline(always)]
            |square| vector::exp(self.log_density(square)),
        );
    }
}

/// An increasing map, x = shift + scale (z + skew √(1 + z²)), which turns a symmetric z into a
/// skewed x.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Bend {
    shift: f64,
    scale: f64,
    skew: f64,
}

impl Bend {
    const NONE: Self = Self {
        shift: 0.0,
        scale: 1.0,
        skew: 0.0,
    };

    /// Fits the transform to the skewness of standardised `values`, shrunk according to their
    /// effective sample size. The values are replaced by their inverse transforms.
    fn fit(values: &mut [f64], effective_size: f64) -> Self {
        let third = values.iter().map(|x| x.powi(3)).sum::<f64>() / values.len() as f64;
        let credible = (1.0 - SKEWNESS_NOISE / (effective_size * third * third)).max(0.0);
        let skew = (SKEW_PER_SKEWNESS * third * credible).clamp(-MOST_SKEW, MOST_SKEW);
        let scale = (1.0 + ROOT_VARIANCE * skew * skew).powf(-0.5);
        let bend = Self {
            shift: -ROOT_MEAN * skew * scale,
            scale,
            skew,
        };
        for value in values.iter_mut() {
            *value = bend.undo(*value);
        }
        bend
    }

    fn apply(&self, z: f64) -> f64 {
        self.shift + self.scale * (z + self.skew * (1.0 + z * z).sqrt())
    }

    fn undo(&self, x: f64) -> f64 {
        let y = (x - self.shift) / self.scale;
        let rest = 1.0 - self.skew * self.skew;
        (y - self.skew * (y * y + rest).sqrt()) / rest
    }

    fn slope(&self, z: f64) -> f64 {
        self.scale * (1.0 + self.skew * z / (1.0 + z * z).sqrt())
    }
}

/// An approximation of the posterior: a Student t mixture for standardised coordinates z, and the
/// map from z to the unconstrained position x. Under the posterior, z is roughly standard normal.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    /// The affine map that is applied to the skewed coordinates to give x.
    frame: Ellipse,
    /// The skew transform of each coordinate of z.
    bends: Vec<Bend>,
    /// The components of the distribution of z.
    mixture: Vec<Student>,
}

impl Proposal {
    /// Returns a proposal with one Student t component on each mode, whitened by the first mode.
    ///
    /// The weights are proportional to the square roots of the modes' masses. The masses are only
    /// estimates, and this proposes a minor mode often enough to correct them.
    pub fn at_modes(modes: &[Mode]) -> Self {
        let frame = Ellipse::with_axes(modes[0].position.clone(), &modes[0].axes);
        let weights: Vec<f64> = modes
            .iter()
            .map(|mode| (0.5 * (mode.log_mass - modes[0].log_mass)).exp())
            .collect();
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
            mixture.push(Student::new(
                weight / total,
                Ellipse::with_axes(centre, &axes),
                MODE_DF,
            ));
        }
        Self {
            mixture,
            bends: vec![Bend::NONE; dimension],
            frame,
        }
    }

    /// Returns the proposal fitted to `positions`, which holds draws one after another. The
    /// covariance is shrunk towards the current one, the more so the smaller their
    /// `effective_size`.
    ///
    /// Returns `None` if there are too few draws, or if a fitted covariance is singular.
    pub fn refitted(&self, positions: &[f64], effective_size: f64) -> Option<Self> {
        let dimension = self.bends.len();
        let count = positions.len() / dimension;
        let chosen = stats::evenly_spaced(
            count.min(MOST_POINTS + MOST_POINTS_PER_COORDINATE * dimension),
            count,
        );
        if chosen.len() < LEAST_POINTS {
            return None;
        }
        let column = |i: usize| {
            chosen
                .iter()
                .map(|draw| positions[draw * dimension + i])
                .collect()
        };
        let mut columns: Vec<Vec<f64>> = (0..dimension).map(column).collect();
        let effective_size = effective_size.clamp(1.0, chosen.len() as f64);
        let weights = vec![effective_size / chosen.len() as f64; chosen.len()];
        self.frame.standardise_all(&mut columns);
        let inner = Ellipse::fit(
            &columns,
            &weights,
            (FRAME_WEIGHT * dimension as f64).min(effective_size),
        )?;
        inner.standardise_all(&mut columns);
        let bends = columns
            .iter_mut()
            .map(|values| Bend::fit(values, effective_size))
            .collect();
        let affordable = (effective_size
            / (DRAWS_PER_NUMBER * (dimension + 1) * (dimension + 2) / 2) as f64)
            as usize;
        let mut mixture = fit_mixture(&columns, weights[0], affordable.clamp(1, MOST_COMPONENTS))?;
        let width = 1.0 + DEFENCE_WIDENING / (dimension as f64).sqrt();
        mixture.push(Student::new(
            DEFENCE,
            Ellipse::standard(dimension, width),
            DEFENCE_DF,
        ));
        Some(Self {
            frame: self.frame.after(&inner),
            bends,
            mixture,
        })
    }

    /// Returns the number of coordinates.
    pub fn dimension(&self) -> usize {
        self.bends.len()
    }

    /// Maps standardised coordinates z to the position x.
    pub fn position(&self, z: &[f64]) -> Vec<f64> {
        let mut x: Vec<f64> = z
            .iter()
            .zip(&self.bends)
            .map(|(&z, bend)| bend.apply(z))
            .collect();
        self.frame.place(&mut x);
        x
    }

    /// Maps a position x to its standardised coordinates z.
    pub fn standardised(&self, position: &[f64]) -> Vec<f64> {
        let mut z = position.to_vec();
        self.frame.standardise(&mut z);
        for (z, bend) in z.iter_mut().zip(&self.bends) {
            *z = bend.undo(*z);
        }
        z
    }

    /// Returns ln |dx/dz| at the standardised coordinates `z`.
    pub fn log_jacobian(&self, z: &[f64]) -> f64 {
        /// The number of derivatives that are multiplied before taking one logarithm. Each lies
        /// between 1/3 and 2, so their product stays in range.
        const FACTORS: usize = 256;
        let mut total = self.frame.log_volume;
        for (z, bends) in z.chunks(FACTORS).zip(self.bends.chunks(FACTORS)) {
            let slopes = z.iter().zip(bends).map(|(&z, bend)| bend.slope(z));
            total += slopes.product::<f64>().ln();
        }
        total
    }

    /// Draws standardised coordinates z from the mixture.
    pub fn draw(&self, rng: &mut Rng) -> Vec<f64> {
        let weights: Vec<f64> = self.mixture.iter().map(|part| part.weight).collect();
        let part = &self.mixture[random::categorical(rng, &weights)];
        let scale = random::student_mixing(rng, part.df).sqrt();
        let mut z: Vec<f64> = self
            .bends
            .iter()
            .map(|_| scale * random::normal(rng))
            .collect();
        part.ellipse.place(&mut z);
        z
    }

    /// Returns the log density of the mixture at the standardised coordinates `z`.
    pub fn log_density(&self, z: &[f64]) -> f64 {
        let mut scratch = Vec::new();
        stats::log_sum_exp(
            &self
                .mixture
                .iter()
                .map(|part| part.log_density(part.ellipse.squared_distance(z, &mut scratch)))
                .collect::<Vec<_>>(),
        )
    }
}

/// Writes the squared Euclidean norm of each of the points in `columns`.
fn write_squared_lengths(columns: &[Vec<f64>], squares: &mut [f64]) {
    squares.fill(0.0);
    for column in columns {
        for (square, x) in squares.iter_mut().zip(column) {
            *square += x * x;
        }
    }
}

/// Fits one component to each vector of `responsibilities`, which is the maximisation step. A
/// vector has a weight for each point, and all the weights sum to `total_weight`.
fn fit_components(columns: &[Vec<f64>], shares: &[Vec<f64>], total: f64) -> Option<Vec<Student>> {
    let dimension = columns.len() as f64;
    let df = FITTED_DF + FITTED_DF_PER_COORDINATE * dimension;
    let mut mixture = Vec::new();
    for own in shares {
        let mass =
            (vector::sum(own) / total + LEAST_WEIGHT) / (1.0 + LEAST_WEIGHT * shares.len() as f64);
        // The covariance gets the weakest inverse Wishart prior that has a mean.
        mixture.push(Student::new(
            mass * (1.0 - DEFENCE),
            Ellipse::fit(columns, own, dimension + 2.0)?,
            df,
        ));
    }
    Some(mixture)
}

/// Returns the rank, from one, of each point along the direction in which the squared norm changes
/// most. That direction is Σ |x|² x over the points x.
fn ranks_by_variance(columns: &[Vec<f64>]) -> Vec<f64> {
    let mut squares = vec![0.0; columns[0].len()];
    let mut projections = squares.clone();
    write_squared_lengths(columns, &mut squares);
    for column in columns {
        add_scaled(&mut projections, vector::dot(&squares, column), column);
    }
    stats::ranks(&projections)
}

/// Fits a mixture by expectation-maximisation. It starts from equal groups of the points, in the
/// order of `ranks_by_variance`. Each point counts as `weight` effective draws.
fn fit_mixture(columns: &[Vec<f64>], weight: f64, components: usize) -> Option<Vec<Student>> {
    let count = columns[0].len();
    let total = weight * count as f64;
    if components == 1 {
        return fit_components(columns, &[vec![weight; count]], total);
    }
    let mut shares = vec![vec![0.0; count]; components];
    for (point, rank) in ranks_by_variance(columns).into_iter().enumerate() {
        shares[((rank - 1.0) * components as f64) as usize / count][point] = weight;
    }
    for _ in 0..PASSES {
        let mixture = fit_components(columns, &shares, total)?;
        let mut sums = vec![0.0; count];
        for (part, densities) in mixture.iter().zip(&mut shares) {
            part.write_densities(columns, densities);
            add_scaled(&mut sums, 1.0 / weight, densities);
        }
        for densities in &mut shares {
            for (share, sum) in densities.iter_mut().zip(&sums) {
                *share /= sum;
            }
        }
    }
    fit_components(columns, &shares, total)
}
