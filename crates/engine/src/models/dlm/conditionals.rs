//! The block Gibbs sampler for a dynamic linear model whose variances are random.
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t),   x_t = G x_{t-1} + N(0, δ_t W)
//! ```
//!
//! The precision λ_t follows a gamma-beta process with the discount factor w, or is constant. The
//! observation scale γ_t and the system scale δ_t are random if the errors have heavy tails. Each
//! block updates some parameters with a group of latent variables integrated out, and then draws
//! that group:
//!
//! - Block 0 updates W, and a constant observation variance, and then draws the linear state x_t.
//! - Block 1 updates w, and then draws the precisions λ_t.
//! - Block 2 updates any degrees of freedom, and then draws the scales γ_t and δ_t.
//!
//! `LatentParts` describes the layout of the vector `latent`.

use super::mixing::Mixing;
use super::{Dlm, assumed_density};
use crate::filter::discount::{self, GammaLaw, Terms};
use crate::filter::kalman::Noise;
use crate::models::{Blocked, OneStep};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::vector;
use crate::parameter::Conditionals;
use tractable_core::error::{Evaluated, finite};
use tractable_core::stats::dot;

/// The step of the random walk that rescales all the precisions, on the log scale and in units of 1
/// / √T for T periods.
///
/// The posterior standard deviation of a log precision is √2 of these units, and a random walk does
/// best at 2.4 times that.
const RESCALE_STRIDE: f64 = 4.0;
/// The standard deviation of the logarithm of a random factor on the rescaling step. The step
/// varies because the overall precision is less well determined when the linear state accounts for
/// much of the noise.
const RESCALE_JITTER: f64 = 0.7;
/// The gamma shape that the changes in y add to the prior when a chain's first precisions are
/// chosen. A shape of 5 is the weight of ten observations.
const START_SHAPE: f64 = 5.0;

/// The parts of the latent vector that have one entry for each period, in the order in which they
/// are stored.
#[derive(Clone, Copy)]
enum Track {
    Precisions,
    ObservationScales,
    SystemScales,
    Signal,
}

/// The sufficient statistics of one period's standardised shocks, in either the observation
/// equation or the system equation.
#[derive(Clone, Copy)]
struct Shocks {
    /// The number of shocks, which is zero for a missing observation.
    count: f64,
    /// The sum of the squares of the shocks, each standardised as if its scale were one.
    square: f64,
}

/// Returns the Student t log density of the shocks of all the periods, with their scales integrated
/// out.
///
/// Terms that do not depend on the degrees of freedom are left out, so the result is zero for any
/// other distribution.
fn log_marginal(mixing: &Mixing, shocks: &[Shocks]) -> f64 {
    let &Mixing::Student { df } = mixing else {
        return 0.0;
    };
    // Every period that has shocks has equally many.
    let count = shocks.iter().map(|own| own.count).fold(0.0, f64::max);
    let constant = ln_gamma_ratio(df / 2.0, count / 2.0) - count / 2.0 * df.ln();
    let present = shocks.iter().filter(|own| own.count > 0.0);
    present
        .map(|own| constant - (df + count) / 2.0 * vector::ln_1p(own.square / df))
        .sum()
}

/// The parts of the latent vector, in the order in which they are stored. The first four have one
/// entry for each period.
pub struct Parts<T> {
    /// The observation precisions λ_t.
    pub precisions: T,
    /// The observation scales γ_t.
    pub observation_scales: T,
    /// The system scales δ_t.
    pub system_scales: T,
    /// The signal F_t x_t.
    pub signal: T,
    /// The linear state x_0 before the first period.
    pub first: T,
    /// The system shocks, period by period, with one for each position that receives a shock.
    pub shocks: T,
}

impl Dlm {
    /// Splits `latent` into its parts.
    pub(super) fn parts_mut<'a>(&self, latent: &'a mut [f64]) -> Parts<&'a mut [f64]> {
        let (precisions, rest) = latent.split_at_mut(self.y.len());
        let (observation_scales, rest) = rest.split_at_mut(self.y.len());
        let (system_scales, rest) = rest.split_at_mut(self.y.len());
        let (signal, rest) = rest.split_at_mut(self.y.len());
        let (first, shocks) = rest.split_at_mut(self.system.size());
        Parts {
            precisions,
            observation_scales,
            system_scales,
            signal,
            first,
            shocks,
        }
    }

    /// Returns one of the parts of `latent` that have an entry for each period.
    fn track<'a>(&self, latent: &'a [f64], track: Track) -> &'a [f64] {
        &latent[track as usize * self.y.len()..][..self.y.len()]
    }

    /// Returns the log-likelihood given the precisions and the scales, with the linear state
    /// integrated out. Only the first three parts of `latent` are read.
    fn kalman_likelihood(&self, theta: &[f64], latent: &[f64]) -> f64 {
        let constant = self
            .named(theta)
            .observation_variance
            .map(|variance| [1.0 / variance]);
        let noise = Noise {
            covariance: &self.covariance(theta),
            precisions: constant
                .as_ref()
                .map_or(self.track(latent, Track::Precisions), |own| own),
            observation_scales: self.track(latent, Track::ObservationScales),
            system_scales: self.track(latent, Track::SystemScales),
        };
        self.likelihood_under(&noise)
    }

    /// Returns the initial linear state and the system shocks that `latent` holds.
    fn linear_part<'a>(&self, latent: &'a [f64]) -> (&'a [f64], &'a [f64]) {
        latent[4 * self.y.len()..].split_at(self.system.size())
    }

    /// Returns a function that writes the input of the gamma-beta filter for a range of periods.
    ///
    /// Given the signal and γ_t, an observation adds 1/2 to the shape of the precision, and (y_t −
    /// F_t x_t)² / (2 γ_t) to its rate. Factors that do not depend on the precision are left out.
    fn fill<'a>(
        &'a self,
        theta: &[f64],
        latent: &'a [f64],
    ) -> impl Fn(std::ops::Range<usize>, &mut Terms) + use<'a> {
        let w = self.named(theta).w;
        let scales = self.track(latent, Track::ObservationScales);
        let signal = self.track(latent, Track::Signal);
        move |periods, terms| {
            for (i, t) in periods.enumerate() {
                let error = self.y[t] - signal[t];
                let missing = self.y[t].is_nan();
                terms.shape[i] = if missing { 0.0 } else { 0.5 };
                terms.rate[i] = if missing {
                    0.0
                } else {
                    error * error / (2.0 * scales[t])
                };
                terms.discount[i] = w;
                terms.log_factor[i] = 0.0;
            }
        }
    }

    /// Takes a Metropolis step that multiplies all the precisions by one factor, with the linear
    /// state integrated out. Without it, the overall size of the precisions and the linear state
    /// would mix slowly, because each is tightly determined by the other.
    ///
    /// `current_log_likelihood` is the value of `log_likelihood_given_scales` before the step.
    fn rescale_precisions(
        &self,
        start: GammaLaw,
        theta: &[f64],
        latent: &mut [f64],
        current: f64,
        rng: &mut Rng,
    ) {
        let log_factor =
            random::normal(rng) * (RESCALE_JITTER * random::normal(rng)).exp() * RESCALE_STRIDE
                / (self.y.len() as f64).sqrt();
        let mut scales = latent[..3 * self.y.len()].to_vec();
        let factor = log_factor.exp();
        for precision in scales[..self.y.len()].iter_mut() {
            *precision *= factor;
        }
        let first = start.discounted(self.named(theta).w);
        let first_precision = self.track(latent, Track::Precisions)[0];
        // The ratios of successive precisions are unchanged, so only the prior of the first
        // precision matters. The ratio includes the Jacobian of the rescaling.
        let log_prior_ratio =
            first.shape * log_factor - first.rate * first_precision * log_factor.exp_m1();
        if let Ok(next) = self.log_conditional(0, theta, &scales)
            && random::uniform(rng).ln() < next - current + log_prior_ratio
        {
            latent[..scales.len()].copy_from_slice(&scales);
        }
    }

    /// Draws the initial state and the system shocks by the simulation smoother, and recomputes the
    /// signal from them.
    fn draw_linear_state(&self, theta: &[f64], latent: &mut [f64], rng: &mut Rng) -> Evaluated<()> {
        let Parts {
            precisions,
            observation_scales,
            system_scales,
            signal,
            first,
            shocks,
        } = self.parts_mut(latent);
        if let Some(variance) = self.named(theta).observation_variance {
            precisions.fill(1.0 / variance);
        }
        let noise = Noise {
            covariance: &self.covariance(theta),
            precisions,
            observation_scales,
            system_scales,
        };
        self.system
            .draw(&self.y, &noise, &self.root(theta)?, first, shocks, rng);
        self.replay(first, shocks, |t, state| {
            signal[t] = self.system.signal(t, (&self.system.x, t), state)
        });
        Ok(())
    }

    /// Returns, for each period, the statistics of the observation error, standardised by the
    /// precision λ_t.
    fn observation_shocks(&self, latent: &[f64]) -> Vec<Shocks> {
        let precisions = self.track(latent, Track::Precisions);
        let signal = self.track(latent, Track::Signal);
        let shocks = |(t, y): (usize, &f64)| match y.is_nan() {
            true => Shocks {
                count: 0.0,
                square: 0.0,
            },
            false => Shocks {
                count: 1.0,
                square: precisions[t] * (y - signal[t]).powi(2),
            },
        };
        self.y.iter().enumerate().map(shocks).collect()
    }

    /// Returns, for each period, the statistics of the system shocks, standardised by the Cholesky
    /// factor of W. Directions in which W has no variance are left out.
    fn system_shocks(&self, theta: &[f64], latent: &[f64]) -> Evaluated<Vec<Shocks>> {
        let root = self.root(theta)?;
        let count = self.system.shocked.len();
        let varying: Vec<usize> = (0..count).filter(|i| root[i * (count + 1)] > 0.0).collect();
        let mut standard = vec![0.0; count];
        let mut all = Vec::with_capacity(self.y.len());
        let (_, shocks) = self.linear_part(latent);
        for shocks in shocks.chunks_exact(count) {
            for &i in &varying {
                standard[i] =
                    (shocks[i] - dot(&root[i * count..][..i], &standard)) / root[i * (count + 1)];
            }
            all.push(Shocks {
                count: varying.len() as f64,
                square: dot(&standard, &standard),
            });
        }
        Ok(all)
    }

    /// Returns the log density of the shocks as a function of the estimated degrees of freedom,
    /// with the scales integrated out.
    fn degrees_likelihood(&self, theta: &[f64], latent: &[f64]) -> Evaluated<f64> {
        let parameters = self.named(theta);
        let mut total = 0.0;
        if self.observation.is_open() {
            total += log_marginal(&parameters.observation, &self.observation_shocks(latent));
        }
        if self.shocks.is_open() {
            total += log_marginal(&parameters.shocks, &self.system_shocks(theta, latent)?);
        }
        Ok(total)
    }

    /// Updates each random scale γ_t and δ_t, given the standardised shocks of its period.
    fn draw_scales(&self, theta: &[f64], latent: &mut [f64], rng: &mut Rng) -> Evaluated<()> {
        let parameters = self.named(theta);
        let mut redraw = |mixing: &Mixing, all: Vec<Shocks>, scales: &mut [f64]| {
            for (scale, Shocks { count, square }) in scales.iter_mut().zip(all) {
                *scale = mixing.redraw(*scale, count, square, rng);
            }
        };
        if !self.observation.is_normal() {
            redraw(
                &parameters.observation,
                self.observation_shocks(latent),
                self.parts_mut(latent).observation_scales,
            );
        }
        if !self.shocks.is_normal() {
            redraw(
                &parameters.shocks,
                self.system_shocks(theta, latent)?,
                self.parts_mut(latent).system_scales,
            );
        }
        Ok(())
    }
}

impl Conditionals for Dlm {
    fn blocks(&self) -> usize {
        if self.observation.is_normal() && self.shocks.is_normal() {
            2
        } else {
            3
        }
    }

    fn block_of(&self, parameter: usize) -> usize {
        let moving = self.moving().count();
        let variances = if self.full {
            moving * (moving + 1) / 2
        } else {
            moving
        };
        match parameter {
            0 => usize::from(self.start.is_some()),
            _ if parameter <= variances => 0,
            _ => 2,
        }
    }

    fn first_latent(&self, _: &[f64]) -> Vec<f64> {
        let mut latent =
            vec![1.0; (4 + self.system.shocked.len()) * self.y.len() + self.system.size()];
        // The chain starts from a precision that suits the changes in y, unless the prior of the
        // precision is tight.
        if let Some(GammaLaw { shape, rate }) = self.start {
            latent[..self.y.len()]
                .fill((shape + START_SHAPE) / (rate + START_SHAPE / 2.0 * self.change_variance));
        }
        latent
    }

    fn log_conditional(&self, block: usize, theta: &[f64], latent: &[f64]) -> Evaluated<f64> {
        finite(match (block, self.start) {
            (0, _) => self.kalman_likelihood(theta, latent),
            (1, Some(start)) => discount::run(start, self.y.len(), &self.fill(theta, latent), None),
            (1, None) => 0.0,
            _ => self.degrees_likelihood(theta, latent)?,
        })
    }

    fn refresh(
        &self,
        block: usize,
        theta: &[f64],
        latent: &mut [f64],
        current: f64,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        match (block, self.start) {
            (0, start) => {
                if let Some(start) = start {
                    self.rescale_precisions(start, theta, latent, current, rng);
                }
                self.draw_linear_state(theta, latent, rng)?;
            }
            (1, Some(start)) => {
                let history = discount::history(start, self.y.len(), &self.fill(theta, latent));
                discount::draw_levels(&history, rng, self.parts_mut(latent).precisions);
            }
            (1, None) => {}
            _ => self.draw_scales(theta, latent, rng)?,
        }
        Ok(())
    }
}

impl Blocked for Dlm {
    fn path(&self, latent: &[f64]) -> Vec<f64> {
        let (first, shocks) = self.linear_part(latent);
        let [precisions, of_observations, of_shocks] = [
            Track::Precisions,
            Track::ObservationScales,
            Track::SystemScales,
        ]
        .map(|track| self.track(latent, track));
        let mut path = vec![0.0; self.path_length()];
        self.replay(first, shocks, |t, state| {
            self.write_elements(t, state, &mut path);
            self.write_others(
                t,
                [1.0 / precisions[t], of_observations[t], of_shocks[t]],
                &mut path,
            );
        });
        path
    }

    /// Returns the linear state of the last period, reordered to serve as an initial state,
    /// followed by the last precision.
    fn carry(&self, latent: &[f64]) -> Vec<f64> {
        let (first, shocks) = self.linear_part(latent);
        let mut carried = self.replay(first, shocks, |_, _| {});
        self.system.restart(self.y.len() - 1, &mut carried);
        carried.push(latent[self.y.len() - 1]);
        carried
    }

    fn log_scales(&self, latent: &[f64]) -> Vec<f64> {
        let mut logs = latent[..3 * self.y.len()].to_vec();
        vector::apply(&mut logs, vector::ln);
        logs
    }

    fn carried_names(&self) -> Vec<String> {
        let names = self
            .elements
            .iter()
            .flat_map(|element| element.positions.clone().map(|_| element.name.clone()));
        names.chain(["variance".into()]).collect()
    }

    fn tamed_path(&self, latent: &[f64]) -> Vec<f64> {
        let mut path = self.path(latent);
        let variances = self.elements.len() * self.y.len();
        vector::apply(&mut path[variances..], vector::ln);
        path
    }

    fn conditional_log_likelihood(&self, theta: &[f64], log_scales: &[f64]) -> Evaluated<f64> {
        let scales: Vec<f64> = log_scales.iter().map(|log| log.exp()).collect();
        self.log_conditional(0, theta, &scales)
    }

    fn one_step(&self, theta: &[f64]) -> OneStep {
        assumed_density::one_step(self, theta)
    }
}
