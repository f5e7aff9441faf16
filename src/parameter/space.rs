//! The unconstrained coordinates of the free parameters, and the prior density on them.

use super::covariance::Covariance;
use super::prior::CutPrior;
use super::{Parameter, Prior, Range};
use crate::random::{self, Purpose, Rng};

/// One free parameter.
#[derive(Clone)]
struct Coordinate {
    index: usize,
    range: Range,
    prior: Option<CutPrior>,
}

/// `theta` is always the whole vector in the model's units; `u` has one entry per free parameter.
#[derive(Clone)]
pub struct Space {
    pub parameters: Vec<Parameter>,
    coordinates: Vec<Coordinate>,
    covariance: Option<Covariance>,
}

impl Space {
    /// Coordinates that cover the support of the prior.
    pub fn new(parameters: Vec<Parameter>) -> Self {
        let free = || parameters.iter().enumerate().filter(|(_, parameter)| parameter.fixed.is_none());
        let coordinate = |(index, parameter): (usize, &Parameter)| {
            let prior = parameter.cut_prior();
            Coordinate { index, range: prior.as_ref().map_or(parameter.range, |prior| prior.support), prior }
        };
        let mut entries = free().filter_map(|(index, parameter)| Some((index, parameter.entry?.0)));
        let covariance = entries.next().map(|(first, _)| {
            let size = entries.next_back().map_or(1, |(_, row)| row + 1);
            Covariance { first, size, prior: parameters[first + usize::from(size > 1)].prior.clone() }
        });
        Self { coordinates: free().map(coordinate).collect(), covariance, parameters }
    }

    /// Coordinates that cover the whole range of each parameter, for maximum likelihood.
    pub fn without_priors(&self) -> Self {
        let whole =
            |free: &Coordinate| Coordinate { index: free.index, range: self.parameters[free.index].range, prior: None };
        Self { coordinates: self.coordinates.iter().map(whole).collect(), ..self.clone() }
    }

    pub fn dimension(&self) -> usize {
        self.coordinates.len()
    }

    /// The positions of the free parameters in `theta`.
    pub fn indices(&self) -> impl Iterator<Item = usize> {
        self.coordinates.iter().map(|free| free.index)
    }

    pub fn free(&self) -> impl Iterator<Item = &Parameter> {
        self.indices().map(|index| &self.parameters[index])
    }

    pub fn units(&self) -> Vec<f64> {
        let unit = |free: &Coordinate| if free.range == Range::REAL { self.parameters[free.index].unit } else { 1.0 };
        self.coordinates.iter().map(unit).collect()
    }

    /// The whole vector, from the values of the free parameters.
    pub fn complete(&self, free: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut free = free.into_iter();
        self.parameters.iter().map(|parameter| parameter.fixed.or_else(|| free.next()).unwrap_or(f64::NAN)).collect()
    }

    /// A shift is meant for one scale, so a prior with another support drops it.
    fn shift(&self, free: &Coordinate, theta: &[f64]) -> f64 {
        match &self.parameters[free.index].shift {
            Some((range, shift)) if (range.low, range.high) == (free.range.low, free.range.high) => shift(theta),
            _ => 0.0,
        }
    }

    /// `theta` at `u`, and the log prior density of `u`: minus infinity where `theta` has rounded
    /// onto the end of a range.
    pub fn constrain(&self, u: &[f64]) -> (Vec<f64>, f64) {
        let mut theta = self.complete([]);
        let mut log_prior = 0.0;
        for shifted in [false, true] {
            for (free, u) in self.coordinates.iter().zip(u) {
                if self.parameters[free.index].shift.is_some() == shifted {
                    let (value, log_jacobian) = free.range.constrain(u - self.shift(free, &theta));
                    theta[free.index] = value;
                    log_prior += match &free.prior {
                        _ if !free.range.surrounds(value) => f64::NEG_INFINITY,
                        Some(prior) => log_jacobian + prior.log_density(value),
                        None => log_jacobian,
                    };
                }
            }
        }
        log_prior += self.covariance.as_ref().map_or(0.0, |matrix| matrix.constrain(&mut theta));
        (theta, if log_prior.is_nan() { f64::NEG_INFINITY } else { log_prior })
    }

    pub fn unconstrain(&self, theta: &[f64]) -> Vec<f64> {
        let mut values = theta.to_vec();
        self.covariance.iter().for_each(|matrix| matrix.unconstrain(&mut values));
        self.coordinates
            .iter()
            .map(|free| free.range.unconstrain(values[free.index]) + self.shift(free, theta))
            .collect()
    }

    /// The model's start of that number, or with `None` the prior's medians. A value outside the
    /// prior's support gives way to the median too.
    fn start(&self, number: Option<usize>) -> Vec<f64> {
        let pick = |parameter: &Parameter| *parameter.starts.get(number.unwrap_or(0)).unwrap_or(&parameter.starts[0]);
        let mut theta: Vec<f64> = self.parameters.iter().map(pick).collect();
        for free in &self.coordinates {
            if let Some(prior) = &free.prior
                && (number.is_none() || !free.range.surrounds(theta[free.index]))
            {
                theta[free.index] = prior.quantile(0.5);
            }
        }
        theta
    }

    /// The model's starting positions.
    pub fn starts(&self) -> Vec<Vec<f64>> {
        let count = self.free().map(|parameter| parameter.starts.len()).max().unwrap_or(1);
        (0..count).map(|number| self.unconstrain(&self.start(Some(number)))).collect()
    }

    /// The prior's centre and then `draws` draws of it, as values of `theta`.
    pub fn prior_points(&self, seed: u64, draws: usize) -> Vec<Vec<f64>> {
        let mut rng = random::stream(seed, Purpose::PriorStart, &[]);
        let mut points = vec![self.start(None)];
        points.extend((0..draws).map(|_| self.draw(&mut rng)));
        points
    }

    /// The same as positions.
    pub fn prior_starts(&self, seed: u64, draws: usize) -> Vec<Vec<f64>> {
        self.prior_points(seed, draws).iter().map(|theta| self.unconstrain(theta)).collect()
    }

    /// A draw of `theta` from the prior.
    pub fn draw(&self, rng: &mut Rng) -> Vec<f64> {
        let value = |free: &Coordinate| free.prior.as_ref().map_or(0.0, |prior| prior.quantile(random::uniform(rng)));
        let mut theta = self.complete(self.coordinates.iter().map(value).collect::<Vec<_>>());
        self.covariance.iter().for_each(|matrix| matrix.draw(&mut theta, rng));
        theta
    }

    /// Draws in `theta` are comparable across fits only under the same priors; this copies them.
    pub fn with_priors(mut parameters: Vec<Parameter>, priors: impl IntoIterator<Item = (Prior, Option<f64>)>) -> Self {
        for (parameter, (prior, fixed)) in parameters.iter_mut().zip(priors) {
            (parameter.prior, parameter.fixed) = (prior, fixed);
        }
        Self::new(parameters)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::special::student_log_density;
    use crate::testing::{assert_close, assert_mean};

    /// Importance sampling on the unconstrained scale must find mass one, and the prior's own draws.
    fn assert_normalised(space: &Space, statistic: impl Fn(&[f64]) -> f64) {
        let mut rng = random::seeded(3);
        let weighted: Vec<(f64, f64)> = (0..200_000)
            .map(|_| {
                let u: Vec<f64> = (0..space.dimension()).map(|_| 0.7 * random::student(&mut rng, 4.0)).collect();
                let (theta, log_prior) = space.constrain(&u);
                let proposal: f64 = u.iter().map(|u| student_log_density(4.0, u / 0.7) - 0.7f64.ln()).sum();
                let weight = (log_prior - proposal).exp();
                (weight, if weight > 0.0 { weight * statistic(&theta) } else { 0.0 })
            })
            .collect();
        assert_mean(weighted.iter().map(|pair| pair.0), 1.0, "mass");
        assert_mean(weighted.iter().take(40_000).map(|pair| pair.1 - statistic(&space.draw(&mut rng))), 0.0, "moment");
        let theta = space.draw(&mut rng);
        for (back, value) in space.constrain(&space.unconstrain(&theta)).0.iter().zip(&theta) {
            assert_close(*back, *value, 1e-9, "round trip");
        }
    }

    #[test]
    fn shifted_coordinates_keep_the_prior() {
        let space = Space::new(vec![
            Parameter::new("level", Range::POSITIVE, Prior::gamma(4.0, 4.0), &[1.0]).shifted(|theta| theta[1]),
            Parameter::new("phi", Range::open(-1.0, 1.0), Prior::beta(3.0, 2.0), &[0.0]),
        ]);
        assert_normalised(&space, |theta| theta[0] * theta[1]);
    }

    #[test]
    fn matrix_priors_are_normalised() {
        let wishart = Prior::InverseWishart { df: 7.0, scales: vec![4.0, 5.0, 4.5] };
        for (variance, correlation) in [(Prior::around(1.0, 0.6), Prior::Lkj { eta: 2.0 }), (wishart.clone(), wishart)]
        {
            let variances = vec![Parameter::new("", Range::POSITIVE, variance, &[1.0]); 3];
            let space =
                Space::new(Parameter::covariance("w", &["a", "b", "c"].map(String::from), &variances, &correlation));
            assert_normalised(&space, |theta| (theta[4] * theta[4] / theta[2]).atan());
        }
    }
}
