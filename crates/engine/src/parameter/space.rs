//! The unconstrained coordinates of the free parameters, and the prior density on them.

use std::borrow::Cow;

use super::covariance::Covariance;
use super::split::{self, Split};
use super::{CutPrior, Parameter, Range};
use crate::numeric::distribution::Guide;
use crate::numeric::random::{self, Purpose, Rng};
use tractable_core::error::Evaluated;

/// The interquartile range of a standard normal.
const NORMAL_QUARTILES: f64 = 1.349;
/// A large step in the coordinate of a funnel, which counts standard deviations.
const FUNNEL_UNIT: f64 = 5.0;
/// The values of [`Parameter::stage`].
const STAGES: usize = 3;

/// One free parameter.
#[derive(Clone)]
struct Coordinate {
    /// Its place in `theta`.
    index: usize,
    range: Range,
    prior: Option<CutPrior>,
    /// Where the prior lies, if the coordinate follows a funnel.
    prior_bulk: Option<Guide>,
}

/// The centre and the width of a prior on the whole line. One with an end opens no funnel.
fn bulk(prior: &CutPrior) -> Option<Guide> {
    (prior.support == Range::REAL).then(|| Guide {
        centre: prior.quantile(0.5),
        width: (prior.quantile(0.75) - prior.quantile(0.25)) / NORMAL_QUARTILES,
    })
}

/// A model's parameters, and the map between `theta` and a position.
#[derive(Clone)]
pub struct Space {
    pub parameters: Vec<Parameter>,
    coordinates: Vec<Coordinate>,
    covariance: Option<Covariance>,
    split: Option<Split>,
}

/// The parameter vector at a position.
pub struct Point {
    pub theta: Vec<f64>,
    /// The log prior density of the position: minus infinity where `theta` has rounded onto the end
    /// of a range.
    pub log_prior: f64,
}

/// The covariance matrix among `parameters`, if they have one that is free.
fn free_covariance(parameters: &[Parameter]) -> Option<Covariance> {
    let is_free_entry =
        |parameter: &Parameter| parameter.entry.is_some() && parameter.fixed.is_none();
    let first = parameters.iter().position(is_free_entry)?;
    let size = parameters
        .iter()
        .rfind(|parameter| is_free_entry(parameter))?
        .entry?
        .row
        + 1;
    // The second entry is off the diagonal, and so holds the prior of the matrix as a whole.
    let prior = parameters[first + usize::from(size > 1)].prior.clone();
    Some(Covariance { first, size, prior })
}

/// A precision and its rival, if both are free to take any positive value.
fn free_split(parameters: &[Parameter], coordinates: &[Coordinate]) -> Option<Split> {
    let position = |index: usize| {
        coordinates.iter().position(|free| {
            free.index == index && free.range.low == 0.0 && free.range.high.is_infinite()
        })
    };
    let precision = parameters
        .iter()
        .position(|parameter| parameter.rival.is_some())?;
    Some(Split {
        sd: position(parameters[precision].rival?)?,
        precision: position(precision)?,
    })
}

impl Space {
    /// Coordinates that cover the support of the prior.
    pub fn new(parameters: Vec<Parameter>) -> Self {
        let mut coordinates = Vec::new();
        for (index, parameter) in parameters.iter().enumerate() {
            if parameter.fixed.is_none() {
                let prior = parameter.cut_prior();
                let range = prior
                    .as_ref()
                    .map_or(parameter.range, |prior| prior.support);
                let prior_bulk = match (&prior, &parameter.funnel) {
                    (Some(prior), Some(_)) => bulk(prior),
                    _ => None,
                };
                coordinates.push(Coordinate {
                    index,
                    range,
                    prior,
                    prior_bulk,
                });
            }
        }
        Self {
            split: free_split(&parameters, &coordinates),
            coordinates,
            covariance: free_covariance(&parameters),
            parameters,
        }
    }

    /// Coordinates that cover the whole range of each parameter, for maximum likelihood.
    pub fn without_priors(&self) -> Self {
        let whole = |free: &Coordinate| Coordinate {
            index: free.index,
            range: self.parameters[free.index].range,
            prior: None,
            prior_bulk: None,
        };
        Self {
            coordinates: self.coordinates.iter().map(whole).collect(),
            split: None,
            ..self.clone()
        }
    }

    /// Whether two of the parameters move as a total variance and its balance.
    pub fn has_split(&self) -> bool {
        self.split.is_some()
    }

    /// The number of free parameters.
    pub fn dimension(&self) -> usize {
        self.coordinates.len()
    }

    /// The positions of the free parameters in `theta`.
    pub fn indices(&self) -> impl Iterator<Item = usize> {
        self.coordinates.iter().map(|free| free.index)
    }

    /// The free parameters, in the order of a position.
    pub fn free(&self) -> impl Iterator<Item = &Parameter> {
        self.indices().map(|index| &self.parameters[index])
    }

    /// The size of a large step in each coordinate.
    pub fn units(&self) -> Vec<f64> {
        let unit = |free: &Coordinate| {
            if free.prior_bulk.is_some() {
                FUNNEL_UNIT
            } else if free.range == Range::REAL {
                self.parameters[free.index].unit
            } else {
                1.0
            }
        };
        self.coordinates.iter().map(unit).collect()
    }

    /// The whole vector, from the values of the free parameters.
    pub fn complete(&self, free: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut free = free.into_iter();
        self.parameters
            .iter()
            .map(|parameter| parameter.fixed.or_else(|| free.next()).unwrap_or(f64::NAN))
            .collect()
    }

    /// The map from a coordinate to the unconstrained value: `centre + width * coordinate`.
    fn frame(&self, free: &Coordinate, theta: &[f64]) -> Guide {
        let parameter = &self.parameters[free.index];
        if let (Some(funnel), Some(prior)) = (&parameter.funnel, free.prior_bulk) {
            let data = funnel(theta);
            let share = 1.0 / (1.0 + (data.width / prior.width).powi(2));
            return Guide {
                centre: prior.centre + share * (data.centre - prior.centre),
                width: data.width * share.sqrt(),
            };
        }
        // A shift is meant for one scale, so a prior with another support drops it.
        let centre = match &parameter.shift {
            Some(shift)
                if shift.range.low == free.range.low && shift.range.high == free.range.high =>
            {
                -(shift.amount)(theta)
            }
            _ => 0.0,
        };
        Guide { centre, width: 1.0 }
    }

    /// A coordinate with its range and its prior above any floor that `theta` sets. The range is empty
    /// where the prior has no mass there.
    fn above_floor<'a>(&self, free: &'a Coordinate, theta: &[f64]) -> Cow<'a, Coordinate> {
        let parameter = &self.parameters[free.index];
        let Some(floor) = &parameter.floor else {
            return Cow::Borrowed(free);
        };
        let mut range = Range::open(floor(theta).max(free.range.low), free.range.high);
        let prior = free.prior.as_ref().and_then(|prior| prior.within(range));
        if prior.is_none() && free.prior.is_some() {
            range.high = range.low;
        }
        Cow::Owned(Coordinate {
            range,
            prior,
            ..*free
        })
    }

    /// The parameter vector at `position`, and its prior density.
    pub fn constrain(&self, position: &[f64]) -> Point {
        let mut theta = self.complete([]);
        let mut log_prior = 0.0;
        let mut position = Cow::Borrowed(position);
        if let Some(split) = self.split {
            split.part(position.to_mut());
            log_prior += split::LOG_JACOBIAN;
        }
        for stage in 0..STAGES {
            for (free, u) in self.coordinates.iter().zip(position.iter()) {
                if self.parameters[free.index].stage() != stage {
                    continue;
                }
                let free = &*self.above_floor(free, &theta);
                let Guide { centre, width } = self.frame(free, &theta);
                let constrained = free.range.constrain(centre + width * u);
                theta[free.index] = constrained.value;
                log_prior += width.ln();
                let offset = self.parameters[free.index].offset_at(&theta);
                log_prior += match &free.prior {
                    _ if !free.range.surrounds(constrained.value) => f64::NEG_INFINITY,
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
        Point { theta, log_prior }
    }

    /// The log prior density of the values in `theta` of the free parameters from coordinate `first`
    /// on, none of which may belong to a covariance matrix or have a conditional prior.
    pub fn log_prior_from(&self, first: usize, theta: &[f64]) -> f64 {
        let term = |free: &Coordinate| match &free.prior {
            _ if !free.range.surrounds(theta[free.index]) => f64::NEG_INFINITY,
            Some(prior) => prior.log_density(theta[free.index]),
            None => 0.0,
        };
        self.coordinates[first..].iter().map(term).sum()
    }

    /// The position of `theta`. A matrix that is no covariance has none.
    pub fn unconstrain(&self, theta: &[f64]) -> Evaluated<Vec<f64>> {
        let mut values = theta.to_vec();
        if let Some(matrix) = &self.covariance {
            matrix.unconstrain(&mut values)?;
        }
        let coordinate = |free: &Coordinate| {
            let free = &*self.above_floor(free, theta);
            let Guide { centre, width } = self.frame(free, theta);
            (free.range.unconstrain(values[free.index]) - centre) / width
        };
        let mut position: Vec<f64> = self.coordinates.iter().map(coordinate).collect();
        if let Some(split) = self.split {
            split.join(&mut position);
        }
        Ok(position)
    }

    /// The positions of those of `thetas` that have one.
    pub fn positions(&self, thetas: &[Vec<f64>]) -> Vec<Vec<f64>> {
        thetas
            .iter()
            .filter_map(|theta| self.unconstrain(theta).ok())
            .collect()
    }

    /// The free parameters, with those whose priors are conditional after the rest.
    fn in_prior_order(&self) -> Vec<&Coordinate> {
        let mut coordinates: Vec<&Coordinate> = self.coordinates.iter().collect();
        coordinates.sort_by_key(|free| self.parameters[free.index].has_conditional_prior());
        coordinates
    }

    /// The model's start of that number, or with `None` the prior's medians. A value outside the
    /// prior's support gives way to the median too.
    fn start(&self, number: Option<usize>) -> Vec<f64> {
        let pick = |parameter: &Parameter| {
            *parameter
                .starts
                .get(number.unwrap_or(0))
                .unwrap_or(&parameter.starts[0])
        };
        let mut theta: Vec<f64> = self.parameters.iter().map(pick).collect();
        for free in self.in_prior_order() {
            let free = self.above_floor(free, &theta);
            if let Some(prior) = &free.prior
                && (number.is_none() || !free.range.surrounds(theta[free.index]))
            {
                let offset = self.parameters[free.index].offset_at(&theta);
                theta[free.index] = offset + prior.quantile(0.5);
            }
        }
        theta
    }

    /// The model's starting positions.
    pub fn starts(&self) -> Vec<Vec<f64>> {
        let count = self
            .free()
            .map(|parameter| parameter.starts.len())
            .max()
            .unwrap_or(1);
        let thetas: Vec<Vec<f64>> = (0..count).map(|number| self.start(Some(number))).collect();
        self.positions(&thetas)
    }

    /// The prior's centre and then `draws` draws of it, as values of `theta`.
    pub fn prior_points(&self, seed: u64, draws: usize) -> Vec<Vec<f64>> {
        let mut rng = random::stream(seed, Purpose::PriorStart, &[]);
        let mut points = vec![self.start(None)];
        points.extend((0..draws).map(|_| self.draw(&mut rng)));
        points
    }

    /// A draw of `theta` from the prior. A parameter whose prior is flat keeps its start.
    pub fn draw(&self, rng: &mut Rng) -> Vec<f64> {
        let mut theta = self.complete([]);
        for free in self.in_prior_order() {
            let parameter = &self.parameters[free.index];
            theta[free.index] = match &self.above_floor(free, &theta).prior {
                Some(prior) => parameter.offset_at(&theta) + prior.quantile(random::uniform(rng)),
                None => parameter.starts[0],
            };
        }
        if let Some(matrix) = &self.covariance {
            matrix.draw(&mut theta, rng);
        }
        theta
    }

    /// The same parameters under the priors and fixed values of `other`. Fits to different data are
    /// comparable only under the same priors, and the default ones follow the data.
    pub fn with_priors_of(mut self, other: &Self) -> Self {
        let shared = other
            .parameters
            .iter()
            .take_while(|known| !known.is_imputed());
        for (parameter, known) in self.parameters.iter_mut().zip(shared) {
            parameter.prior = known.prior.clone();
            parameter.prior_offset = known.prior_offset.clone();
            parameter.fixed = known.fixed;
        }
        Self::new(self.parameters)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::special::student_log_density;
    use crate::parameter::{Prior, PriorOffset};
    use tractable_core::testing::{assert_close, assert_mean};

    /// Importance sampling on the unconstrained scale must find mass one, and the prior's own
    /// draws.
    fn assert_normalised(space: &Space, statistic: impl Fn(&[f64]) -> f64) {
        let mut rng = random::seeded(3);
        let mut weights = Vec::new();
        let mut weighted = Vec::new();
        for _ in 0..200_000 {
            let u: Vec<f64> = (0..space.dimension())
                .map(|_| 0.7 * random::student(&mut rng, 4.0))
                .collect();
            let point = space.constrain(&u);
            let proposal: f64 = u
                .iter()
                .map(|u| student_log_density(4.0, u / 0.7) - 0.7f64.ln())
                .sum();
            let weight = (point.log_prior - proposal).exp();
            weights.push(weight);
            weighted.push(if weight > 0.0 {
                weight * statistic(&point.theta)
            } else {
                0.0
            });
        }
        assert_mean(weights, 1.0, "mass");
        assert_mean(
            weighted
                .iter()
                .take(40_000)
                .map(|term| term - statistic(&space.draw(&mut rng))),
            0.0,
            "moment",
        );
        let theta = space.draw(&mut rng);
        for (back, value) in space
            .constrain(&space.unconstrain(&theta).unwrap())
            .theta
            .iter()
            .zip(&theta)
        {
            assert_close(*back, *value, 1e-9, "round trip");
        }
    }

    #[test]
    fn shifted_coordinates_keep_the_prior() {
        let space = Space::new(vec![
            Parameter::new("level", Range::POSITIVE, Prior::gamma(4.0, 4.0), &[1.0])
                .shifted(|theta| theta[1]),
            Parameter::new("phi", Range::open(-1.0, 1.0), Prior::beta(3.0, 2.0), &[0.0]),
        ]);
        assert_normalised(&space, |theta| theta[0] * theta[1]);
    }

    #[test]
    fn coordinates_in_a_funnel_keep_the_prior() {
        let guide = |theta: &[f64]| Guide {
            centre: 0.5 * theta[1],
            width: 2.0 / (1.0 - theta[1]),
        };
        let space = Space::new(vec![
            Parameter::real("mu", Prior::normal(1.0, 2.0), 0.0, 1.0).funnelled(guide),
            Parameter::new("phi", Range::open(-1.0, 1.0), Prior::beta(3.0, 2.0), &[0.0]),
        ]);
        assert_normalised(&space, |theta| theta[0] * theta[1]);
    }

    #[test]
    fn a_prior_above_a_floor_is_renormalised_given_it() {
        let space = Space::new(vec![
            Parameter::new("alpha", Range::POSITIVE, Prior::gamma(4.0, 4.0), &[1.0]),
            Parameter::real("gamma", Prior::normal(0.0, 1.0), 0.0, 1.0).floored(|theta| -theta[0]),
        ]);
        assert_normalised(&space, |theta| (theta[0] + theta[1]).sqrt());
    }

    #[test]
    fn a_prior_with_an_offset_is_normalised_given_it() {
        let offset = PriorOffset {
            amount: std::sync::Arc::new(|theta| 2.0 * theta[1]),
            formula: "2 phi",
        };
        let space = Space::new(vec![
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
            (Prior::around(1.0, 0.6), Prior::Lkj { eta: 2.0 }),
            (wishart.clone(), wishart),
        ] {
            let variances = vec![Parameter::new("", Range::POSITIVE, variance, &[1.0]); 3];
            let space = Space::new(Parameter::covariance(
                "w",
                &["a", "b", "c"].map(String::from),
                &variances,
                &correlation,
            ));
            assert_normalised(&space, |theta| (theta[4] * theta[4] / theta[2]).atan());
        }
    }
}
