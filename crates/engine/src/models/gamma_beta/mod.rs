//! The gamma-beta models of Gamerman, Santos and Franco (2013).
//!
//! ```text
//! p(y_t | μ_t) = a(y_t) μ_t^b(y_t) exp(-μ_t c(y_t))
//! μ_t = level_t g_t,   g_t = exposure_t exp(x_t' coef)
//! level_{t+1} = level_t Beta(w a_t, (1 - w) a_t) / w,   level_0 ~ Gamma(a0, b0)
//! ```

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

/// The discount over a long gap is held above this, so that its logarithm and inverse are finite.
const LEAST_DISCOUNT: f64 = 1e-100;
/// Below this discount the level forgets most of its past within two periods, as it does when it has to
/// take up over-dispersion.
const JUMPY_DISCOUNT: f64 = 0.6;
/// What to do about over-dispersed counts.
const COUNT_REMEDY: &str = "Compare kind = \"latent-ar\" with family = \"negative-binomial\", and add data.harmonics for any season";

/// Its entry in the list of models.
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

/// The parameter vector is w, the family's own parameters, then the coefficients.
struct GammaBeta {
    family: Family,
    /// How many parameters the family has.
    own: usize,
    y: Vec<f64>,
    outline: Outline,
    x: Vec<Vec<f64>>,
    /// The regressors' coefficients, with their default priors.
    coefficients: Vec<Parameter>,
    ratios: Ratios,
    x_means: Vec<f64>,
    log_exposure: Option<Vec<f64>>,
    mean_log_exposure: f64,
    /// The part of each ln a(y) that never changes.
    log_fixed: Vec<f64>,
    spacing: Option<Spacing>,
    a0: f64,
    b0: Option<f64>,
}

/// The model at given parameters.
#[derive(Clone)]
struct At<'a> {
    model: &'a GammaBeta,
    w: f64,
    form: Form,
    coefficients: Vec<f64>,
}

/// What is known of a period before its observation.
#[derive(Clone, Copy)]
struct Given {
    discount: f64,
    g: f64,
}

impl GammaBeta {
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
    /// Without `b0`, the first μ has the mean that suits the data, whatever their units.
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

    fn g(&self) -> Vec<f64> {
        let mut g = vec![0.0; self.model.y.len()];
        self.log_g(0..g.len(), &mut g);
        g.into_iter().map(f64::exp).collect()
    }

    fn discount_over(&self, gap: f64) -> f64 {
        self.w.powf(gap).max(LEAST_DISCOUNT)
    }

    fn discount(&self, period: usize) -> f64 {
        match &self.model.spacing {
            Some(spacing) => self.discount_over(spacing.gaps[period]),
            None => self.w,
        }
    }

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

    #[inline(always)]
    fn fill_as(&self, form: Form, periods: Span<usize>, terms: &mut Terms) {
        let count = periods.len().min(discount::BATCH);
        let constant = form.log_constant();
        let y = &self.model.y[periods.clone()][..count];
        let fixed = &self.model.log_fixed[periods.clone()][..count];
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

    fn fill(&self, periods: Span<usize>, terms: &mut Terms) {
        if self.model.spacing.is_some() {
            for (w, period) in terms.discount.iter_mut().zip(periods.clone()) {
                *w = self.discount(period);
            }
        } else {
            terms.discount.fill(self.w);
        }
        // Each arm compiles to a loop of its own, without a branch on the form.
        vector::vectorised(
            #[inline(always)]
            || match self.form {
                Form::Poisson => self.fill_as(Form::Poisson, periods.clone(), terms),
                Form::Power(power) => self.fill_as(Form::Power(power), periods.clone(), terms),
                form => self.fill_as(form, periods.clone(), terms),
            },
        );
    }

    fn history(&self) -> Evaluated<Vec<Update>> {
        let history = discount::history(self.start(), self.model.y.len(), &|periods, terms| {
            self.fill(periods, terms)
        });
        finite(history.iter().map(|period| period.log_predictive).sum())?;
        Ok(history)
    }

    fn predictive(&self, level: GammaLaw, g: f64) -> Predictive {
        Predictive {
            form: self.form,
            mu: GammaLaw {
                rate: level.rate / g,
                ..level
            },
        }
    }

    /// `jitter` is uniform, and spreads the PIT of a count over its step.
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

    /// Draws onwards from a filtered law, and shows `emit` each period, observation and level.
    /// Without `learning` the observations do not feed back, as in the paper's (10).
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
        // Above a mean of one, the draws of Borel-Tanner do not follow its density.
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
