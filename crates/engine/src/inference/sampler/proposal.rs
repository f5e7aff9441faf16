//! A fitted approximation of the posterior: whitening, a bend for skew, and a mixture of Student t
//! laws.

use serde::{Deserialize, Serialize};

use super::ellipse::Ellipse;
use super::modes::Mode;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::{triangular, vector};
use tractable_core::stats::{self, add_scaled};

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
            - ellipse.log_volume;
        Self {
            weight,
            ellipse,
            df,
            log_peak,
        }
    }

    /// At this squared distance from the centre.
    #[inline(always)]
    fn log_density(&self, square: f64) -> f64 {
        let power = (self.df + self.ellipse.centre.len() as f64) / 2.0;
        self.log_peak - power * vector::ln(1.0 + square * (1.0 / self.df))
    }

    /// Writes the density of each of the points that `columns` hold by coordinate.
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
        /// Slopes lie between 1/3 and 2, so the product of this many stays in range.
        const FACTORS: usize = 256;
        let mut total = self.frame.log_volume;
        for (z, bends) in z.chunks(FACTORS).zip(self.bends.chunks(FACTORS)) {
            let slopes = z.iter().zip(bends).map(|(&z, bend)| bend.slope(z));
            total += slopes.product::<f64>().ln();
        }
        total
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
                .map(|part| part.log_density(part.ellipse.squared_distance(z, &mut scratch)))
                .collect::<Vec<_>>(),
        )
    }
}

/// Writes the squared length of each of the points that `columns` hold by coordinate.
fn write_squared_lengths(columns: &[Vec<f64>], squares: &mut [f64]) {
    squares.fill(0.0);
    for column in columns {
        for (square, x) in squares.iter_mut().zip(column) {
            *square += x * x;
        }
    }
}

/// One component for each list of the points' `shares`, which add up to `total` in all.
fn fit_components(columns: &[Vec<f64>], shares: &[Vec<f64>], total: f64) -> Option<Vec<Student>> {
    let dimension = columns.len() as f64;
    let df = FITTED_DF + FITTED_DF_PER_COORDINATE * dimension;
    let mut mixture = Vec::new();
    for own in shares {
        let mass =
            (vector::sum(own) / total + LEAST_WEIGHT) / (1.0 + LEAST_WEIGHT * shares.len() as f64);
        // The covariance has the weakest inverse Wishart prior that has a mean.
        mixture.push(Student::new(
            mass * (1.0 - DEFENCE),
            Ellipse::fit(columns, own, dimension + 2.0)?,
            df,
        ));
    }
    Some(mixture)
}

/// The rank of each point along the direction in which the variance changes most.
fn ranks_by_variance(columns: &[Vec<f64>]) -> Vec<f64> {
    let mut squares = vec![0.0; columns[0].len()];
    let mut projections = squares.clone();
    write_squared_lengths(columns, &mut squares);
    for column in columns {
        add_scaled(&mut projections, vector::dot(&squares, column), column);
    }
    stats::ranks(&projections)
}

/// Expectation-maximisation, from equal slices of the points by [`ranks_by_variance`]. Each point
/// counts as `weight` of a draw.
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
