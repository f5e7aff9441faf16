//! The adapter that makes a `Process` of any stochastic volatility model, by running the grid
//! filter for its likelihood, predictions, smoothing and forecasts.
//!
//! `params` holds the model's own parameters, and `e` the residuals of the mean equation, with NaN
//! for a missing one. A refinement is the factor by which the grid's default node spacing is
//! divided.

use std::ops::Range;

use super::guided::{self, LatentLanes};
use super::latent::{Latent, Resolved};
use super::out_of_sample;
use super::process::{
    self, Fitted, InLanes, Predictions, Process, ProcessSmoothers, ResidualForecast, Shock, Spikes,
    fill_residuals,
};
use crate::filter::lattice::{self, Keep};
use crate::models::mean::Scale;
use crate::models::{Derived, Future, Law, Omission, PathSource, Pilots};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::parameter::Parameter;
use tractable_core::error::{Evaluated, Result};

/// The refinement of the grid for predictive distributions, which are also evaluated far out in
/// their tails.
const PREDICTION_FINENESS: f64 = 1.1;
/// The largest number of blocks of nodes that a smoother stores for one period of daily returns. It
/// serves to estimate memory use.
const SMOOTHER_WINDOW: usize = 20;

/// Returns an endless iterator of simulated periods, the first of which has this `variance`.
fn continuation<L: Latent>(
    model: &L,
    mut variance: f64,
    rng: &mut Rng,
) -> impl Iterator<Item = Shock> {
    std::iter::repeat_with(move || {
        let step = model.step(variance, rng);
        Shock {
            residual: step.residual,
            variance: std::mem::replace(&mut variance, step.next_variance),
        }
    })
}

/// A second algorithm for the log-likelihood of the model `L`, independent of the grid filter.
/// Users can select it, and tests compare the grid filter with it.
pub trait Twin<L: Latent>: Send + Sync {
    /// Returns the log-likelihood of the residuals `e` at `params`.
    fn log_likelihood(&self, variant: L::Variant, own: &[f64], e: &[f64]) -> Evaluated<f64>;

    /// Returns the index of the last term that is summed, if the user has cut the algorithm's
    /// series short. Returns `None` if the series is summed to convergence.
    fn terms(&self) -> Option<usize>;
}

/// The residual process of the stochastic volatility model `L`, evaluated by the grid filter.
pub struct OnLattice<L: Latent> {
    /// The options that say which parameters the model has.
    variant: L::Variant,
    /// The algorithm that replaces the grid filter for the log-likelihood, if the user has chosen
    /// one.
    twin: Option<Box<dyn Twin<L>>>,
    /// The support for a Gibbs update of the mean, if the model's density can be infinite at a
    /// residual of zero.
    spikes: Option<&'static dyn Spikes>,
    /// The likelihood for SIMD batches, which is offered only if there is no `reference`.
    lanes: LatentLanes<L>,
}

impl<L: Latent> OnLattice<L> {
    /// Returns the process that uses the grid filter for everything.
    pub fn new(variant: L::Variant) -> Self {
        Self {
            variant,
            twin: None,
            spikes: None,
            lanes: LatentLanes { variant },
        }
    }

    /// Returns this process with `reference` computing the log-likelihood. The grid filter still
    /// does everything else.
    pub fn with_twin(self, twin: impl Twin<L> + 'static) -> Self {
        Self {
            twin: Some(Box::new(twin)),
            ..self
        }
    }

    /// Returns this process with support for a density that can be infinite at a residual of zero.
    pub fn with_spikes(self, spikes: &'static dyn Spikes) -> Self {
        Self {
            spikes: Some(spikes),
            ..self
        }
    }

    /// Runs the grid filter over `e`, and stores the distributions of the state that `keep` asks
    /// for.
    fn resolved(
        &self,
        own: &[f64],
        e: &[f64],
        fineness: f64,
        keep: Keep,
    ) -> Evaluated<Resolved<L>> {
        Resolved::new(self.variant, own, e, fineness, keep)
    }
}

impl<L: Latent> Process for OnLattice<L> {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        L::parameters(self.variant, scale)
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        match &self.twin {
            Some(twin) => twin.log_likelihood(self.variant, own, e),
            None => Ok(self.resolved(own, e, 1.0, Keep::Nothing)?.log_likelihood),
        }
    }

    fn omission(&self, own: &[f64], e: &[f64]) -> Option<Omission> {
        let terms = self.twin.as_ref()?.terms()?;
        let whole = self
            .resolved(own, e, 1.0, Keep::Nothing)
            .ok()?
            .log_likelihood;
        Some(Omission {
            terms,
            log_likelihood: whole - self.log_likelihood(own, e).ok()?,
        })
    }

    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let resolved = self.resolved(own, e, PREDICTION_FINENESS, Keep::Predicted)?;
        Ok(Box::new(move |period| resolved.prediction(e, period)))
    }

    fn out_of_sample_predictions(
        &self,
        own: &[f64],
        e: &[f64],
        periods: Range<usize>,
    ) -> Vec<Mixture> {
        out_of_sample::predictions::<L>(self.variant, own, e, periods, PREDICTION_FINENESS)
    }

    fn log_predictives(&self, own: &[f64], e: &[f64], first: usize) -> Evaluated<Vec<f64>> {
        Ok(self
            .resolved(own, e, 1.0, Keep::Predicted)?
            .log_predictives(e, first))
    }

    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<PathSource<'static>> {
        Ok(self
            .resolved(own, &e, L::PATH_FINENESS, Keep::Filtered)?
            .into_smoother(e))
    }

    fn draw_filtered(
        &self,
        point: &Fitted,
        shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let resolved = self.resolved(point.own, &point.e, PREDICTION_FINENESS, Keep::Predicted)?;
        resolved.draw_filtered(&point.e, shares, rng, draws);
        Ok(())
    }

    fn filtered_variance(&self, law: &Mixture, e: f64) -> f64 {
        process::mean_given(law, e, |part: &Component| {
            if L::FIXES_VARIANCE {
                part.variance()
            } else {
                process::variance_given(part, e)
            }
        })
    }

    fn guided_smoothers(&self, pilots: &Pilots<Fitted>) -> Option<ProcessSmoothers> {
        guided::smoothers::<L>(self.variant, pilots)
    }

    fn in_lanes(&self) -> Option<&dyn InLanes> {
        if self.twin.is_some() {
            None
        } else {
            Some(&self.lanes)
        }
    }

    fn spikes(&self) -> Option<&dyn Spikes> {
        self.spikes
    }

    /// Filters the forecast periods as periods without an observation, which gives a closed form at
    /// every horizon. A simulated path starts from a node drawn from the first predicted
    /// distribution.
    fn outlook(
        &self,
        own: &[f64],
        e: &[f64],
        centres: &[f64],
        future: &Future,
    ) -> Result<ResidualForecast> {
        let extended = [e, &vec![f64::NAN; centres.len().max(1)]].concat();
        let resolved = Resolved::<L>::with_future(
            self.variant,
            own,
            &extended,
            e.len(),
            PREDICTION_FINENESS,
            Keep::Predicted,
        )?;
        let mut laws = Vec::new();
        for (step, &centre) in centres.iter().enumerate() {
            let law: Law = Box::new(
                resolved
                    .prediction(&extended, e.len() + step)
                    .shifted(centre),
            );
            laws.push(vec![law]);
        }
        let next = resolved.prediction(&extended, e.len());
        let weights: Vec<f64> = next.components.iter().map(|part| part.weight).collect();
        let sites: Vec<L::Site> = resolved
            .history
            .law(e.len())
            .map(|(site, _)| *site)
            .collect();
        let model = resolved.lattice;
        let tail_index = vec![model.tail_index(); future.horizon];
        let path = move |rng: &mut Rng, e: &mut [f64], conditionals: &mut [Component]| {
            let first = model.variance_at(&sites[random::categorical(rng, &weights)], rng);
            let shocks = continuation(&model, first, rng);
            fill_residuals(e, conditionals, shocks, |shock| {
                model.residual_given(shock.variance)
            });
        };
        Ok(ResidualForecast {
            laws,
            path: Box::new(path),
            tail_index,
            even_moments: Vec::new(),
        })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<Shock>> {
        let model = L::new(self.variant, own, &[], 1.0)?;
        Ok(continuation(&model, model.first_variance(rng), rng)
            .take(periods)
            .collect())
    }

    fn derived(&self, own: &[f64]) -> Vec<Derived> {
        L::derived(self.variant, own)
    }

    fn smoother_bytes(&self) -> usize {
        SMOOTHER_WINDOW * lattice::LANES * size_of::<f64>()
    }

    fn doubt(&self, point: &Fitted) -> Option<&'static str> {
        L::doubt(point.own)
    }
}
