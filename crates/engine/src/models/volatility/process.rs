//! The traits that a new volatility model implements, and helpers for implementing them.
//!
//! A volatility model is a mean equation plus a process for its residual e_t. The mean equation,
//! the regressors and all inference are shared, so a model supplies only:
//!
//! - `ProcessOptions`, which builds the process from the user's options;
//! - `Process`, which gives the distribution of the residuals;
//! - optionally `ProcessSmoother` for draws of its states, `BatchProcess` for a faster likelihood,
//!   and `SingularDensity`.
//!
//! `homoscedastic.rs` is the smallest example. Most models need not implement `Process` themselves:
//! see `FilterProcess`, `LatentVolatility` and `VarianceEquation`.
//!
//! In every signature, `params` holds the parameters of the process alone, on their natural scale
//! and in the order of `Process::parameters`. `e` holds one residual for each modelled period, with
//! NaN for a missing one. Periods are counted from zero.

use std::ops::Range;

use rayon::prelude::*;
use tractable_core::error::{Evaluated, Result, SetupResult};
use tractable_core::series::Dataset;
use tractable_core::stats;

use crate::models::mean::{BatchResiduals, ResidualScale};
use crate::models::options::Options;
use crate::models::{
    BoxedDistribution, BuildPurpose, DerivedQuantity, EvenMoments, FilterOutput, ForecastPeriods,
    PathSampler, PilotDraws, Residual, State, StateRole, TruncationLoss, TruncationPlan,
};
use crate::numeric::distribution::{Component, Distribution, Mixture};
use crate::numeric::random::Rng;
use crate::numeric::vector;
use crate::parameter::Parameter;

/// A function from a period t to the distribution of e_t given the residuals before it.
pub type OneStepPredictions<'a> = Box<dyn Fn(usize) -> Mixture + Sync + 'a>;

/// One simulated period: its residual, and the variance with which that was drawn.
#[derive(Clone, Copy)]
pub struct SimulatedPeriod {
    pub residual: f64,
    pub variance: f64,
}

/// Simulated residuals, with the states that generated them.
#[derive(Default)]
pub struct SimulatedResiduals {
    /// The residual of each period.
    pub e: Vec<f64>,
    /// Every period of the first state, then every period of the next. It is empty if the process
    /// cannot draw its states.
    pub states: Vec<f64>,
}

/// Collects the periods of a process whose one state is its variance.
impl FromIterator<SimulatedPeriod> for SimulatedResiduals {
    fn from_iter<I: IntoIterator<Item = SimulatedPeriod>>(periods: I) -> Self {
        let mut simulated = Self::default();
        for period in periods {
            simulated.e.push(period.residual);
            simulated.states.push(period.variance);
        }
        simulated
    }
}

/// A sampler that fills its second argument with one path of future residuals.
///
/// The third argument may be shorter than the path, or empty. The sampler fills it with the
/// distribution of each residual given the simulated path before it. Doing so must not change the
/// path.
pub type ResidualPathSampler = Box<dyn Fn(&mut Rng, &mut [f64], &mut [Component])>;

/// The predictive distribution of the residuals at horizons 1 to h, for one parameter draw.
pub struct ResidualForecast {
    /// The marginal distribution at each of the first horizons, as far as it is known in closed
    /// form, shifted by the mean that the caller gave. Each inner vector has one element, for the
    /// one series.
    pub marginals: Vec<Vec<BoxedDistribution>>,
    /// The sampler of joint paths of the residuals, which are not shifted by any mean.
    pub path_sampler: ResidualPathSampler,
    /// For each of the h horizons, the order below which the residual's moments exist.
    pub tail_index: Vec<f64>,
    /// The central moments of order 2, 4, 6 and 8 at each of the first horizons. It is empty if
    /// they have no closed form.
    pub even_moments: Vec<EvenMoments>,
}

/// The forecasts of the residuals from a range of origins, for one parameter draw. An origin is a
/// number of known residuals, and no result may depend on a later one.
pub trait ResidualOriginForecasts: Send + Sync {
    /// Returns what `Process::predictive_distribution` would for the `future` periods from `origin`,
    /// or `None` to leave the origin to that method. `means` is never empty. A marginal
    /// distribution that was not asked for in advance may be left out of its list.
    fn forecast(
        &self,
        origin: usize,
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Option<ResidualForecast>;

    /// Simulates paths over the `future` periods from an origin that has a forecast, and fills in their
    /// `residuals` and the `variances` with which those were drawn. Both hold every path of the
    /// first period, then every path of the next.
    fn simulate_block(
        &self,
        origin: usize,
        future: &ForecastPeriods,
        rng: &mut Rng,
        residuals: &mut [f64],
        variances: &mut [f64],
    );

    /// Replaces each of the `variances` by the log density of its residual, given that variance.
    fn replace_by_log_densities(&self, variances: &mut [f64], residuals: &[f64]);
}

/// Does the work of a `ResidualPathSampler`: fills `path` with the residuals of the simulated
/// `periods`, and as many `conditionals` as there are with the distribution that `conditional`
/// gives for each period.
pub fn fill_residuals(
    path: &mut [f64],
    conditionals: &mut [Component],
    periods: impl Iterator<Item = SimulatedPeriod>,
    mut conditional: impl FnMut(SimulatedPeriod) -> Component,
) {
    for (step, (residual, period)) in path.iter_mut().zip(periods).enumerate() {
        *residual = period.residual;
        if let Some(slot) = conditionals.get_mut(step) {
            *slot = conditional(period);
        }
    }
}

/// The user's options for one kind of process, apart from those of the mean equation. Declare the
/// type with `options!`, and pass it to `specification::kind`.
pub trait ProcessOptions: Options + Clone + Send + Sync {
    /// The process that these options describe.
    type Process: Process + 'static;

    /// Builds the process, or returns an error that names the option at fault. `purpose` says
    /// whether the model is to be fitted, simulated, or forecast without data. `scale` computes the
    /// size of the least-squares residuals. In a backtest it uses only the training sample.
    fn build_process(
        &self,
        data: &Dataset,
        purpose: BuildPurpose,
        scale: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self::Process>;

    /// Replaces by a number any option whose value would otherwise be computed from the whole
    /// sample.
    ///
    /// A backtest calls this before `build_process`, so that no forecast depends on later data. The
    /// argument computes the mean squared least-squares residual of the data that may be used. The
    /// default suits a process without such options.
    fn freeze_data_defaults(
        &mut self,
        _residual_variance: impl FnOnce() -> Result<f64>,
    ) -> Result<()> {
        Ok(())
    }
}

/// The parameters of a process, with the residuals of the mean equation at the same parameter draw.
pub struct ParamsAndResiduals<'a> {
    /// The parameters of the process alone.
    pub params: &'a [f64],
    /// The residual of each modelled period, or NaN where it is missing.
    pub e: Vec<f64>,
}

/// A function that returns the sampler of state paths at one parameter draw, or `None` if that draw
/// needs `ProcessSmoother::path_sampler`.
pub type ProcessPathSamplerFactory =
    Box<dyn Fn(ParamsAndResiduals) -> Option<PathSampler<'static>> + Sync>;

/// A sampler of state paths at several parameter points at once, as `BatchSmoother` describes.
pub trait ProcessBatchSmoother: Sync {
    /// Returns the largest number of points in one batch.
    fn batch_size(&self) -> usize;

    /// Draws one path at each of the `points`, with that point's generator. An entry is `None` if
    /// its point needs `ProcessSmoother::path_sampler`.
    fn draw_paths(&self, points: &[&ParamsAndResiduals], rngs: &mut [Rng])
    -> Vec<Option<Vec<f64>>>;
}

/// The log-likelihood of a process at several parameter points at once, with one point in each lane
/// of a SIMD vector.
///
/// The values may be approximate, since the caller checks them against `Process::log_likelihood`. A
/// `TruncationPlan` says how much may be neglected. A process that neglects nothing ignores the
/// plan, and implements only `max_batch_size` and `log_likelihoods`.
pub trait BatchProcess: Send + Sync {
    /// Returns the plan under which the batch is accurate near this point.
    fn truncation_plan(&self, _point: &ParamsAndResiduals) -> TruncationPlan {
        TruncationPlan::default()
    }

    /// Returns the plan of `BatchLikelihood::rough_plan`, for a series of length `periods`.
    fn rough_plan(&self, _periods: usize) -> Option<TruncationPlan> {
        None
    }

    /// Returns whether the values are approximate, and so may be replaced by a polynomial.
    fn allows_surrogate(&self) -> bool {
        false
    }

    /// Returns a plan that is more accurate and slower than the given one, or `None` if there is
    /// none.
    fn tighten(&self, _plan: &TruncationPlan) -> Option<TruncationPlan> {
        None
    }

    /// Returns the largest number of points that `log_likelihoods` takes under this plan.
    fn max_batch_size(&self, plan: &TruncationPlan) -> usize;

    /// Returns a number by which to sort points before they are put in batches. Points with similar
    /// keys are quick to evaluate together.
    fn batch_sort_key(&self, _params: &[f64]) -> f64 {
        0.0
    }

    /// Returns the log-likelihood of each point, or `None` for a point that needs
    /// `Process::log_likelihood`. Point i has the parameters `batch_params[i]` and the residuals of
    /// lane i.
    fn log_likelihoods(
        &self,
        batch_params: &[&[f64]],
        residuals: &BatchResiduals,
        plan: &TruncationPlan,
    ) -> Vec<Option<f64>>;

    /// Returns about how many bytes one batch of `smoother` takes, or `None` if there is no such
    /// smoother for a series of length `periods`.
    fn smoother_bytes(&self, _periods: usize) -> Option<usize> {
        None
    }

    /// Returns a sampler of state paths for batches of points like the `pilots`, if there is an
    /// accurate one.
    fn smoother(
        &self,
        _pilots: &PilotDraws<ParamsAndResiduals>,
    ) -> Option<Box<dyn ProcessBatchSmoother>> {
        None
    }

    /// Returns ln p(e_t | e_1..t−1) of each point, for each period from `first_period` on, as
    /// `BatchLikelihood::batch_log_predictives` describes.
    fn log_predictives(
        &self,
        points: &[ParamsAndResiduals],
        _first_period: usize,
    ) -> Vec<Vec<f64>> {
        vec![Vec::new(); points.len()]
    }
}

/// A sampler of the variance of every period, given the skew (the first argument) and the residuals
/// (the second).
pub type VarianceSampler = Box<dyn Fn(f64, &[f64], &mut Rng) -> Vec<f64>>;

/// The support for a Gibbs update of the mean, for a process whose density can be infinite at a
/// residual of zero.
///
/// These integrable singularities make the likelihood too rough in the mean's coefficients for
/// Metropolis proposals. Given the variances, however, the coefficients are those of a weighted
/// regression. See `GibbsMeanUpdate`.
///
/// The last parameter of the process must be a skew, such that a residual with variance h is N(skew
/// h, h).
pub trait SingularDensity: Send + Sync {
    /// Returns whether a posterior with its mode at `params` is affected by the singularities.
    fn needs_gibbs_update(&self, params: &[f64]) -> bool;

    /// Draws, given `e`, latent variables that make the variances independent of one another.
    /// Returns the sampler of the variances given those variables, which must remain valid when the
    /// skew and the residuals change.
    fn conditional_variance_sampler(
        &self,
        params: &[f64],
        e: &[f64],
        rng: &mut Rng,
    ) -> Evaluated<VarianceSampler>;
}

/// The distribution of the residuals e_1..T of a volatility model.
///
/// The required methods are `parameters`, `log_likelihood`, `one_step_predictions`,
/// `predictive_distribution` and `simulate`. The defaults suit a process whose one state is its
/// variance. A process with other states overrides `states` and `run_filter`, and one whose
/// variance is not latent overrides `is_observation_driven`.
///
/// A missing residual adds no term to the likelihood. A method that cannot be evaluated at `params`
/// returns `Unevaluable`, so that the sampler rejects the point. It never clamps the likelihood.
pub trait Process: Send + Sync {
    /// Returns the parameters in the order of `params`, with default priors and starting values
    /// that suit residuals of this `scale`.
    fn parameters(&self, scale: ResidualScale) -> Vec<Parameter>;

    /// Returns ln p(e_1..T | params), with all constants and with any latent variances integrated
    /// out.
    fn log_likelihood(&self, params: &[f64], e: &[f64]) -> Evaluated<f64>;

    /// Returns how much `log_likelihood` leaves out because the user has cut its series short, or
    /// `None` if it is complete.
    fn truncation_loss(&self, _params: &[f64], _e: &[f64]) -> Option<TruncationLoss> {
        None
    }

    /// Filters `e`, and returns a function that gives the distribution of e_t given e_1..t−1. It
    /// must serve every period of `e`, including missing ones. The log densities of the observed
    /// residuals must add up to the log-likelihood.
    fn one_step_predictions<'a>(
        &self,
        params: &[f64],
        e: &'a [f64],
    ) -> Evaluated<OneStepPredictions<'a>>;

    /// Returns ln p(e_t | e_1..t−1) for each period from `first_period` on, or NaN where the
    /// residual is missing. Override it only for speed.
    fn log_predictives(
        &self,
        params: &[f64],
        e: &[f64],
        first_period: usize,
    ) -> Evaluated<Vec<f64>> {
        let predictions = self.one_step_predictions(params, e)?;
        let term = |t: usize| {
            if e[t].is_nan() {
                f64::NAN
            } else {
                predictions(t).log_density(e[t])
            }
        };
        Ok((first_period..e.len()).map(term).collect())
    }

    /// Returns whether the past residuals determine each variance, so that filtering and smoothing
    /// give the same result.
    fn is_observation_driven(&self) -> bool {
        false
    }

    /// Returns the likelihood for SIMD batches, if the process has one.
    fn batch_process(&self) -> Option<&dyn BatchProcess> {
        None
    }

    /// Returns the support for a Gibbs update of the mean, if the density of a residual can be
    /// infinite at zero.
    fn singularity(&self) -> Option<&dyn SingularDensity> {
        None
    }

    /// Returns the predictive distribution of the `future.horizon` residuals that follow `e`.
    ///
    /// The caller wants closed-form marginals for the first `means.len()` horizons, which may be
    /// none, each shifted by its entry of `means`. A process returns as many of them as it can,
    /// from the first on. The other horizons are estimated from simulated paths.
    fn predictive_distribution(
        &self,
        params: &[f64],
        e: &[f64],
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Result<ResidualForecast>;

    /// Returns this process with its initial variance fixed at that of the last residual of `e` under
    /// `params`, so that it can forecast from that residual alone. Returns `None` unless the past
    /// determines that variance, as in GARCH.
    fn restarted_at_last_period(&self, _params: &[f64], _e: &[f64]) -> Option<Box<dyn Process>> {
        None
    }

    /// Filters `e` once, and returns the forecasts from each of the `origins`, with marginal
    /// distributions at the increasing `marginal_horizons`. Without it, a backtest uses
    /// `one_step_predictions`, or beyond one step `predictive_distribution` for each origin.
    ///
    /// A process must have it if later residuals affect the numerical choices of
    /// `one_step_predictions`, such as a grid.
    fn origin_forecasts(
        &self,
        _params: &[f64],
        _e: &[f64],
        _origins: Range<usize>,
        _marginal_horizons: &[usize],
    ) -> Option<Box<dyn ResidualOriginForecasts>> {
        None
    }

    /// Simulates `periods` consecutive periods, starting from the initial distribution of the
    /// process.
    fn simulate(
        &self,
        params: &[f64],
        periods: usize,
        rng: &mut Rng,
    ) -> Evaluated<SimulatedResiduals>;

    /// Returns the functions of the parameters that are reported beside them, such as the
    /// persistence. The names must not depend on the values of `params`.
    fn derived_quantities(&self, _params: &[f64]) -> Vec<DerivedQuantity> {
        Vec::new()
    }

    /// Returns the mean of a period's variance given the residuals up to that period, from its
    /// one-step `prediction` and its residual `e`, which may be missing.
    ///
    /// The default `run_filter` reports it as the filtered state. This default assumes that the
    /// residual is normal given the variance, so that a Student t component stands for an
    /// inverse-gamma variance.
    fn filtered_mean_variance(&self, prediction: &Mixture, e: f64) -> f64 {
        posterior_mean_over_components(prediction, e, |component| {
            posterior_mean_variance(component, e)
        })
    }

    /// Returns about how many numbers describe the filtered distribution of the states in one
    /// period. It serves only to estimate the memory that smoothing and forecasting take. The
    /// default stands for a residual and a variance.
    fn filter_dimension(&self) -> usize {
        2
    }

    /// Returns a warning for the user, if a fit with its posterior mean at this point needs one.
    fn posterior_warning(&self, _point: &ParamsAndResiduals) -> Option<&'static str> {
        None
    }

    /// Returns the residuals' standard deviation if they are independent and identically normal,
    /// and otherwise `None`. Forecasts of such a process have a closed form even if the mean has
    /// lags.
    fn constant_sd(&self, _params: &[f64]) -> Option<f64> {
        None
    }

    /// Returns the states, in the order in which a path holds them.
    fn states(&self) -> Vec<State> {
        vec![State::new("variance", StateRole::Variance)]
    }

    /// Returns the filtered means of the states and the one-step residuals of every period.
    fn run_filter(&self, params: &[f64], e: &[f64], _rng: &mut Rng) -> Evaluated<FilterOutput> {
        let predictions = self.one_step_predictions(params, e)?;
        let filter_period = |(t, &e): (usize, &f64)| {
            let distribution = predictions(t);
            (
                self.filtered_mean_variance(&distribution, e),
                Residual::from_predictive(&distribution, e),
            )
        };
        let (filtered_means, residuals) = e.par_iter().enumerate().map(filter_period).unzip();
        Ok(FilterOutput {
            filtered_means,
            residuals,
        })
    }

    /// Returns the sampler of the states, if the process has one. Without it a run reports only
    /// their filtered means.
    fn smoother(&self) -> Option<&dyn ProcessSmoother> {
        None
    }
}

/// Exact draws of the states of a process. A path holds every period of the first state, then every
/// period of the next.
pub trait ProcessSmoother: Send + Sync {
    /// Returns a sampler of paths, each of which is a joint draw given all the residuals.
    fn path_sampler(&self, params: &[f64], e: Vec<f64>) -> Evaluated<PathSampler<'static>>;

    /// Fills `draws` with paths in which each period's states are drawn given the residuals up to
    /// that period.
    ///
    /// `draws` is row-major, with one path for each of the quantile levels. The levels increase,
    /// and are spread evenly over (0, 1). A process may use them as its random numbers, which
    /// reduces the Monte Carlo error of the bands. A process whose states are not latent calls
    /// `fill_with_known_path`.
    fn draw_filtered(
        &self,
        point: &ParamsAndResiduals,
        quantile_levels: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()>;

    /// Returns a factory of smoothers that are as accurate as `path_sampler` but faster, because
    /// they are tuned on some pilot draws from the posterior. Returns `None` if the process has
    /// none.
    fn pretruncated_path_samplers(
        &self,
        _pilots: &PilotDraws<ParamsAndResiduals>,
    ) -> Option<ProcessPathSamplerFactory> {
        None
    }
}

/// Does the work of `ProcessSmoother::draw_filtered` for a process whose states are determined by
/// its parameters and past residuals. Its filtered and smoothed states are the same, so each of the
/// `path_count` paths in `draws` is the one that `ProcessSmoother::path_sampler` gives.
pub fn fill_with_known_path(
    smoother: &impl ProcessSmoother,
    point: &ParamsAndResiduals,
    path_count: usize,
    rng: &mut Rng,
    draws: &mut [f64],
) -> Evaluated<()> {
    let path_sampler = smoother.path_sampler(point.params, point.e.clone())?;
    for path in draws.chunks_mut(draws.len() / path_count) {
        path_sampler(rng, path);
    }
    Ok(())
}

/// Returns the mean of `statistic` over the components of a mixture, each weighted by its posterior
/// probability given the residual `e`. If `e` is missing, the weights are those of the mixture.
pub fn posterior_mean_over_components(
    mixture: &Mixture,
    e: f64,
    statistic: impl Fn(&Component) -> f64,
) -> f64 {
    let log_weight = |component: &Component| {
        component.weight.ln()
            + if e.is_nan() {
                0.0
            } else {
                component.log_density(e)
            }
    };
    let log_weights: Vec<f64> = mixture.components.iter().map(log_weight).collect();
    let log_total = stats::log_sum_exp(&log_weights);
    let terms = mixture.components.iter().zip(log_weights);
    terms
        .map(|(component, component_log_weight)| {
            (component_log_weight - log_total).exp() * statistic(component)
        })
        .sum()
}

/// Returns the mean of the variance given the residual `e`, where a normal residual with an
/// inverse-gamma variance gives this Student t `component` of location zero.
///
/// The mean is (df scale² + e²) / (df − 1), and NaN if df ≤ 1. For a normal component or a missing
/// residual, it is the component's variance.
pub fn posterior_mean_variance(component: &Component, e: f64) -> f64 {
    if e.is_nan() || component.df.is_infinite() {
        component.variance()
    } else if component.df > 1.0 {
        (component.df * component.scale * component.scale + e * e) / (component.df - 1.0)
    } else {
        f64::NAN
    }
}

/// Returns the derived quantities `persistence`, `half_life` and `mean_volatility`, which is the
/// square root of the stationary `mean_variance`.
///
/// The usual formulas give a negative `mean_variance` where no such mean exists, and the volatility
/// is then reported as infinite.
pub fn long_run_quantities(persistence: f64, mean_variance: f64) -> Vec<DerivedQuantity> {
    let volatility = if mean_variance >= 0.0 {
        mean_variance.sqrt()
    } else {
        f64::INFINITY
    };
    let mut derived = DerivedQuantity::persistence(persistence);
    derived.push(DerivedQuantity {
        name: "mean_volatility".into(),
        meaning: "long-run standard deviation of the errors",
        value: volatility,
    });
    derived
}

/// Returns the number of residuals that are not missing.
pub fn observation_count(e: &[f64]) -> f64 {
    vector::vectorised(
        #[inline(always)]
        || e.iter().filter(|e| !e.is_nan()).count() as f64,
    )
}

/// Returns the sum of squares of the residuals that are not missing.
pub fn sum_of_squares(e: &[f64]) -> f64 {
    stats::sum_of(e, |e| if e.is_nan() { 0.0 } else { e * e })
}
