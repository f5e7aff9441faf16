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
use tractable_core::stats::{self, add_scaled};

use super::location_scale::LocationScale;
use super::mode_search::PosteriorMode;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::{triangular, vector};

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
const DEFENSIVE_WEIGHT: f64 = 0.06;
/// The degrees of freedom of the defensive component.
const DEFENSIVE_DF: f64 = 4.0;
/// The defensive component's scale is one plus this over the square root of the dimension. That is
/// one standard deviation of the radius of a normal vector.
const DEFENSIVE_WIDENING: f64 = 0.7;

/// The smallest number of draws to which the proposal is refitted.
const MIN_FIT_DRAWS: usize = 20;
/// The base limit on the number of draws in a fit. Further draws are too correlated with these to
/// repay the time of fitting them.
const MAX_FIT_DRAWS: usize = 3_000;
/// The increase per coordinate in the limit on the number of draws in a fit.
const MAX_FIT_DRAWS_PER_COORDINATE: usize = 100;
/// In a refit, the previous covariance counts as this many effective draws per coordinate.
const WHITENING_PRIOR_DRAWS_PER_COORDINATE: f64 = 0.5;
/// The effective draws that are required for each parameter of the mixture. A component in d
/// dimensions has (d + 1)(d + 2) / 2 parameters.
const DRAWS_PER_MIXTURE_PARAMETER: usize = 10;
/// The largest number of fitted components, not counting the defensive one.
const MAX_COMPONENTS: usize = 4;
/// The number of expectation-maximisation iterations after the initial fit. A proposal need not be
/// the best fit, so they are few.
const EM_ITERATIONS: usize = 8;
/// The amount that is added to each component's weight before normalising, so that none vanishes.
const COMPONENT_WEIGHT_FLOOR: f64 = 0.01;

/// A sample skewness g from n effective draws is multiplied by max(0, 1 − this / (n g²)). Its
/// variance is 6 / n, so a skewness within √2 standard errors of zero is treated as noise, and a
/// larger one is shrunk.
const SKEWNESS_SHRINKAGE: f64 = 12.0;
/// The skew parameter of a `SkewTransform` per unit of skewness, to first order.
const SKEW_PER_SKEWNESS: f64 = 0.62;
/// The limit on the absolute skew parameter. At one, the transform's range would be bounded on its
/// short side.
const MAX_SKEW: f64 = 0.65;
/// The mean of √(1 + z²) for a standard normal z.
const SKEW_TERM_MEAN: f64 = 1.354;
/// The variance of √(1 + z²) for a standard normal z.
const SKEW_TERM_VARIANCE: f64 = 0.165;

/// One weighted multivariate Student t component of the proposal's mixture.
#[derive(Clone, Serialize, Deserialize)]
struct StudentComponent {
    weight: f64,
    #[serde(rename = "ellipse")]
    location_scale: LocationScale,
    df: f64,
    /// The log of the weight times the density at the component's location.
    #[serde(rename = "log_peak")]
    log_normaliser: f64,
}

impl StudentComponent {
    fn new(weight: f64, location_scale: LocationScale, df: f64) -> Self {
        let half_dimension = location_scale.location.len() as f64 / 2.0;
        let log_normaliser = weight.ln() + ln_gamma_ratio(df / 2.0, half_dimension)
            - half_dimension * (df * std::f64::consts::PI).ln()
            - location_scale.log_determinant;
        Self {
            weight,
            location_scale,
            df,
            log_normaliser,
        }
    }

    /// Returns the log of the weight times the density, at this squared Mahalanobis distance from
    /// the location.
    #[inline(always)]
    fn log_density(&self, squared_distance: f64) -> f64 {
        let power = (self.df + self.location_scale.location.len() as f64) / 2.0;
        self.log_normaliser - power * vector::ln(1.0 + squared_distance * (1.0 / self.df))
    }

    /// Writes the weight times the density at each of the points in `columns`.
    fn write_densities(&self, columns: &[Vec<f64>], densities: &mut [f64]) {
        let mut standardised = columns.to_vec();
        self.location_scale.standardise_all(&mut standardised);
        write_squared_norms(&standardised, densities);
        vector::map_in_place(
            densities,
            #[inline(always)]
            |squared_distance| vector::exp(self.log_density(squared_distance)),
        );
    }
}

/// An increasing map, x = shift + scale (z + skew √(1 + z²)), which turns a symmetric z into a
/// skewed x.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct SkewTransform {
    shift: f64,
    scale: f64,
    skew: f64,
}

impl SkewTransform {
    const IDENTITY: Self = Self {
        shift: 0.0,
        scale: 1.0,
        skew: 0.0,
    };

    /// Fits the transform to the skewness of standardised `values`, shrunk according to their
    /// effective sample size. The values are replaced by their inverse transforms.
    fn fit(values: &mut [f64], effective_size: f64) -> Self {
        let skewness = values.iter().map(|x| x.powi(3)).sum::<f64>() / values.len() as f64;
        let shrinkage =
            (1.0 - SKEWNESS_SHRINKAGE / (effective_size * skewness * skewness)).max(0.0);
        let skew = (SKEW_PER_SKEWNESS * skewness * shrinkage).clamp(-MAX_SKEW, MAX_SKEW);
        // This scale and shift give x a mean of zero and a variance of one, for a standard normal
        // z.
        let scale = (1.0 + SKEW_TERM_VARIANCE * skew * skew).powf(-0.5);
        let skew_transform = Self {
            shift: -SKEW_TERM_MEAN * skew * scale,
            scale,
            skew,
        };
        for value in values.iter_mut() {
            *value = skew_transform.invert(*value);
        }
        skew_transform
    }

    fn apply(&self, z: f64) -> f64 {
        self.shift + self.scale * (z + self.skew * (1.0 + z * z).sqrt())
    }

    fn invert(&self, x: f64) -> f64 {
        let y = (x - self.shift) / self.scale;
        let one_minus_skew_squared = 1.0 - self.skew * self.skew;
        (y - self.skew * (y * y + one_minus_skew_squared).sqrt()) / one_minus_skew_squared
    }

    fn derivative(&self, z: f64) -> f64 {
        self.scale * (1.0 + self.skew * z / (1.0 + z * z).sqrt())
    }
}

/// An approximation of the posterior: a Student t mixture for standardised coordinates z, and the
/// map from z to the unconstrained position x. Under the posterior, z is roughly standard normal.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    /// The affine map that is applied to the skewed coordinates to give x.
    #[serde(rename = "frame")]
    whitening: LocationScale,
    /// The skew transform of each coordinate of z.
    #[serde(rename = "bends")]
    skew_transforms: Vec<SkewTransform>,
    /// The components of the distribution of z.
    mixture: Vec<StudentComponent>,
}

impl Proposal {
    /// Returns a proposal with one Student t component on each mode, whitened by the first mode.
    ///
    /// The weights are proportional to the square roots of the modes' masses. The masses are only
    /// estimates, and this proposes a minor mode often enough to correct them.
    pub fn from_modes(modes: &[PosteriorMode]) -> Self {
        let whitening = LocationScale::from_axes(modes[0].position.clone(), &modes[0].axes);
        let weights: Vec<f64> = modes
            .iter()
            .map(|mode| (0.5 * (mode.log_mass - modes[0].log_mass)).exp())
            .collect();
        let total: f64 = weights.iter().sum();
        let dimension = whitening.location.len();
        let mut mixture = Vec::new();
        for (mode, weight) in modes.iter().zip(weights) {
            let mut location = mode.position.clone();
            whitening.standardise(&mut location);
            let mut axes = mode.axes.clone();
            for axis in axes.as_mut_slice().chunks_mut(dimension) {
                triangular::lower_solve(&whitening.cholesky, axis);
            }
            mixture.push(StudentComponent::new(
                weight / total,
                LocationScale::from_axes(location, &axes),
                MODE_DF,
            ));
        }
        Self {
            mixture,
            skew_transforms: vec![SkewTransform::IDENTITY; dimension],
            whitening,
        }
    }

    /// Returns the proposal fitted to `positions`, which holds draws one after another. The
    /// covariance is shrunk towards the current one, the more so the smaller their
    /// `effective_size`.
    ///
    /// Returns `None` if there are too few draws, or if a fitted covariance is singular.
    pub fn refitted(&self, positions: &[f64], effective_size: f64) -> Option<Self> {
        let dimension = self.skew_transforms.len();
        let count = positions.len() / dimension;
        let chosen = stats::evenly_spaced_indices(
            count.min(MAX_FIT_DRAWS + MAX_FIT_DRAWS_PER_COORDINATE * dimension),
            count,
        );
        if chosen.len() < MIN_FIT_DRAWS {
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
        // The draws are autocorrelated, so they are weighted to sum to their effective size.
        let weights = vec![effective_size / chosen.len() as f64; chosen.len()];
        // In the current whitened coordinates the previous covariance is the identity, towards
        // which `LocationScale::fit` shrinks.
        self.whitening.standardise_all(&mut columns);
        let correction = LocationScale::fit(
            &columns,
            &weights,
            (WHITENING_PRIOR_DRAWS_PER_COORDINATE * dimension as f64).min(effective_size),
        )?;
        correction.standardise_all(&mut columns);
        let skew_transforms = columns
            .iter_mut()
            .map(|values| SkewTransform::fit(values, effective_size))
            .collect();
        let supported_components = (effective_size
            / (DRAWS_PER_MIXTURE_PARAMETER * (dimension + 1) * (dimension + 2) / 2) as f64)
            as usize;
        let mut mixture = fit_mixture(
            &columns,
            weights[0],
            supported_components.clamp(1, MAX_COMPONENTS),
        )?;
        let defensive_scale = 1.0 + DEFENSIVE_WIDENING / (dimension as f64).sqrt();
        mixture.push(StudentComponent::new(
            DEFENSIVE_WEIGHT,
            LocationScale::isotropic(dimension, defensive_scale),
            DEFENSIVE_DF,
        ));
        Some(Self {
            whitening: self.whitening.compose(&correction),
            skew_transforms,
            mixture,
        })
    }

    /// Returns the map whose location and scale are the fitted mean and covariance.
    pub fn whitening(&self) -> &LocationScale {
        &self.whitening
    }

    /// Returns the number of coordinates.
    pub fn dimension(&self) -> usize {
        self.skew_transforms.len()
    }

    /// Maps standardised coordinates z to the position x.
    pub fn position(&self, z: &[f64]) -> Vec<f64> {
        let mut x: Vec<f64> = z
            .iter()
            .zip(&self.skew_transforms)
            .map(|(&z, skew_transform)| skew_transform.apply(z))
            .collect();
        self.whitening.unstandardise(&mut x);
        x
    }

    /// Maps a position x to its standardised coordinates z.
    pub fn standardised(&self, position: &[f64]) -> Vec<f64> {
        let mut z = position.to_vec();
        self.whitening.standardise(&mut z);
        for (z, skew_transform) in z.iter_mut().zip(&self.skew_transforms) {
            *z = skew_transform.invert(*z);
        }
        z
    }

    /// Returns ln |dx/dz| at the standardised coordinates `z`.
    pub fn log_jacobian(&self, z: &[f64]) -> f64 {
        /// The number of derivatives that are multiplied before taking one logarithm. Each lies
        /// between 1/3 and 2, so their product stays in range.
        const FACTORS_PER_LOG: usize = 256;
        let mut total = self.whitening.log_determinant;
        for (z, skew_transforms) in z
            .chunks(FACTORS_PER_LOG)
            .zip(self.skew_transforms.chunks(FACTORS_PER_LOG))
        {
            let derivatives = z
                .iter()
                .zip(skew_transforms)
                .map(|(&z, skew_transform)| skew_transform.derivative(z));
            total += derivatives.product::<f64>().ln();
        }
        total
    }

    /// Draws standardised coordinates z from the mixture.
    pub fn draw(&self, rng: &mut Rng) -> Vec<f64> {
        let weights: Vec<f64> = self
            .mixture
            .iter()
            .map(|component| component.weight)
            .collect();
        let component = &self.mixture[random::categorical(rng, &weights)];
        let scale = random::student_mixing(rng, component.df).sqrt();
        let mut z: Vec<f64> = self
            .skew_transforms
            .iter()
            .map(|_| scale * random::normal(rng))
            .collect();
        component.location_scale.unstandardise(&mut z);
        z
    }

    /// Returns the log density of the mixture at the standardised coordinates `z`.
    pub fn log_density(&self, z: &[f64]) -> f64 {
        let mut scratch = Vec::new();
        stats::log_sum_exp(
            &self
                .mixture
                .iter()
                .map(|component| {
                    component
                        .log_density(component.location_scale.squared_distance(z, &mut scratch))
                })
                .collect::<Vec<_>>(),
        )
    }
}

/// Writes the squared Euclidean norm of each of the points in `columns`.
fn write_squared_norms(columns: &[Vec<f64>], squares: &mut [f64]) {
    squares.fill(0.0);
    for column in columns {
        for (square, x) in squares.iter_mut().zip(column) {
            *square += x * x;
        }
    }
}

/// Fits one component to each vector of `responsibilities`, which is the maximisation step. A
/// vector has a weight for each point, and all the weights sum to `total_weight`. A component takes
/// its weighted mean and covariance as its location and scale matrix, as a normal one would. The
/// mixture weights leave room for the defensive component.
fn fit_components(
    columns: &[Vec<f64>],
    responsibilities: &[Vec<f64>],
    total_weight: f64,
) -> Option<Vec<StudentComponent>> {
    let dimension = columns.len() as f64;
    let df = FITTED_DF + FITTED_DF_PER_COORDINATE * dimension;
    let mut mixture = Vec::new();
    for point_weights in responsibilities {
        let mixture_weight = (vector::sum(point_weights) / total_weight + COMPONENT_WEIGHT_FLOOR)
            / (1.0 + COMPONENT_WEIGHT_FLOOR * responsibilities.len() as f64);
        // The covariance gets the weakest inverse Wishart prior that has a mean.
        mixture.push(StudentComponent::new(
            mixture_weight * (1.0 - DEFENSIVE_WEIGHT),
            LocationScale::fit(columns, point_weights, dimension + 2.0)?,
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
    write_squared_norms(columns, &mut squares);
    for column in columns {
        add_scaled(&mut projections, vector::dot(&squares, column), column);
    }
    stats::ranks(&projections)
}

/// Fits a mixture by expectation-maximisation. It starts from equal groups of the points, in the
/// order of `ranks_by_variance`. Each point counts as `weight` effective draws.
fn fit_mixture(
    columns: &[Vec<f64>],
    weight: f64,
    components: usize,
) -> Option<Vec<StudentComponent>> {
    let count = columns[0].len();
    let total_weight = weight * count as f64;
    if components == 1 {
        return fit_components(columns, &[vec![weight; count]], total_weight);
    }
    let mut responsibilities = vec![vec![0.0; count]; components];
    for (point, rank) in ranks_by_variance(columns).into_iter().enumerate() {
        responsibilities[((rank - 1.0) * components as f64) as usize / count][point] = weight;
    }
    for _ in 0..EM_ITERATIONS {
        let mixture = fit_components(columns, &responsibilities, total_weight)?;
        // The expectation step divides each point's `weight` among the components, in proportion to
        // their weighted densities there.
        let mut sums = vec![0.0; count];
        for (component, densities) in mixture.iter().zip(&mut responsibilities) {
            component.write_densities(columns, densities);
            add_scaled(&mut sums, 1.0 / weight, densities);
        }
        for densities in &mut responsibilities {
            for (responsibility, sum) in densities.iter_mut().zip(&sums) {
                *responsibility /= sum;
            }
        }
    }
    fit_components(columns, &responsibilities, total_weight)
}
