//! What the three stochastic volatility models share: a latent variance, filtered on a lattice.

use std::marker::PhantomData;

use super::{Predictions, Process, Scale};
use crate::error::{Evaluated, Result, Unevaluable};
use crate::models::{Future, Law, Outlook, Smoother};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::lattice::{self, Chain, History, Keep, Signal, Stop};
use crate::numeric::stats;
use crate::parameter::Parameter;
use crate::random::{self, Rng};

/// A stochastic volatility model at given parameters, laid on a lattice.
pub trait Latent: Chain + Sized + 'static {
    /// How much closer the nodes stand for drawing paths than for the likelihood.
    const PATH_FINENESS: f64;

    fn parameters(scale: Scale) -> Vec<Parameter>;
    fn derived(own: &[f64]) -> Vec<(&'static str, f64)>;
    /// `fineness` divides the spacing that the likelihood of `e` needs on ordinary data.
    fn new(own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self>;
    /// The tilt of each period, and the part of the log-likelihood that the state does not touch.
    fn tilts(&self, e: &[f64]) -> (Vec<f64>, f64);
    /// The law of a residual at a site. Its weight is the log of any factor that the `previous`
    /// residual still owes the site.
    fn component(&self, site: &Self::Site, previous: f64) -> Component;
    /// An exact draw of the variances, given a path of sites.
    fn variances(&self, sites: &[&Self::Site], e: &[f64], rng: &mut Rng, path: &mut [f64]);
    /// The variance in the period that a site starts.
    fn variance_at(&self, site: &Self::Site, rng: &mut Rng) -> f64;
    fn first_variance(&self, rng: &mut Rng) -> f64;
    fn next_variance(&self, variance: f64, rng: &mut Rng) -> f64;

    fn shock(&self, variance: f64, rng: &mut Rng) -> f64 {
        variance.sqrt() * random::normal(rng)
    }

    fn tail_index(&self) -> f64 {
        f64::INFINITY
    }

    fn doubt(_own: &[f64]) -> Option<&'static str> {
        None
    }
}

/// Minus the log of the error that the trapezoid rule may make in one period, so that the errors
/// of all periods stay near 2e-7 even if they all have the same sign.
pub fn exponent(periods: usize) -> f64 {
    (1e7 * periods.max(200) as f64).ln()
}

/// The total curvature, per node squared, up to which one period is resolved to about 1e-7.
const CURVATURE_LIMIT: f64 = 1.16;
/// Smoothing pulls an outlier's state further from it than filtering does, by about this factor.
const SMOOTHING_PULL: f64 = 1.5;

/// What is left for an observation to add to the curvature that a state has anyway.
pub fn strain_limit(curvature: f64) -> f64 {
    (CURVATURE_LIMIT - curvature) / SMOOTHING_PULL
}

/// A finished pass of the filter.
pub struct Pass<L: Latent> {
    pub log_likelihood: f64,
    chain: L,
    history: History<L::Site>,
}

impl<L: Latent> Pass<L> {
    /// Filters `e`, again on closer nodes if an outlier calls for them.
    pub fn new(own: &[f64], e: &[f64], mut fineness: f64, keep: Keep) -> Evaluated<Self> {
        while fineness < 30.0 {
            let chain = L::new(own, e, fineness)?;
            let (tilts, constant) = chain.tilts(e);
            match lattice::filter(&chain, Signal { values: e, tilts: &tilts }, keep) {
                Ok((total, history)) => return Ok(Self { log_likelihood: total + constant, chain, history }),
                Err(Stop::Unevaluable(reason)) => return Err(reason),
                Err(Stop::Strained(strain)) => {
                    let excess = SMOOTHING_PULL * (strain - chain.strain_limit()) / CURVATURE_LIMIT;
                    fineness *= (1.08 * (1.0 + excess).sqrt()).min(3.0);
                }
            }
        }
        Err(Unevaluable("an outlier is too sharp for the lattice"))
    }

    /// The sites of a period's predicted law, and the mixture that they give the residual.
    fn prediction(&self, e: &[f64], period: usize) -> (Vec<L::Site>, Mixture) {
        let previous = period.checked_sub(1).map_or(f64::NAN, |t| e[t]);
        let part = |(site, weight): (&L::Site, f64)| {
            let part = self.chain.component(site, previous);
            (*site, Component { weight: weight.ln() + part.weight, ..part })
        };
        let (sites, mut parts): (Vec<_>, Vec<_>) = self.history.law(period).map(part).unzip();
        let total = stats::log_sum_exp(&parts.iter().map(|part| part.weight).collect::<Vec<_>>());
        parts.iter_mut().for_each(|part| part.weight = (part.weight - total).exp());
        (sites, Mixture(parts))
    }
}

fn continuation<L: Latent>(chain: &L, mut variance: f64, rng: &mut Rng) -> impl Iterator<Item = (f64, f64)> {
    std::iter::repeat_with(move || {
        let pair = (chain.shock(variance, rng), variance);
        variance = chain.next_variance(variance, rng);
        pair
    })
}

/// A [`Latent`] model as a residual process.
pub struct OnLattice<L> {
    /// Another route to the likelihood, to use instead of the lattice.
    twin: Option<Twin>,
    model: PhantomData<fn() -> L>,
}

pub type Twin = fn(&[f64], &[f64]) -> Evaluated<f64>;

impl<L> OnLattice<L> {
    pub fn new(twin: Option<Twin>) -> Self {
        Self { twin, model: PhantomData }
    }
}

impl<L: Latent> Process for OnLattice<L> {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        L::parameters(scale)
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        match self.twin {
            Some(twin) => twin(own, e),
            None => Ok(Pass::<L>::new(own, e, 1.0, Keep::Nothing)?.log_likelihood),
        }
    }

    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let pass = Pass::<L>::new(own, e, 1.1, Keep::Predicted)?;
        Ok(Box::new(move |period| pass.prediction(e, period).1))
    }

    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<Smoother<'static>> {
        let pass = Pass::<L>::new(own, &e, L::PATH_FINENESS, Keep::Filtered)?;
        Ok(Box::new(move |rng, path| pass.chain.variances(&pass.history.draw(rng), &e, rng, path)))
    }

    fn outlook(&self, own: &[f64], e: &[f64], centres: &[f64], future: &Future) -> Result<Outlook<'static>> {
        let extended = [e, &vec![f64::NAN; centres.len().max(1)]].concat();
        let pass = Pass::<L>::new(own, &extended, 1.1, Keep::Predicted)?;
        let law = |(step, &centre): (usize, &f64)| {
            vec![Box::new(pass.prediction(&extended, e.len() + step).1.shifted(centre)) as Law]
        };
        let laws = centres.iter().enumerate().map(law).collect();
        let (sites, next) = pass.prediction(&extended, e.len());
        let (chain, weights) = (pass.chain, next.0.iter().map(|part| part.weight).collect::<Vec<_>>());
        let tail_index = vec![chain.tail_index(); future.horizon];
        let path = move |rng: &mut Rng, e: &mut [f64]| {
            let first = chain.variance_at(&sites[random::categorical(rng, &weights)], rng);
            e.iter_mut().zip(continuation(&chain, first, rng)).for_each(|(e, pair)| *e = pair.0);
        };
        Ok(Outlook { laws, path: Box::new(path), tail_index, even_moments: Vec::new() })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<(f64, f64)>> {
        let chain = L::new(own, &[], 1.0)?;
        Ok(continuation(&chain, chain.first_variance(rng), rng).take(periods).collect())
    }

    fn derived(&self, own: &[f64]) -> Vec<(&'static str, f64)> {
        L::derived(own)
    }

    /// A window of up to twenty blocks of eight nodes, as measured on daily returns.
    fn smoother_bytes(&self) -> usize {
        20 * lattice::LANES * size_of::<f64>()
    }

    fn doubt(&self, own: &[f64]) -> Option<&'static str> {
        L::doubt(own)
    }
}

/// Tilts of minus half the squared residual, and the normal density's constant.
pub fn normal_tilts(e: &[f64], precision: f64) -> (Vec<f64>, f64) {
    let tilts = e.iter().map(|e| if e.is_nan() { 0.0 } else { -0.5 * precision * e * e }).collect();
    (tilts, super::observations(e) * (precision.ln() - crate::numeric::special::LN_2PI) / 2.0)
}
