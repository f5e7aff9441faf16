//! Importance sampling of the time-varying VAR's predictive density several periods ahead.
//!
//! The density at an outcome is the mean, over paths up to the period before the target, of the
//! one-step density. In several dimensions, few ordinary paths end within one step of the outcome.
//! So each shock is drawn from an approximation to its distribution given the outcome, and
//! importance weights correct for the difference.
//!
//! The approximation is the VAR whose coefficients stay at their last filtered mean. Let Ψ_i be its
//! impulse responses at horizon i, and R'R the scale matrix of its errors. Then
//!
//! ```text
//! A_i = Ψ_i R',      V_m = Σ_{i ≤ m} A_i A_i'
//! z | r  has the mean  A_m' V_m⁻¹ r  and the scale  I − A_m' V_m⁻¹ A_m
//! ```
//!
//! where z is the standardised shock of the k series m periods before the target, and the forecast
//! error r is the outcome minus its forecast from the path so far. For the marginal density of one
//! series, only that series' row of Ψ_i is used. The *target* is the future period, with its
//! outcome, and the *origin* is the end of the data.

use std::rc::Rc;

use nalgebra::{DMatrix, DVector};

use super::forecast::TvpVarForecaster;
use crate::models::predictive_density::ImportanceSampler;
use crate::models::{DensityMargin, DensityTarget};
use crate::numeric::random::{self, Rng};
use crate::numeric::triangular;

/// The proposal distribution of the standardised shock m periods before the target.
struct ShockProposal {
    /// The rows of the impulse response Ψ_m for the series whose density is estimated.
    response: DMatrix<f64>,
    /// The inverse V_m⁻¹ of the scale matrix of the forecast error.
    precision: DMatrix<f64>,
    /// The matrix A_m'V_m⁻¹, which maps the forecast error to the mean of the shock.
    gain: DMatrix<f64>,
    /// The lower Cholesky factor of the proposal's scale matrix.
    scale_root: DMatrix<f64>,
    /// The log determinant of `scale_root`.
    log_det_scale_root: f64,
}

/// A standardised shock that was drawn from a proposal.
struct WeightedShock {
    shock: DVector<f64>,
    /// The log of the ratio of the shock's density under the model to its density under the
    /// proposal.
    log_weight: f64,
}

impl ShockProposal {
    /// Draws a shock from the Student t proposal with `df` degrees of freedom, given the
    /// `forecast_error` r. Under the model, the density of the shock z is proportional to (1 +
    /// z'z)^(−(df + k) / 2).
    fn draw(&self, forecast_error: &DVector<f64>, df: f64, rng: &mut Rng) -> WeightedShock {
        let series_count = self.scale_root.nrows();
        let mixing = (2.0 * random::gamma(rng, df / 2.0)).sqrt();
        let spherical_draw = DVector::from_fn(series_count, |_, _| random::normal(rng) / mixing);
        // A distant outcome widens the proposal, as it widens the conditional distribution of a
        // multivariate t.
        let squared_distance = forecast_error.dot(&(&self.precision * forecast_error));
        let scale = ((1.0 + squared_distance) * df / (df + forecast_error.len() as f64)).sqrt();
        let shock = &self.gain * forecast_error + scale * (&self.scale_root * &spherical_draw);
        let log_ratio = shock.norm_squared().ln_1p() - spherical_draw.norm_squared().ln_1p();
        WeightedShock {
            shock,
            log_weight: series_count as f64 * scale.ln() + self.log_det_scale_root
                - (df + series_count as f64) / 2.0 * log_ratio,
        }
    }
}

/// A sampler of paths from the forecast origin that are steered towards the outcome of one target.
struct BridgeSampler<'a> {
    forecaster: &'a TvpVarForecaster<'a>,
    target: &'a DensityTarget,
    /// The series whose density is estimated: one of them, or all jointly.
    margin: DensityMargin,
    /// The proposal for the shock of each period before the target, in time order.
    proposals: Vec<ShockProposal>,
    /// The outcome minus its forecast from the origin.
    initial_forecast_error: DVector<f64>,
}

impl<'a> BridgeSampler<'a> {
    /// Builds the proposals for `target`. Returns `None` if the impulse responses are so
    /// ill-conditioned that a Cholesky factorisation fails.
    fn new(
        forecaster: &'a TvpVarForecaster<'a>,
        target: &'a DensityTarget,
        margin: DensityMargin,
    ) -> Option<Self> {
        let k = forecaster.origin_distribution.series_count;
        let rows: Vec<usize> = match margin {
            DensityMargin::Series(series) => vec![series],
            DensityMargin::Joint => (0..k).collect(),
        };
        // The root R is row-major, so reading it by columns gives R'.
        let impact = DMatrix::from_column_slice(k, k, &forecaster.origin_distribution.scatter_root);
        let mut variance = DMatrix::zeros(rows.len(), rows.len());
        let mut proposals = Vec::new();
        for (lead, response) in forecaster.mean_responses(target.step).iter().enumerate() {
            let response = response.select_rows(&rows);
            let loadings = &response * &impact;
            variance += &loadings * loadings.transpose();
            // The shock of the target period itself is integrated out, and needs no proposal.
            if lead == 0 {
                continue;
            }
            let precision = variance.clone().cholesky()?.inverse();
            let gain = loadings.transpose() * &precision;
            let scale_root = (DMatrix::identity(k, k) - &gain * loadings).cholesky()?.l();
            proposals.push(ShockProposal {
                log_det_scale_root: scale_root.diagonal().iter().map(|pivot| pivot.ln()).sum(),
                response,
                precision,
                gain,
                scale_root,
            });
        }
        proposals.reverse();
        let forecast = forecaster.mean_forecast(target.step);
        let errors = rows.iter().map(|&row| target.outcome[row] - forecast[row]);
        Some(Self {
            initial_forecast_error: DVector::from_iterator(rows.len(), errors),
            forecaster,
            target,
            margin,
            proposals,
        })
    }

    /// Draws one path, and returns the log of its estimate of the density at the outcome. The
    /// estimate is the importance weight times the one-step density in the target period.
    fn draw_log_density_estimate(&self, rng: &mut Rng) -> f64 {
        let origin_distribution = &self.forecaster.origin_distribution;
        let k = origin_distribution.series_count;
        let v = self.forecaster.dynamics.v;
        let mut filter = self.forecaster.start_path();
        let mut forecast_error = self.initial_forecast_error.clone();
        let mut log_weight = 0.0;
        for proposal in &self.proposals {
            let distribution = &filter.distribution;
            let origin_mean =
                DVector::from_iterator(k, origin_distribution.predictive_means(&filter.x));
            let mut y = DVector::from_iterator(k, distribution.predictive_means(&filter.x));
            let inflation_root = distribution.variance_inflation(&filter.x).sqrt();
            // The proposals were built at the origin. The scale of this period's shocks is
            // `scale_ratio` times the scale that they assume.
            let log_det_ratio = distribution.log_scatter_determinant()
                - origin_distribution.log_scatter_determinant();
            let scale_ratio = inflation_root * (log_det_ratio / (2.0 * k as f64)).exp();
            // The path has moved the coefficients, so this period's mean `y` differs from the mean
            // under the origin's coefficients. The shock has to explain only the error that then
            // remains.
            let adjusted_error = &forecast_error - &proposal.response * (&y - &origin_mean);
            let mut drawn = proposal.draw(
                &(adjusted_error / scale_ratio),
                distribution.student_df(v),
                rng,
            );
            log_weight += drawn.log_weight;
            triangular::upper_transposed_times(
                &distribution.scatter_root,
                drawn.shock.as_mut_slice(),
            );
            y += inflation_root * drawn.shock;
            forecast_error -= &proposal.response * (&y - origin_mean);
            filter.advance(y.as_slice());
        }
        let mut target = DensityTarget::new(self.target.step, self.target.outcome.clone());
        filter
            .distribution
            .write_log_densities(v, &filter.x, &mut target);
        log_weight + target.take(self.margin)
    }
}

/// Returns the importance sampler of predictive densities from the origin of `forecaster`. It
/// returns `count` log estimates for a target, or none if no proposal can be built.
pub fn importance_sampler(forecaster: Rc<TvpVarForecaster<'_>>) -> ImportanceSampler<'_> {
    Box::new(move |target, margin, count, rng| {
        let Some(bridge) = BridgeSampler::new(&forecaster, target, margin) else {
            return Vec::new();
        };
        (0..count)
            .map(|_| bridge.draw_log_density_estimate(rng))
            .collect()
    })
}
