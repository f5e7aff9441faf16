//! What the three stochastic volatility models share: a latent variance, filtered on a lattice.

use super::process::observations;
use crate::error::{Evaluated, Unevaluable};
use crate::filter::lattice::{self, History, Keep, Needs, Stop, Tiltable, Tilted};
use crate::models::mean::Scale;
use crate::models::{Derived, PathSource};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::numeric::{stats, vector};
use crate::parameter::Parameter;

/// The total curvature, per node squared, up to which one period is resolved to about 1e-7.
const CURVATURE_LIMIT: f64 = 1.16;
/// Smoothing pulls an outlier's state further from it than filtering does, by about this factor.
const SMOOTHING_PULL: f64 = 1.5;
/// After an outlier the nodes come closer by what it seems to need and this margin, so that one
/// more pass is usually enough, but by no more than this factor at once.
const REFINEMENT_MARGIN: f64 = 1.08;
const MOST_REFINEMENT: f64 = 3.0;
/// A lattice this much finer would cost a thousand times the usual work.
const MOST_FINENESS: f64 = 30.0;

/// The residuals as the lattice sees them.
pub struct Tilts {
    /// The tilt of each period.
    pub by_period: Vec<f64>,
    /// The part of the log-likelihood that the state does not touch.
    pub log_constant: f64,
}

impl Tilts {
    /// For a normal residual whose `precision` the state multiplies.
    pub fn normal(e: &[f64], precision: f64) -> Self {
        let by_period = vector::mapped(
            e,
            #[inline(always)]
            move |e| {
                if e.is_nan() {
                    0.0
                } else {
                    -0.5 * precision * e * e
                }
            },
        );
        Self {
            by_period,
            log_constant: observations(e) * (precision.ln() - LN_2PI) / 2.0,
        }
    }
}

/// A stochastic volatility model at given parameters, laid on a lattice.
pub trait Latent: Tiltable + Sized + 'static {
    /// How much closer the nodes stand for drawing paths than for the likelihood.
    const PATH_FINENESS: f64;

    /// With default priors that follow the `scale` of the residuals.
    fn parameters(scale: Scale) -> Vec<Parameter>;

    /// Functions of the parameters that users quote.
    fn derived(own: &[f64]) -> Vec<Derived>;

    /// `fineness` divides the spacing that the likelihood of `e` needs on ordinary data.
    fn new(own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self>;

    fn tilts(&self, e: &[f64]) -> Tilts;

    /// The density of one residual given its site, with the next site summed out.
    fn lone_tilt(&self, e: f64) -> Tilts {
        self.tilts(&[e])
    }

    /// The part of a period's tilt that comes from the `previous` residual.
    fn owed_tilt(&self, _previous: f64) -> f64 {
        0.0
    }

    /// The parameter that sets which node stands for which variance.
    fn likeness(own: &[f64]) -> f64;

    /// The node that stands for this variance, or the nearest within about one standard deviation
    /// of the stationary mean.
    fn anchor(&self, variance: f64) -> usize;

    /// The law of a residual at a site. Its weight is the log of any factor that the `previous`
    /// residual still owes the site.
    fn component(&self, site: &Self::Site, previous: f64) -> Component;

    /// An exact draw of the variances, given a path of sites.
    fn variances(&self, sites: &[&Self::Site], e: &[f64], rng: &mut Rng, path: &mut [f64]);

    /// The variance in the period that a site starts.
    fn variance_at(&self, site: &Self::Site, rng: &mut Rng) -> f64;

    /// A draw from the stationary law.
    fn first_variance(&self, rng: &mut Rng) -> f64;

    /// A draw of the variance one period on.
    fn next_variance(&self, variance: f64, rng: &mut Rng) -> f64;

    /// A draw of the residual given its variance.
    fn residual(&self, variance: f64, rng: &mut Rng) -> f64 {
        variance.sqrt() * random::normal(rng)
    }

    /// Moments of a residual exist below this order.
    fn tail_index(&self) -> f64 {
        f64::INFINITY
    }

    /// A warning about a posterior whose mean is `own`.
    fn doubt(_own: &[f64]) -> Option<&'static str> {
        None
    }
}

/// Minus the log of the error that the trapezoid rule may make in one period, so that the errors
/// of all periods stay near 2e-7 even if they all have the same sign. A short series gets the
/// spacing of 200 periods, since it is quick anyway.
pub fn exponent(periods: usize) -> f64 {
    (1e7 * periods.max(200) as f64).ln()
}

/// What is left for an observation to add to the curvature that a state has anyway.
pub fn strain_limit(curvature: f64) -> f64 {
    (CURVATURE_LIMIT - curvature) / SMOOTHING_PULL
}

/// `value`, held within about one standard deviation of a gamma law with this mean and shape.
pub fn near_mean(value: f64, mean: f64, shape: f64) -> f64 {
    let factor = shape.powf(-0.5).exp();
    value.min(mean * factor).max(mean / factor)
}

/// The residuals after the filter has been through them.
pub struct Resolved<L: Latent> {
    pub log_likelihood: f64,
    /// The one that was asked for, or more if an outlier called for it.
    pub fineness: f64,
    pub lattice: L,
    pub history: History<L::Site>,
}

impl<L: Latent> Resolved<L> {
    /// Filters `e`, again on closer nodes if an outlier calls for them.
    pub fn new(own: &[f64], e: &[f64], mut fineness: f64, keep: Keep) -> Evaluated<Self> {
        while fineness < MOST_FINENESS {
            let lattice = L::new(own, e, fineness)?;
            let tilts = lattice.tilts(e);
            let tilted = Tilted {
                lattice: &lattice,
                values: e,
                tilts: &tilts.by_period,
            };
            match lattice::filter(&lattice, &tilted, &tilted, keep) {
                Ok(filtered) => {
                    let log_likelihood = filtered.log_total + tilts.log_constant;
                    return Ok(Self {
                        log_likelihood,
                        fineness,
                        lattice,
                        history: filtered.history,
                    });
                }
                Err(Stop::Unevaluable(reason)) => return Err(reason),
                Err(Stop::Strained(strain)) => {
                    let excess =
                        SMOOTHING_PULL * (strain - lattice.strain_limit()) / CURVATURE_LIMIT;
                    fineness *= (REFINEMENT_MARGIN * (1.0 + excess).sqrt()).min(MOST_REFINEMENT);
                }
            }
        }
        Err(Unevaluable("an outlier is too sharp for the lattice"))
    }

    /// Keeps the filtered laws of `e`, cut at `needs`. `None` where only [`Self::new`] will do.
    pub fn guided(own: &[f64], e: &[f64], fineness: f64, needs: &Needs) -> Option<Self> {
        let lattice = L::new(own, e, fineness).ok()?;
        let tilts = lattice.tilts(e);
        let tilted = Tilted {
            lattice: &lattice,
            values: e,
            tilts: &tilts.by_period,
        };
        let filtered = lattice::filter_guided(&lattice, &tilted, &tilted, needs)?;
        Some(Self {
            log_likelihood: filtered.log_total + tilts.log_constant,
            fineness,
            lattice,
            history: filtered.history,
        })
    }

    /// Draws of the variances, from the filtered laws of `e`.
    pub fn into_smoother(self, e: Vec<f64>) -> PathSource<'static> {
        Box::new(move |rng, path| {
            let sites = self.history.draw(rng);
            self.lattice.variances(&sites, &e, rng, path)
        })
    }

    /// From the predicted laws of `e`: the log density of each residual from period `first` on.
    pub fn log_predictives(&self, e: &[f64], first: usize) -> Vec<f64> {
        let lattice = &self.lattice;
        let log_means = |values: &[f64], tilts: &[f64]| {
            Tilted {
                lattice,
                values,
                tilts,
            }
            .log_mean_weights(&self.history, first..e.len())
        };
        let previous = std::iter::once(&f64::NAN).chain(e);
        let owed: Vec<f64> = previous.map(|&e| lattice.owed_tilt(e)).collect();
        let mut tilts = owed.clone();
        let mut terms = vec![f64::NAN; e.len() - first];
        for t in (first..e.len()).filter(|&t| !e[t].is_nan()) {
            let lone = lattice.lone_tilt(e[t]);
            tilts[t] += lone.by_period[0];
            terms[t - first] = lone.log_constant;
        }
        stats::add_scaled(&mut terms, 1.0, &log_means(e, &tilts));
        if owed.iter().any(|&tilt| tilt != 0.0) {
            stats::add_scaled(&mut terms, -1.0, &log_means(&[], &owed));
        }
        terms
    }

    /// The law of a period's residual: one component for each site of its predicted law.
    pub fn prediction(&self, e: &[f64], period: usize) -> Mixture {
        let previous = if period > 0 { e[period - 1] } else { f64::NAN };
        let mut components = Vec::new();
        let mut log_weights = Vec::new();
        for (site, weight) in self.history.law(period) {
            let component = self.lattice.component(site, previous);
            log_weights.push(weight.ln() + component.weight);
            components.push(component);
        }
        let total = stats::log_sum_exp(&log_weights);
        for (component, log_weight) in components.iter_mut().zip(log_weights) {
            component.weight = (log_weight - total).exp();
        }
        // A forecast keeps many of these.
        components.shrink_to_fit();
        Mixture { components }
    }
}
