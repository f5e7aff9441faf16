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
//! `LatentParts` describes the layout of the vector `latent`. The parameter vector `theta` holds w
//! or the constant observation variance, then the entries of W, and then any estimated degrees of
//! freedom.

use tractable_core::error::{Evaluated, require_finite};
use tractable_core::stats::dot;

use super::scale_mixture::MixingDistribution;
use super::{Dlm, assumed_density, sequential_importance};
use crate::filter::discount::{self, GammaDistribution, ObservationTerms};
use crate::filter::kalman::NoiseVariances;
use crate::models::{BlockGibbs, FilterOutput, ImportanceStep};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::vector;
use crate::parameter::BlockConditionals;

/// The step of the random walk that rescales all the precisions, on the log scale and in units of 1
/// / √T for T periods.
///
/// The posterior standard deviation of a log precision is √2 of these units, and a random walk does
/// best at 2.4 times that.
const RESCALE_STEP: f64 = 4.0;
/// The standard deviation of the logarithm of a random factor on the rescaling step. The step
/// varies because the overall precision is less well determined when the linear state accounts for
/// much of the noise.
const RESCALE_JITTER: f64 = 0.7;
/// The gamma shape that the changes in y add to the prior when a chain's first precisions are
/// chosen. A shape of 5 is the weight of ten observations.
const INITIAL_DATA_SHAPE: f64 = 5.0;

/// The parts of the latent vector that have one entry for each period, in the order in which they
/// are stored.
#[derive(Clone, Copy)]
enum LatentSeries {
    Precisions,
    ObservationScales,
    SystemScales,
    Signal,
}

/// The sufficient statistics of one period's standardised shocks, in either the observation
/// equation or the system equation.
#[derive(Clone, Copy)]
struct ShockStatistics {
    /// The number of shocks, which is zero for a missing observation.
    count: f64,
    /// The sum of the squares of the shocks, each standardised as if its scale were one.
    sum_of_squares: f64,
}

/// Returns the Student t log density of the shocks of all the periods, with their scales integrated
/// out.
///
/// Terms that do not depend on the degrees of freedom are left out, so the result is zero for any
/// other distribution.
fn student_log_density(mixing: &MixingDistribution, shocks: &[ShockStatistics]) -> f64 {
    let &MixingDistribution::Student { df } = mixing else {
        return 0.0;
    };
    // Every period that has shocks has equally many.
    let count = shocks.iter().map(|period| period.count).fold(0.0, f64::max);
    // A period's shocks share one scale, so they are multivariate t of the dimension `count`.
    let constant = ln_gamma_ratio(df / 2.0, count / 2.0) - count / 2.0 * df.ln();
    let present = shocks.iter().filter(|period| period.count > 0.0);
    present
        .map(|period| constant - (df + count) / 2.0 * vector::ln_1p(period.sum_of_squares / df))
        .sum()
}

/// The parts of the latent vector, in the order in which they are stored. The first four have one
/// entry for each period.
pub struct LatentParts<T> {
    /// The observation precisions λ_t.
    pub precisions: T,
    /// The observation scales γ_t.
    pub observation_scales: T,
    /// The system scales δ_t.
    pub system_scales: T,
    /// The signal F_t x_t.
    pub signal: T,
    /// The linear state x_0 before the first period.
    pub initial_state: T,
    /// The system shocks, period by period, with one for each position that receives a shock.
    pub shocks: T,
}

impl Dlm {
    /// Splits `latent` into its parts.
    pub(super) fn parts_mut<'a>(&self, latent: &'a mut [f64]) -> LatentParts<&'a mut [f64]> {
        let (precisions, rest) = latent.split_at_mut(self.y.len());
        let (observation_scales, rest) = rest.split_at_mut(self.y.len());
        let (system_scales, rest) = rest.split_at_mut(self.y.len());
        let (signal, rest) = rest.split_at_mut(self.y.len());
        let (initial_state, shocks) = rest.split_at_mut(self.system.size());
        LatentParts {
            precisions,
            observation_scales,
            system_scales,
            signal,
            initial_state,
            shocks,
        }
    }

    /// Returns one of the parts of `latent` that have an entry for each period.
    fn latent_series<'a>(&self, latent: &'a [f64], series: LatentSeries) -> &'a [f64] {
        &latent[series as usize * self.y.len()..][..self.y.len()]
    }

    /// Returns the log-likelihood given the precisions and the scales, with the linear state
    /// integrated out. Only the first three parts of `latent` are read.
    fn log_likelihood_given_scales(&self, theta: &[f64], latent: &[f64]) -> f64 {
        let constant_precision = self
            .unpack(theta)
            .observation_variance
            .map(|variance| [1.0 / variance]);
        let noise = NoiseVariances {
            shock_covariance: &self.system_covariance(theta),
            precisions: constant_precision.as_ref().map_or(
                self.latent_series(latent, LatentSeries::Precisions),
                |precision| precision,
            ),
            observation_scales: self.latent_series(latent, LatentSeries::ObservationScales),
            system_scales: self.latent_series(latent, LatentSeries::SystemScales),
        };
        self.kalman_log_likelihood(&noise)
    }

    /// Returns the initial linear state and the system shocks that `latent` holds.
    fn initial_state_and_shocks<'a>(&self, latent: &'a [f64]) -> (&'a [f64], &'a [f64]) {
        latent[4 * self.y.len()..].split_at(self.system.size())
    }

    /// Returns a function that writes the input of the gamma-beta filter for a range of periods.
    ///
    /// Given the signal and γ_t, an observation adds 1/2 to the shape of the precision, and (y_t −
    /// F_t x_t)² / (2 γ_t) to its rate. Factors that do not depend on the precision are left out.
    fn gamma_beta_terms<'a>(
        &'a self,
        theta: &[f64],
        latent: &'a [f64],
    ) -> impl Fn(std::ops::Range<usize>, &mut ObservationTerms) + use<'a> {
        let w = self.unpack(theta).w;
        let scales = self.latent_series(latent, LatentSeries::ObservationScales);
        let signal = self.latent_series(latent, LatentSeries::Signal);
        move |periods, terms| {
            for (i, t) in periods.enumerate() {
                let error = self.y[t] - signal[t];
                let is_missing = self.y[t].is_nan();
                terms.shape[i] = if is_missing { 0.0 } else { 0.5 };
                terms.rate[i] = if is_missing {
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
        initial_precision: GammaDistribution,
        theta: &[f64],
        latent: &mut [f64],
        current_log_likelihood: f64,
        rng: &mut Rng,
    ) {
        let log_factor =
            random::normal(rng) * (RESCALE_JITTER * random::normal(rng)).exp() * RESCALE_STEP
                / (self.y.len() as f64).sqrt();
        // The proposal copies the precisions and the two series of scales, which are all that the
        // likelihood reads.
        let mut proposal = latent[..3 * self.y.len()].to_vec();
        let factor = log_factor.exp();
        for precision in proposal[..self.y.len()].iter_mut() {
            *precision *= factor;
        }
        let first_prior = initial_precision.discounted(self.unpack(theta).w);
        let first_precision = self.latent_series(latent, LatentSeries::Precisions)[0];
        // The ratios of successive precisions are unchanged, so only the prior of the first
        // precision matters. The ratio includes the Jacobian of the rescaling.
        let log_prior_ratio = first_prior.shape * log_factor
            - first_prior.rate * first_precision * log_factor.exp_m1();
        if let Ok(proposed_log_likelihood) = self.log_conditional(0, theta, &proposal)
            && random::uniform(rng).ln()
                < proposed_log_likelihood - current_log_likelihood + log_prior_ratio
        {
            latent[..proposal.len()].copy_from_slice(&proposal);
        }
    }

    /// Draws the initial state and the system shocks by the simulation smoother, and recomputes the
    /// signal from them.
    fn draw_linear_state(&self, theta: &[f64], latent: &mut [f64], rng: &mut Rng) -> Evaluated<()> {
        let LatentParts {
            precisions,
            observation_scales,
            system_scales,
            signal,
            initial_state,
            shocks,
        } = self.parts_mut(latent);
        if let Some(variance) = self.unpack(theta).observation_variance {
            precisions.fill(1.0 / variance);
        }
        let noise = NoiseVariances {
            shock_covariance: &self.system_covariance(theta),
            precisions,
            observation_scales,
            system_scales,
        };
        self.system.draw_smoothed(
            &self.y,
            &noise,
            &self.system_cholesky(theta)?,
            initial_state,
            shocks,
            rng,
        );
        self.propagate_state(initial_state, shocks, |t, state| {
            signal[t] = self.system.signal(t, (&self.system.regressors, t), state)
        });
        Ok(())
    }

    /// Returns, for each period, the statistics of the observation error, standardised by the
    /// precision λ_t.
    fn observation_shocks(&self, latent: &[f64]) -> Vec<ShockStatistics> {
        let precisions = self.latent_series(latent, LatentSeries::Precisions);
        let signal = self.latent_series(latent, LatentSeries::Signal);
        let statistics = |(t, y): (usize, &f64)| match y.is_nan() {
            true => ShockStatistics {
                count: 0.0,
                sum_of_squares: 0.0,
            },
            false => ShockStatistics {
                count: 1.0,
                sum_of_squares: precisions[t] * (y - signal[t]).powi(2),
            },
        };
        self.y.iter().enumerate().map(statistics).collect()
    }

    /// Returns, for each period, the statistics of the system shocks, standardised by the Cholesky
    /// factor of W. Directions in which W has no variance are left out.
    fn system_shocks(&self, theta: &[f64], latent: &[f64]) -> Evaluated<Vec<ShockStatistics>> {
        let cholesky = self.system_cholesky(theta)?;
        let count = self.system.shock_positions.len();
        let varying: Vec<usize> = (0..count)
            .filter(|i| cholesky[i * (count + 1)] > 0.0)
            .collect();
        let mut standardised = vec![0.0; count];
        let mut statistics = Vec::with_capacity(self.y.len());
        let (_, shocks) = self.initial_state_and_shocks(latent);
        for shocks in shocks.chunks_exact(count) {
            // Forward substitution solves L z = shocks, where L is the Cholesky factor of W.
            for &i in &varying {
                standardised[i] = (shocks[i] - dot(&cholesky[i * count..][..i], &standardised))
                    / cholesky[i * (count + 1)];
            }
            statistics.push(ShockStatistics {
                count: varying.len() as f64,
                sum_of_squares: dot(&standardised, &standardised),
            });
        }
        Ok(statistics)
    }

    /// Returns the log density of the shocks as a function of the estimated degrees of freedom,
    /// with the scales integrated out.
    fn df_log_likelihood(&self, theta: &[f64], latent: &[f64]) -> Evaluated<f64> {
        let parameters = self.unpack(theta);
        let mut total = 0.0;
        if self.observation_mixing.has_estimated_df() {
            total += student_log_density(
                &parameters.observation_mixing,
                &self.observation_shocks(latent),
            );
        }
        if self.system_mixing.has_estimated_df() {
            total += student_log_density(
                &parameters.system_mixing,
                &self.system_shocks(theta, latent)?,
            );
        }
        Ok(total)
    }

    /// Updates each random scale γ_t and δ_t, given the standardised shocks of its period.
    fn draw_scales(&self, theta: &[f64], latent: &mut [f64], rng: &mut Rng) -> Evaluated<()> {
        let parameters = self.unpack(theta);
        let mut update_scales =
            |mixing: &MixingDistribution, statistics: Vec<ShockStatistics>, scales: &mut [f64]| {
                for (
                    scale,
                    ShockStatistics {
                        count,
                        sum_of_squares,
                    },
                ) in scales.iter_mut().zip(statistics)
                {
                    *scale = mixing.update_scale(*scale, count, sum_of_squares, rng);
                }
            };
        if !self.observation_mixing.is_normal() {
            update_scales(
                &parameters.observation_mixing,
                self.observation_shocks(latent),
                self.parts_mut(latent).observation_scales,
            );
        }
        if !self.system_mixing.is_normal() {
            update_scales(
                &parameters.system_mixing,
                self.system_shocks(theta, latent)?,
                self.parts_mut(latent).system_scales,
            );
        }
        Ok(())
    }
}

impl BlockConditionals for Dlm {
    fn block_count(&self) -> usize {
        if self.observation_mixing.is_normal() && self.system_mixing.is_normal() {
            2
        } else {
            3
        }
    }

    fn block_of(&self, parameter: usize) -> usize {
        let stochastic_count = self.stochastic_components().count();
        let system_variance_count = if self.has_full_covariance {
            stochastic_count * (stochastic_count + 1) / 2
        } else {
            stochastic_count
        };
        match parameter {
            // The first parameter is w, in block 1, or the constant variance, in block 0.
            0 => usize::from(self.initial_precision.is_some()),
            _ if parameter <= system_variance_count => 0,
            _ => 2,
        }
    }

    fn initial_latent(&self, _: &[f64]) -> Vec<f64> {
        // The scales start at one. The signal, the initial state and the shocks are placeholders
        // until block 0 draws them.
        let mut latent =
            vec![1.0; (4 + self.system.shock_positions.len()) * self.y.len() + self.system.size()];
        // The chain starts from a precision that suits the changes in y, unless the prior of the
        // precision is tight.
        if let Some(GammaDistribution { shape, rate }) = self.initial_precision {
            latent[..self.y.len()].fill(
                (shape + INITIAL_DATA_SHAPE)
                    / (rate + INITIAL_DATA_SHAPE / 2.0 * self.change_variance),
            );
        }
        latent
    }

    /// Returns the log density that a block's parameters are updated against: that of y with the
    /// linear state integrated out (block 0), that of the observation errors with the precisions
    /// integrated out (block 1), or that of the shocks with their scales integrated out (block 2).
    fn log_conditional(&self, block: usize, theta: &[f64], latent: &[f64]) -> Evaluated<f64> {
        require_finite(match (block, self.initial_precision) {
            (0, _) => self.log_likelihood_given_scales(theta, latent),
            (1, Some(initial_precision)) => discount::run(
                initial_precision,
                self.y.len(),
                &self.gamma_beta_terms(theta, latent),
                None,
            ),
            (1, None) => 0.0,
            _ => self.df_log_likelihood(theta, latent)?,
        })
    }

    fn draw_latent(
        &self,
        block: usize,
        theta: &[f64],
        latent: &mut [f64],
        current_log_density: f64,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        match (block, self.initial_precision) {
            (0, initial_precision) => {
                if let Some(initial_precision) = initial_precision {
                    self.rescale_precisions(
                        initial_precision,
                        theta,
                        latent,
                        current_log_density,
                        rng,
                    );
                }
                self.draw_linear_state(theta, latent, rng)?;
            }
            (1, Some(initial_precision)) => {
                let history = discount::history(
                    initial_precision,
                    self.y.len(),
                    &self.gamma_beta_terms(theta, latent),
                );
                discount::draw_levels(&history, rng, self.parts_mut(latent).precisions);
            }
            (1, None) => {}
            _ => self.draw_scales(theta, latent, rng)?,
        }
        Ok(())
    }
}

impl BlockGibbs for Dlm {
    fn state_path(&self, latent: &[f64]) -> Vec<f64> {
        let (initial_state, shocks) = self.initial_state_and_shocks(latent);
        let [precisions, observation_scales, system_scales] = [
            LatentSeries::Precisions,
            LatentSeries::ObservationScales,
            LatentSeries::SystemScales,
        ]
        .map(|series| self.latent_series(latent, series));
        let mut path = vec![0.0; self.path_length()];
        self.propagate_state(initial_state, shocks, |t, state| {
            self.write_components(t, state, &mut path);
            self.write_variance_states(
                t,
                [1.0 / precisions[t], observation_scales[t], system_scales[t]],
                &mut path,
            );
        });
        path
    }

    /// Returns the linear state of the last period, reordered to serve as an initial state,
    /// followed by the last precision.
    fn terminal_state(&self, latent: &[f64]) -> Vec<f64> {
        let (initial_state, shocks) = self.initial_state_and_shocks(latent);
        let mut terminal_state = self.propagate_state(initial_state, shocks, |_, _| {});
        self.system
            .restore_initial_order(self.y.len() - 1, &mut terminal_state);
        terminal_state.push(latent[self.y.len() - 1]);
        terminal_state
    }

    fn extend_draw(
        &self,
        theta: &[f64],
        terminal_state: &[f64],
        first_period: usize,
        rng: &mut Rng,
    ) -> Vec<ImportanceStep> {
        sequential_importance::extend_draw(self, theta, terminal_state, first_period, rng)
    }

    /// Returns the logarithms of every λ_t, then of every γ_t, and then of every δ_t.
    fn log_scales(&self, latent: &[f64]) -> Vec<f64> {
        let mut logs = latent[..3 * self.y.len()].to_vec();
        vector::map_in_place(&mut logs, vector::ln);
        logs
    }

    fn terminal_state_names(&self) -> Vec<String> {
        let names = self
            .components
            .iter()
            .flat_map(|component| component.positions.clone().map(|_| component.name.clone()));
        names.chain(["variance".into()]).collect()
    }

    fn diagnostic_path(&self, latent: &[f64]) -> Vec<f64> {
        let mut path = self.state_path(latent);
        let first_variance_index = self.components.len() * self.y.len();
        vector::map_in_place(&mut path[first_variance_index..], vector::ln);
        path
    }

    fn conditional_log_likelihood(&self, theta: &[f64], log_scales: &[f64]) -> Evaluated<f64> {
        let scales: Vec<f64> = log_scales.iter().map(|log| log.exp()).collect();
        self.log_conditional(0, theta, &scales)
    }

    fn run_filter(&self, theta: &[f64]) -> FilterOutput {
        assumed_density::run_filter(self, theta)
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        uniforms: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        self.draw_filtered_states(theta, uniforms, rng, draws)
    }

    fn exact_alternative(&self) -> &'static str {
        "variance = \"constant\" with normal shocks"
    }
}
