//! A fitted approximation of the posterior: whitening, a bend for skew, and a mixture of Student t
//! laws.

use serde::{Deserialize, Serialize};

use super::ellipse::Ellipse;
use super::modes::Mode;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::stats::{self, add_scaled, dot};
use crate::numeric::triangular;

/// The tails around a mode are heavy, since its curvature says nothing about them.
const MODE_DF: f64 = 6.0;
/// Fitted components are close to normal. The degrees of freedom grow with the dimension, in which
/// a random scale costs ever more acceptance.
const FITTED_DF: f64 = 14.0;
const FITTED_DF_PER_COORDINATE: f64 = 2.0;
/// The weight of a wide component that keeps the ratio of posterior to proposal bounded (Hesterberg
/// 1995), and its degrees of freedom.
const DEFENCE: f64 = 0.06;
const DEFENCE_DF: f64 = 4.0;
/// It is wider by this over the root of the dimension: one standard deviation of a normal radius.
const DEFENCE_WIDENING: f64 = 0.7;

/// Fewer draws than this leave the proposal as it is.
const LEAST_POINTS: usize = 20;
/// Draws beyond these are too correlated with the rest to repay the time of fitting them.
const MOST_POINTS: usize = 3_000;
const MOST_POINTS_PER_COORDINATE: usize = 100;
/// The present frame counts as this many draws for each coordinate.
const FRAME_WEIGHT: f64 = 0.5;
/// A component has (d + 1)(d + 2) / 2 numbers to fit, and gets ten effective draws for each.
const DRAWS_PER_NUMBER: usize = 10;
const MOST_COMPONENTS: usize = 4;
/// Passes of expectation-maximisation after the first. A proposal need not be the best fit.
const PASSES: usize = 8;
/// Added to each component's weight, so that none dies out.
const LEAST_WEIGHT: f64 = 0.01;

/// A sample's third moment has a variance of six over its size. One within √2 standard errors of
/// zero is taken for noise, and a larger one is shrunk.
const SKEWNESS_NOISE: f64 = 12.0;
/// The bend's skew for each unit of skewness, to first order.
const SKEW_PER_SKEWNESS: f64 = 0.62;
/// At a skew of one the short side of the bend would end.
const MOST_SKEW: f64 = 0.65;
/// The mean and the variance of √(1 + z²) for a standard normal z.
const ROOT_MEAN: f64 = 1.354;
const ROOT_VARIANCE: f64 = 0.165;

/// One weighted component of the mixture.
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
        Self {
            weight,
            ellipse,
            df,
            log_peak,
        }
    }

    fn log_density(&self, z: &[f64], scratch: &mut Vec<f64>) -> f64 {
        self.log_peak
            - (self.df + z.len() as f64) / 2.0
                * (self.ellipse.squared_distance(z, scratch) / self.df).ln_1p()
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
    const NONE: Self = Self {
        shift: 0.0,
        scale: 1.0,
        skew: 0.0,
    };

    /// Matches the skewness of standardised values, less what their effective size leaves in doubt.
    /// The values are straightened on the way.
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

/// Positions x are `frame.place(bend(z))`, where z is roughly standard normal under the posterior.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    frame: Ellipse,
    bends: Vec<Bend>,
    mixture: Vec<Student>,
}

impl Proposal {
    /// One Student t on each mode. The weights are the square roots of the masses, which are only
    /// estimates, so that a minor mode is tried often enough to correct them.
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

    /// Fits anew to draws, leaning on the present frame where they are few.
    pub fn refitted(&self, positions: &[f64], effective_size: f64) -> Option<Self> {
        let dimension = self.bends.len();
        let count = positions.len() / dimension;
        let chosen = stats::evenly_spaced(
            count.min(MOST_POINTS + MOST_POINTS_PER_COORDINATE * dimension),
            count,
        );
        let mut points: Vec<Vec<f64>> = chosen
            .iter()
            .map(|i| positions[i * dimension..][..dimension].to_vec())
            .collect();
        if points.len() < LEAST_POINTS {
            return None;
        }
        let effective_size = effective_size.clamp(1.0, points.len() as f64);
        let weights = vec![effective_size / points.len() as f64; points.len()];
        for point in points.iter_mut() {
            self.frame.standardise(point);
        }
        let inner = Ellipse::fit(
            &points,
            &weights,
            (FRAME_WEIGHT * dimension as f64).min(effective_size),
        )?;
        for point in points.iter_mut() {
            inner.standardise(point);
        }
        let mut bends = Vec::new();
        for i in 0..dimension {
            let mut values: Vec<f64> = points.iter().map(|point| point[i]).collect();
            bends.push(Bend::fit(&mut values, effective_size));
            for (point, value) in points.iter_mut().zip(values) {
                point[i] = value;
            }
        }
        let affordable = (effective_size
            / (DRAWS_PER_NUMBER * (dimension + 1) * (dimension + 2) / 2) as f64)
            as usize;
        let mut mixture = fit_mixture(&points, weights[0], affordable.clamp(1, MOST_COMPONENTS))?;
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

    /// The number of coordinates.
    pub fn dimension(&self) -> usize {
        self.bends.len()
    }

    /// From z to x.
    pub fn position(&self, z: &[f64]) -> Vec<f64> {
        let mut x: Vec<f64> = z
            .iter()
            .zip(&self.bends)
            .map(|(&z, bend)| bend.apply(z))
            .collect();
        self.frame.place(&mut x);
        x
    }

    /// From x to z.
    pub fn standardised(&self, position: &[f64]) -> Vec<f64> {
        let mut z = position.to_vec();
        self.frame.standardise(&mut z);
        for (z, bend) in z.iter_mut().zip(&self.bends) {
            *z = bend.undo(*z);
        }
        z
    }

    /// ln |dx/dz|.
    pub fn log_jacobian(&self, z: &[f64]) -> f64 {
        self.frame.log_volume()
            + z.iter()
                .zip(&self.bends)
                .map(|(&z, bend)| bend.slope(z).ln())
                .sum::<f64>()
    }

    /// An independent draw of z.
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

    /// The density of z under [`Self::draw`].
    pub fn log_density(&self, z: &[f64]) -> f64 {
        let mut scratch = Vec::new();
        stats::log_sum_exp(
            &self
                .mixture
                .iter()
                .map(|part| part.log_density(z, &mut scratch))
                .collect::<Vec<_>>(),
        )
    }
}

/// One component for each list of the points' `shares`, which add up to `total` in all.
fn fit_components(points: &[Vec<f64>], shares: &[Vec<f64>], total: f64) -> Option<Vec<Student>> {
    let dimension = points[0].len() as f64;
    let df = FITTED_DF + FITTED_DF_PER_COORDINATE * dimension;
    let mut mixture = Vec::new();
    for own in shares {
        let mass = (own.iter().sum::<f64>() / total + LEAST_WEIGHT)
            / (1.0 + LEAST_WEIGHT * shares.len() as f64);
        // The covariance has the weakest inverse Wishart prior that has a mean.
        mixture.push(Student::new(
            mass * (1.0 - DEFENCE),
            Ellipse::fit(points, own, dimension + 2.0)?,
            df,
        ));
    }
    Some(mixture)
}

/// Expectation-maximisation, from slices along the direction in which the variance changes most.
/// Each point counts as `weight` of a draw.
fn fit_mixture(points: &[Vec<f64>], weight: f64, components: usize) -> Option<Vec<Student>> {
    let mut direction = vec![0.0; points[0].len()];
    for point in points {
        add_scaled(&mut direction, dot(point, point), point);
    }
    let ranks = stats::ranks(
        &points
            .iter()
            .map(|point| dot(point, &direction))
            .collect::<Vec<_>>(),
    );
    let slice = |rank: f64| ((rank - 1.0) * components as f64) as usize / points.len();
    let mut shares: Vec<Vec<f64>> = (0..components)
        .map(|k| {
            ranks
                .iter()
                .map(|&rank| weight * f64::from(slice(rank) == k))
                .collect()
        })
        .collect();
    let mut scratch = Vec::new();
    let mut densities = vec![0.0; components];
    let passes = if components == 1 { 0 } else { PASSES };
    for _ in 0..passes {
        let mixture = fit_components(points, &shares, weight * points.len() as f64)?;
        for (i, point) in points.iter().enumerate() {
            for (density, part) in densities.iter_mut().zip(&mixture) {
                *density = part.log_density(point, &mut scratch).exp() + f64::MIN_POSITIVE;
            }
            let total: f64 = densities.iter().sum();
            for (shares, density) in shares.iter_mut().zip(&densities) {
                shares[i] = weight * density / total;
            }
        }
    }
    fit_components(points, &shares, weight * points.len() as f64)
}
