//! Maximum likelihood, with standard errors from the observed information.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::Problem;
use crate::error::{Result, Unevaluable};
use crate::models::Exact;
use crate::numeric::optimize::{self, Objective, Peak};
use crate::numeric::special::normal_quantile;
use crate::parameter::{Range, Space};
use crate::random::{self, Purpose};

/// The searches end when about this much log-likelihood is left to gain.
const TOLERANCE: f64 = 1e-7;
/// The same before the best peak is chosen. A finer one crawls for long on flat ridges.
const ROUGH_TOLERANCE: f64 = 3e-3;
/// Starts of each round after the first: half near points already found, and half from the prior.
const RANDOM_STARTS: usize = 4;
/// Rounds of random starts. All but the first are made only while the climbs disagree.
const MOST_ROUNDS: usize = 4;
/// Climbs that end this close in log-likelihood found the same maximum, as far as any use of it goes.
const SAME_HEIGHT: f64 = 0.05;
/// A maximum this far below the best is no rival, but a climb that went astray.
const RIVAL_WITHIN: f64 = 10.0;
/// The share of the climbs that must reach the best maximum for the search to stop early, and for
/// its result to be trusted after the last round. The first is higher because it rests on few climbs.
const SHARE_TO_STOP: f64 = 0.7;
const SHARE_TO_TRUST: f64 = 0.3;

pub struct Maximum<'a> {
    problem: &'a Problem,
    exact: &'a dyn Exact,
    space: Space,
    position: Vec<f64>,
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    /// Whether the search came to rest at a maximum on which its starts agree.
    pub converged: bool,
    /// The heights that the climbs reached, best first, if too few of them agree on the best.
    pub disagreement: Option<Vec<f64>>,
    /// False if every climb ended on a spike, whose height is arbitrary.
    pub regular: bool,
    /// By free parameter, whether the likelihood keeps rising towards an end of its range.
    pub on_edge: Vec<bool>,
}

/// The curvature at a maximum, over the parameters that are not on an edge.
pub struct Curvature {
    /// Columns that turn standard normal coordinates into changes of position: from the observed
    /// information, and from the sandwich where the model has one.
    pub axes: DMatrix<f64>,
    pub sandwich_axes: Option<DMatrix<f64>>,
}

fn log_likelihood(exact: &dyn Exact, space: &Space, position: &[f64]) -> f64 {
    Problem::density(exact, space, position).1.and_then(|value| value.ok()).unwrap_or(f64::NEG_INFINITY)
}

/// A peak, and whether it is a regular one rather than a spike.
type Found = (bool, Peak);

/// Climbs from each start, with the coordinates of bounded parameters held below `reach`.
fn climb(objective: Objective, space: &Space, starts: &[Vec<f64>], tolerance: f64, reach: f64) -> Vec<Found> {
    let units = space.units();
    let within = |position: &[f64]| -> Vec<f64> {
        let free = space.free().zip(position);
        free.map(|(parameter, &u)| if parameter.range.is_bounded() { u.min(reach) } else { u }).collect()
    };
    let from = |start: &Vec<f64>| {
        let mut peak = optimize::maximize(&|position| objective(&within(position)), start, &units, tolerance)?;
        peak.position = within(peak.position.as_slice()).into();
        Some((peak.spike_power(objective, &units).is_none(), peak))
    };
    starts.par_iter().filter_map(from).collect()
}

/// What a search ends with.
struct Best {
    found: Found,
    disagreement: Option<Vec<f64>>,
}

/// The heights of the regular peaks near the best, unless at least two of them, and this `share` of
/// all, confirm it. With fewer, a higher maximum is likely to have been missed.
fn disagreement(found: &[Found], share: f64) -> Option<Vec<f64>> {
    let mut heights: Vec<f64> = found.iter().filter(|found| found.0).map(|found| found.1.value).collect();
    let best = *heights.first()?;
    let confirming = heights.iter().filter(|&&height| height > best - SAME_HEIGHT).count();
    let rivals = heights.iter().filter(|&&height| height > best - RIVAL_WITHIN).count();
    if heights.len() == 1 || (confirming >= 2 && confirming as f64 >= share * rivals as f64) {
        return None;
    }
    heights.truncate(rivals.max(2));
    Some(heights)
}

/// The highest regular peak that survives polishing, or failing that a point on a spike.
fn search(objective: Objective, problem: &Problem, space: &Space, starts: &[Vec<f64>], seed: u64) -> Option<Best> {
    // The data cannot tell a persistence from one beyond this reach, and its filter grows slow there.
    let reach = (10.0 * problem.periods.max(100) as f64).ln();
    let by_merit = |a: &Found, b: &Found| b.0.cmp(&a.0).then(b.1.value.total_cmp(&a.1.value));
    let mut found = climb(objective, space, starts, ROUGH_TOLERANCE, reach);
    found.sort_by(by_merit);
    let mut rng = random::stream(seed, Purpose::Start, &[]);
    let units = space.units();
    let of_prior = problem.space.prior_points(seed, MOST_ROUNDS * RANDOM_STARTS / 2);
    let mut of_prior: Vec<Vec<f64>> = of_prior.iter().map(|theta| space.unconstrain(theta)).collect();
    if let Some(best) = found.first() {
        of_prior = optimize::reined_in(&of_prior, best.1.position.as_slice(), &units);
    }
    for from_prior in of_prior.chunks_exact(RANDOM_STARTS / 2) {
        let mut others = from_prior.to_vec();
        let best = found.first().map_or(starts[0].as_slice(), |best| best.1.position.as_slice());
        for centre in [best, &starts[0]] {
            others.push(centre.iter().zip(&units).map(|(x, unit)| x + unit * random::normal(&mut rng)).collect());
        }
        found.extend(climb(objective, space, &others, ROUGH_TOLERANCE, reach));
        found.sort_by(by_merit);
        if disagreement(&found, SHARE_TO_STOP).is_none() {
            break;
        }
    }
    let polished = |rough: &Found| {
        let start = rough.1.position.as_slice().to_vec();
        climb(objective, space, &[start], TOLERANCE, f64::INFINITY).pop().filter(|found| found.0)
    };
    for (rank, rough) in found.iter().enumerate().filter(|(_, found)| found.0) {
        if let Some(best) = polished(rough) {
            return Some(Best { found: best, disagreement: disagreement(&found[rank..], SHARE_TO_TRUST) });
        }
    }
    Some(Best { found: (false, found.first()?.1.clone()), disagreement: None })
}

impl<'a> Maximum<'a> {
    /// Climbs from the model's starts, from `known` parameter vectors, from the prior and from points
    /// around the best.
    pub fn find(problem: &'a Problem, known: &[Vec<f64>], seed: u64) -> Result<Self> {
        let (exact, space) = (problem.exact("mle")?, problem.space.without_priors());
        let objective = |position: &[f64]| log_likelihood(exact, &space, position);
        let mut starts = space.starts();

        starts.extend(known.iter().map(|theta| space.unconstrain(theta)));
        let Some(Best { found: (regular, peak), disagreement }) = search(&objective, problem, &space, &starts, seed)
        else {
            let reason = exact.log_likelihood(&space.constrain(&starts[0]).0).err();
            return Err(reason.unwrap_or(Unevaluable("no start can be evaluated")).into());
        };
        crate::interrupt::check()?;

        let position = peak.position.as_slice().to_vec();
        let mut theta = space.constrain(&position).0;
        let mut on_edge = vec![false; position.len()];
        for (i, (index, parameter)) in space.indices().zip(space.free()).enumerate() {
            // Far out on the unconstrained scale, a further stride changes nothing.
            let stride = |by: f64| {
                let mut moved = position.clone();
                moved[i] += by;
                let (theta, log_prior) = space.constrain(&moved);
                (if log_prior.is_finite() { objective(&moved) } else { f64::INFINITY }, theta[index])
            };
            if parameter.range == Range::REAL && !parameter.is_off_diagonal() {
                continue;
            }
            let (down, up) = (stride(-3.0), stride(3.0));
            let (value, further) = if down.0 > up.0 { down } else { up };
            if value < peak.value - 2e-3 {
                continue;
            }
            on_edge[i] = true;
            let mut at_end = theta.clone();
            at_end[index] = if further < theta[index] { parameter.range.low } else { parameter.range.high };
            if parameter.entry.is_none()
                && parameter.range.contains(at_end[index])
                && exact.log_likelihood(&at_end).is_ok_and(|value| value >= peak.value)
            {
                theta = at_end;
            }
        }
        Ok(Self {
            log_likelihood: exact.log_likelihood(&theta)?,
            problem,
            exact,
            space,
            position,
            theta,
            converged: regular && peak.converged && disagreement.is_none(),
            disagreement,
            regular,
            on_edge,
        })
    }

    pub fn aic(&self) -> f64 {
        2.0 * (self.position.len() as f64 - self.log_likelihood)
    }

    pub fn bic(&self) -> f64 {
        self.position.len() as f64 * (self.problem.observations as f64).ln() - 2.0 * self.log_likelihood
    }

    pub fn estimates(&self) -> Vec<f64> {
        self.space.indices().map(|index| self.theta[index]).collect()
    }

    /// The parameter vector at a change of position.
    pub fn theta_at(&self, change: &DVector<f64>) -> Vec<f64> {
        self.space.constrain((DVector::from_row_slice(&self.position) + change).as_slice()).0
    }

    /// `None` if the point is not a proper maximum.
    pub fn curvature(&self) -> Option<Curvature> {
        if !self.regular {
            return None;
        }
        let inner: Vec<usize> = (0..self.position.len()).filter(|&i| !self.on_edge[i]).collect();
        let embedding = DMatrix::from_fn(self.position.len(), inner.len(), |i, j| f64::from(inner[j] == i));
        let objective = |change: &[f64]| {
            let position = DVector::from_row_slice(&self.position) + &embedding * DVector::from_row_slice(change);
            log_likelihood(self.exact, &self.space, position.as_slice())
        };
        let (all_units, origin) = (self.space.units(), DVector::zeros(inner.len()));
        let units: Vec<f64> = inner.iter().map(|&i| all_units[i]).collect();
        let axes = DMatrix::from_diagonal(&DVector::from_row_slice(&units)) * 0.3;
        let mut peak = Peak { value: objective(origin.as_slice()), position: origin, axes, converged: true };
        (0..2).for_each(|_| optimize::measure_axes(&objective, &mut peak, &units));
        // A likelihood with kinks has no second derivative, only a curvature over a wider step.
        let [fine, coarse] = [0.1, 0.6].map(|step| optimize::information(&objective, &peak, step));
        let smooth =
            (&fine - &coarse).iter().all(|gap| gap.abs() < 0.5) || coarse.iter().any(|entry| !entry.is_finite());
        let information =
            Some(if smooth { fine } else { coarse }).filter(|matrix| matrix.iter().all(|entry| entry.is_finite()))?;
        let axes = embedding * &peak.axes * information.cholesky()?.inverse().cholesky()?.l();
        Some(Curvature {
            sandwich_axes: self.problem.kind.quasi_likelihood.then(|| self.sandwich(&axes)).flatten(),
            axes,
        })
    }

    /// In coordinates where the information is the identity, the sandwich is the scores' covariance.
    fn sandwich(&self, axes: &DMatrix<f64>) -> Option<DMatrix<f64>> {
        const STEP: f64 = 1e-3;
        let terms = |change: DVector<f64>| {
            let fit =
                self.exact.one_step(&self.theta_at(&change), &mut random::stream(0, Purpose::Residual, &[])).ok()?;
            Some(DVector::from_vec(
                fit.residuals.iter().map(|residual| residual.log_predictive).filter(|term| !term.is_nan()).collect(),
            ))
        };
        let scores: Vec<_> = axes
            .column_iter()
            .map(|axis| Some((terms(axis * STEP)? - terms(axis * -STEP)?) / (2.0 * STEP)))
            .collect::<Option<_>>()?;
        Some(axes * DMatrix::from_fn(scores.len(), scores.len(), |i, j| scores[i].dot(&scores[j])).cholesky()?.l())
    }

    /// By the delta method. NaN on an edge.
    pub fn standard_errors(&self, axes: Option<&DMatrix<f64>>) -> Vec<f64> {
        const STEP: f64 = 1e-4;
        let Some(axes) = axes else { return vec![f64::NAN; self.position.len()] };
        let ends: Vec<_> =
            axes.column_iter().map(|axis| [STEP, -STEP].map(|step| self.theta_at(&(axis * step)))).collect();
        let error = |index: usize| {
            ends.iter().map(|[up, down]| ((up[index] - down[index]) / (2.0 * STEP)).powi(2)).sum::<f64>().sqrt()
        };
        self.space
            .indices()
            .zip(&self.on_edge)
            .map(|(index, &on_edge)| if on_edge { f64::NAN } else { error(index) })
            .collect()
    }

    /// Intervals that are symmetric on the unconstrained scale, and so stay inside the range.
    pub fn intervals(&self, errors: &[f64], level: f64) -> Vec<[f64; 2]> {
        let interval = |((parameter, estimate), error): ((&crate::parameter::Parameter, f64), &f64)| {
            let centre = parameter.range.unconstrain(estimate);
            let half = normal_quantile((1.0 + level) / 2.0) * error / parameter.range.constrain(centre).1.exp();
            let [a, b] = [centre - half, centre + half].map(|u| parameter.range.constrain(u).0);
            if a > b { [b, a] } else { [a, b] }
        };
        self.space.free().zip(self.estimates()).zip(errors).map(interval).collect()
    }
}
