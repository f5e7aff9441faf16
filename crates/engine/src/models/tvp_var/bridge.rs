//! Importance sampling of the predictive density several periods ahead.
//!
//! In several dimensions few ordinary paths end within one step of the outcome. So each shock is drawn
//! from about its distribution given the outcome, in the VAR whose coefficients stay at their last
//! filtered mean. With Ψ_i that VAR's responses and R'R the scale of a shock,
//!
//! ```text
//! A_i = Ψ_i R',      V_m = Σ_{i ≤ m} A_i A_i'
//! z | r  has the mean  A_m' V_m⁻¹ r  and the scale  I − A_m' V_m⁻¹ A_m
//! ```
//!
//! where z is the standardised shock m periods before the target, and r is the outcome less its
//! forecast from the path so far. The importance weights correct for the approximation.

use std::rc::Rc;

use nalgebra::{DMatrix, DVector};

use super::forecast::Forecaster;
use crate::models::density::ImportanceSampler;
use crate::models::{DensityTarget, Margin};
use crate::numeric::random::{self, Rng};
use crate::numeric::triangular;

/// The proposal for the shock of one period before the target.
struct ShockProposal {
    /// The rows of Ψ_m that belong to the margin.
    response: DMatrix<f64>,
    /// V_m⁻¹.
    precision: DMatrix<f64>,
    /// A_m' V_m⁻¹.
    gain: DMatrix<f64>,
    /// The lower Cholesky factor of the scale, and the log of its determinant.
    root: DMatrix<f64>,
    log_determinant: f64,
}

/// A standardised shock, with the log of its density under the model over that under the proposal.
struct WeightedShock {
    shock: DVector<f64>,
    log_weight: f64,
}

impl ShockProposal {
    /// A draw given the `distance` r. Under the model, the shock's density is proportional to
    /// (1 + z'z) to the power −(df + k) / 2.
    fn draw(&self, distance: &DVector<f64>, df: f64, rng: &mut Rng) -> WeightedShock {
        let series = self.root.nrows();
        let mixing = (2.0 * random::gamma(rng, df / 2.0)).sqrt();
        let standard = DVector::from_fn(series, |_, _| random::normal(rng) / mixing);
        // A distant outcome widens the proposal, as it does the conditional of a multivariate t.
        let squared_distance = distance.dot(&(&self.precision * distance));
        let scale = ((1.0 + squared_distance) * df / (df + distance.len() as f64)).sqrt();
        let shock = &self.gain * distance + scale * (&self.root * &standard);
        let log_ratio = shock.norm_squared().ln_1p() - standard.norm_squared().ln_1p();
        WeightedShock {
            shock,
            log_weight: series as f64 * scale.ln() + self.log_determinant
                - (df + series as f64) / 2.0 * log_ratio,
        }
    }
}

/// Paths from a forecast origin that are steered towards one outcome.
struct Bridge<'a> {
    forecaster: &'a Forecaster<'a>,
    target: &'a DensityTarget,
    margin: Margin,
    /// One for each period before the target, in the order of time.
    proposals: Vec<ShockProposal>,
    /// The outcome less its forecast from the origin.
    first_distance: DVector<f64>,
}

impl<'a> Bridge<'a> {
    /// `None` if the responses are too ill-conditioned for a proposal.
    fn new(
        forecaster: &'a Forecaster<'a>,
        target: &'a DensityTarget,
        margin: Margin,
    ) -> Option<Self> {
        let k = forecaster.last.series;
        let rows: Vec<usize> = match margin {
            Margin::Series(series) => vec![series],
            Margin::Joint => (0..k).collect(),
        };
        let impact = DMatrix::from_column_slice(k, k, &forecaster.last.scatter_root);
        let mut variance = DMatrix::zeros(rows.len(), rows.len());
        let mut proposals = Vec::new();
        for (lead, response) in forecaster.mean_responses(target.step).iter().enumerate() {
            let response = response.select_rows(&rows);
            let loadings = &response * &impact;
            variance += &loadings * loadings.transpose();
            if lead == 0 {
                continue;
            }
            let precision = variance.clone().cholesky()?.inverse();
            let gain = loadings.transpose() * &precision;
            let root = (DMatrix::identity(k, k) - &gain * loadings).cholesky()?.l();
            proposals.push(ShockProposal {
                log_determinant: root.diagonal().iter().map(|pivot| pivot.ln()).sum(),
                response,
                precision,
                gain,
                root,
            });
        }
        proposals.reverse();
        let forecast = forecaster.mean_forecast(target.step);
        let distances = rows.iter().map(|&row| target.outcome[row] - forecast[row]);
        Some(Self {
            first_distance: DVector::from_iterator(rows.len(), distances),
            forecaster,
            target,
            margin,
            proposals,
        })
    }

    /// The log of one importance-weighted estimate of the density at the outcome.
    fn log_density(&self, rng: &mut Rng) -> f64 {
        let last = &self.forecaster.last;
        let k = last.series;
        let v = self.forecaster.dynamics.v;
        let mut filter = self.forecaster.start();
        let mut distance = self.first_distance.clone();
        let mut log_weight = 0.0;
        for proposal in &self.proposals {
            let belief = &filter.belief;
            let at_origin = DVector::from_iterator(k, last.fitted(&filter.x));
            let mut y = DVector::from_iterator(k, belief.fitted(&filter.x));
            let spread = belief.inflation(&filter.x).sqrt();
            // The shocks are this many times as large as the proposals, which date from the origin, expect.
            let log_growth = belief.log_scatter_determinant() - last.log_scatter_determinant();
            let growth = spread * (log_growth / (2.0 * k as f64)).exp();
            let remaining = &distance - &proposal.response * (&y - &at_origin);
            let mut drawn = proposal.draw(&(remaining / growth), belief.df(v), rng);
            log_weight += drawn.log_weight;
            triangular::upper_transposed_times(&belief.scatter_root, drawn.shock.as_mut_slice());
            y += spread * drawn.shock;
            distance -= &proposal.response * (&y - at_origin);
            filter.advance(y.as_slice());
        }
        let mut target = DensityTarget::new(self.target.step, self.target.outcome.clone());
        filter.belief.write_log_densities(v, &filter.x, &mut target);
        log_weight + target.take(self.margin)
    }
}

/// The importance sampler at the origin of a `forecaster`.
pub fn importance_sampler(forecaster: Rc<Forecaster<'_>>) -> ImportanceSampler<'_> {
    Box::new(move |target, margin, count, rng| {
        let Some(bridge) = Bridge::new(&forecaster, target, margin) else {
            return Vec::new();
        };
        (0..count).map(|_| bridge.log_density(rng)).collect()
    })
}
