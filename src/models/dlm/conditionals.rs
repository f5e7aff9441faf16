//! The blocks in which the dynamic linear model is sampled.
//!
//! Block zero moves the system variance with the linear state integrated out, and then draws that
//! state. Block one moves `w` with the precisions integrated out, then draws them and the Student t
//! scales.

use super::{Dlm, Element, assumed_density};
use crate::error::{Evaluated, finite};
use crate::filter::discount::{self, Terms};
use crate::filter::kalman::Noise;
use crate::models::{Blocked, OneStep};
use crate::numeric::random::{self, Rng};
use crate::numeric::stats::dot;
use crate::numeric::vector;
use crate::parameter::{Conditionals, leading};

/// The common factor's step, in units of one over the root of the periods. The posterior standard
/// deviation of a log precision is √2 of those, and a random walk does best at 2.4 times that.
const RESCALE_STRIDE: f64 = 4.0;
/// The step varies by this in its logarithm, since the factor is less well known where the state
/// takes up much of the noise.
const RESCALE_JITTER: f64 = 0.7;
/// The first precisions weigh the changes in y as ten observations against the prior.
const START_SHAPE: f64 = 5.0;

/// The parts that have one entry per period, by their place in the latent vector.
#[derive(Clone, Copy)]
enum Track {
    Precisions,
    ObservationScales,
    SystemScales,
    Signal,
}

/// The parts of the latent vector, in the order in which they are stored.
pub struct Parts<T> {
    pub precisions: T,
    pub observation_scales: T,
    pub system_scales: T,
    /// F_t x_t.
    pub signal: T,
    pub first: T,
    pub shocks: T,
}

impl Dlm {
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

    fn track<'a>(&self, latent: &'a [f64], track: Track) -> &'a [f64] {
        &latent[track as usize * self.y.len()..][..self.y.len()]
    }

    fn noise<'a>(&self, covariance: &'a [f64], latent: &'a [f64]) -> Noise<'a> {
        Noise {
            covariance,
            precisions: self.track(latent, Track::Precisions),
            observation_scales: self.track(latent, Track::ObservationScales),
            system_scales: self.track(latent, Track::SystemScales),
        }
    }

    /// Shows the linear state of each period to `watch`, and returns the last.
    fn replay(
        &self,
        first: &[f64],
        shocks: &[f64],
        mut watch: impl FnMut(usize, &[f64]),
    ) -> Vec<f64> {
        let mut state = first.to_vec();
        for (t, shocks) in shocks.chunks_exact(self.system.shocked.len()).enumerate() {
            self.system.step(&mut state, shocks);
            watch(t, &state);
        }
        state
    }

    /// The first state, and the shocks.
    fn linear_part<'a>(&self, latent: &'a [f64]) -> (&'a [f64], &'a [f64]) {
        latent[4 * self.y.len()..].split_at(self.system.size())
    }

    /// The gamma-beta terms of the observation errors.
    fn fill<'a>(
        &'a self,
        theta: &[f64],
        latent: &'a [f64],
    ) -> impl Fn(std::ops::Range<usize>, &mut Terms) + use<'a> {
        let [w] = leading(theta);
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

    /// Multiplies all precisions by one factor, with the linear state integrated out. Without this
    /// move their overall size and that state would hold each other in place.
    fn rescale_precisions(&self, theta: &[f64], latent: &mut [f64], current: f64, rng: &mut Rng) {
        let log_factor =
            random::normal(rng) * (RESCALE_JITTER * random::normal(rng)).exp() * RESCALE_STRIDE
                / (self.y.len() as f64).sqrt();
        let mut scales = latent[..3 * self.y.len()].to_vec();
        let factor = log_factor.exp();
        for precision in scales[..self.y.len()].iter_mut() {
            *precision *= factor;
        }
        let [w] = leading(theta);
        let first = self.start.discounted(w);
        let first_precision = self.track(latent, Track::Precisions)[0];
        let log_prior_ratio =
            first.shape * log_factor - first.rate * first_precision * log_factor.exp_m1();
        if let Ok(next) = self.log_conditional(0, theta, &scales)
            && random::uniform(rng).ln() < next - current + log_prior_ratio
        {
            latent[..scales.len()].copy_from_slice(&scales);
        }
    }

    fn draw_linear_state(&self, theta: &[f64], latent: &mut [f64], rng: &mut Rng) -> Evaluated<()> {
        let Parts {
            precisions,
            observation_scales,
            system_scales,
            signal,
            first,
            shocks,
        } = self.parts_mut(latent);
        let noise = Noise {
            covariance: &self.covariance(theta),
            precisions,
            observation_scales,
            system_scales,
        };
        self.system.draw(&self.y, &noise, first, shocks, rng)?;
        self.replay(first, shocks, |t, state| {
            signal[t] = self.system.signal(&self.system.x, t, state)
        });
        Ok(())
    }

    fn draw_scales(&self, theta: &[f64], latent: &mut [f64], rng: &mut Rng) -> Evaluated<()> {
        let history = discount::history(self.start, self.y.len(), &self.fill(theta, latent));
        let parts = self.parts_mut(latent);
        discount::draw_levels(&history, rng, parts.precisions);
        let mut inverse_gamma = |df: f64, count: f64, square: f64| {
            (df + square) / 2.0 / random::gamma(rng, (df + count) / 2.0)
        };
        if self.observation_df.is_finite() {
            for (t, scale) in parts.observation_scales.iter_mut().enumerate() {
                let square = parts.precisions[t] * (self.y[t] - parts.signal[t]).powi(2);
                let df = self.observation_df;
                *scale = if self.y[t].is_nan() {
                    inverse_gamma(df, 0.0, 0.0)
                } else {
                    inverse_gamma(df, 1.0, square)
                };
            }
        }
        if self.system_df.is_finite() {
            let root = self.root(theta)?;
            let count = self.system.shocked.len();
            let varying: Vec<usize> = (0..count).filter(|i| root[i * (count + 1)] > 0.0).collect();
            let mut standard = vec![0.0; count];
            for (scale, shocks) in parts
                .system_scales
                .iter_mut()
                .zip(parts.shocks.chunks_exact(count))
            {
                for &i in varying.iter() {
                    standard[i] = (shocks[i] - dot(&root[i * count..][..i], &standard))
                        / root[i * (count + 1)];
                }
                *scale = inverse_gamma(
                    self.system_df,
                    varying.len() as f64,
                    dot(&standard, &standard),
                );
            }
        }
        Ok(())
    }
}

impl Conditionals for Dlm {
    fn blocks(&self) -> usize {
        2
    }

    fn block_of(&self, parameter: usize) -> usize {
        usize::from(parameter == 0)
    }

    fn first_latent(&self, _: &[f64]) -> Vec<f64> {
        let mut latent =
            vec![1.0; (4 + self.system.shocked.len()) * self.y.len() + self.system.size()];
        // The start suits the data, unless the prior is sure of the precision.
        latent[..self.y.len()].fill(
            (self.start.shape + START_SHAPE)
                / (self.start.rate + START_SHAPE / 2.0 * self.change_variance),
        );
        latent
    }

    fn log_conditional(&self, block: usize, theta: &[f64], latent: &[f64]) -> Evaluated<f64> {
        finite(match block {
            0 => self.system.filter(
                &self.y,
                &self.noise(&self.covariance(theta), latent),
                |_| {},
            ),
            _ => discount::run(self.start, self.y.len(), &self.fill(theta, latent), None),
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
        if block == 0 {
            self.rescale_precisions(theta, latent, current, rng);
            self.draw_linear_state(theta, latent, rng)
        } else {
            self.draw_scales(theta, latent, rng)
        }
    }
}

impl Blocked for Dlm {
    fn path(&self, latent: &[f64]) -> Vec<f64> {
        let periods = self.y.len();
        let (first, shocks) = self.linear_part(latent);
        let mut path = vec![0.0; self.system.shocked.len() * periods];
        self.replay(first, shocks, |t, state| {
            for (s, &i) in self.system.shocked.iter().enumerate() {
                path[s * periods + t] = state[i];
            }
        });
        path.extend(
            self.track(latent, Track::Precisions)
                .iter()
                .map(|precision| 1.0 / precision),
        );
        path
    }

    /// The last linear state and the last precision.
    fn carry(&self, latent: &[f64]) -> Vec<f64> {
        let (first, shocks) = self.linear_part(latent);
        [
            self.replay(first, shocks, |_, _| {}),
            vec![latent[self.y.len() - 1]],
        ]
        .concat()
    }

    fn log_scales(&self, latent: &[f64]) -> Vec<f64> {
        let mut logs = latent[..3 * self.y.len()].to_vec();
        vector::apply(&mut logs, vector::ln);
        logs
    }

    fn carried_names(&self) -> Vec<String> {
        let name = |position: usize| {
            self.elements[Element::owning(&self.elements, position)]
                .name
                .clone()
        };
        (0..self.system.size())
            .map(name)
            .chain(["variance".into()])
            .collect()
    }

    fn tamed_path(&self, latent: &[f64]) -> Vec<f64> {
        let mut path = self.path(latent);
        let variances = path.len() - self.y.len();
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
