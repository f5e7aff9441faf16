//! A complete volatility model, made of the mean equation, any regressors of the variance, and a
//! residual process.
//!
//! ```text
//! y_t = mean_t + f_t e_t,   f_t² = exp(Σ variance_coef[name] x_t)
//! ```
//!
//! The `Process` gives the distribution of e_t. This file implements the engine's model traits by
//! computing e_t from the data, calling the process, and putting the mean and the s.d. factor f_t
//! back into the results. The model's one state is the variance of f_t e_t.
//!
//! `theta` is the whole parameter vector, and `params` is the part of it that belongs to the
//! process.

use std::ops::Range;

use rayon::prelude::*;

use super::future::{normal_laws, observed_path, scaled};
use super::process::{Fitted, Process};
use super::sweeps::Sweeps;
use crate::models::mean::{Factor, Mean};
use crate::models::{
    Batched, Derived, Exact, FreeCoefficients, Future, Law, Likelihood, Model, NewsImpact,
    Omission, OneStep, Outlook, PathSource, Pilots, Residual, Role, Shortcut, Simulation,
    Smoothers, Spiky, State,
};
use crate::numeric::distribution::{Distribution, Mixture};
use crate::numeric::random::Rng;
use crate::parameter::Parameter;
use tractable_core::error::{Evaluated, Result, finite};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;

/// The news impact curve covers residuals up to this many predictive standard deviations on either
/// side of zero.
const NEWS_REACH: f64 = 4.0;
/// The number of points of the news impact curve on each side of zero.
const NEWS_POINTS: i32 = 12;
/// The news impact curve filters only this many of the last periods, after which the variance no
/// longer depends on its start.
const NEWS_MEMORY: usize = 500;

/// A volatility model on its data. Its parameter vector holds the parameters of the process, then
/// the coefficients of the mean, then those of the variance's regressors.
pub struct Volatility {
    mean: Mean,
    factor: Factor,
    process: Box<dyn Process>,
    /// The number of parameters of the process, which is also the index in `theta` of the mean's
    /// first coefficient.
    own: usize,
}

/// The parameter vector `theta`, split into its three consecutive parts.
struct Split<'a> {
    /// The parameters of the residual process.
    own: &'a [f64],
    /// The coefficients of the mean equation.
    of_mean: &'a [f64],
    /// The coefficients of the variance's regressors.
    of_factor: &'a [f64],
}

/// Multiplies the variance of each period by the square of its s.d. factor, in one or more `paths`
/// that are stored end to end. It does nothing if there are no factors.
fn apply_factor(roots: Option<&[f64]>, paths: &mut [f64]) {
    for (variance, root) in paths
        .iter_mut()
        .zip(roots.unwrap_or_default().iter().cycle())
    {
        *variance *= root * root;
    }
}

impl Volatility {
    /// Joins the three parts of a model. `mean` and `variance_regressors` must cover the same
    /// periods.
    pub fn new(mean: Mean, factor: Factor, process: Box<dyn Process>) -> Self {
        Self {
            own: process.parameters(mean.scale).len(),
            mean,
            factor,
            process,
        }
    }

    fn split<'a>(&self, theta: &'a [f64]) -> Split<'a> {
        let (own, rest) = theta.split_at(self.own);
        let (of_mean, of_factor) = rest.split_at(rest.len() - self.factor.len());
        Split {
            own,
            of_mean,
            of_factor,
        }
    }

    /// Returns the s.d. factor f_t of each modelled period, or `None` if the variance has no
    /// regressors.
    fn roots(&self, theta: &[f64]) -> Option<Vec<f64>> {
        self.factor.roots(self.split(theta).of_factor)
    }

    /// Returns what the process needs at `theta`: its parameters, and the residuals of the mean
    /// equation divided by the s.d. factors.
    fn fitted<'a>(&self, theta: &'a [f64]) -> Fitted<'a> {
        let Split { own, of_mean, .. } = self.split(theta);
        let mut e = self.mean.residuals(of_mean);
        for (e, root) in e.iter_mut().zip(self.roots(theta).unwrap_or_default()) {
            *e /= root;
        }
        Fitted { own, e }
    }

    /// Wraps a sampler of the process's variance paths so that its paths include the factors f_t².
    fn with_factor(&self, theta: &[f64], smoother: PathSource<'static>) -> PathSource<'static> {
        let roots = self.roots(theta);
        Box::new(move |rng, path| {
            smoother(rng, path);
            apply_factor(roots.as_deref(), path);
        })
    }
}

/// If the process has no SIMD batch likelihood, every point gets `None` and is left to the exact
/// likelihood.
impl Batched for Volatility {
    fn survey(&self, theta: &[f64]) -> Shortcut {
        match self.process.in_lanes() {
            Some(lanes) => lanes.survey(&self.fitted(theta)),
            None => Shortcut::default(),
        }
    }

    fn tightened(&self, shortcut: &Shortcut) -> Option<Shortcut> {
        self.process.in_lanes()?.tightened(shortcut)
    }

    fn width(&self, shortcut: &Shortcut) -> usize {
        self.process
            .in_lanes()
            .map_or(1, |lanes| lanes.width(shortcut))
    }

    fn likeness(&self, theta: &[f64]) -> f64 {
        let lanes = self.process.in_lanes();
        lanes.map_or(0.0, |lanes| lanes.likeness(&theta[..self.own]))
    }

    fn log_likelihoods(&self, thetas: &[&[f64]], shortcut: &Shortcut) -> Vec<Option<f64>> {
        let Some(lanes) = self.process.in_lanes() else {
            return vec![None; thetas.len()];
        };
        let points: Vec<Split> = thetas.iter().map(|theta| self.split(theta)).collect();
        let owns: Vec<&[f64]> = points.iter().map(|point| point.own).collect();
        let residuals = self.mean.in_lanes(
            points.iter().map(|point| point.of_mean).collect(),
            thetas
                .iter()
                .filter_map(|theta| self.roots(theta))
                .collect(),
        );
        let mut values = lanes.log_likelihoods(&owns, &residuals, shortcut);
        for (value, point) in values.iter_mut().zip(&points) {
            *value = value.map(|value| value + self.factor.log_jacobian(point.of_factor));
        }
        values
    }
}

/// If the density of the process has no singularity, the Gibbs update is never needed and does
/// nothing.
impl Spiky for Volatility {
    fn first_coefficient(&self) -> usize {
        self.own
    }

    /// Returns the index of the skew, which is the last parameter of a process with a singularity.
    fn first_redrawn(&self) -> usize {
        self.own - 1
    }

    fn has_spikes(&self, theta: &[f64]) -> bool {
        let spikes = self.process.spikes();
        spikes.is_some_and(|spikes| spikes.matter(&theta[..self.own]))
    }

    fn redraw(&self, theta: &mut [f64], free: &FreeCoefficients, rng: &mut Rng) -> Evaluated<()> {
        let Some(spikes) = self.process.spikes() else {
            return Ok(());
        };
        let sweeps = Sweeps {
            mean: &self.mean,
            spikes,
            skew: self.first_redrawn(),
        };
        sweeps.redraw(theta, free, rng)
    }
}

impl Exact for Volatility {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let Fitted { own, e } = self.fitted(theta);
        finite(
            self.process.log_likelihood(own, &e)?
                + self.factor.log_jacobian(self.split(theta).of_factor),
        )
    }

    fn omission(&self, theta: &[f64]) -> Option<Omission> {
        let Fitted { own, e } = self.fitted(theta);
        self.process.omission(own, &e)
    }

    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        let Fitted { own, e } = self.fitted(theta);
        let predictions = self.process.predictions(own, &e)?;
        let period = |(t, &e): (usize, &f64)| {
            let law = predictions(t);
            (
                self.process.filtered_variance(&law, e),
                Residual::of(&law, e),
            )
        };
        let (mut filtered, mut residuals): (Vec<f64>, Vec<Residual>) =
            e.par_iter().enumerate().map(period).unzip();
        let roots = self.roots(theta);
        apply_factor(roots.as_deref(), &mut filtered);
        for (residual, root) in residuals.iter_mut().zip(roots.unwrap_or_default()) {
            residual.log_predictive -= root.ln();
        }
        Ok(OneStep {
            filtered,
            residuals,
        })
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        let Fitted { own, e } = self.fitted(theta);
        let mut terms = self.process.log_predictives(own, &e, e.len() - count)?;
        for (term, root) in terms
            .iter_mut()
            .rev()
            .zip(self.roots(theta).unwrap_or_default().iter().rev())
        {
            *term -= root.ln();
        }
        Ok(terms)
    }

    fn one_step_laws(&self, theta: &[f64], periods: Range<usize>) -> Option<Vec<Option<Law>>> {
        let Fitted { own, e } = self.fitted(theta);
        let predictions = self
            .process
            .out_of_sample_predictions(own, &e, periods.clone());
        let roots = self.roots(theta);
        let law = |(t, prediction): (usize, Mixture)| -> Option<Law> {
            let centre = self.mean.fitted(self.split(theta).of_mean, t)?;
            let root = roots.as_ref().map_or(1.0, |roots| roots[t]);
            Some(Box::new(prediction.scaled(root).shifted(centre)))
        };
        let mut laws: Vec<Option<Law>> = periods.clone().zip(predictions).map(law).collect();
        laws.resize_with(periods.len(), || None);
        Some(laws)
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let Fitted { own, e } = self.fitted(theta);
        Ok(self.with_factor(theta, self.process.smoother(own, e)?))
    }

    fn guided_smoothers(&self, pilots: &Pilots<Vec<f64>>) -> Option<Smoothers<'_>> {
        let guided = self.process.guided_smoothers(&Pilots {
            extreme: pilots.extreme.iter().map(|at| self.fitted(at)).collect(),
            ordinary: pilots.ordinary.iter().map(|at| self.fitted(at)).collect(),
        })?;
        Some(Box::new(move |theta| {
            Some(self.with_factor(theta, guided(self.fitted(theta))?))
        }))
    }

    fn batched(&self) -> Option<&dyn Batched> {
        self.process.in_lanes()?;
        Some(self)
    }

    /// The Gibbs sweeps do not allow for regressors of the variance, so a model that has any gets
    /// no update.
    fn spiky(&self) -> Option<&dyn Spiky> {
        self.process.spikes().filter(|_| self.factor.len() == 0)?;
        Some(self)
    }
}

impl Model for Volatility {
    fn parameters(&self) -> Vec<Parameter> {
        [
            self.process.parameters(self.mean.scale),
            self.mean.parameters(self.own),
            self.factor.parameters(),
        ]
        .concat()
    }

    fn states(&self) -> Vec<State> {
        vec![State::new("variance", Role::Variance)]
    }

    fn observed(&self) -> Vec<bool> {
        self.mean.observed.clone()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn is_observation_driven(&self) -> bool {
        self.process.is_observation_driven()
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        self.process
            .draw_filtered(&self.fitted(theta), shares, rng, draws)?;
        apply_factor(self.roots(theta).as_deref(), draws);
        Ok(())
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let Split {
            of_mean, of_factor, ..
        } = self.split(theta);
        let Fitted { own, e } = self.fitted(theta);
        // If the last rows of the data are incomplete, the forecast starts before them and treats
        // them as its first periods.
        let ahead = self.mean.ahead(of_mean, future);
        let ragged = ahead.ragged.len();
        let roots = self
            .factor
            .roots_ahead(of_factor, ragged, &future.variance_x);
        let mut centres = vec![0.0; ahead.periods()];
        ahead.run(&mut centres);
        for (centre, root) in centres.iter_mut().zip(roots.iter().flatten()) {
            *centre /= root;
        }
        // With lags, y beyond the first horizon is a sum of several residuals, and so no longer has
        // the distribution of one residual.
        let exact = if future.paths_only || ragged > 0 {
            0
        } else if ahead.has_lags() {
            1
        } else {
            future.horizon
        };
        let longer = Future {
            horizon: ahead.periods(),
            ..future.clone()
        };
        let mut outlook =
            self.process
                .outlook(own, &e[..e.len() - ragged], &centres[..exact], &longer)?;
        outlook.tail_index.drain(..ragged);
        if let Some(roots) = roots {
            outlook = scaled(outlook, roots);
        } else if let Some(sd) = self.process.constant_sd(own)
            && !future.paths_only
        {
            outlook.laws = normal_laws(&centres[ragged..], sd, &ahead);
        }
        Ok(Outlook {
            laws: outlook.laws,
            path: observed_path(outlook.path, ahead),
            importance_sampler: None,
            tail_index: outlook.tail_index,
            even_moments: outlook.even_moments,
        })
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let Split { own, of_mean, .. } = self.split(theta);
        let shocks = self.process.simulate(own, self.mean.periods(), rng)?;
        let mut y: Vec<f64> = shocks.iter().map(|shock| shock.residual).collect();
        let mut states: Vec<f64> = shocks.iter().map(|shock| shock.variance).collect();
        let roots = self.roots(theta);
        apply_factor(roots.as_deref(), &mut states);
        for (residual, root) in y.iter_mut().zip(roots.unwrap_or_default()) {
            *residual *= root;
        }
        self.mean.replay(of_mean).run(&mut y);
        Ok(Simulation { y: vec![y], states })
    }

    fn smoother_bytes(&self) -> usize {
        self.process.smoother_bytes()
    }

    fn derived(&self, theta: &[f64]) -> Vec<Derived> {
        self.process.derived(&theta[..self.own])
    }

    fn news_impact(&self, theta: &[f64]) -> Option<NewsImpact> {
        let Fitted { own, e } = self.fitted(theta);
        if self.process.constant_sd(own).is_some() {
            return None;
        }
        let recent = &e[e.len().saturating_sub(NEWS_MEMORY)..];
        let sd_after = |news: &[f64]| {
            let e = [recent, news, &[f64::NAN]].concat();
            let sd = self.process.predictions(own, &e).ok()?(e.len() - 1)
                .variance()
                .sqrt();
            sd.is_finite().then_some(sd)
        };
        let unit = NEWS_REACH * sd_after(&[])? / f64::from(NEWS_POINTS);
        let residuals: Vec<f64> = (-NEWS_POINTS..=NEWS_POINTS)
            .map(|point| f64::from(point) * unit)
            .collect();
        let volatilities = residuals
            .par_iter()
            .map(|&e| sd_after(&[e]))
            .collect::<Option<_>>()?;
        Some(NewsImpact {
            residuals,
            volatilities,
        })
    }

    fn remarks(&self) -> Vec<Remark> {
        [self.mean.remarks.clone(), self.factor.remarks()].concat()
    }

    fn review(&self, theta: &[f64], _: &OneStep, _: &Dataset) -> Vec<Remark> {
        match self.process.doubt(&self.fitted(theta)) {
            Some(doubt) => vec![Remark::Warning(doubt.into())],
            None => Vec::new(),
        }
    }
}
