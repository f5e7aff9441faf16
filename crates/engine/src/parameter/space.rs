//! The map between a model's parameter vector and the unconstrained coordinates of its free
//! parameters, and the prior density of those coordinates.
//!
//! `theta` is the whole parameter vector, in the units of the data. A `position` has one
//! unconstrained coordinate u for each free parameter, whose value is
//!
//! ```text
//! theta_i = constrain(centre + width u)
//! ```
//!
//! Here `constrain` maps the real line to the support of the prior, above any lower bound that the
//! other parameters set. The centre is zero and the width is one, unless the parameter has a shift
//! or a non-centred coordinate, which make them functions of the other parameters. Two groups of
//! parameters are also transformed jointly: the entries of a covariance matrix (`CovarianceBlock`),
//! and a standard deviation and a precision that explain the same noise (`VarianceSplit`).
//!
//! A *shift* is a function of the other parameters that is added to a coordinate. A *non-centred*
//! coordinate is standardised by the parameter's approximate posterior given the others. Both leave
//! the model unchanged, and make the posterior easier to sample. A *prior offset* does change the
//! prior, which then applies to the parameter minus a function of the others.

use std::borrow::Cow;

use tractable_core::error::Evaluated;

use super::covariance::CovarianceBlock;
use super::variance_split::{self, VarianceSplit};
use super::{Parameter, Range, TruncatedPrior};
use crate::numeric::distribution::CentreAndWidth;
use crate::numeric::random::{self, Rng, StreamPurpose};

/// The interquartile range of the standard normal distribution.
const NORMAL_IQR: f64 = 1.349;
/// The size of a large step in a non-centred coordinate, which is measured in conditional standard
/// deviations.
const NONCENTRED_STEP_SCALE: f64 = 5.0;
/// The number of values that `Parameter::evaluation_stage` can take. Stage 0 has the parameters
/// that depend on no others, stage 1 those with only a lower bound, and stage 2 the rest.
const STAGE_COUNT: usize = 3;

/// A free parameter, with the range and the prior of its coordinate.
#[derive(Clone)]
struct FreeParameter {
    /// The index of the parameter in `theta`.
    index: usize,
    /// The interval that the coordinate maps to: the support of `prior` if there is one, and
    /// otherwise the parameter's range.
    range: Range,
    /// The truncated prior. It is `None` for a flat prior, for a matrix prior and in maximum
    /// likelihood.
    prior: Option<TruncatedPrior>,
    /// A normal approximation to the prior, if the coordinate is non-centred.
    prior_approximation: Option<CentreAndWidth>,
}

/// Returns the median of `prior`, and the standard deviation of a normal distribution with the same
/// interquartile range. Returns `None` if the support has a finite end, in which case the
/// coordinate is not non-centred.
fn normal_approximation(prior: &TruncatedPrior) -> Option<CentreAndWidth> {
    (prior.support == Range::REAL).then(|| CentreAndWidth {
        centre: prior.quantile(0.5),
        width: (prior.quantile(0.75) - prior.quantile(0.25)) / NORMAL_IQR,
    })
}

/// A model's parameters, with the map between `theta` and an unconstrained position.
#[derive(Clone)]
pub struct ParameterSpace {
    /// All the parameters, free and fixed, in the order of `theta`.
    pub parameters: Vec<Parameter>,
    /// The free parameters, in the order of a position.
    coordinates: Vec<FreeParameter>,
    /// The covariance matrix among the parameters, if there is a free one.
    covariance: Option<CovarianceBlock>,
    /// The pair of coordinates that move as a total variance and its division, if there is one.
    variance_split: Option<VarianceSplit>,
}

/// The parameter vector that a position maps to, with the position's log prior density.
pub struct ConstrainedPoint {
    pub theta: Vec<f64>,
    /// The log prior density of the position, including the Jacobian of the map. It is minus
    /// infinity if a value has been rounded onto the end of its range.
    pub log_prior: f64,
}

/// Returns the covariance matrix among `parameters`, if they have one that is free. Its entries are
/// consecutive, list the lower triangle row by row, and are either all free or all fixed.
fn free_covariance(parameters: &[Parameter]) -> Option<CovarianceBlock> {
    let is_free_entry =
        |parameter: &Parameter| parameter.matrix_entry.is_some() && parameter.fixed.is_none();
    let first_index = parameters.iter().position(is_free_entry)?;
    let size = parameters
        .iter()
        .rfind(|parameter| is_free_entry(parameter))?
        .matrix_entry?
        .row
        + 1;
    // The second entry is off the diagonal, so it holds the prior of the matrix as a whole.
    let prior = parameters[first_index + usize::from(size > 1)]
        .prior
        .clone();
    Some(CovarianceBlock {
        first_index,
        size,
        prior,
    })
}

/// Returns the coordinates of a precision and its competing standard deviation, if there is such a
/// pair and both are free to take any positive value.
fn free_variance_split(
    parameters: &[Parameter],
    coordinates: &[FreeParameter],
) -> Option<VarianceSplit> {
    let coordinate_of = |index: usize| {
        coordinates.iter().position(|free| {
            free.index == index && free.range.low == 0.0 && free.range.high.is_infinite()
        })
    };
    let precision = parameters
        .iter()
        .position(|parameter| parameter.competing_sd_index.is_some())?;
    Some(VarianceSplit {
        sd_index: coordinate_of(parameters[precision].competing_sd_index?)?,
        precision_index: coordinate_of(precision)?,
    })
}

impl ParameterSpace {
    /// Creates the space whose coordinates cover the support of each free parameter's prior.
    pub fn new(parameters: Vec<Parameter>) -> Self {
        let mut coordinates = Vec::new();
        for (index, parameter) in parameters.iter().enumerate() {
            if parameter.fixed.is_none() {
                let prior = parameter.truncated_prior();
                let range = prior
                    .as_ref()
                    .map_or(parameter.range, |prior| prior.support);
                let prior_approximation = match (&prior, &parameter.noncentring) {
                    (Some(prior), Some(_)) => normal_approximation(prior),
                    _ => None,
                };
                coordinates.push(FreeParameter {
                    index,
                    range,
                    prior,
                    prior_approximation,
                });
            }
        }
        Self {
            variance_split: free_variance_split(&parameters, &coordinates),
            coordinates,
            covariance: free_covariance(&parameters),
            parameters,
        }
    }

    /// Returns the space for maximum likelihood, whose coordinates cover the whole range of each
    /// free parameter. It has no scalar priors, non-centring or variance split.
    pub fn without_priors(&self) -> Self {
        let over_whole_range = |free: &FreeParameter| FreeParameter {
            index: free.index,
            range: self.parameters[free.index].range,
            prior: None,
            prior_approximation: None,
        };
        Self {
            coordinates: self.coordinates.iter().map(over_whole_range).collect(),
            variance_split: None,
            ..self.clone()
        }
    }

    /// Returns whether two of the coordinates are a total variance and its division between two
    /// parameters.
    pub fn has_variance_split(&self) -> bool {
        self.variance_split.is_some()
    }

    /// Returns the number of free parameters, which is the length of a position.
    pub fn dimension(&self) -> usize {
        self.coordinates.len()
    }

    /// Returns the index in `theta` of each free parameter.
    pub fn free_indices(&self) -> impl Iterator<Item = usize> {
        self.coordinates.iter().map(|free| free.index)
    }

    /// Returns the free parameters, in the order of a position.
    pub fn free_parameters(&self) -> impl Iterator<Item = &Parameter> {
        self.free_indices().map(|index| &self.parameters[index])
    }

    /// Returns the size of a large step in each coordinate. It is one for a parameter whose range
    /// has a finite end.
    pub fn step_scales(&self) -> Vec<f64> {
        let step_scale = |free: &FreeParameter| {
            if free.prior_approximation.is_some() {
                NONCENTRED_STEP_SCALE
            } else if free.range == Range::REAL {
                self.parameters[free.index].step_scale
            } else {
                1.0
            }
        };
        self.coordinates.iter().map(step_scale).collect()
    }

    /// Returns the whole parameter vector, from the fixed values and the given values of the free
    /// parameters. If there are too few values, the remaining free parameters are NaN.
    pub fn theta_from_free(&self, free_values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut free_values = free_values.into_iter();
        self.parameters
            .iter()
            .map(|parameter| {
                parameter
                    .fixed
                    .or_else(|| free_values.next())
                    .unwrap_or(f64::NAN)
            })
            .collect()
    }

    /// Returns the centre and width of the map `centre + width * coordinate`, which is applied
    /// before the transform to the parameter's range.
    ///
    /// For a non-centred coordinate, they are the mean and standard deviation of the product of
    /// normal approximations to the likelihood and the prior. Otherwise the width is one, and the
    /// centre is minus any shift.
    fn affine_map(&self, free: &FreeParameter, theta: &[f64]) -> CentreAndWidth {
        let parameter = &self.parameters[free.index];
        if let (Some(likelihood_shape), Some(prior)) =
            (&parameter.noncentring, free.prior_approximation)
        {
            let likelihood = likelihood_shape(theta);
            let likelihood_weight = 1.0 / (1.0 + (likelihood.width / prior.width).powi(2));
            return CentreAndWidth {
                centre: prior.centre + likelihood_weight * (likelihood.centre - prior.centre),
                width: likelihood.width * likelihood_weight.sqrt(),
            };
        }
        // A shift is designed for one unconstrained scale, so it is dropped under a prior with
        // another support.
        let centre = match &parameter.shift {
            Some(shift)
                if shift.range.low == free.range.low && shift.range.high == free.range.high =>
            {
                -(shift.amount)(theta)
            }
            _ => 0.0,
        };
        CentreAndWidth { centre, width: 1.0 }
    }

    /// Returns the free parameter with its range and prior truncated at the lower bound that
    /// `theta` implies, if it has one. The range is empty if the prior has no mass above the bound.
    fn apply_lower_bound<'a>(
        &self,
        free: &'a FreeParameter,
        theta: &[f64],
    ) -> Cow<'a, FreeParameter> {
        let parameter = &self.parameters[free.index];
        let Some(lower_bound) = &parameter.lower_bound else {
            return Cow::Borrowed(free);
        };
        let mut range = Range::open(lower_bound(theta).max(free.range.low), free.range.high);
        let prior = free
            .prior
            .as_ref()
            .and_then(|prior| prior.renormalised_over(range));
        if prior.is_none() && free.prior.is_some() {
            range.high = range.low;
        }
        Cow::Owned(FreeParameter {
            range,
            prior,
            ..*free
        })
    }

    /// Maps `position` to the parameter vector, and computes the log prior density of the position.
    pub fn constrain(&self, position: &[f64]) -> ConstrainedPoint {
        // The free parameters are NaN until their values are computed.
        let mut theta = self.theta_from_free([]);
        let mut log_prior = 0.0;
        let mut position = Cow::Borrowed(position);
        if let Some(split) = self.variance_split {
            split.map_to_logs(position.to_mut());
            log_prior += variance_split::LOG_JACOBIAN;
        }
        // The stages ensure that a value is computed after the values that it depends on.
        for stage in 0..STAGE_COUNT {
            for (free, u) in self.coordinates.iter().zip(position.iter()) {
                if self.parameters[free.index].evaluation_stage() != stage {
                    continue;
                }
                let free = &*self.apply_lower_bound(free, &theta);
                let CentreAndWidth { centre, width } = self.affine_map(free, &theta);
                let constrained = free.range.constrain(centre + width * u);
                theta[free.index] = constrained.value;
                log_prior += width.ln();
                let offset = self.parameters[free.index].offset_at(&theta);
                log_prior += match &free.prior {
                    _ if !free.range.strictly_contains(constrained.value) => f64::NEG_INFINITY,
                    Some(prior) => {
                        constrained.log_jacobian + prior.log_density(constrained.value - offset)
                    }
                    None => constrained.log_jacobian,
                };
            }
        }
        if let Some(matrix) = &self.covariance {
            log_prior += matrix.constrain(&mut theta);
        }
        if log_prior.is_nan() {
            log_prior = f64::NEG_INFINITY;
        }
        ConstrainedPoint { theta, log_prior }
    }

    /// Returns the log prior density of the free parameters from coordinate `first` on, at their
    /// values in `theta` and without a Jacobian. None of them may belong to a covariance matrix or
    /// have a conditional prior.
    pub fn log_prior_from(&self, first: usize, theta: &[f64]) -> f64 {
        let term = |free: &FreeParameter| match &free.prior {
            _ if !free.range.strictly_contains(theta[free.index]) => f64::NEG_INFINITY,
            Some(prior) => prior.log_density(theta[free.index]),
            None => 0.0,
        };
        self.coordinates[first..].iter().map(term).sum()
    }

    /// Returns the position of `theta`, which inverts `constrain`. It fails if a covariance matrix
    /// in `theta` has a negative eigenvalue.
    pub fn unconstrain(&self, theta: &[f64]) -> Evaluated<Vec<f64>> {
        let mut values = theta.to_vec();
        if let Some(matrix) = &self.covariance {
            matrix.unconstrain(&mut values)?;
        }
        let coordinate = |free: &FreeParameter| {
            let free = &*self.apply_lower_bound(free, theta);
            let CentreAndWidth { centre, width } = self.affine_map(free, theta);
            (free.range.unconstrain(values[free.index]) - centre) / width
        };
        let mut position: Vec<f64> = self.coordinates.iter().map(coordinate).collect();
        if let Some(split) = self.variance_split {
            split.map_from_logs(&mut position);
        }
        Ok(position)
    }

    /// Returns the position of each of the `thetas`, leaving out those for which `unconstrain`
    /// fails.
    pub fn unconstrain_all(&self, thetas: &[Vec<f64>]) -> Vec<Vec<f64>> {
        thetas
            .iter()
            .filter_map(|theta| self.unconstrain(theta).ok())
            .collect()
    }

    /// Returns the free parameters, with those whose priors depend on other parameters after the
    /// rest.
    fn in_prior_order(&self) -> Vec<&FreeParameter> {
        let mut coordinates: Vec<&FreeParameter> = self.coordinates.iter().collect();
        coordinates.sort_by_key(|free| self.parameters[free.index].has_conditional_prior());
        coordinates
    }

    /// Returns the model's starting vector with the index `start_index`, or the prior medians if
    /// that is `None`. A starting value outside the prior's support is also replaced by the median.
    /// A fixed parameter takes its starting value here, not its fixed one.
    fn starting_theta(&self, start_index: Option<usize>) -> Vec<f64> {
        let starting_value = |parameter: &Parameter| {
            *parameter
                .starts
                .get(start_index.unwrap_or(0))
                .unwrap_or(&parameter.starts[0])
        };
        let mut theta: Vec<f64> = self.parameters.iter().map(starting_value).collect();
        for free in self.in_prior_order() {
            let free = self.apply_lower_bound(free, &theta);
            if let Some(prior) = &free.prior
                && (start_index.is_none() || !free.range.strictly_contains(theta[free.index]))
            {
                let offset = self.parameters[free.index].offset_at(&theta);
                theta[free.index] = offset + prior.quantile(0.5);
            }
        }
        theta
    }

    /// Returns the position of each of the model's starting vectors.
    pub fn starting_positions(&self) -> Vec<Vec<f64>> {
        let count = self
            .free_parameters()
            .map(|parameter| parameter.starts.len())
            .max()
            .unwrap_or(1);
        let thetas: Vec<Vec<f64>> = (0..count)
            .map(|start_index| self.starting_theta(Some(start_index)))
            .collect();
        self.unconstrain_all(&thetas)
    }

    /// Returns parameter vectors from which searches can start: the prior medians, followed by
    /// `draw_count` draws from the prior.
    pub fn prior_median_and_draws(&self, seed: u64, draw_count: usize) -> Vec<Vec<f64>> {
        let mut rng = random::stream(seed, StreamPurpose::PriorStart, &[]);
        let mut points = vec![self.starting_theta(None)];
        points.extend((0..draw_count).map(|_| self.draw_from_prior(&mut rng)));
        points
    }

    /// Draws `theta` from the prior. A parameter with a flat prior takes its first starting value.
    pub fn draw_from_prior(&self, rng: &mut Rng) -> Vec<f64> {
        let mut theta = self.theta_from_free([]);
        for free in self.in_prior_order() {
            let parameter = &self.parameters[free.index];
            theta[free.index] = match &self.apply_lower_bound(free, &theta).prior {
                Some(prior) => parameter.offset_at(&theta) + prior.quantile(random::uniform(rng)),
                None => parameter.starts[0],
            };
        }
        if let Some(matrix) = &self.covariance {
            matrix.draw(&mut theta, rng);
        }
        theta
    }

    /// Returns the space with the priors and fixed values of `other`, except for the imputed
    /// values, which stand for missing observations and come last. The other parameters must be the
    /// same in both, and in the same order. Fits to different data are comparable only under the
    /// same priors, and the default priors depend on the data.
    pub fn with_priors_of(mut self, other: &Self) -> Self {
        let shared = other
            .parameters
            .iter()
            .take_while(|source| !source.is_imputed());
        for (parameter, source) in self.parameters.iter_mut().zip(shared) {
            parameter.prior = source.prior.clone();
            parameter.prior_offset = source.prior_offset.clone();
            parameter.fixed = source.fixed;
        }
        Self::new(self.parameters)
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::{assert_close, assert_mean};

    use super::*;
    use crate::numeric::special::student_log_density;
    use crate::parameter::{Prior, PriorOffset};

    /// Checks the prior density of the positions by importance sampling: it must integrate to one,
    /// and give the same mean of `statistic` as direct draws from the prior. Also checks that
    /// `constrain` inverts `unconstrain`.
    fn assert_normalised(space: &ParameterSpace, statistic: impl Fn(&[f64]) -> f64) {
        let mut rng = random::seeded(3);
        let mut weights = Vec::new();
        let mut weighted_statistics = Vec::new();
        for _ in 0..200_000 {
            // The proposal draws each coordinate from a t distribution with 4 degrees of freedom
            // and scale 0.7.
            let u: Vec<f64> = (0..space.dimension())
                .map(|_| 0.7 * random::student(&mut rng, 4.0))
                .collect();
            let point = space.constrain(&u);
            let log_proposal: f64 = u
                .iter()
                .map(|u| student_log_density(4.0, u / 0.7) - 0.7f64.ln())
                .sum();
            let weight = (point.log_prior - log_proposal).exp();
            weights.push(weight);
            weighted_statistics.push(if weight > 0.0 {
                weight * statistic(&point.theta)
            } else {
                0.0
            });
        }
        assert_mean(weights, 1.0, "mass");
        assert_mean(
            weighted_statistics
                .iter()
                .take(40_000)
                .map(|term| term - statistic(&space.draw_from_prior(&mut rng))),
            0.0,
            "moment",
        );
        let theta = space.draw_from_prior(&mut rng);
        for (round_trip, value) in space
            .constrain(&space.unconstrain(&theta).unwrap())
            .theta
            .iter()
            .zip(&theta)
        {
            assert_close(*round_trip, *value, 1e-9, "round trip");
        }
    }

    #[test]
    fn shifted_coordinates_keep_the_prior() {
        let space = ParameterSpace::new(vec![
            Parameter::new("level", Range::POSITIVE, Prior::gamma(4.0, 4.0), &[1.0])
                .with_shift(|theta| theta[1]),
            Parameter::new("phi", Range::open(-1.0, 1.0), Prior::beta(3.0, 2.0), &[0.0]),
        ]);
        assert_normalised(&space, |theta| theta[0] * theta[1]);
    }

    #[test]
    fn noncentred_coordinates_keep_the_prior() {
        let likelihood_shape = |theta: &[f64]| CentreAndWidth {
            centre: 0.5 * theta[1],
            width: 2.0 / (1.0 - theta[1]),
        };
        let space = ParameterSpace::new(vec![
            Parameter::real("mu", Prior::normal(1.0, 2.0), 0.0, 1.0)
                .with_noncentring(likelihood_shape),
            Parameter::new("phi", Range::open(-1.0, 1.0), Prior::beta(3.0, 2.0), &[0.0]),
        ]);
        assert_normalised(&space, |theta| theta[0] * theta[1]);
    }

    #[test]
    fn a_prior_above_a_lower_bound_is_renormalised_given_it() {
        let space = ParameterSpace::new(vec![
            Parameter::new("alpha", Range::POSITIVE, Prior::gamma(4.0, 4.0), &[1.0]),
            Parameter::real("gamma", Prior::normal(0.0, 1.0), 0.0, 1.0)
                .with_lower_bound(|theta| -theta[0]),
        ]);
        assert_normalised(&space, |theta| (theta[0] + theta[1]).sqrt());
    }

    #[test]
    fn a_prior_with_an_offset_is_normalised_given_it() {
        let offset = PriorOffset {
            amount: std::sync::Arc::new(|theta| 2.0 * theta[1]),
            formula: "2 phi",
        };
        let space = ParameterSpace::new(vec![
            Parameter {
                prior_offset: Some(offset),
                ..Parameter::real("omega", Prior::normal(0.0, 1.0), 0.0, 1.0)
            },
            Parameter::new("phi", Range::open(-1.0, 1.0), Prior::beta(3.0, 2.0), &[0.0]),
        ]);
        assert_normalised(&space, |theta| theta[0] * theta[1]);
    }

    #[test]
    fn matrix_priors_are_normalised() {
        let wishart = Prior::InverseWishart {
            df: 7.0,
            scales: vec![4.0, 5.0, 4.5],
        };
        for (variance, correlation) in [
            (
                Prior::lognormal_with_median(1.0, 0.6),
                Prior::Lkj { eta: 2.0 },
            ),
            (wishart.clone(), wishart),
        ] {
            let variances = vec![Parameter::new("", Range::POSITIVE, variance, &[1.0]); 3];
            let space = ParameterSpace::new(Parameter::covariance_entries(
                "w",
                &["a", "b", "c"].map(String::from),
                &variances,
                &correlation,
            ));
            // The order is aa, ba, bb, ca, cb, cc, so the statistic is atan(w_cb² / w_bb).
            assert_normalised(&space, |theta| (theta[4] * theta[4] / theta[2]).atan());
        }
    }
}
