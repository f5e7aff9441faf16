//! The gamma-beta models of Gamerman, Santos and Franco (2013), for counts, durations and other
//! series with a drifting level.
//!
//! ```text
//! p(y_t | μ_t) = a(y_t) μ_t^b(y_t) exp(-μ_t c(y_t))
//! μ_t = level_t g_t,   g_t = exposure_t exp(x_t' coef)
//! level_{t+1} = level_t Beta(w a_t, (1 - w) a_t) / w,   level_0 ~ Gamma(a0, rate b0)
//! ```
//!
//! The *family* determines the functions a(y), b(y) and c(y). The *discount factor* w, in (0, 1],
//! is the weight that past observations keep from one period to the next. The filtered distribution
//! of the level is Gamma(a_t, rate b_t), where
//!
//! ```text
//! a_t = w a_{t-1} + b(y_t),   b_t = w b_{t-1} + g_t c(y_t)
//! ```
//!
//! so the likelihood has a closed form. With irregular spacing, w is raised to the power of the
//! time between rows.
//!
//! The reported states are the level and μ_t. A *state path* holds the level of every period, and
//! then μ_t of every period.

mod family;
mod forecast;
mod observation_density;
mod predictive;
mod setup;
mod spacing;
#[cfg(test)]
mod tests;

use std::ops::Range as Span;

use tractable_core::error::{Evaluated, Result, require_finite};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{add_scaled, dot};

use self::family::{GammaBetaFamily, ObservationSummary, Support};
use self::forecast::GammaBetaOrigins;
use self::observation_density::{DensityFactors, ObservationDensity};
use self::predictive::GammaBetaPredictive;
use self::spacing::IrregularSpacing;
use super::exposure::CoefficientRatios;
use super::{
    DerivedQuantity, ExactLikelihood, FilterOutput, ForecastMethod, ForecastPeriods, Kind,
    Likelihood, Model, OptionsType, PathSampler, PredictiveDistribution, Residual, SimulatedData,
    State, StateRole, dispersion,
};
use crate::filter::discount::{self, DiscountFilterStep, GammaDistribution, ObservationTerms};
use crate::models::{Capabilities, OriginForecasts, Smoother};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The smallest discount factor over a long gap between rows, which keeps its logarithm and its
/// reciprocal finite.
const MIN_DISCOUNT: f64 = 1e-100;
/// A Poisson fit whose discount factor is below this gets a notice. The level then forgets most of
/// its past within two periods, which happens when it has to account for over-dispersion.
const LOW_DISCOUNT_THRESHOLD: f64 = 0.6;
/// The advice that the user gets when Poisson counts are over-dispersed.
const COUNT_REMEDY: &str = "Compare kind = \"latent-ar\" with family = \"negative-binomial\", and add data.harmonics for any season";

/// The entry of the gamma-beta models in the list of kinds.
pub static KIND: Kind = Kind {
    name: "gamma-beta",
    summary: "a drifting level for counts, durations or volatility (Gamerman, Santos and Franco \
              2013)",
    equations: "p(y_t) = a(y_t) mu_t^b(y_t) exp(-mu_t c(y_t)),  mu_t = level_t exp(x_t' coef)\n\
                level_{t+1} = level_t Beta(w a_t, (1 - w) a_t) / w\n\
                The family determines the functions a(y), b(y) and c(y)\n\
                w is the discount factor, and a_t is the shape of the level's filtered \
                distribution",
    options: OptionsType::of::<setup::GammaBetaOptions>(),
    example_options: r#"{"family": "poisson"}"#,
    forecast_methods: &[ForecastMethod::Exact, ForecastMethod::Approximate],
    data_dependent_options: &["b0"],
    capabilities: Capabilities::REGRESSION,
    recommend: setup::recommend,
};

/// A gamma-beta model with its data.
///
/// The parameter vector holds w, then the parameters of the family, and then the regression
/// coefficients.
struct GammaBeta {
    family: GammaBetaFamily,
    /// The number of parameters that the family has.
    family_param_count: usize,
    /// The observations, with NaN for a missing one.
    y: Vec<f64>,
    summary: ObservationSummary,
    /// The regressors, with one column for each.
    x: Vec<Vec<f64>>,
    /// The regressors' coefficients, with their default priors.
    coefficients: Vec<Parameter>,
    /// The rate ratios to report. Only the Poisson family has any.
    ratios: CoefficientRatios,
    /// The mean of each regressor, from which the default of b0 is computed.
    x_means: Vec<f64>,
    /// The logarithm of each period's exposure, which is minus infinity for an exposure of zero.
    log_exposure: Option<Vec<f64>>,
    /// The mean of the finite log exposures, from which the default of b0 is computed.
    mean_log_exposure: f64,
    /// For each observation, the part of ln a(y) that depends on no parameter and is computed in
    /// advance.
    log_data_terms: Vec<f64>,
    /// The time between the rows, if the spacing is irregular.
    spacing: Option<IrregularSpacing>,
    /// The shape of the initial level's gamma distribution.
    a0: f64,
    /// The rate of the initial level's gamma distribution, if the user has set it.
    b0: Option<f64>,
}

/// A gamma-beta model at one parameter vector.
#[derive(Clone)]
struct GammaBetaInstance<'a> {
    model: &'a GammaBeta,
    /// The discount factor over one period, or over one unit of time if the spacing is irregular.
    w: f64,
    density: ObservationDensity,
    coefficients: Vec<f64>,
}

/// The two quantities of a period that are known before its observation.
#[derive(Clone, Copy)]
struct DiscountAndMultiplier {
    /// The discount factor between the previous period and this one.
    discount: f64,
    /// The multiplier g_t = exposure_t exp(x_t' coef), which turns the level into μ_t.
    g: f64,
}

impl GammaBeta {
    /// Returns the model at the parameter vector `theta`.
    fn instance(&self, theta: &[f64]) -> GammaBetaInstance<'_> {
        let [w] = leading_values(theta);
        let (family_params, coefficients) = theta[1..].split_at(self.family_param_count);
        GammaBetaInstance {
            model: self,
            w,
            density: self.family.density(family_params),
            coefficients: coefficients.to_vec(),
        }
    }
}

impl GammaBetaInstance<'_> {
    /// Returns the distribution of the initial level, Gamma(a0, rate b0).
    ///
    /// If the user has not set `b0`, it is chosen so that the mean of the first μ is typical of the
    /// data, whatever their units.
    fn initial_level(&self) -> GammaDistribution {
        let model = self.model;
        let rate = model.b0.unwrap_or_else(|| {
            let typical_g =
                (model.mean_log_exposure + dot(&model.x_means, &self.coefficients)).exp();
            model.a0
                * typical_g
                * self
                    .density
                    .typical_reciprocal_mu(model.summary.mean, model.summary.sd)
        });
        GammaDistribution {
            shape: model.a0,
            rate,
        }
    }

    /// Writes ln g_t into `out` for each of the `periods`.
    #[inline(always)]
    fn write_log_g(&self, periods: Span<usize>, out: &mut [f64]) {
        match &self.model.log_exposure {
            Some(log_exposure) => out.copy_from_slice(&log_exposure[periods.clone()]),
            None => out.fill(0.0),
        }
        for (column, coefficient) in self.model.x.iter().zip(&self.coefficients) {
            add_scaled(out, *coefficient, &column[periods.clone()]);
        }
    }

    /// Returns the multiplier g_t of every period.
    fn g(&self) -> Vec<f64> {
        let mut g = vec![0.0; self.model.y.len()];
        self.write_log_g(0..g.len(), &mut g);
        g.into_iter().map(f64::exp).collect()
    }

    /// Returns the discount factor over `gap` units of time.
    fn discount_over(&self, gap: f64) -> f64 {
        self.w.powf(gap).max(MIN_DISCOUNT)
    }

    /// Returns the discount factor between `period` and the one before it.
    fn discount(&self, period: usize) -> f64 {
        match &self.model.spacing {
            Some(spacing) => self.discount_over(spacing.gaps[period]),
            None => self.w,
        }
    }

    /// Returns the discount factor and the multiplier of each forecast period, when the first
    /// `origin` periods are known.
    fn future_periods(
        &self,
        origin: usize,
        future: &ForecastPeriods,
    ) -> Vec<DiscountAndMultiplier> {
        let gaps = self
            .model
            .spacing
            .as_ref()
            .map(|spacing| spacing.future_gaps(origin, future));
        let mut periods = Vec::new();
        for h in 0..future.horizon {
            let log_g: f64 = future
                .x
                .iter()
                .zip(&self.coefficients)
                .map(|(x, coefficient)| x[h] * coefficient)
                .sum();
            let exposure = future.exposure.as_ref().map_or(1.0, |exposure| exposure[h]);
            let discount = gaps
                .as_ref()
                .map_or(self.w, |gaps| self.discount_over(gaps[h]));
            periods.push(DiscountAndMultiplier {
                discount,
                g: log_g.exp() * exposure,
            });
        }
        periods
    }

    /// Writes what each observation contributes to the filter: ln a(y) + b(y) ln g as the log
    /// factor, b(y) as the shape, and g c(y) as the rate. All three are zero for a missing
    /// observation.
    ///
    /// `density` equals `self.density`. It is an argument so that the caller can make its variant
    /// known at compile time.
    #[inline(always)]
    fn write_observation_terms(
        &self,
        density: ObservationDensity,
        periods: Span<usize>,
        terms: &mut ObservationTerms,
    ) {
        let count = periods.len().min(discount::CHUNK_SIZE);
        let constant = density.log_constant();
        let y = &self.model.y[periods.clone()][..count];
        let log_data_terms = &self.model.log_data_terms[periods.clone()][..count];
        // `terms.rate` holds ln g until the loop overwrites it.
        self.write_log_g(periods, &mut terms.rate[..count]);
        for i in 0..count {
            let log_g = terms.rate[i];
            let DensityFactors { log_a, b, c } = density.factors(y[i]);
            let values = [
                constant + log_data_terms[i] + log_a + b * log_g,
                b,
                c * vector::exp(log_g),
            ];
            [terms.log_factor[i], terms.shape[i], terms.rate[i]] =
                if y[i].is_nan() { [0.0; 3] } else { values };
        }
    }

    /// Writes the input of the gamma-beta filter for a range of `periods`: their discount factors
    /// and the contributions of their observations.
    fn write_filter_terms(&self, periods: Span<usize>, terms: &mut ObservationTerms) {
        if self.model.spacing.is_some() {
            for (w, period) in terms.discount.iter_mut().zip(periods.clone()) {
                *w = self.discount(period);
            }
        } else {
            terms.discount.fill(self.w);
        }
        // Each arm compiles to a loop of its own, which has no branch on the type of density.
        vector::vectorised(
            #[inline(always)]
            || match self.density {
                ObservationDensity::Poisson => self.write_observation_terms(
                    ObservationDensity::Poisson,
                    periods.clone(),
                    terms,
                ),
                ObservationDensity::Power(power) => self.write_observation_terms(
                    ObservationDensity::Power(power),
                    periods.clone(),
                    terms,
                ),
                density => self.write_observation_terms(density, periods.clone(), terms),
            },
        );
    }

    /// Runs the filter, and returns the predicted and filtered distributions of the level in every
    /// period. Returns an error if the log-likelihood is not finite.
    fn filter_history(&self) -> Evaluated<Vec<DiscountFilterStep>> {
        let history = discount::history(
            self.initial_level(),
            self.model.y.len(),
            &|periods, terms| self.write_filter_terms(periods, terms),
        );
        require_finite(history.iter().map(|period| period.log_predictive).sum())?;
        Ok(history)
    }

    /// Returns the distribution of an observation whose level has the distribution `level` and
    /// whose multiplier is `g`.
    fn predictive(&self, level: GammaDistribution, g: f64) -> GammaBetaPredictive {
        GammaBetaPredictive {
            observation_density: self.density,
            mu: GammaDistribution {
                rate: level.rate / g,
                ..level
            },
        }
    }

    /// Returns the one-step residual of the observation `y`. `uniform` is a random number in (0,
    /// 1), which randomises the probability integral transform of a count.
    fn residual(&self, period: &DiscountFilterStep, g: f64, y: f64, uniform: f64) -> Residual {
        if y.is_nan() {
            return Residual::MISSING;
        }
        let predictive = self.predictive(period.predicted, g);
        let unrandomised = Residual::from_predictive(&predictive, y);
        Residual {
            log_predictive: period.log_predictive,
            // A count's probability integral transform is spread uniformly over the jump of the
            // distribution function F, as F(y) − uniform · P(y).
            pit: if predictive.is_count() {
                (unrandomised.pit - uniform * predictive.density(y)).max(0.0)
            } else {
                unrandomised.pit
            },
            deviance: self.density.deviance_residual(y, predictive.mu.mean()),
            ..unrandomised
        }
    }

    /// Simulates the `periods` that follow a level with the distribution `filtered`, and calls
    /// `emit` with each period's index, observation and level.
    ///
    /// If `updates_shape` is false, the simulated observations do not add to the shape a_t. That
    /// gives the approximate forecast of the paper's equation (10).
    fn simulate_from(
        &self,
        filtered: GammaDistribution,
        periods: &[DiscountAndMultiplier],
        updates_shape: bool,
        rng: &mut Rng,
        mut emit: impl FnMut(usize, f64, f64),
    ) {
        let mut level = filtered.draw(rng);
        let mut shape = filtered.shape;
        for (t, &DiscountAndMultiplier { discount: w, g }) in periods.iter().enumerate() {
            level = discount::draw_next_level(level, shape, w, rng);
            // A period without exposure has y = 0, and adds nothing to the shape.
            let y = if g > 0.0 {
                self.density.draw(level * g, rng)
            } else {
                0.0
            };
            shape = w * shape
                + if updates_shape && g > 0.0 {
                    self.density.factors(y).b
                } else {
                    0.0
                };
            emit(t, y, level);
        }
    }
}

impl ExactLikelihood for GammaBeta {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let instance = self.instance(theta);
        require_finite(discount::run(
            instance.initial_level(),
            self.y.len(),
            &|periods, terms| instance.write_filter_terms(periods, terms),
            None,
        ))
    }

    fn run_filter(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<FilterOutput> {
        let instance = self.instance(theta);
        let history = instance.filter_history()?;
        let g = instance.g();
        let residuals = (0..g.len())
            .map(|t| instance.residual(&history[t], g[t], self.y[t], random::uniform(rng)))
            .collect();
        let levels: Vec<f64> = history
            .iter()
            .map(|period| period.filtered.mean())
            .collect();
        let mu = levels.iter().zip(&g).map(|(level, g)| level * g).collect();
        Ok(FilterOutput {
            filtered_means: [levels, mu].concat(),
            residuals,
        })
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        let history = self.instance(theta).filter_history()?;
        let term = |t: usize| {
            if self.y[t].is_nan() {
                f64::NAN
            } else {
                history[t].log_predictive
            }
        };
        Ok((self.y.len() - count..self.y.len()).map(term).collect())
    }

    fn origin_forecasts(
        &self,
        theta: &[f64],
        origins: Span<usize>,
        _: &[usize],
    ) -> Option<Box<dyn OriginForecasts + '_>> {
        Some(Box::new(GammaBetaOrigins::new(
            self.instance(theta),
            origins,
        )?))
    }

    fn smoother(&self) -> Option<&dyn Smoother> {
        Some(self)
    }
}

impl Smoother for GammaBeta {
    fn path_sampler(&self, theta: &[f64]) -> Evaluated<PathSampler<'_>> {
        let instance = self.instance(theta);
        let history = instance.filter_history()?;
        let g = instance.g();
        Ok(Box::new(move |rng, path| {
            let (levels, mu) = path.split_at_mut(g.len());
            discount::draw_levels(&history, rng, levels);
            for (t, mu) in mu.iter_mut().enumerate() {
                *mu = levels[t] * g[t];
            }
        }))
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        _: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let instance = self.instance(theta);
        let history = instance.filter_history()?;
        let g = instance.g();
        for path in draws.chunks_mut(2 * g.len()) {
            for (t, period) in history.iter().enumerate() {
                path[t] = period.filtered.draw(rng);
                path[g.len() + t] = path[t] * g[t];
            }
        }
        Ok(())
    }
}

impl Model for GammaBeta {
    fn parameters(&self) -> Vec<Parameter> {
        let w = Parameter::new(
            "w",
            Range::UNIT_INTERVAL.including_high(),
            Prior::beta(3.0, 1.0),
            &[0.9, 0.6],
        )
        .with_meaning("weight that the past keeps: 1 is a constant level");
        let mut parameters = vec![w];
        parameters.extend(self.family.parameters(&self.summary));
        parameters.extend_from_slice(&self.coefficients);
        parameters
    }

    fn states(&self) -> Vec<State> {
        let is_scaled = !self.x.is_empty() || self.log_exposure.is_some();
        vec![
            State::new(
                "level",
                if is_scaled {
                    StateRole::Plain
                } else {
                    StateRole::Duplicate
                },
            ),
            State::new(
                "mu",
                if self.family == GammaBetaFamily::Poisson {
                    StateRole::Signal
                } else if self.is_count() {
                    StateRole::Plain
                } else {
                    StateRole::Precision
                },
            ),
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
        let instance = self.instance(theta);
        let origin_level = instance.filter_history()?[self.y.len() - 1].filtered;
        Ok(instance.predictive_distribution(self.y.len(), origin_level, future))
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<SimulatedData> {
        let instance = self.instance(theta);
        let periods = self.y.len();
        let inputs: Vec<DiscountAndMultiplier> = instance
            .g()
            .into_iter()
            .enumerate()
            .map(|(t, g)| DiscountAndMultiplier {
                discount: instance.discount(t),
                g,
            })
            .collect();
        let mut y = vec![0.0; periods];
        let mut states = vec![0.0; 2 * periods];
        instance.simulate_from(
            instance.initial_level(),
            &inputs,
            true,
            rng,
            |t, value, level| {
                y[t] = value;
                states[t] = level;
                states[periods + t] = level * inputs[t].g;
            },
        );
        Ok(SimulatedData { y: vec![y], states })
    }

    fn derived_quantities(&self, theta: &[f64]) -> Vec<DerivedQuantity> {
        let [w] = leading_values(theta);
        let mut derived = vec![DerivedQuantity::discount_half_life(w)];
        derived.extend(self.ratios.evaluate(theta));
        derived
    }

    fn has_irregular_spacing(&self) -> bool {
        self.spacing.is_some()
    }

    fn is_count(&self) -> bool {
        matches!(self.family.support(), Support::Counts(_))
    }

    /// The filter keeps the shape and the rate before and after each observation, the discount, the
    /// log predictive density and the multiplier of the level.
    fn filter_dimension(&self) -> usize {
        7
    }

    fn remarks(&self) -> Vec<Remark> {
        let mut remarks = Vec::new();
        if let Some(spacing) = &self.spacing {
            remarks.push(Remark::Notice(format!(
                "w is the discount factor for a time step of {}",
                spacing.describe()
            )));
        }
        let zero_exposures = self
            .log_exposure
            .iter()
            .flatten()
            .filter(|log| log.is_infinite())
            .count();
        if zero_exposures > 0 {
            remarks.push(Remark::Notice(format!(
                "the exposure is zero in {}, which the likelihood leaves out",
                tractable_core::text::format_count(zero_exposures, "period")
            )));
        }
        remarks
    }

    fn fit_remarks(&self, theta: &[f64], output: &FilterOutput, data: &Dataset) -> Vec<Remark> {
        let remedy = (self.family == GammaBetaFamily::Poisson).then_some(COUNT_REMEDY);
        let mut remarks: Vec<Remark> = dispersion::remark(&output.residuals, data, remedy)
            .into_iter()
            .collect();
        let [w] = leading_values(theta);
        if remedy.is_some() && w < LOW_DISCOUNT_THRESHOLD {
            remarks.push(Remark::Notice(format!(
                "the discount factor w is only {w:.2}, so the level jumps from period to period. \
                 The cause may be over-dispersion, which widens the intervals of the \
                 coefficients. {COUNT_REMEDY}"
            )));
        }
        // The second half of the path holds μ_t.
        let periods_above_one = output.filtered_means[self.y.len()..]
            .iter()
            .filter(|&&mu| mu > 1.0)
            .count();
        if self.family == GammaBetaFamily::BorelTanner && periods_above_one > 0 {
            remarks.push(Remark::Warning(format!(
                "mu is above 1 in {periods_above_one} periods, and the Borel-Tanner distribution \
                 is improper for such values. Try family = \"poisson\""
            )));
        }
        remarks
    }
}
