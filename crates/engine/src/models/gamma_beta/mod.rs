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

mod family;
mod form;
mod future;
mod predictive;
mod setup;
mod spacing;
#[cfg(test)]
mod tests;

use std::ops::Range as Span;

use self::family::{Family, Outline, Support};
use self::form::{Abc, Form};
use self::predictive::Predictive;
use self::spacing::Spacing;
use super::density::{DensityTarget, ImportanceSampler};
use super::dispersion;
use super::exposure::Ratios;
use super::kind::{Kind, OptionsType};
use super::options::Choice;
use super::traits::{
    Derived, Exact, Future, Law, Likelihood, Method, Model, OneStep, Outlook, PathSource, Residual,
    Role, Simulation, State,
};
use crate::filter::discount::{self, GammaLaw, Terms, Update};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading};
use tractable_core::error::{Evaluated, Result, finite};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{add_scaled, dot};

/// The smallest discount factor over a long gap between rows, which keeps its logarithm and its
/// reciprocal finite.
const LEAST_DISCOUNT: f64 = 1e-100;
/// A Poisson fit whose discount factor is below this gets a notice. The level then forgets most of
/// its past within two periods, which happens when it has to account for over-dispersion.
const JUMPY_DISCOUNT: f64 = 0.6;
/// The advice that the user gets when Poisson counts are over-dispersed.
const COUNT_REMEDY: &str = "Compare kind = \"latent-ar\" with family = \"negative-binomial\", and add data.harmonics for any season";

/// The entry of the gamma-beta models in the list of kinds.
pub static KIND: Kind = Kind {
    name: "gamma-beta",
    summary: "a drifting level for counts, durations or volatility (Gamerman, Santos and Franco \
              2013)",
    equations: "p(y_t) = a(y_t) mu_t^b(y_t) exp(-mu_t c(y_t)),  mu_t = level_t exp(x_t' \
                coef)\nlevel_{t+1} = level_t Beta(w a_t, (1 - w) a_t) / w",
    options: OptionsType::of::<setup::GammaBetaOptions>(),
    showcase: r#"{"family": "poisson"}"#,
    forecast_methods: &[Method::Exact, Method::Approximate],
    from_data: &["b0"],
    multivariate: false,
    quasi_likelihood: false,
    advise: setup::advise,
};

/// A gamma-beta model with its data.
///
/// The parameter vector holds w, then the parameters of the family, and then the regression
/// coefficients.
struct GammaBeta {
    family: Family,
    /// The number of parameters that the family has.
    own: usize,
    /// The observations, with NaN for a missing one.
    y: Vec<f64>,
    outline: Outline,
    /// The regressors, with one column for each.
    x: Vec<Vec<f64>>,
    /// The regressors' coefficients, with their default priors.
    coefficients: Vec<Parameter>,
    /// The rate ratios to report. Only the Poisson family has any.
    ratios: Ratios,
    /// The mean of each regressor, from which the default of b0 is computed.
    x_means: Vec<f64>,
    /// The logarithm of each period's exposure, which is minus infinity for an exposure of zero.
    log_exposure: Option<Vec<f64>>,
    /// The mean of the finite log exposures, from which the default of b0 is computed.
    mean_log_exposure: f64,
    /// For each observation, the part of ln a(y) that depends on no parameter and is computed in
    /// advance.
    log_fixed: Vec<f64>,
    /// The time between the rows, if the spacing is irregular.
    spacing: Option<Spacing>,
    /// The shape of the initial level's gamma distribution.
    a0: f64,
    /// The rate of the initial level's gamma distribution, if the user has set it.
    b0: Option<f64>,
}

/// A gamma-beta model at one parameter vector.
#[derive(Clone)]
struct At<'a> {
    model: &'a GammaBeta,
    /// The discount factor over one period, or over one unit of time if the spacing is irregular.
    w: f64,
    form: Form,
    coefficients: Vec<f64>,
}

/// The two quantities of a period that are known before its observation.
#[derive(Clone, Copy)]
struct Given {
    /// The discount factor between the previous period and this one.
    discount: f64,
    /// The multiplier g_t = exposure_t exp(x_t' coef), which turns the level into μ_t.
    g: f64,
}

impl GammaBeta {
    /// Returns the model at the parameter vector `theta`.
    fn at(&self, theta: &[f64]) -> At<'_> {
        let [w] = leading(theta);
        let (own, coefficients) = theta[1..].split_at(self.own);
        At {
            model: self,
            w,
            form: self.family.form(own),
            coefficients: coefficients.to_vec(),
        }
    }
}

impl At<'_> {
    /// Returns the distribution of the initial level, Gamma(a0, rate b0).
    ///
    /// If the user has not set `b0`, it is chosen so that the mean of the first μ is typical of the
    /// data, whatever their units.
    fn start(&self) -> GammaLaw {
        let model = self.model;
        let rate = model.b0.unwrap_or_else(|| {
            let typical_g =
                (model.mean_log_exposure + dot(&model.x_means, &self.coefficients)).exp();
            model.a0
                * typical_g
                * self
                    .form
                    .typical_scale(model.outline.mean, model.outline.sd)
        });
        GammaLaw {
            shape: model.a0,
            rate,
        }
    }

    /// Writes ln g_t into `out` for each of the `periods`.
    #[inline(always)]
    fn log_g(&self, periods: Span<usize>, out: &mut [f64]) {
        match &self.model.log_exposure {
            Some(logs) => out.copy_from_slice(&logs[periods.clone()]),
            None => out.fill(0.0),
        }
        for (column, coefficient) in self.model.x.iter().zip(&self.coefficients) {
            add_scaled(out, *coefficient, &column[periods.clone()]);
        }
    }

    /// Returns the multiplier g_t of every period.
    fn g(&self) -> Vec<f64> {
        let mut g = vec![0.0; self.model.y.len()];
        self.log_g(0..g.len(), &mut g);
        g.into_iter().map(f64::exp).collect()
    }

    /// Returns the discount factor over `gap` units of time.
    fn discount_over(&self, gap: f64) -> f64 {
        self.w.powf(gap).max(LEAST_DISCOUNT)
    }

    /// Returns the discount factor between `period` and the one before it.
    fn discount(&self, period: usize) -> f64 {
        match &self.model.spacing {
            Some(spacing) => self.discount_over(spacing.gaps[period]),
            None => self.w,
        }
    }

    /// Returns the discount factor and the multiplier of each forecast period.
    fn ahead(&self, future: &Future) -> Vec<Given> {
        let gaps = self
            .model
            .spacing
            .as_ref()
            .map(|spacing| spacing.ahead(future));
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
            periods.push(Given {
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
    fn fill_as(&self, form: Form, periods: Span<usize>, terms: &mut Terms) {
        let count = periods.len().min(discount::BATCH);
        let constant = form.log_constant();
        let y = &self.model.y[periods.clone()][..count];
        let fixed = &self.model.log_fixed[periods.clone()][..count];
        // `terms.rate` holds ln g until the loop overwrites it.
        self.log_g(periods, &mut terms.rate[..count]);
        for i in 0..count {
            let log_g = terms.rate[i];
            let Abc { log_a, b, c } = form.at(y[i]);
            let all = [
                constant + fixed[i] + log_a + b * log_g,
                b,
                c * vector::exp(log_g),
            ];
            [terms.log_factor[i], terms.shape[i], terms.rate[i]] =
                if y[i].is_nan() { [0.0; 3] } else { all };
        }
    }

    /// Writes the input of the gamma-beta filter for a range of `periods`: their discount factors
    /// and the contributions of their observations.
    fn fill(&self, periods: Span<usize>, terms: &mut Terms) {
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
            || match self.form {
                Form::Poisson => self.fill_as(Form::Poisson, periods.clone(), terms),
                Form::Power(power) => self.fill_as(Form::Power(power), periods.clone(), terms),
                form => self.fill_as(form, periods.clone(), terms),
            },
        );
    }

    /// Runs the filter, and returns the predicted and filtered distributions of the level in every
    /// period. Returns an error if the log-likelihood is not finite.
    fn history(&self) -> Evaluated<Vec<Update>> {
        let history = discount::history(self.start(), self.model.y.len(), &|periods, terms| {
            self.fill(periods, terms)
        });
        finite(history.iter().map(|period| period.log_predictive).sum())?;
        Ok(history)
    }

    /// Returns the distribution of an observation whose level has the distribution `level` and
    /// whose multiplier is `g`.
    fn predictive(&self, level: GammaLaw, g: f64) -> Predictive {
        Predictive {
            form: self.form,
            mu: GammaLaw {
                rate: level.rate / g,
                ..level
            },
        }
    }

    /// Returns the one-step residual of the observation `y`. `uniform` is a random number in (0,
    /// 1), which randomises the probability integral transform of a count.
    fn residual(&self, period: &Update, g: f64, y: f64, jitter: f64) -> Residual {
        if y.is_nan() {
            return Residual::MISSING;
        }
        let law = self.predictive(period.predicted, g);
        let plain = Residual::of(&law, y);
        Residual {
            log_predictive: period.log_predictive,
            pit: if law.is_count() {
                (plain.pit - jitter * law.density(y)).max(0.0)
            } else {
                plain.pit
            },
            deviance: self.form.deviance_residual(y, law.mu.mean()),
            ..plain
        }
    }

    /// Simulates the `periods` that follow a level with the distribution `filtered`, and calls
    /// `emit` with each period's index, observation and level.
    ///
    /// If `updates_shape` is false, the simulated observations do not add to the shape a_t. That
    /// gives the approximate forecast of the paper's equation (10).
    fn continue_from(
        &self,
        law: GammaLaw,
        periods: &[Given],
        learning: bool,
        rng: &mut Rng,
        mut emit: impl FnMut(usize, f64, f64),
    ) {
        let mut level = law.draw(rng);
        let mut shape = law.shape;
        for (t, &Given { discount: w, g }) in periods.iter().enumerate() {
            level = discount::evolve(level, shape, w, rng);
            let y = if g > 0.0 {
                self.form.draw(level * g, rng)
            } else {
                0.0
            };
            shape = w * shape
                + if learning && g > 0.0 {
                    self.form.at(y).b
                } else {
                    0.0
                };
            emit(t, y, level);
        }
    }
}

impl Exact for GammaBeta {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let at = self.at(theta);
        finite(discount::run(
            at.start(),
            self.y.len(),
            &|periods, terms| at.fill(periods, terms),
            None,
        ))
    }

    fn one_step(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<OneStep> {
        let at = self.at(theta);
        let history = at.history()?;
        let g = at.g();
        let residuals = (0..g.len())
            .map(|t| at.residual(&history[t], g[t], self.y[t], random::uniform(rng)))
            .collect();
        let levels: Vec<f64> = history
            .iter()
            .map(|period| period.filtered.mean())
            .collect();
        let mu = levels.iter().zip(&g).map(|(level, g)| level * g).collect();
        Ok(OneStep {
            filtered: [levels, mu].concat(),
            residuals,
        })
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        let history = self.at(theta).history()?;
        let term = |t: usize| {
            if self.y[t].is_nan() {
                f64::NAN
            } else {
                history[t].log_predictive
            }
        };
        Ok((self.y.len() - count..self.y.len()).map(term).collect())
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let at = self.at(theta);
        let history = at.history()?;
        let g = at.g();
        Ok(Box::new(move |rng, path| {
            let (levels, mu) = path.split_at_mut(g.len());
            discount::draw_levels(&history, rng, levels);
            for (t, mu) in mu.iter_mut().enumerate() {
                *mu = levels[t] * g[t];
            }
        }))
    }
}

impl Model for GammaBeta {
    fn parameters(&self) -> Vec<Parameter> {
        let w = Parameter::new(
            "w",
            Range::UNIT.with_high(),
            Prior::beta(3.0, 1.0),
            &[0.9, 0.6],
        );
        let mut parameters = vec![w];
        parameters.extend(self.family.parameters(&self.outline));
        parameters.extend_from_slice(&self.coefficients);
        parameters
    }

    fn states(&self) -> Vec<State> {
        let is_scaled = !self.x.is_empty() || self.log_exposure.is_some();
        vec![
            State::new("level", if is_scaled { Role::Plain } else { Role::Copy }),
            State::new(
                "mu",
                if self.family == Family::Poisson {
                    Role::Signal
                } else {
                    Role::Plain
                },
            ),
        ]
    }

    fn variant(&self) -> Option<&'static str> {
        Some(self.family.name())
    }

    fn states_note(&self) -> Option<&'static str> {
        if self.is_count() {
            None
        } else {
            Some("mu is a precision or a hazard, so it is high where the data are small.")
        }
    }

    fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let at = self.at(theta);
        let last = at.history()?[self.y.len() - 1].filtered;
        let learning = future.method != Method::Approximate;
        let periods = at.ahead(future);
        let exact_horizons = if future.paths_only || matches!(at.form, Form::BorelTanner { .. }) {
            0
        } else if learning {
            1
        } else {
            future.horizon
        };
        let mut laws = Vec::new();
        let mut tail_index = Vec::new();
        let mut level = last;
        let mut least = f64::INFINITY;
        for period in &periods {
            level = level.discounted(period.discount);
            if laws.len() < exact_horizons {
                laws.push(vec![Box::new(at.predictive(level, period.g)) as Law]);
            }
            least = least.min(at.form.tail_index(level.shape));
            tail_index.push(least);
            if learning {
                level.shape += at.form.at(self.outline.mean).b.max(0.0);
            }
        }
        let mut importance_sampler: Option<ImportanceSampler> = None;
        // The Borel-Tanner family has no importance sampler, because its draws do not follow its
        // density when μ is above one.
        if learning && !matches!(at.form, Form::BorelTanner { .. }) {
            let at = at.clone();
            let periods = periods.clone();
            importance_sampler = Some(Box::new(move |target, _, count, rng| {
                let periods = &periods[..=target.step];
                (0..count)
                    .map(|_| at.steered_log_density(last, periods, target.outcome[0], rng))
                    .collect()
            }));
        }
        let path = move |rng: &mut Rng, path: &mut [f64], targets: &mut [DensityTarget]| {
            at.continue_from(last, &periods, learning, rng, |t, y, _| path[t] = y);
            at.write_log_densities(last, &periods, path, targets);
        };
        Ok(Outlook {
            laws,
            path: Box::new(path),
            importance_sampler,
            tail_index,
            even_moments: Vec::new(),
        })
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        _: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let at = self.at(theta);
        let history = at.history()?;
        let g = at.g();
        for path in draws.chunks_mut(2 * g.len()) {
            for (t, period) in history.iter().enumerate() {
                path[t] = period.filtered.draw(rng);
                path[g.len() + t] = path[t] * g[t];
            }
        }
        Ok(())
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let at = self.at(theta);
        let periods = self.y.len();
        let given: Vec<Given> = at
            .g()
            .into_iter()
            .enumerate()
            .map(|(t, g)| Given {
                discount: at.discount(t),
                g,
            })
            .collect();
        let mut y = vec![0.0; periods];
        let mut states = vec![0.0; 2 * periods];
        at.continue_from(at.start(), &given, true, rng, |t, value, level| {
            y[t] = value;
            states[t] = level;
            states[periods + t] = level * given[t].g;
        });
        Ok(Simulation { y: vec![y], states })
    }

    fn derived(&self, theta: &[f64]) -> Vec<Derived> {
        let [w] = leading(theta);
        let mut derived = vec![Derived::half_life(w)];
        derived.extend(self.ratios.at(theta));
        derived
    }

    fn follows_dates(&self) -> bool {
        self.spacing.is_some()
    }

    fn is_count(&self) -> bool {
        matches!(self.family.support(), Support::Counts(_))
    }

    fn smoother_bytes(&self) -> usize {
        size_of::<Update>() + size_of::<f64>()
    }

    fn remarks(&self) -> Vec<Remark> {
        let mut remarks = Vec::new();
        if let Some(spacing) = &self.spacing {
            remarks.push(Remark::Notice(format!(
                "w is the discount over {}",
                spacing.describe()
            )));
        }
        let unexposed = self
            .log_exposure
            .iter()
            .flatten()
            .filter(|log| log.is_infinite())
            .count();
        if unexposed > 0 {
            remarks.push(Remark::Notice(format!(
                "the exposure is zero in {}, which the likelihood passes over",
                tractable_core::text::count(unexposed, "period")
            )));
        }
        remarks
    }

    fn review(&self, theta: &[f64], fit: &OneStep, data: &Dataset) -> Vec<Remark> {
        let remedy = (self.family == Family::Poisson).then_some(COUNT_REMEDY);
        let mut remarks: Vec<Remark> = dispersion::remark(&fit.residuals, data, remedy)
            .into_iter()
            .collect();
        let [w] = leading(theta);
        if remedy.is_some() && w < JUMPY_DISCOUNT {
            remarks.push(Remark::Notice(format!(
                "w is only {w:.2}, so the level jumps from period to period. That may be over-dispersion, which widens \
                 the intervals of the coefficients. {COUNT_REMEDY}"
            )));
        }
        let above = fit.filtered[self.y.len()..]
            .iter()
            .filter(|&&mu| mu > 1.0)
            .count();
        if self.family == Family::BorelTanner && above > 0 {
            remarks.push(Remark::Warning(format!(
                "mu is above 1 in {above} periods, where Borel-Tanner is not a proper law. Try \
                 family = \"poisson\""
            )));
        }
        remarks
    }
}
