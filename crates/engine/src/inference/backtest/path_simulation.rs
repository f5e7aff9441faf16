//! Simulates forecast paths from one origin, and estimates predictive densities from them.
//!
//! Given a path up to the period before a target, the target's density has a closed form (see
//! `models::predictive_density`). With w_i the weight of parameter draw i and n_i its number of
//! paths, the estimate is
//!
//! ```text
//! p(y_{t+h} | y_1..t) ≈ Σ_i w_i (1 / n_i) Σ_j p(y_{t+h} | path j to t + h − 1, θ_i)
//! ```
//!
//! The effective number of paths is (Σ a)² / Σ a² over the terms a of that double sum. Where it is
//! small, a model's importance sampler, which steers paths towards the observed value, is tried
//! instead.

use tractable_core::stats;

use crate::models::{DensityMargin, DensityTarget, PathBlock, PredictiveDistribution};
use crate::numeric::random::{self, Rng, StreamPurpose};
use crate::numeric::vector;

/// The effective number of paths below which the model's importance sampler is tried. The Monte
/// Carlo error of a log density is then above 0.1.
const IMPORTANCE_SAMPLING_ESS: f64 = 100.0;
/// The importance sampler draws one path for this many ordinary ones, since nearly all of its paths
/// contribute.
const PATHS_PER_IMPORTANCE_PATH: usize = 5;
/// The effective number of paths below which an estimate is reported as imprecise. The error of its
/// log is then above 0.3, and the log tends to be too low.
const IMPRECISE_ESS: f64 = 10.0;
/// The largest number of values in one block of paths, which keeps a block in the processor's
/// second-level cache.
const MAX_BLOCK_VALUES: usize = 32_768;

/// The key of an origin's random streams for ordinary paths. Key 0 is taken by the randomised PITs.
const PATH_STREAM: usize = 1;
/// The key of an origin's random stream for allocating paths to parameter draws.
const ALLOCATION_STREAM: usize = 2;
/// The key of an origin's random streams for importance sampling.
const IMPORTANCE_STREAM: usize = 3;

/// The predictive distribution under one parameter draw, with that draw's posterior weight.
pub struct DrawForecast<'a> {
    /// The index of the draw among those that the backtest forecasts from, which keys its random
    /// stream.
    pub subsample_index: usize,
    pub weight: f64,
    pub predictive: PredictiveDistribution<'a>,
}

/// A function that simulates a block of paths under the draw with a given subsample index, as
/// `OriginForecasts::simulate_block` does. Its other arguments are the targets of the densities,
/// the number of paths and the random stream.
pub type BlockSampler<'a> =
    dyn Fn(usize, &[DensityTarget], usize, &mut Rng) -> Option<PathBlock> + 'a;

/// The simulated values of one series at one horizon.
#[derive(Clone, Default)]
pub struct SimulatedValues {
    /// The value in the target period, on each path. It is empty if the target has a closed form.
    pub single_period: Vec<f64>,
    /// The sum from the origin to the target period, on each path. It is empty at horizon 1.
    pub cumulative: Vec<f64>,
}

/// A Monte Carlo estimate of a predictive density.
#[derive(Clone, Copy)]
pub struct DensityEstimate {
    /// The log of the estimate, or NaN if no path gave a density.
    pub log_density: f64,
    /// The effective sample size of the paths (Kish 1965).
    effective_paths: f64,
}

impl DensityEstimate {
    /// Returns whether the estimate rests on too few effective paths to be reliable.
    pub fn is_imprecise(&self) -> bool {
        self.log_density.is_finite() && self.effective_paths < IMPRECISE_ESS
    }
}

/// The terms of one density estimate, accumulated over parameter draws.
#[derive(Clone, Default)]
struct DensityTerms {
    /// For each path, the log of its conditional density times its part of its draw's weight.
    log_terms: Vec<f64>,
    /// The total weight of the draws that gave a density.
    total_weight: f64,
}

impl DensityTerms {
    /// Adds the `log_densities` of the paths under one draw, which has this `weight`. NaN marks a
    /// path that gave no density.
    fn add_draw(&mut self, weight: f64, log_densities: &[f64]) {
        let present = stats::non_missing(log_densities);
        if present.is_empty() {
            return;
        }
        let log_path_weight = (weight / present.len() as f64).ln();
        for log_density in present {
            self.log_terms.push(log_path_weight + log_density);
        }
        self.total_weight += weight;
    }

    /// Returns the weighted mean of the paths' densities, with its effective number of paths.
    fn estimate(&self) -> DensityEstimate {
        let largest = stats::max(self.log_terms.iter().copied());
        if !largest.is_finite() {
            return DensityEstimate {
                log_density: if self.total_weight > 0.0 {
                    largest
                } else {
                    f64::NAN
                },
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
            log_density: largest + (sum / self.total_weight).ln(),
            effective_paths: sum * sum / sum_of_squares,
        }
    }
}

/// Returns the weight that a draw of this `weight` has in a density estimate, given that it was
/// allocated some of `path_count` paths. A draw whose share is less than one path gets one only with
/// that probability, and so must then count as a whole path.
fn weight_given_paths(weight: f64, path_count: usize) -> f64 {
    weight.max(1.0 / path_count as f64)
}

/// One predictive density to be estimated from the paths: of one series, or of all series jointly,
/// at one horizon.
#[derive(Clone, Copy, PartialEq)]
pub struct DensityRequest {
    pub horizon: usize,
    pub margin: DensityMargin,
}

/// The estimates of the densities that were requested.
pub struct DensityEstimates {
    requests: Vec<DensityRequest>,
    estimates: Vec<DensityEstimate>,
}

impl DensityEstimates {
    /// Returns the estimate of one density, or `None` if it was not requested.
    pub fn get(&self, horizon: usize, margin: DensityMargin) -> Option<DensityEstimate> {
        let wanted = DensityRequest { horizon, margin };
        let index = self
            .requests
            .iter()
            .position(|&request| request == wanted)?;
        Some(self.estimates[index])
    }
}

/// The simulated values and the density estimates from one origin.
pub struct OriginSimulation {
    /// The simulated values of each target, ordered by horizon and then series.
    pub values: Vec<SimulatedValues>,
    pub densities: DensityEstimates,
}

/// A simulator of forecast paths from one origin, over weighted parameter draws.
pub struct OriginPathSimulator<'a> {
    /// The draws, whose weights sum to one. If there are none, no paths are simulated.
    pub forecasts: &'a [DrawForecast<'a>],
    pub block_sampler: &'a BlockSampler<'a>,
    pub seed: u64,
    pub origin: usize,
    pub series_count: usize,
    /// The horizons at which values are recorded, in ascending order.
    pub horizons: &'a [usize],
    /// The total number of paths over all the draws.
    pub path_count: usize,
    /// The observed values from the origin on, as a row-major matrix of periods by series. Missing
    /// values are NaN.
    pub observed: &'a [f64],
    /// Whether to estimate the probability of rounding to the observed count, instead of the
    /// density there.
    pub is_rounded: bool,
}

impl OriginPathSimulator<'_> {
    /// Returns the random stream with this `key`, among those of the origin.
    fn stream(&self, key: &[usize]) -> Rng {
        let key = [&[self.origin], key].concat();
        random::stream(self.seed, StreamPurpose::Backtest, &key)
    }

    /// Returns how many of `path_count` paths each parameter draw gets, by systematic resampling on
    /// the draws' weights.
    fn allocate_paths(&self, path_count: usize) -> Vec<usize> {
        let mut remainder = random::uniform(&mut self.stream(&[ALLOCATION_STREAM]));
        let mut counts = Vec::new();
        for forecast in self.forecasts {
            remainder += forecast.weight * path_count as f64;
            counts.push(remainder as usize);
            remainder = remainder.fract();
        }
        counts
    }

    /// Returns the observed value of each series `step` periods after the first target.
    fn observed_at(&self, step: usize) -> &[f64] {
        &self.observed[step * self.series_count..][..self.series_count]
    }

    /// Returns the observed values at this `horizon`, as the point at which each path evaluates its
    /// conditional density.
    fn density_target(&self, horizon: usize) -> DensityTarget {
        DensityTarget::new(horizon - 1, self.observed_at(horizon - 1).to_vec())
    }

    /// Moves each target to a uniform point within ½ of its observed count. The mean of the density
    /// at such points is the probability of that interval.
    fn jitter_targets(&self, targets: &mut [DensityTarget], rng: &mut Rng) {
        for target in targets {
            for (point, observed) in target.outcome.iter_mut().zip(self.observed_at(target.step)) {
                *point = observed + random::uniform(rng) - 0.5;
            }
        }
    }

    /// Simulates a block of `count` paths under one draw by calling its path sampler for each.
    fn simulate_singly(
        &self,
        forecast: &DrawForecast,
        targets: &mut [DensityTarget],
        count: usize,
        rng: &mut Rng,
        rounding_rng: &mut Option<Rng>,
    ) -> PathBlock {
        let horizon = self.observed.len() / self.series_count;
        let mut block = PathBlock::new(self.series_count, horizon, targets.len(), count);
        let mut path = vec![0.0; self.observed.len()];
        for path_index in 0..count {
            if let Some(rounding_rng) = rounding_rng {
                self.jitter_targets(targets, rounding_rng);
            }
            (forecast.predictive.path_sampler)(rng, &mut path, targets);
            for (values, &value) in block.values.chunks_exact_mut(count).zip(&path) {
                values[path_index] = value;
            }
            for (index, target) in targets.iter_mut().enumerate() {
                let margins = (0..self.series_count).map(DensityMargin::Series);
                for margin in margins.chain([DensityMargin::Joint]) {
                    block.log_densities_mut(index, margin)[path_index] = target.take(margin);
                }
            }
        }
        block
    }

    /// Appends a block's values and cumulative sums to `values`. A path that overflows is left out
    /// from that period on, for all its series.
    fn record_block(&self, block: &PathBlock, values: &mut [SimulatedValues]) {
        let count = block.path_count();
        let closed_form_horizons = self.forecasts[0].predictive.marginals.len();
        let mut sums = vec![0.0; self.series_count * count];
        let mut periods_summed = 0;
        for (&horizon, by_series) in self
            .horizons
            .iter()
            .zip(values.chunks_mut(self.series_count))
        {
            let periods = block
                .values
                .chunks(sums.len())
                .take(horizon)
                .skip(periods_summed);
            vector::vectorised(
                #[inline(always)]
                || {
                    for period in periods.clone() {
                        for (sum, value) in sums.iter_mut().zip(period) {
                            *sum += value;
                        }
                    }
                },
            );
            periods_summed = horizon;
            if horizon == 1 && closed_form_horizons > 0 {
                continue;
            }
            // A sum stays infinite or NaN once one of its terms is.
            let mut is_finite = vec![true; count];
            for series_sums in sums.chunks(count) {
                for (is_finite, sum) in is_finite.iter_mut().zip(series_sums) {
                    *is_finite &= sum.is_finite();
                }
            }
            let append_finite = |sample: &mut Vec<f64>, by_path: &[f64]| {
                sample.reserve(self.path_count.saturating_sub(sample.len()));
                if is_finite.contains(&false) {
                    sample.extend(
                        (0..count)
                            .filter(|&path| is_finite[path])
                            .map(|path| by_path[path]),
                    );
                } else {
                    sample.extend_from_slice(by_path);
                }
            };
            for (series, simulated) in by_series.iter_mut().enumerate() {
                if horizon > closed_form_horizons {
                    append_finite(
                        &mut simulated.single_period,
                        block.period(horizon - 1, series),
                    );
                }
                if horizon > 1 {
                    append_finite(&mut simulated.cumulative, &sums[series * count..][..count]);
                }
            }
        }
    }

    /// Estimates a density by importance sampling, or returns `None` if the model has no importance
    /// sampler.
    fn importance_estimate(&self, request: DensityRequest) -> Option<DensityEstimate> {
        let target = self.density_target(request.horizon);
        let path_count = self.path_count / PATHS_PER_IMPORTANCE_PATH;
        let counts = self.allocate_paths(path_count);
        let mut terms = DensityTerms::default();
        for (forecast, count) in self.forecasts.iter().zip(counts) {
            let sampler = forecast.predictive.importance_sampler.as_ref()?;
            let mut rng =
                self.stream(&[IMPORTANCE_STREAM, forecast.subsample_index, request.horizon]);
            let log_densities = sampler(&target, request.margin, count, &mut rng);
            terms.add_draw(
                weight_given_paths(forecast.weight, path_count),
                &log_densities,
            );
        }
        Some(terms.estimate())
    }

    /// Returns the estimate from the ordinary paths. If that has few effective paths and importance
    /// sampling has more, returns the importance estimate instead.
    fn best_estimate(&self, request: DensityRequest, terms: &DensityTerms) -> DensityEstimate {
        let ordinary = terms.estimate();
        if ordinary.effective_paths < IMPORTANCE_SAMPLING_ESS
            && !self.is_rounded
            && let Some(importance) = self.importance_estimate(request)
            && importance.effective_paths > ordinary.effective_paths
        {
            return importance;
        }
        ordinary
    }

    /// Draws the paths, and estimates the densities of the `requests`, which must be in ascending
    /// order of horizon.
    ///
    /// Each parameter draw has its own random stream. So a change in one draw's number of paths
    /// leaves the paths of the others unchanged.
    pub fn run(&self, requests: Vec<DensityRequest>) -> OriginSimulation {
        // The requests at one horizon share a target, which holds the density of each series and
        // the joint one.
        let mut targets: Vec<DensityTarget> = Vec::new();
        let mut target_of_request = Vec::new();
        for same_horizon in requests.chunk_by(|a, b| a.horizon == b.horizon) {
            target_of_request.extend(same_horizon.iter().map(|_| targets.len()));
            targets.push(self.density_target(same_horizon[0].horizon));
        }
        let mut values = vec![SimulatedValues::default(); self.horizons.len() * self.series_count];
        let mut terms = vec![DensityTerms::default(); requests.len()];
        for (forecast, count) in self
            .forecasts
            .iter()
            .zip(self.allocate_paths(self.path_count))
        {
            let mut rng = self.stream(&[PATH_STREAM, forecast.subsample_index]);
            // The jitter has a stream of its own, so that it does not change the paths.
            let mut rounding_rng = self
                .is_rounded
                .then(|| self.stream(&[PATH_STREAM, forecast.subsample_index, 0]));
            let mut log_densities = vec![Vec::new(); requests.len()];
            let block_length = (MAX_BLOCK_VALUES / self.observed.len()).max(1);
            for first_path in (0..count).step_by(block_length) {
                let count = block_length.min(count - first_path);
                // Rounding moves the targets for each path, which a whole block cannot do.
                let mut block = None;
                if !self.is_rounded || targets.is_empty() {
                    block =
                        (self.block_sampler)(forecast.subsample_index, &targets, count, &mut rng);
                }
                let mut block = block.unwrap_or_else(|| {
                    self.simulate_singly(forecast, &mut targets, count, &mut rng, &mut rounding_rng)
                });
                self.record_block(&block, &mut values);
                for (index, request) in requests.iter().enumerate() {
                    log_densities[index].extend_from_slice(
                        block.log_densities_mut(target_of_request[index], request.margin),
                    );
                }
            }
            for (terms, log_densities) in terms.iter_mut().zip(&log_densities) {
                terms.add_draw(
                    weight_given_paths(forecast.weight, self.path_count),
                    log_densities,
                );
            }
        }
        let mut estimates = Vec::new();
        for (&request, terms) in requests.iter().zip(&terms) {
            estimates.push(self.best_estimate(request, terms));
        }
        OriginSimulation {
            values,
            densities: DensityEstimates {
                requests,
                estimates,
            },
        }
    }
}
