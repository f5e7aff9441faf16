//! The local scale model of Shephard (1994), in which the precision of the residual e_t follows a
//! multiplicative random walk.
//!
//! ```text
//! e_t ~ N(0, 1 / precision_t),   precision_{t+1} = precision_t Beta(nu / 2, 1 / 2) / lambda
//! ```
//!
//! The filter is conjugate, and needs only a discounted sum of squares W_t (1 / S_t in the manual):
//!
//! ```text
//! precision_t | e_1..t−1 ~ Gamma(nu / 2, rate W_t / 2)
//! W_{t+1} = lambda (W_t + e_t²),   W_1 = 1 / s1
//! ```
//!
//! So e_t given the past is Student t with nu degrees of freedom and squared scale W_t / nu. A
//! missing period (NaN in `e`) leaves the precision and W unchanged.

use tractable_core::error::{Evaluated, Result, SetupResult, Unevaluable};
use tractable_core::series::Dataset;

use super::process::{
    OneStepPredictions, ParamsAndResiduals, Process, ProcessOptions, ProcessSmoother,
    ResidualForecast, SimulatedPeriod, SimulatedResiduals, fill_residuals, observation_count,
};
use super::specification;
use crate::models::mean::ResidualScale;
use crate::models::options::options;
use crate::models::{
    BoxedDistribution, BuildPurpose, DerivedQuantity, ForecastPeriods, Kind, PathSampler,
};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::student_log_density_at_zero;
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The kind of model that `model.kind = "local-scale"` selects.
pub static KIND: Kind = specification::kind::<LocalScale>(
    "local-scale",
    "volatility from a discounted precision, with Student t predictive distributions (Shephard \
     1994)",
    "e_t ~ Student t, nu degrees of freedom, squared scale 1 / (nu S_t)\nS_{t+1} = 1 / (lambda \
     (e_t^2 + 1 / S_t)),  S_1 = s1",
);

options! {
    /// The local scale process has no options beside those of the mean equation.
    struct LocalScale {}
}

impl ProcessOptions for LocalScale {
    type Process = Self;

    fn build_process(
        &self,
        _: &Dataset,
        _: BuildPurpose,
        _: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self> {
        Ok(Self {})
    }
}

/// The parameters of the local scale model.
#[derive(Clone, Copy)]
struct LocalScaleParameters {
    /// The degrees of freedom of the one-step predictive distribution.
    nu: f64,
    /// The discount factor of the sum of squares.
    lambda: f64,
    /// The reciprocal of W_1, the sum of squares with which the filter starts.
    s1: f64,
}

impl LocalScaleParameters {
    fn from_slice(params: &[f64]) -> Self {
        let [nu, lambda, s1] = leading_values(params);
        Self { nu, lambda, s1 }
    }

    /// Returns W_1 to W_{T+1} for the T residuals in `e`, or an error if one of them underflows or
    /// overflows.
    fn discounted_sums(self, e: &[f64]) -> Evaluated<Vec<f64>> {
        let mut discounted_sums = vec![1.0 / self.s1; e.len() + 1];
        let mut discounted_sum = discounted_sums[0];
        for (next, e) in discounted_sums[1..].iter_mut().zip(e) {
            if !e.is_nan() {
                discounted_sum = self.lambda * (discounted_sum + e * e);
            }
            *next = discounted_sum;
        }
        if vector::all_normal(&discounted_sums) {
            Ok(discounted_sums)
        } else {
            Err(Unevaluable::Failed("the scale overflows or underflows"))
        }
    }

    /// Returns the Student t distribution of e_t given the past, when W_t is `discounted_sum`.
    fn one_step_prediction(self, discounted_sum: f64) -> Component {
        Component::student(0.0, (discounted_sum / self.nu).sqrt(), self.nu)
    }

    /// Returns an endless iterator of simulated periods. The precision of the first is drawn given
    /// that its W is `discounted_sum`.
    fn simulate_from(
        self,
        discounted_sum: f64,
        rng: &mut Rng,
    ) -> impl Iterator<Item = SimulatedPeriod> {
        let Self { nu, lambda, .. } = self;
        let mut variance = discounted_sum / 2.0 / random::gamma(rng, nu / 2.0);
        std::iter::repeat_with(move || {
            let period = SimulatedPeriod {
                residual: variance.sqrt() * random::normal(rng),
                variance,
            };
            // 1 + χ²(1) / χ²(nu) is the reciprocal of a Beta(nu / 2, 1 / 2) variable.
            variance *=
                lambda * (1.0 + random::normal(rng).powi(2) / 2.0 / random::gamma(rng, nu / 2.0));
            period
        })
    }
}

impl Process for LocalScale {
    fn parameters(&self, scale: ResidualScale) -> Vec<Parameter> {
        // There is one start with light tails and one with heavy tails. Each has the discount
        // factor that keeps the level of the precision steady.
        let nu_starts = [8.0, 3.0];
        let lambda_starts = nu_starts.map(|nu| 1.0 - 1.0 / nu);
        let s1_starts = nu_starts.map(|nu| 1.0 / (nu * scale.early_variance));
        vec![
            Parameter::new("nu", Range::POSITIVE, Prior::gamma(2.0, 0.1), &nu_starts)
                .with_meaning("degrees of freedom: fewer mean heavier tails"),
            Parameter::new(
                "lambda",
                Range::POSITIVE,
                Prior::beta(5.0, 1.5),
                &lambda_starts,
            )
            .with_meaning("weight that the past keeps in the variance"),
            // The sampler's coordinate is ln(nu s1), the log of the first precision's mean.
            Parameter::new(
                "s1",
                Range::POSITIVE,
                Prior::lognormal_with_median(0.1 / scale.robust_variance, 3.0),
                &s1_starts,
            )
            .with_meaning("scale of the precision in the first period")
            .with_shift(|theta| LocalScaleParameters::from_slice(theta).nu.ln()),
        ]
    }

    fn log_likelihood(&self, params: &[f64], e: &[f64]) -> Evaluated<f64> {
        let parameters = LocalScaleParameters::from_slice(params);
        let nu = parameters.nu;
        // Each W_t is replaced by ln W_t + (nu + 1) ln(1 + e_t² / W_t), which is minus twice the
        // log density of e_t, apart from a constant. W_{T+1} belongs to no residual.
        let mut terms = parameters.discounted_sums(e)?;
        terms.pop();
        vector::vectorised(
            #[inline(always)]
            || {
                for (term, e) in terms.iter_mut().zip(e) {
                    let value = vector::ln(*term) + (nu + 1.0) * vector::ln_1p(e * e / *term);
                    *term = if e.is_nan() { 0.0 } else { value };
                }
            },
        );
        Ok(
            observation_count(e) * (student_log_density_at_zero(nu) + nu.ln() / 2.0)
                - vector::sum(&terms) / 2.0,
        )
    }

    fn one_step_predictions<'a>(
        &self,
        params: &[f64],
        e: &'a [f64],
    ) -> Evaluated<OneStepPredictions<'a>> {
        let parameters = LocalScaleParameters::from_slice(params);
        let discounted_sums = parameters.discounted_sums(e)?;
        Ok(Box::new(move |t| {
            parameters.one_step_prediction(discounted_sums[t]).into()
        }))
    }

    /// Gives a closed form at the first horizon only. Later horizons are left to the simulated
    /// paths.
    fn predictive_distribution(
        &self,
        params: &[f64],
        e: &[f64],
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Result<ResidualForecast> {
        let parameters = LocalScaleParameters::from_slice(params);
        let discounted_sum = parameters.discounted_sums(e)?[e.len()];
        let mut marginals = Vec::new();
        if let Some(&mean) = means.first() {
            let marginal: BoxedDistribution = Box::new(
                Mixture::from(parameters.one_step_prediction(discounted_sum)).shifted(mean),
            );
            marginals.push(vec![marginal]);
        }
        Ok(ResidualForecast {
            marginals,
            path_sampler: Box::new(move |rng, e, conditionals| {
                let periods = parameters.simulate_from(discounted_sum, rng);
                let mut discounted_sum = discounted_sum;
                fill_residuals(e, conditionals, periods, |period| {
                    let conditional = parameters.one_step_prediction(discounted_sum);
                    discounted_sum = parameters.lambda * (discounted_sum + period.residual.powi(2));
                    conditional
                });
            }),
            tail_index: vec![parameters.nu; future.horizon],
            even_moments: Vec::new(),
        })
    }

    fn simulate(
        &self,
        params: &[f64],
        periods: usize,
        rng: &mut Rng,
    ) -> Evaluated<SimulatedResiduals> {
        let parameters = LocalScaleParameters::from_slice(params);
        Ok(parameters
            .simulate_from(1.0 / parameters.s1, rng)
            .take(periods)
            .collect())
    }

    fn derived_quantities(&self, params: &[f64]) -> Vec<DerivedQuantity> {
        DerivedQuantity::persistence(LocalScaleParameters::from_slice(params).lambda)
    }

    fn smoother(&self) -> Option<&dyn ProcessSmoother> {
        Some(self)
    }
}

impl ProcessSmoother for LocalScale {
    /// Samples backwards from precision_{T+1}, by precision_t = lambda (precision_{t+1} + χ²(1) /
    /// W_{t+1}).
    fn path_sampler(&self, params: &[f64], e: Vec<f64>) -> Evaluated<PathSampler<'static>> {
        let parameters = LocalScaleParameters::from_slice(params);
        let discounted_sums = parameters.discounted_sums(&e)?;
        Ok(Box::new(move |rng, path| {
            let mut precision =
                2.0 * random::gamma(rng, parameters.nu / 2.0) / discounted_sums[e.len()];
            for t in (0..e.len()).rev() {
                if !e[t].is_nan() {
                    precision = parameters.lambda
                        * (precision + random::normal(rng).powi(2) / discounted_sums[t + 1]);
                }
                path[t] = 1.0 / precision;
            }
        }))
    }

    /// Given e_1..t, precision_t is Gamma((nu + 1) / 2, rate (W_t + e_t²) / 2). In a missing period
    /// it keeps its predicted distribution.
    fn draw_filtered(
        &self,
        point: &ParamsAndResiduals,
        _: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let parameters = LocalScaleParameters::from_slice(point.params);
        let discounted_sums = parameters.discounted_sums(&point.e)?;
        for path in draws.chunks_mut(point.e.len()) {
            for ((variance, e), discounted_sum) in
                path.iter_mut().zip(&point.e).zip(&discounted_sums)
            {
                let square = if e.is_nan() { 0.0 } else { e * e };
                let df = parameters.nu + f64::from(!e.is_nan());
                *variance = (discounted_sum + square) / (2.0 * random::gamma(rng, df / 2.0));
            }
        }
        Ok(())
    }
}
