//! The gamma-beta models of Gamerman, Santos and Franco (2013).
//!
//! ```text
//! p(y_t | μ_t) = a(y_t) μ_t^b(y_t) exp(-μ_t c(y_t)),   μ_t = level_t g_t,   g_t = exposure_t exp(x_t' coef)
//! level_{t+1} = level_t Beta(w a_t, (1 - w) a_t) / w,   level_0 ~ Gamma(a0, b0)
//! ```

mod dispersion;
mod family;
pub mod filter;
mod form;
mod predictive;
mod setup;
#[cfg(test)]
mod tests;

use std::ops::Range as Span;

use self::family::{Family, Sample, Support};
use self::filter::{Level, Period, Terms};
use self::form::Form;
use self::predictive::Predictive;
use super::{Exact, Future, Kind, Law, Likelihood, Model, OneStep, Outlook, Remark, Residual, Simulation, Smoother};
use crate::data::Dataset;
use crate::error::{Evaluated, Result, finite};
use crate::numeric::distribution::Distribution;
use crate::numeric::stats::{self, add_scaled, dot};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range};
use crate::random::{self, Rng};

pub static KIND: Kind = Kind {
    name: "gamma-beta",
    summary: "a drifting level for counts, durations or volatility (Gamerman, Santos and Franco 2013)",
    equations: "p(y_t) = a(y_t) mu_t^b(y_t) exp(-mu_t c(y_t)),  mu_t = level_t exp(x_t' coef)\n\
                level_{t+1} = level_t Beta(w a_t, (1 - w) a_t) / w",
    options: &[&[
        (
            "family",
            "poisson, borel-tanner, gamma, weibull, pareto, normal, laplace, inverse-gaussian, rayleigh, \
             power-exponential or generalized-gamma (required)",
        ),
        ("a0", "shape of the first level's gamma law (default 0.1)"),
        ("b0", "its rate (default: follows the scale of the data)"),
        ("exposure", "a column that multiplies mu"),
        ("spacing", "\"regular\" (default), or \"irregular\" to discount by w^(time passed)"),
        ("time_unit", "with irregular spacing, the days (or units of a numeric time) that w is for"),
    ]],
    forecast_methods: &["exact", "approximate"],
    from_data: &["b0"],
    multivariate: false,
    quasi_likelihood: false,
    build: |options, data, aim| Ok(Box::new(GammaBeta::new(options, data, aim)?)),
};

/// The parameter vector is w, the family's own parameters, then the coefficients.
struct GammaBeta {
    family: &'static Family,
    own: usize,
    y: Vec<f64>,
    sample: Sample,
    x: Vec<Vec<f64>>,
    x_labels: Vec<String>,
    x_means: Vec<f64>,
    log_exposure: Option<Vec<f64>>,
    mean_log_exposure: f64,
    /// The part of each ln a(y) that never changes.
    log_fixed: Vec<f64>,
    spacing: Option<setup::Spacing>,
    a0: f64,
    b0: Option<f64>,
}

/// The model at given parameters.
struct At<'a> {
    model: &'a GammaBeta,
    w: f64,
    form: Form,
    coefficients: Vec<f64>,
}

impl GammaBeta {
    fn at(&self, theta: &[f64]) -> At<'_> {
        At {
            model: self,
            w: theta[0],
            form: (self.family.form)(&theta[1..]),
            coefficients: theta[1 + self.own..].to_vec(),
        }
    }
}

impl At<'_> {
    /// Without `b0`, the first μ has the mean that suits the data, whatever their units.
    fn start(&self) -> Level {
        let model = self.model;
        let rate = model.b0.unwrap_or_else(|| {
            let typical_g = (model.mean_log_exposure + dot(&model.x_means, &self.coefficients)).exp();
            model.a0 * typical_g * self.form.typical_scale(model.sample.centre, model.sample.spread)
        });
        Level { shape: model.a0, rate }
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

    fn discount(&self, period: usize) -> f64 {
        self.model.spacing.as_ref().map_or(self.w, |spacing| self.w.powf(spacing.gaps[period]).max(1e-100))
    }

    #[inline(always)]
    fn fill_as(&self, form: Form, periods: Span<usize>, terms: &mut Terms) {
        let (count, constant) = (periods.len().min(filter::BATCH), form.log_constant());
        let (y, fixed) = (&self.model.y[periods.clone()][..count], &self.model.log_fixed[periods.clone()][..count]);
        self.log_g(periods, &mut terms.rate[..count]);
        for i in 0..count {
            let (log_g, (log_factor, shape, rate)) = (terms.rate[i], form.terms(y[i]));
            let all = [constant + fixed[i] + log_factor + shape * log_g, shape, rate * vector::exp(log_g)];
            [terms.log_factor[i], terms.shape[i], terms.rate[i]] = if y[i].is_nan() { [0.0; 3] } else { all };
        }
    }

    fn fill(&self, periods: Span<usize>, terms: &mut Terms) {
        match self.model.spacing {
            Some(_) => {
                terms.discount.iter_mut().zip(periods.clone()).for_each(|(w, period)| *w = self.discount(period))
            }
            None => terms.discount.fill(self.w),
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

    fn history(&self) -> Evaluated<Vec<Period>> {
        let history = filter::history(self.start(), self.model.y.len(), &|periods, terms| self.fill(periods, terms));
        finite(history.iter().map(|period| period.log_predictive).sum()).map(|_| history)
    }

    fn predictive(&self, level: Level, g: f64) -> Predictive {
        Predictive { form: self.form, mu: Level { rate: level.rate / g, ..level } }
    }

    /// Draws levels and observations onwards from a filtered law. `steps` holds each period's
    /// discount and g. Without `learning` the observations do not feed back, as in the paper's (10).
    fn continue_from(
        &self,
        law: Level,
        steps: &[(f64, f64)],
        learning: bool,
        rng: &mut Rng,
        mut emit: impl FnMut(usize, f64, f64),
    ) {
        let (mut level, mut shape) = (law.draw(rng), law.shape);
        for (t, &(w, g)) in steps.iter().enumerate() {
            level = filter::evolve(level, shape, w, rng);
            let y = if g > 0.0 { self.form.draw(level * g, rng) } else { 0.0 };
            shape = w * shape + if learning && g > 0.0 { self.form.terms(y).1 } else { 0.0 };
            emit(t, y, level);
        }
    }
}

impl Exact for GammaBeta {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let at = self.at(theta);
        finite(filter::run(at.start(), self.y.len(), &|periods, terms| at.fill(periods, terms), None))
    }

    fn one_step(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<OneStep> {
        let at = self.at(theta);
        let (history, g) = (at.history()?, at.g());
        let residual = |((period, &g), &y): ((&Period, &f64), &f64)| {
            let (law, jitter) = (at.predictive(period.predicted, g), random::uniform(rng));
            if y.is_nan() {
                return Residual::MISSING;
            }
            let plain = Residual::of(&law, y);
            Residual {
                log_predictive: period.log_predictive,
                pit: if law.is_count() { (plain.pit - jitter * law.density(y)).max(0.0) } else { plain.pit },
                deviance: at.form.deviance_residual(y, law.mu.shape / law.mu.rate),
                ..plain
            }
        };
        let residuals = history.iter().zip(&g).zip(&self.y).map(residual).collect();
        let levels = history.iter().map(|period| period.filtered.shape / period.filtered.rate);
        Ok(OneStep { filtered: levels.clone().chain(levels.zip(&g).map(|(level, g)| level * g)).collect(), residuals })
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<Smoother<'_>> {
        let at = self.at(theta);
        let (history, g) = (at.history()?, at.g());
        Ok(Box::new(move |rng, path| {
            let (levels, mu) = path.split_at_mut(g.len());
            filter::draw_levels(&history, rng, levels);
            mu.iter_mut().zip(levels.iter().zip(&g)).for_each(|(mu, (level, g))| *mu = level * g);
        }))
    }
}

impl Model for GammaBeta {
    fn parameters(&self) -> Vec<Parameter> {
        let w = Parameter::new("w", Range::UNIT.with_high(), Prior::beta(3.0, 1.0), &[0.9, 0.6]);
        let coefficient = |(column, label): (&Vec<f64>, &String)| {
            let spread = stats::scale_or_one(stats::variance(column).sqrt());
            Parameter::real(format!("coef[{label}]"), (0.0, 2.5 / spread), 0.0, 0.3 / spread)
        };
        [vec![w], (self.family.parameters)(&self.sample), self.x.iter().zip(&self.x_labels).map(coefficient).collect()]
            .concat()
    }

    fn states(&self) -> Vec<String> {
        vec!["level".into(), "mu".into()]
    }

    fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let at = self.at(theta);
        let (last, learning) = (at.history()?[self.y.len() - 1].filtered, future.method != "approximate");
        let gaps = self.spacing.as_ref().map(|spacing| spacing.ahead(future));
        let step = |h: usize| {
            let log_g: f64 = future.x.iter().zip(&at.coefficients).map(|(x, coefficient)| x[h] * coefficient).sum();
            (
                gaps.as_ref().map_or(at.w, |gaps| at.w.powf(gaps[h]).max(1e-100)),
                log_g.exp() * future.exposure.as_ref().map_or(1.0, |exposure| exposure[h]),
            )
        };
        let steps: Vec<(f64, f64)> = (0..future.horizon).map(step).collect();
        let exact = if future.paths_only || matches!(at.form, Form::BorelTanner { .. }) {
            0
        } else if learning {
            1
        } else {
            future.horizon
        };
        let (mut laws, mut tail_index) = (Vec::new(), Vec::new());
        let (mut level, mut least) = (last, f64::INFINITY);
        for &(w, g) in &steps {
            level = level.discounted(w);
            laws.extend((laws.len() < exact).then(|| vec![Box::new(at.predictive(level, g)) as Law]));
            least = least.min(at.form.tail_index(level.shape));
            tail_index.push(least);
            level.shape += if learning { at.form.terms(self.sample.centre).1.max(0.0) } else { 0.0 };
        }
        let path =
            move |rng: &mut Rng, path: &mut [f64]| at.continue_from(last, &steps, learning, rng, |t, y, _| path[t] = y);
        Ok(Outlook { laws, path: Box::new(path), tail_index, even_moments: Vec::new() })
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let (at, periods) = (self.at(theta), self.y.len());
        let steps: Vec<(f64, f64)> = at.g().into_iter().enumerate().map(|(t, g)| (at.discount(t), g)).collect();
        let (mut y, mut states) = (vec![0.0; periods], vec![0.0; 2 * periods]);
        at.continue_from(at.start(), &steps, true, rng, |t, value, level| {
            (y[t], states[t], states[periods + t]) = (value, level, level * steps[t].1);
        });
        Ok(Simulation { y: vec![y], states })
    }

    fn derived(&self, theta: &[f64]) -> Vec<(&'static str, f64)> {
        super::persistence(theta[0]).split_off(1)
    }

    fn follows_dates(&self) -> bool {
        self.spacing.is_some()
    }

    fn is_count(&self) -> bool {
        matches!(self.family.support, Support::Counts(_))
    }

    fn smoother_bytes(&self) -> usize {
        size_of::<Period>() + size_of::<f64>()
    }

    fn remarks(&self) -> Vec<Remark> {
        let mut remarks = Vec::new();
        if let Some(spacing) = &self.spacing {
            remarks.push(Remark::Notice(format!("w is the discount over {}", spacing.describe())));
        }
        let unexposed = self.log_exposure.iter().flatten().filter(|log| log.is_infinite()).count();
        if unexposed > 0 {
            remarks.push(Remark::Notice(format!(
                "the exposure is zero in {}, which the likelihood passes over",
                crate::text::count(unexposed, "period")
            )));
        }
        remarks
    }

    fn review(&self, _: &[f64], fit: &OneStep, data: &Dataset) -> Vec<Remark> {
        let mut remarks: Vec<Remark> = dispersion::remark(&fit.residuals, data).into_iter().collect();
        let above = fit.filtered[self.y.len()..].iter().filter(|&&mu| mu > 1.0).count();
        if self.family.name == "borel-tanner" && above > 0 {
            remarks.push(Remark::Warning(format!(
                "mu is above 1 in {above} periods, where Borel-Tanner is not a proper law. Try family = \"poisson\""
            )));
        }
        remarks
    }
}
