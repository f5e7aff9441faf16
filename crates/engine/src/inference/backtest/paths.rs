//! Simulated paths from one origin, and the predictive densities that they estimate.
//!
//! Each path gives the density of a target given the periods before it (see [`crate::models::density`]).
//! The estimate is the mean over the paths of each parameter draw, averaged with the draws' weights.

use crate::models::{DensityTarget, Margin, Outlook};
use crate::numeric::random::{self, Purpose, Rng};
use tractable_core::stats;

/// With fewer effective paths a log density has a Monte Carlo error above 0.1, so a model's importance
/// sampler is tried.
const IMPORTANCE_SAMPLING_BELOW: f64 = 100.0;
/// The importance sampler draws one path for this many ordinary ones, since nearly all of its paths count.
const PATHS_PER_STEERED_PATH: usize = 5;
/// With fewer effective paths the error is above 0.3, and the log of the estimate tends to be too low.
const IMPRECISE_BELOW: f64 = 10.0;

/// The positions of an origin's random streams. Position 0 spreads the PITs of counts.
const PATH_STREAM: usize = 1;
const ALLOCATION_STREAM: usize = 2;
const IMPORTANCE_STREAM: usize = 3;

/// The predictive distribution under one parameter draw, with that draw's posterior weight.
pub struct DrawForecast<'a> {
    /// The place of the draw in the subsample, which keys its random stream.
    pub number: usize,
    pub weight: f64,
    pub outlook: Outlook<'a>,
}

/// Simulated values of one series at one horizon.
#[derive(Clone, Default)]
pub struct SimulatedValues {
    /// The value in the target period, on each path.
    pub single: Vec<f64>,
    /// The sum from the origin to the target period, on each path.
    pub summed: Vec<f64>,
}

/// A Monte Carlo estimate of a predictive density.
#[derive(Clone, Copy)]
pub struct DensityEstimate {
    /// NaN if no path gave a density.
    pub log_density: f64,
    /// The effective sample size of the paths (Kish 1965).
    effective_paths: f64,
}

impl DensityEstimate {
    /// Whether the estimate rests on too few paths to be trusted.
    pub fn is_imprecise(&self) -> bool {
        self.log_density.is_finite() && self.effective_paths < IMPRECISE_BELOW
    }
}

/// The terms of one density estimate, over all the draws so far.
#[derive(Clone, Default)]
struct DensityTerms {
    /// The log of each path's density times its share of its draw's weight.
    log_terms: Vec<f64>,
    /// The total weight of the draws that gave a density.
    weight: f64,
}

impl DensityTerms {
    /// Adds the `log_densities` of one draw's paths, among which NaN marks a path that gave none.
    fn add_draw(&mut self, weight: f64, log_densities: &[f64]) {
        let present = stats::present(log_densities);
        if present.is_empty() {
            return;
        }
        let log_share = (weight / present.len() as f64).ln();
        for log_density in present {
            self.log_terms.push(log_share + log_density);
        }
        self.weight += weight;
    }

    fn estimate(&self) -> DensityEstimate {
        let largest = stats::max(self.log_terms.iter().copied());
        if !largest.is_finite() {
            return DensityEstimate {
                log_density: if self.weight > 0.0 { largest } else { f64::NAN },
                effective_paths: 0.0,
            };
        }
        let mut sum = 0.0;
        let mut sum_of_squares = 0.0;
        for log_term in &self.log_terms {
            let term = (log_term - largest).exp();
            sum += term;
            sum_of_squares += term * term;
        }
        DensityEstimate {
            log_density: largest + (sum / self.weight).ln(),
            effective_paths: sum * sum / sum_of_squares,
        }
    }
}

/// One density that the paths are to estimate.
#[derive(Clone, Copy, PartialEq)]
pub struct DensityRequest {
    pub horizon: usize,
    pub margin: Margin,
}

/// The estimates of the densities that were requested.
pub struct DensityEstimates {
    requests: Vec<DensityRequest>,
    estimates: Vec<DensityEstimate>,
}

impl DensityEstimates {
    /// The estimate of one density, if it was requested.
    pub fn of(&self, horizon: usize, margin: Margin) -> Option<DensityEstimate> {
        let wanted = DensityRequest { horizon, margin };
        let place = self.requests.iter().position(|&known| known == wanted)?;
        Some(self.estimates[place])
    }
}

/// What the paths from one origin show.
pub struct Simulation {
    /// By horizon, and then by series.
    pub values: Vec<SimulatedValues>,
    pub densities: DensityEstimates,
}

/// Draws the paths from one origin.
pub struct PathSimulator<'a> {
    pub forecasts: &'a [DrawForecast<'a>],
    pub seed: u64,
    pub origin: usize,
    pub series: usize,
    /// In rising order.
    pub horizons: &'a [usize],
    pub paths: usize,
    /// The value of each series in each period from the origin on, period by period.
    pub outcomes: &'a [f64],
    /// Whether a density is to be integrated over the interval that rounds to the outcome.
    pub is_rounded: bool,
}

impl PathSimulator<'_> {
    fn stream(&self, position: &[usize]) -> Rng {
        let position = [&[self.origin], position].concat();
        random::stream(self.seed, Purpose::Backtest, &position)
    }

    /// How many of some `paths` each draw gets, by systematic resampling.
    fn allocation(&self, paths: usize) -> Vec<usize> {
        let mut due = random::uniform(&mut self.stream(&[ALLOCATION_STREAM]));
        let mut counts = Vec::new();
        for forecast in self.forecasts {
            due += forecast.weight * paths as f64;
            counts.push(due as usize);
            due = due.fract();
        }
        counts
    }

    fn outcome(&self, step: usize) -> &[f64] {
        &self.outcomes[step * self.series..][..self.series]
    }

    fn target(&self, horizon: usize) -> DensityTarget {
        DensityTarget::new(horizon - 1, self.outcome(horizon - 1).to_vec())
    }

    /// Moves each target to a uniform point among those that round to its outcome. The mean density
    /// there is the probability of that interval.
    fn spread_outcomes(&self, targets: &mut [DensityTarget], rng: &mut Rng) {
        for target in targets {
            for (point, outcome) in target.outcome.iter_mut().zip(self.outcome(target.step)) {
                *point = outcome + random::uniform(rng) - 0.5;
            }
        }
    }

    /// Adds one path to the `values`. A path that has overflowed is left out from there on, for all
    /// its series.
    fn record(&self, path: &[f64], values: &mut [SimulatedValues]) {
        let finite_periods = path.iter().take_while(|y| y.is_finite()).count() / self.series;
        for (&horizon, by_series) in self.horizons.iter().zip(values.chunks_mut(self.series)) {
            if horizon > finite_periods {
                break;
            }
            for (series, simulated) in by_series.iter_mut().enumerate() {
                let last = (horizon - 1) * self.series + series;
                simulated.single.push(path[last]);
                let periods = path[series..=last].iter().step_by(self.series);
                simulated.summed.push(periods.sum());
            }
        }
    }

    /// The estimate from paths that are steered towards the outcome, if the model can draw such paths.
    fn importance_sampled(&self, request: DensityRequest) -> Option<DensityEstimate> {
        let target = self.target(request.horizon);
        let counts = self.allocation(self.paths / PATHS_PER_STEERED_PATH);
        let mut terms = DensityTerms::default();
        for (forecast, count) in self.forecasts.iter().zip(counts) {
            let sampler = forecast.outlook.importance_sampler.as_ref()?;
            let mut rng = self.stream(&[IMPORTANCE_STREAM, forecast.number, request.horizon]);
            let log_densities = sampler(&target, request.margin, count, &mut rng);
            terms.add_draw(forecast.weight, &log_densities);
        }
        Some(terms.estimate())
    }

    /// The estimate from the ordinary paths, or a better one from importance sampling.
    fn best_estimate(&self, request: DensityRequest, terms: &DensityTerms) -> DensityEstimate {
        let ordinary = terms.estimate();
        if ordinary.effective_paths < IMPORTANCE_SAMPLING_BELOW
            && !self.is_rounded
            && let Some(steered) = self.importance_sampled(request)
            && steered.effective_paths > ordinary.effective_paths
        {
            return steered;
        }
        ordinary
    }

    /// Draws the paths, and estimates the densities of the `requests`, whose horizons rise.
    ///
    /// Each draw has its own random stream. So a change in one draw's number of paths leaves the paths
    /// of the others as they were.
    pub fn run(&self, requests: Vec<DensityRequest>) -> Simulation {
        let mut targets: Vec<DensityTarget> = Vec::new();
        let mut target_of_request = Vec::new();
        for same_horizon in requests.chunk_by(|a, b| a.horizon == b.horizon) {
            target_of_request.extend(same_horizon.iter().map(|_| targets.len()));
            targets.push(self.target(same_horizon[0].horizon));
        }
        let mut values = vec![SimulatedValues::default(); self.horizons.len() * self.series];
        let mut terms = vec![DensityTerms::default(); requests.len()];
        let mut log_densities = vec![Vec::new(); requests.len()];
        let mut path = vec![0.0; self.outcomes.len()];
        for (forecast, count) in self.forecasts.iter().zip(self.allocation(self.paths)) {
            let mut rng = self.stream(&[PATH_STREAM, forecast.number]);
            let mut rounding_rng = self.stream(&[PATH_STREAM, forecast.number, 0]);
            for _ in 0..count {
                if self.is_rounded {
                    self.spread_outcomes(&mut targets, &mut rounding_rng);
                }
                (forecast.outlook.path)(&mut rng, &mut path, &mut targets);
                self.record(&path, &mut values);
                for (number, request) in requests.iter().enumerate() {
                    let target = &mut targets[target_of_request[number]];
                    log_densities[number].push(target.take(request.margin));
                }
            }
            for (terms, of_draw) in terms.iter_mut().zip(&mut log_densities) {
                terms.add_draw(forecast.weight, of_draw);
                of_draw.clear();
            }
        }
        let mut estimates = Vec::new();
        for (&request, terms) in requests.iter().zip(&terms) {
            estimates.push(self.best_estimate(request, terms));
        }
        Simulation {
            values,
            densities: DensityEstimates {
                requests,
                estimates,
            },
        }
    }
}
