//! What the three stochastic volatility models share: a latent variance, filtered on a lattice.

use crate::filter::feedback::Feedback;
use crate::filter::lattice::{self, History, Keep, Needs, Reweighed, Stop, Tiltable, Tilted};
use crate::models::mean::Scale;
use crate::models::{Derived, PathSource};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::Rng;
use tractable_core::error::{Evaluated, Unevaluable};

use crate::numeric::vector;
use crate::parameter::Parameter;
use tractable_core::stats;

/// The total curvature, per node squared, up to which one period is resolved to about 1e-7.
const CURVATURE_LIMIT: f64 = 1.16;
/// Smoothing pulls an outlier's state further from it than filtering does, by about this factor.
const SMOOTHING_PULL: f64 = 1.5;
/// After an outlier the nodes come closer by what it seems to need and this margin, so that one
/// more pass is usually enough, but by no more than this factor at once.
const REFINEMENT_MARGIN: f64 = 1.08;
const MOST_REFINEMENT: f64 = 3.0;
/// A lattice this much finer would cost a thousand times the usual work.
pub const MOST_FINENESS: f64 = 30.0;

/// The residuals as the lattice sees them.
pub struct Tilts {
    /// The tilt of each period.
    pub by_period: Vec<f64>,
    /// The part of the log-likelihood that the state does not touch.
    pub log_constant: f64,
    /// How they change the moves of the state, under leverage.
    pub feedback: Option<Feedback>,
}

/// The same for one residual by itself.
pub struct LoneTilt {
    pub tilt: f64,
    pub log_constant: f64,
}

impl Tilts {
    /// Tilts that are this `multiple` of the squared residuals.
    pub fn of_squares(e: &[f64], multiple: f64, log_constant: f64) -> Self {
        let by_period = vector::mapped(
            e,
            #[inline(always)]
            move |e| {
                if e.is_nan() { 0.0 } else { multiple * e * e }
            },
        );
        Self {
            by_period,
            log_constant,
            feedback: None,
        }
    }

    /// Both halves of every period, for the residuals `e` that these were made from.
    pub fn on<'a, L>(&'a self, lattice: &'a L, e: &'a [f64]) -> Tilted<'a, L> {
        Tilted {
            lattice,
            values: e,
            tilts: &self.by_period,
            feedback: self.feedback.as_ref(),
            future: usize::MAX,
        }
    }
}

/// One simulated period, and what it leaves to the next.
pub struct Step {
    pub residual: f64,
    pub next_variance: f64,
}

/// A stochastic volatility model at given parameters, laid on a lattice.
pub trait Latent: Tiltable + Sized + 'static {
    /// The options that say which parameters the model has.
    type Variant: Copy + Default + Send + Sync;

    /// How much closer the nodes stand for drawing paths than for the likelihood.
    const PATH_FINENESS: f64;
    /// Whether a site fixes the variance. Otherwise that is inverse gamma given the site.
    const FIXES_VARIANCE: bool = true;

    /// With default priors that follow the `scale` of the residuals.
    fn parameters(variant: Self::Variant, scale: Scale) -> Vec<Parameter>;

    /// Functions of the parameters that users quote.
    fn derived(variant: Self::Variant, own: &[f64]) -> Vec<Derived>;

    /// `fineness` divides the spacing that the likelihood of `e` needs on ordinary data.
    fn new(variant: Self::Variant, own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self>;

    fn tilts(&self, e: &[f64]) -> Tilts;

    /// The density of one residual given its site, with the next site summed out.
    fn lone_tilt(&self, e: f64) -> LoneTilt;

    /// The part of a period's tilt that comes from the `previous` residual.
    fn owed_tilt(&self, _previous: f64) -> f64 {
        0.0
    }

    /// The parameter that sets which node stands for which variance.
    fn likeness(variant: Self::Variant, own: &[f64]) -> f64;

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

    /// The same after the residual `e`, for a state that lies this `fraction` of a node from its site.
    fn filtered_variance(&self, site: &Self::Site, fraction: f64, e: f64, rng: &mut Rng) -> f64;

    /// A draw from the stationary law.
    fn first_variance(&self, rng: &mut Rng) -> f64;

    /// A draw of the residual of a period with this variance, and of the next period's variance.
    fn step(&self, variance: f64, rng: &mut Rng) -> Step;

    /// The distribution of the residual of a period with this variance.
    fn residual_given(&self, variance: f64) -> Component;

    /// Whether nodes that were laid out before this residual was seen can take it in.
    fn covers(&self, _residual: f64) -> bool {
        true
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

/// The factor by which the nodes must come closer, after an observation added the curvature `strain`
/// where `limit` was allowed.
pub fn refinement(strain: f64, limit: f64) -> f64 {
    let excess = SMOOTHING_PULL * (strain - limit) / CURVATURE_LIMIT;
    (REFINEMENT_MARGIN * (1.0 + excess).sqrt()).min(MOST_REFINEMENT)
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
    pub fn new(
        variant: L::Variant,
        own: &[f64],
        e: &[f64],
        fineness: f64,
        keep: Keep,
    ) -> Evaluated<Self> {
        Self::with_future(variant, own, e, usize::MAX, fineness, keep)
    }

    /// The same where the periods from `future` on are still to come.
    pub fn with_future(
        variant: L::Variant,
        own: &[f64],
        e: &[f64],
        future: usize,
        mut fineness: f64,
        keep: Keep,
    ) -> Evaluated<Self> {
        while fineness < MOST_FINENESS {
            let lattice = L::new(variant, own, e, fineness)?;
            let tilts = lattice.tilts(e);
            let tilted = Tilted {
                future,
                ..tilts.on(&lattice, e)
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
                Err(Stop::Strained { largest, .. }) => {
                    fineness *= refinement(largest, lattice.strain_limit());
                }
            }
        }
        Err(Unevaluable("an outlier is too sharp for the lattice"))
    }

    /// Keeps the filtered laws of `e`, cut at `needs`. `None` where only [`Self::new`] will do.
    pub fn guided(
        variant: L::Variant,
        own: &[f64],
        e: &[f64],
        fineness: f64,
        needs: &Needs,
    ) -> Option<Self> {
        let lattice = L::new(variant, own, e, fineness).ok()?;
        let tilts = lattice.tilts(e);
        let tilted = tilts.on(&lattice, e);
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

    /// What each period's predicted law still owes to the residual before it.
    fn owed_tilts(&self, e: &[f64]) -> Tilts {
        let previous = std::iter::once(&f64::NAN).chain(e);
        Tilts {
            by_period: previous.map(|&e| self.lattice.owed_tilt(e)).collect(),
            log_constant: 0.0,
            feedback: None,
        }
    }

    /// Shows `take` the filtered law of each period of `e` from `first` on, made from its predicted
    /// one, and the part of the residual's log density that the state does not touch.
    fn filtered_laws(&self, e: &[f64], first: usize, mut take: impl FnMut(usize, &Reweighed, f64)) {
        let mut tilts = self.owed_tilts(e);
        let mut log_constants = vec![f64::NAN; e.len()];
        for t in (first..e.len()).filter(|&t| !e[t].is_nan()) {
            let lone = self.lattice.lone_tilt(e[t]);
            tilts.by_period[t] += lone.tilt;
            log_constants[t] = lone.log_constant;
        }
        tilts
            .on(&self.lattice, e)
            .weigh_history(&self.history, first..e.len(), |t, law| {
                take(t, law, log_constants[t])
            });
    }

    /// From the predicted laws of `e`: the log density of each residual from period `first` on.
    pub fn log_predictives(&self, e: &[f64], first: usize) -> Vec<f64> {
        let mut terms = Vec::with_capacity(e.len() - first);
        self.filtered_laws(e, first, |_, law, log_constant| {
            terms.push(log_constant + law.log_mean_weight)
        });
        let owed = self.owed_tilts(e);
        if owed.by_period.iter().any(|&tilt| tilt != 0.0) {
            owed.on(&self.lattice, &[])
                .weigh_history(&self.history, first..e.len(), |t, law| {
                    terms[t - first] -= law.log_mean_weight
                });
        }
        terms
    }

    /// From the predicted laws of `e`: one draw of each period's filtered variance for each of the
    /// rising `shares` of its law. They go share by share.
    pub fn draw_filtered(&self, e: &[f64], shares: &[f64], rng: &mut Rng, draws: &mut [f64]) {
        self.filtered_laws(e, 0, |t, law, _| {
            let mut at = 0;
            let mut below = 0.0;
            for (share, draws) in shares.iter().zip(draws.chunks_mut(e.len())) {
                let target = share * law.total;
                while at + 1 < law.weights.len() && below + law.weights[at] < target {
                    below += law.weights[at];
                    at += 1;
                }
                let fraction = ((target - below) / law.weights[at]).min(1.0) - 0.5;
                draws[t] = self.lattice.filtered_variance(
                    self.history.site(law.first + at),
                    fraction,
                    e[t],
                    rng,
                );
            }
        });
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
