//! Impulse responses and forecast error variance decompositions of a VAR, with credible bands.
//!
//! Each posterior draw of the states gives the VAR's coefficients and covariance at a chosen date.
//! These are held fixed over the horizon. The structural shocks are identified by a Cholesky
//! ordering, or by sign restrictions. Under those, a rotation (a set of orthonormal combinations of
//! the Cholesky shocks) is drawn at random until its responses have the required signs.

use rayon::prelude::*;
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::text;

use super::fit::Fit;
use super::posterior::summary::Band;
use super::problem::Problem;
use super::sign_restrictions::{MAX_ROTATIONS, SignRestrictions};
use super::state_paths::StatePaths;
use crate::models::{ResponseMatrices, VarLayout};
use crate::numeric::random::{self, StreamPurpose};

/// The fraction of draws failing the sign restrictions above which a warning is given. Leaving out
/// more draws than this can move the ends of a 90% band anywhere.
const UNMET_FRACTION_WARNING: f64 = 0.1;

/// The specification of the impulse responses to compute.
pub struct ResponsePlan {
    /// The arrangement of the VAR's coefficients and covariance in its state vector.
    pub layout: VarLayout,
    /// The modelled periods, counted from zero, at which the responses are computed.
    pub periods: Vec<usize>,
    /// The last horizon of the responses. The impact is at horizon zero.
    pub horizon: usize,
    /// The indices of the series, in the order of the Cholesky identification.
    pub cholesky_order: Vec<usize>,
    /// The sign restrictions, which replace the Cholesky identification if they are given.
    pub sign_restrictions: Option<SignRestrictions>,
}

/// The result of identifying the structural shocks for one draw of the states at one date.
pub(super) enum ShockIdentification {
    /// The shocks were identified, and have these responses.
    Identified(ResponseMatrices),
    /// The draw's covariance matrix has no Cholesky factor.
    SingularCovariance,
    /// No rotation met the sign restrictions of all the shocks up to the one with this index.
    SignsUnmet(usize),
}

/// The posterior of one series' response to one shock at one horizon.
pub struct ImpulseResponse {
    /// The index of the shock in `ResponsePlan::shock_names`.
    pub shock: usize,
    pub series: usize,
    pub horizon: usize,
    /// The posterior band of the response to a shock of one standard deviation.
    pub impulse: Band,
    /// The posterior band of the shock's share of the series' forecast error variance.
    pub variance_share: Band,
}

/// All the impulse responses at one date, with the states held at that date's values.
pub struct DatedResponses {
    pub period: usize,
    /// The responses, ordered by shock, then series, then horizon.
    pub responses: Vec<ImpulseResponse>,
    /// The fraction of the draws whose coefficients are explosive at this date. They are included
    /// in the bands.
    pub explosive_fraction: f64,
    /// The number of draws that are left out because their covariance has no Cholesky factor.
    singular_draws: usize,
    /// The fraction of the draws that are left out because no rotation met the sign restrictions.
    unmet_fraction: f64,
}

impl ResponsePlan {
    /// Returns the names of the shocks, in the order of the output table.
    pub fn shock_names(&self) -> Vec<&str> {
        match &self.sign_restrictions {
            Some(signs) => signs
                .shocks
                .iter()
                .map(|shock| shock.name.as_str())
                .collect(),
            None => self
                .cholesky_order
                .iter()
                .map(|&series| self.layout.series_labels[series].as_str())
                .collect(),
        }
    }

    /// Computes the responses at each date over all the state `paths`, with bands of probability
    /// `level`.
    pub fn compute(
        &self,
        fit: &Fit,
        paths: &StatePaths,
        level: f64,
    ) -> Result<Vec<DatedResponses>> {
        self.periods
            .iter()
            .map(|&period| self.compute_at_period(period, fit, paths, level))
            .collect()
    }

    /// Identifies the shocks and computes their responses, for one draw of the `states` at one
    /// date.
    pub(super) fn identify(&self, states: &[f64], rng: &mut random::Rng) -> ShockIdentification {
        let max_horizon = self
            .sign_restrictions
            .as_ref()
            .map_or(0, |signs| signs.horizon)
            .max(self.horizon);
        let Ok(impulses) =
            self.layout
                .cholesky_responses(states, &self.cholesky_order, max_horizon)
        else {
            return ShockIdentification::SingularCovariance;
        };
        match self
            .sign_restrictions
            .as_ref()
            .map(|signs| signs.draw_rotation(&impulses, rng))
            .transpose()
        {
            Ok(rotation) => {
                ShockIdentification::Identified(ResponseMatrices::new(impulses, rotation.as_ref()))
            }
            Err(shock) => ShockIdentification::SignsUnmet(shock),
        }
    }

    /// Returns the error for sign restrictions that no draw could meet. `furthest_shock` is the
    /// index of the last shock that any search for a rotation reached.
    pub(super) fn unmet_signs_error<T>(&self, furthest_shock: usize, date: &str) -> Result<T> {
        let names = self.shock_names();
        let earlier_shocks = match furthest_shock {
            0 => String::new(),
            _ => format!(
                " together with those of {}",
                text::format_list(&names[..furthest_shock])
            ),
        };
        refuse!(
            "responses.signs: at {date}, no rotation satisfies the sign restrictions of \
             `{}`{earlier_shocks}, although {MAX_ROTATIONS} were tried for each draw. Drop a sign \
             restriction, or lower responses.sign_horizon",
            names[furthest_shock]
        )
    }

    /// Computes the responses at one date over all the state `paths`. It is an error if the sign
    /// restrictions leave no draw.
    fn compute_at_period(
        &self,
        period: usize,
        fit: &Fit,
        paths: &StatePaths,
        level: f64,
    ) -> Result<DatedResponses> {
        let count = paths.draw_indices.len();
        let states: Vec<Vec<f64>> = (0..count)
            .into_par_iter()
            .map(|path| paths.states_at(path, period))
            .collect::<Result<_>>()?;
        let explosive_count = states
            .par_iter()
            .filter(|states| self.layout.spectral_radius_exceeds(states, 1.0))
            .count();
        let identify = |(path, states): (usize, &Vec<f64>)| {
            self.identify(
                states,
                &mut random::stream(fit.plan.seed, StreamPurpose::Rotation, &[period, path]),
            )
        };
        let mut draws = Vec::new();
        let mut unmet_shocks = Vec::new();
        for identification in states
            .par_iter()
            .enumerate()
            .map(identify)
            .collect::<Vec<_>>()
        {
            match identification {
                ShockIdentification::Identified(responses) => draws.push(responses),
                ShockIdentification::SignsUnmet(shock) => unmet_shocks.push(shock),
                ShockIdentification::SingularCovariance => {}
            }
        }
        if let (true, Some(&furthest_shock)) = (draws.is_empty(), unmet_shocks.iter().max()) {
            return self.unmet_signs_error(furthest_shock, &fit.problem.period_label(period));
        }
        let series_count = self.layout.series_count;
        let horizon_count = self.horizon + 1;
        let response = |row: usize| {
            let shock = row / horizon_count / series_count;
            // The responses to rotated shocks are in the order of the shocks. Under Cholesky
            // identification, column j is the shock to series j, whatever the ordering.
            let column = if self.sign_restrictions.is_some() {
                shock
            } else {
                self.cholesky_order[shock]
            };
            let series = row / horizon_count % series_count;
            let horizon = row % horizon_count;
            let mut impulses: Vec<f64> = draws
                .iter()
                .map(|draw| draw.impulse_responses[horizon][(series, column)])
                .collect();
            let mut variance_shares: Vec<f64> = draws
                .iter()
                .map(|draw| draw.variance_shares[horizon][(series, column)])
                .collect();
            ImpulseResponse {
                shock,
                series,
                horizon,
                impulse: Band::from_draws(&mut impulses, level),
                variance_share: Band::from_draws(&mut variance_shares, level),
            }
        };
        Ok(DatedResponses {
            period,
            responses: (0..self.shock_names().len() * series_count * horizon_count)
                .into_par_iter()
                .map(response)
                .collect(),
            explosive_fraction: explosive_count as f64 / count as f64,
            singular_draws: count - draws.len() - unmet_shocks.len(),
            unmet_fraction: unmet_shocks.len() as f64 / count as f64,
        })
    }
}

impl DatedResponses {
    /// Returns the remarks on the draws that are explosive, and on any that were left out.
    pub fn remarks(&self, problem: &Problem) -> Vec<Remark> {
        let date = problem.period_label(self.period);
        let mut remarks = vec![Remark::Notice(format!(
            "at {date}, {:.1}% of the draws are locally explosive; the impulse responses include \
             those draws",
            100.0 * self.explosive_fraction
        ))];
        if self.unmet_fraction > 0.0 {
            let text = format!(
                "at {date}, no rotation satisfied responses.signs for {:.1}% of the draws, which \
                 are left out of the impulse responses",
                100.0 * self.unmet_fraction
            );
            remarks.push(if self.unmet_fraction > UNMET_FRACTION_WARNING {
                Remark::Warning(format!(
                    "{text}. This is evidence against those sign restrictions"
                ))
            } else {
                Remark::Notice(text)
            });
        }
        if self.singular_draws > 0 {
            remarks.push(Remark::Warning(format!(
                "at {date}, {} of the draws have a numerically singular covariance matrix and are \
                 left out of the impulse responses. Remove from data.y any series that is nearly \
                 a linear combination of the others",
                self.singular_draws
            )));
        }
        remarks
    }
}
