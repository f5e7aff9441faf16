//! Counts around a latent AR(1) process, which is the competing model in Table 2 of Gamerman,
//! Santos and Franco (2013).
//!
//! ```text
//! η_t = intercept + Σ coef x_t + ln exposure_t + s_t,      s_t = phi s_{t-1} + sigma N(0, 1)
//! ```
//!
//! The count y_t is Poisson or negative binomial with the mean exp(η_t), or binomial with the log
//! odds η_t. The negative binomial has the variance mean + mean² / size. The state s_t starts from
//! its stationary distribution, or is a random walk (phi = 1) from s_0 = 0. The *linear predictor*
//! is η_t, and the *fixed predictor* is η_t − s_t.
//!
//! The state is integrated out by quadrature. `posterior_mode.rs` finds the approximate posterior
//! mode of its path, and `forward_pass.rs` filters on a grid around that mode. `history.rs` turns
//! the result into filtered distributions and smoothed draws. The sampler uses a faster quadrature,
//! which is in `hermite_batch.rs`.
//!
//! A *node* is one value of s_t on such a grid, with its probability. A *state path* holds s_t of
//! every period, and then the mean count of every period.

mod batch_mode;
mod family;
mod forecast;
mod forward_pass;
mod hermite_batch;
mod history;
mod posterior_mode;
mod predictive;
mod predictor_table;
mod setup;
mod simd_grid;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;

use tractable_core::error::{Evaluated, Result, require_finite};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{add_scaled, differences};

use self::family::{CountDistribution, CountFamily, CountObservation};
use self::forecast::LatentArOrigins;
use self::forward_pass::{LatentArForwardPass, QuadratureAccuracy};
use self::hermite_batch::HermiteBatch;
use self::history::{LatentArHistory, WeightedState};
use self::posterior_mode::{CountFilterInput, LatentArDynamics};
use self::predictive::CountPredictive;
use super::batch_likelihood::{BatchLikelihood, TruncationPlan};
use super::exposure::CoefficientRatios;
use super::options::choices;
use super::recommendation::Recommendation;
use super::{
    DerivedQuantity, ExactLikelihood, FilterOutput, ForecastMethod, ForecastPeriods, Kind,
    Likelihood, Model, OptionsType, PathSampler, PredictiveDistribution, Residual, SimulatedData,
    State, StateRole, dispersion,
};
use crate::models::{Capabilities, OriginForecasts, Smoother};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng};
use crate::numeric::{precision, vector};
use crate::parameter::{Parameter, leading_values};

/// The entry of the latent AR(1) model in the list of kinds.
pub static KIND: Kind = Kind {
    name: "latent-ar",
    summary: "Poisson, negative binomial or binomial counts around a latent AR(1)",
    equations: "eta_t = intercept + coef x_t + ln exposure_t + s_t,  s_t = phi s_{t-1} + sigma \
                N(0, 1)\n\
                y_t has mean exp(eta_t), or is binomial with log odds eta_t",
    options: OptionsType::of::<setup::LatentArOptions>(),
    example_options: r#"{"family": "negative-binomial"}"#,
    forecast_methods: &[ForecastMethod::Exact],
    data_dependent_options: &[],
    capabilities: Capabilities::REGRESSION,
    recommend: |_| Recommendation {
        keeps_levels: true,
        // The empty string means that no explanation is written beside the option.
        ..Recommendation::option("family", "negative-binomial", "")
    },
};

choices! {
    /// The option `level` says whether the latent state is a stationary AR(1) or a random walk.
    pub enum LevelChoice {
        Stationary = "stationary",
        RandomWalk = "random-walk",
    }
}

/// The regressors and exposures of a run of periods, which are either those of the data or those to
/// forecast.
#[derive(Clone, Copy)]
struct CountCovariates<'a> {
    /// The regressors, with one column for each.
    x: &'a [Vec<f64>],
    /// The exposure of each period, or its number of trials for the binomial family.
    exposures: Option<&'a [f64]>,
    /// The number of periods.
    periods: usize,
}

/// A latent AR(1) model with its data.
///
/// The parameter vector holds phi (unless the state is a random walk), sigma, size (for the
/// negative binomial family), the intercept, and then the regression coefficients.
struct LatentAr {
    family: CountFamily,
    level: LevelChoice,
    /// The counts, with NaN for a missing one.
    y: Vec<f64>,
    /// The regressors, with one column for each.
    x: Vec<Vec<f64>>,
    /// The exposure of each period, or its number of trials for the binomial family.
    exposures: Option<Vec<f64>>,
    /// The log exposure of each period. It is zero for the binomial family, and when there is no
    /// exposure.
    offsets: Vec<f64>,
    /// Each count with its precomputed terms. Those of the negative binomial family depend on the
    /// parameter `size`, so its counts are held here as Poisson ones.
    observations: Vec<CountObservation>,
    /// The counts that are not missing, in ascending order.
    sorted_counts: Vec<f64>,
    parameters: Vec<Parameter>,
    /// The exponentials of the coefficients, which are reported as rate ratios or odds ratios.
    ratios: CoefficientRatios,
}

/// The parameter vector, unpacked into named parts.
#[derive(Clone, Copy)]
struct LatentArParameters<'a> {
    dynamics: LatentArDynamics,
    /// The size (dispersion) parameter of the negative binomial family. It is infinite for the
    /// other families.
    size: f64,
    intercept: f64,
    coefficients: &'a [f64],
}

impl<'a> LatentArParameters<'a> {
    /// Splits `theta` into its named parts.
    fn new(family: CountFamily, level: LevelChoice, theta: &'a [f64]) -> Self {
        let (dynamics, rest) = match level {
            LevelChoice::Stationary => {
                let [phi, sigma] = leading_values(theta);
                (
                    LatentArDynamics {
                        phi,
                        sigma,
                        first_sd: sigma / ((1.0 - phi) * (1.0 + phi)).sqrt(),
                    },
                    &theta[2..],
                )
            }
            LevelChoice::RandomWalk => (
                LatentArDynamics {
                    phi: 1.0,
                    sigma: theta[0],
                    first_sd: theta[0],
                },
                &theta[1..],
            ),
        };
        let (size, rest) = if family == CountFamily::NegativeBinomial {
            (rest[0], &rest[1..])
        } else {
            (f64::INFINITY, rest)
        };
        Self {
            dynamics,
            size,
            intercept: rest[0],
            coefficients: &rest[1..],
        }
    }
}

/// Returns the offset of each period in the linear predictor. It is the log exposure, or zero for
/// the binomial family and when there is no exposure.
fn offsets(family: CountFamily, covariates: CountCovariates) -> Vec<f64> {
    /// The offset for an exposure of zero. It is finite, and gives a mean so small that the count
    /// is zero in practice.
    const ZERO_EXPOSURE_OFFSET: f64 = -200.0;
    match covariates.exposures {
        Some(exposures) if family != CountFamily::Binomial => exposures[..covariates.periods]
            .iter()
            .map(|exposure| exposure.ln().max(ZERO_EXPOSURE_OFFSET))
            .collect(),
        _ => vec![0.0; covariates.periods],
    }
}

/// A latent AR(1) model at one parameter vector, over the periods of the data or over those to
/// forecast.
struct LatentArInstance<'a> {
    family: CountFamily,
    dynamics: LatentArDynamics,
    /// The size (dispersion) parameter of the negative binomial family.
    size: f64,
    /// The number of trials in each period. Only the binomial family reads it.
    trials: &'a [f64],
    /// The fixed predictor η_t − s_t of each period.
    fixed_predictors: Vec<f64>,
    /// The counts with their precomputed terms. The list is empty for forecast periods.
    observations: Cow<'a, [CountObservation]>,
}

impl<'a> LatentArInstance<'a> {
    /// Creates an instance without observations. `fixed_predictors` must hold the offsets, to which
    /// the intercept and the regression effects are added.
    fn new(
        model: &LatentAr,
        theta: &[f64],
        covariates: CountCovariates<'a>,
        mut fixed_predictors: Vec<f64>,
    ) -> Self {
        let parameters = LatentArParameters::new(model.family, model.level, theta);
        for predictor in &mut fixed_predictors {
            *predictor += parameters.intercept;
        }
        for (column, &coefficient) in covariates.x.iter().zip(parameters.coefficients) {
            add_scaled(&mut fixed_predictors, coefficient, column);
        }
        Self {
            family: model.family,
            dynamics: parameters.dynamics,
            size: parameters.size,
            trials: covariates.exposures.unwrap_or_default(),
            fixed_predictors,
            observations: Cow::Borrowed(&[]),
        }
    }

    /// Returns the distribution of the count in period `t` given η_t.
    fn count_distribution(&self, t: usize) -> CountDistribution {
        match self.family {
            CountFamily::Poisson => CountDistribution::Poisson,
            CountFamily::NegativeBinomial => {
                CountDistribution::NegativeBinomial { size: self.size }
            }
            CountFamily::Binomial => CountDistribution::Binomial {
                trials: self.trials[t],
            },
        }
    }

    /// Returns the input of the mode search and of the filter.
    fn filter_input(&self) -> CountFilterInput<'_> {
        CountFilterInput {
            dynamics: self.dynamics,
            observations: &self.observations,
            fixed_predictors: &self.fixed_predictors,
        }
    }

    /// Returns the distribution of the count in period `t`, if its state is `factor` times a draw
    /// from the weighted `nodes`, plus normal noise with this `sd`.
    fn predictive(
        &self,
        t: usize,
        nodes: &[WeightedState],
        factor: f64,
        sd: f64,
    ) -> CountPredictive {
        let to_predictor = |node: &WeightedState| WeightedState {
            state: self.fixed_predictors[t] + factor * node.state,
            ..*node
        };
        CountPredictive::new(
            self.count_distribution(t),
            nodes.iter().map(to_predictor).collect(),
            sd,
        )
    }

    /// Returns the one-step predictive distribution of the count in period `t`, given the filtered
    /// `nodes` of period `t - 1`.
    fn one_step_predictive(&self, t: usize, nodes: &[WeightedState]) -> CountPredictive {
        self.predictive(t, nodes, self.dynamics.phi, self.dynamics.innovation_sd(t))
    }

    /// Fills the second half of `path` with the mean count of each period, given the states s_t in
    /// its first half.
    fn write_means(&self, path: &mut [f64]) {
        let (states, means) = path.split_at_mut(self.fixed_predictors.len());
        for (t, mean) in means.iter_mut().enumerate() {
            *mean = self
                .count_distribution(t)
                .mean(self.fixed_predictors[t] + states[t]);
        }
    }
}

/// The state before the first period, as a single node at zero. The first period's innovation
/// supplies the whole initial variance.
const INITIAL_NODES: [WeightedState; 1] = [WeightedState {
    state: 0.0,
    weight: 1.0,
}];

impl LatentAr {
    /// Returns the model at the parameter vector `theta`, over the periods of the data.
    fn instance(&self, theta: &[f64]) -> LatentArInstance<'_> {
        let covariates = CountCovariates {
            x: &self.x,
            exposures: self.exposures.as_deref(),
            periods: self.y.len(),
        };
        let mut instance = LatentArInstance::new(self, theta, covariates, self.offsets.clone());
        instance.observations = if self.family == CountFamily::NegativeBinomial {
            // The negative binomial distribution given η_t is the same in every period.
            let count_distribution = instance.count_distribution(0);
            self.y
                .iter()
                .map(|&y| count_distribution.observation(y))
                .collect()
        } else {
            Cow::Borrowed(&self.observations)
        };
        instance
    }

    /// Computes the log-likelihood at each of the `thetas` by Gauss-Hermite rules. A value is `None`
    /// if no two rules agree to within `tolerance`.
    fn hermite_log_likelihoods(&self, thetas: &[&[f64]], tolerance: f64) -> Vec<Option<f64>> {
        let parameters: Vec<_> = thetas
            .iter()
            .map(|theta| LatentArParameters::new(self.family, self.level, theta))
            .collect();
        let evaluate = |parameters| {
            vector::dispatch(HermiteBatch {
                model: self,
                parameters,
                tolerance,
            })
        };
        let batches = parameters.chunks(precision::width::<f64>());
        batches.flat_map(evaluate).collect()
    }

    /// Computes the log-likelihood with quadrature rules of the given `accuracy`.
    fn log_likelihood_with(&self, theta: &[f64], accuracy: QuadratureAccuracy) -> Evaluated<f64> {
        let instance = self.instance(theta);
        let input = instance.filter_input();
        require_finite(
            LatentArForwardPass {
                input,
                mode: &input.find_mode()?,
                accuracy,
            }
            .log_likelihood()?,
        )
    }
}

/// The error bound on the log-likelihood at each tolerance level of the batch likelihood. Actual
/// errors stay below a fifth of the bound, which is within what the sampler allows.
const BATCH_TOLERANCES: [f64; 3] = [2e-3, 1e-4, 3e-6];

/// The fraction of the error bound within which two Gauss-Hermite rules must agree. It leaves a
/// margin for errors of the smaller rule that happen to cancel over the periods.
const AGREEMENT_FRACTION: f64 = 0.25;

/// The sampler's fast likelihood is that of `hermite_batch.rs`. Where that gives no value, it is the
/// grid filter on about half as many nodes as usual. Of a `TruncationPlan` it reads only the
/// tolerance level, which indexes `BATCH_TOLERANCES`.
impl BatchLikelihood for LatentAr {
    fn truncation_plan(&self, _: &[f64]) -> TruncationPlan {
        TruncationPlan::default()
    }

    fn rough_plan(&self) -> Option<TruncationPlan> {
        Some(TruncationPlan::default())
    }

    fn tighten(&self, plan: &TruncationPlan) -> Option<TruncationPlan> {
        let tolerance_level = plan.tolerance_level + 1;
        (tolerance_level < BATCH_TOLERANCES.len()).then(|| TruncationPlan {
            tolerance_level,
            ..TruncationPlan::default()
        })
    }

    fn max_batch_size(&self, _: &TruncationPlan) -> usize {
        precision::width::<f64>()
    }

    /// A larger sigma needs a larger rule.
    fn batch_sort_key(&self, theta: &[f64]) -> f64 {
        LatentArParameters::new(self.family, self.level, theta)
            .dynamics
            .sigma
    }

    fn log_likelihoods(&self, thetas: &[&[f64]], plan: &TruncationPlan) -> Vec<Option<f64>> {
        let tolerance = BATCH_TOLERANCES[plan.tolerance_level];
        let mut values = self.hermite_log_likelihoods(thetas, AGREEMENT_FRACTION * tolerance);
        let accuracy = QuadratureAccuracy::for_tolerance(tolerance, self.y.len());
        for (value, theta) in values.iter_mut().zip(thetas) {
            if value.is_none() {
                *value = self.log_likelihood_with(theta, accuracy).ok();
            }
        }
        values
    }
}

impl ExactLikelihood for LatentAr {
    fn batch_likelihood(&self) -> Option<&dyn BatchLikelihood> {
        Some(self)
    }
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        self.log_likelihood_with(theta, QuadratureAccuracy::for_periods(self.y.len()))
    }

    fn run_filter(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<FilterOutput> {
        let instance = self.instance(theta);
        let periods = self.y.len();
        let mut output = FilterOutput {
            filtered_means: vec![0.0; 2 * periods],
            residuals: Vec::new(),
        };
        let mut nodes = INITIAL_NODES.to_vec();
        let mut previous_log_likelihood = 0.0;
        history::for_each_filtered(instance.filter_input(), 0..periods, |t, filtered| {
            let y = self.y[t];
            let uniform = random::uniform(rng);
            let mut residual = Residual::MISSING;
            if !y.is_nan() {
                let predictive = instance.one_step_predictive(t, &nodes);
                let log_predictive = filtered.log_likelihood - previous_log_likelihood;
                // Far in the lower tail the distribution function is below its absolute error, and
                // the probability of y itself is most of it.
                let probability = log_predictive.exp();
                let cdf = predictive.cdf(y).max(probability);
                residual = Residual {
                    log_predictive,
                    // The probability integral transform of a count is spread uniformly over the
                    // jump of the distribution function at y.
                    pit: (cdf - uniform * probability).clamp(0.0, 1.0),
                    pearson: (y - predictive.mean()) / predictive.variance().sqrt(),
                    deviance: predictive.deviance_residual(y),
                };
            }
            output.residuals.push(residual);
            for node in &filtered.nodes {
                output.filtered_means[t] += node.weight * node.state;
                output.filtered_means[periods + t] += node.weight
                    * instance
                        .count_distribution(t)
                        .mean(instance.fixed_predictors[t] + node.state);
            }
            previous_log_likelihood = filtered.log_likelihood;
            nodes = filtered.nodes;
        })?;
        Ok(output)
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        let periods = self.y.len();
        let first = periods - count;
        // Each term is a difference of the cumulative log-likelihoods ln p(y_1..t), so one earlier
        // period is needed. Before the first period that value is zero.
        let mut log_likelihoods = vec![0.0; usize::from(first == 0)];
        log_likelihoods.extend(history::cumulative_log_likelihoods(
            self.instance(theta).filter_input(),
            first.saturating_sub(1),
        )?);
        let terms = differences(&log_likelihoods)
            .into_iter()
            .zip(&self.y[first..]);
        Ok(terms
            .map(|(term, y)| if y.is_nan() { f64::NAN } else { term })
            .collect())
    }

    fn origin_forecasts(
        &self,
        theta: &[f64],
        origins: Range<usize>,
        horizons: &[usize],
    ) -> Option<Box<dyn OriginForecasts + '_>> {
        Some(Box::new(LatentArOrigins::new(
            self, theta, origins, horizons,
        )?))
    }

    fn smoother(&self) -> Option<&dyn Smoother> {
        Some(self)
    }
}

impl Smoother for LatentAr {
    fn path_sampler(&self, theta: &[f64]) -> Evaluated<PathSampler<'_>> {
        let instance = self.instance(theta);
        let history = LatentArHistory::new(
            instance.filter_input(),
            QuadratureAccuracy::for_periods(self.y.len()),
            0,
        )?;
        Ok(Box::new(move |rng, path| {
            history.draw_path(rng, &mut path[..self.y.len()]);
            instance.write_means(path);
        }))
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        uniforms: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let instance = self.instance(theta);
        let periods = self.y.len();
        let mut states = vec![0.0; uniforms.len()];
        history::for_each_filtered(instance.filter_input(), 0..periods, |t, filtered| {
            filtered.draw(rng, &mut states);
            for (path, &state) in draws.chunks_mut(2 * periods).zip(&states) {
                path[t] = state;
            }
        })?;
        for path in draws.chunks_mut(2 * periods) {
            instance.write_means(path);
        }
        Ok(())
    }
}

impl Model for LatentAr {
    fn parameters(&self) -> Vec<Parameter> {
        self.parameters.clone()
    }

    fn states(&self) -> Vec<State> {
        vec![
            State::new("level", StateRole::Plain),
            State::new("mu", StateRole::Signal),
        ]
    }

    fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn predictive_distribution<'a>(
        &'a self,
        theta: &[f64],
        _: &[f64],
        future: &'a ForecastPeriods,
    ) -> Result<PredictiveDistribution<'a>> {
        let mut nodes = Vec::new();
        history::for_each_filtered(
            self.instance(theta).filter_input(),
            self.y.len() - 1..self.y.len(),
            |_, filtered| nodes = filtered.nodes,
        )?;
        self.forecast_from_nodes(theta, nodes, future, |_| true)
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<SimulatedData> {
        let instance = self.instance(theta);
        let periods = self.y.len();
        let mut states = vec![0.0; 2 * periods];
        let mut state = 0.0;
        let mut y = Vec::with_capacity(periods);
        for (t, level) in states[..periods].iter_mut().enumerate() {
            state = instance.dynamics.phi * state
                + instance.dynamics.innovation_sd(t) * random::normal(rng);
            *level = state;
            y.push(
                instance
                    .count_distribution(t)
                    .draw(instance.fixed_predictors[t] + state, rng),
            );
        }
        instance.write_means(&mut states);
        Ok(SimulatedData { y: vec![y], states })
    }

    /// The filter keeps two values at each node of a wide grid, and a few for the period.
    fn filter_dimension(&self) -> usize {
        250
    }

    fn derived_quantities(&self, theta: &[f64]) -> Vec<DerivedQuantity> {
        let mut derived = Vec::new();
        if self.level == LevelChoice::Stationary {
            derived.push(DerivedQuantity::half_life(
                LatentArParameters::new(self.family, self.level, theta)
                    .dynamics
                    .phi,
            ));
        }
        derived.extend(self.ratios.evaluate(theta));
        derived
    }

    fn fit_remarks(&self, _: &[f64], output: &FilterOutput, data: &Dataset) -> Vec<Remark> {
        let remedy = match self.family {
            CountFamily::Poisson => "Try family = \"negative-binomial\"",
            _ => {
                "List any period with a known cause in data.pulses. Forecasts then assume that no \
                 such event recurs"
            }
        };
        dispersion::remark(&output.residuals, data, Some(remedy))
            .into_iter()
            .collect()
    }

    fn is_count(&self) -> bool {
        true
    }
}
