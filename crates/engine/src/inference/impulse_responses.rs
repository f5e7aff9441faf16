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

/// The number of consecutive draws whose responses are computed and stored together.
const DRAWS_PER_BLOCK: usize = 64;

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

/// The responses of a block of draws at one date.
struct ResponseBlock {
    /// The number of draws whose shocks were identified.
    identified_count: usize,
    explosive_count: usize,
    /// For each draw that met no rotation, the index of the shock that its search never got past.
    unmet_shocks: Vec<usize>,
    /// The impulse responses, with `DRAWS_PER_BLOCK` places for each row of the output table. The
    /// identified draws fill the first places.
    impulses: Vec<f64>,
    /// The shares of the forecast error variance, laid out as `impulses` is.
    variance_shares: Vec<f64>,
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

    /// Returns the number of rows of the output table at one date.
    fn row_count(&self) -> usize {
        self.shock_names().len() * self.layout.series_count * (self.horizon + 1)
    }

    /// Appends the `responses` of one draw to a `block`.
    fn record(&self, responses: &ResponseMatrices, block: &mut ResponseBlock) {
        let mut index = block.identified_count;
        for shock in 0..responses.variance_shares[0].ncols() {
            // The responses to rotated shocks are in the order of the shocks. Under Cholesky
            // identification, column j is the shock to series j, whatever the ordering.
            let column = if self.sign_restrictions.is_some() {
                shock
            } else {
                self.cholesky_order[shock]
            };
            for series in 0..self.layout.series_count {
                for horizon in 0..=self.horizon {
                    block.impulses[index] = responses.impulse_responses[horizon][(series, column)];
                    block.variance_shares[index] =
                        responses.variance_shares[horizon][(series, column)];
                    index += DRAWS_PER_BLOCK;
                }
            }
        }
        block.identified_count += 1;
    }

    /// Computes the responses at one date for the block of `paths` that starts at `first_path`.
    fn compute_block(
        &self,
        period: usize,
        seed: u64,
        paths: &StatePaths,
        first_path: usize,
    ) -> Result<ResponseBlock> {
        let values = vec![0.0; self.row_count() * DRAWS_PER_BLOCK];
        let mut block = ResponseBlock {
            identified_count: 0,
            explosive_count: 0,
            unmet_shocks: Vec::new(),
            impulses: values.clone(),
            variance_shares: values,
        };
        let stream = |path: usize| random::stream(seed, StreamPurpose::Rotation, &[period, path]);
        let mut rng = stream(first_path);
        for path in first_path..paths.draw_indices.len().min(first_path + DRAWS_PER_BLOCK) {
            let states = paths.states_at(path, period)?;
            block.explosive_count += usize::from(self.layout.spectral_radius_exceeds(&states, 1.0));
            // Only a rotation takes random numbers.
            if self.sign_restrictions.is_some() {
                rng = stream(path);
            }
            match self.identify(&states, &mut rng) {
                ShockIdentification::Identified(responses) => self.record(&responses, &mut block),
                ShockIdentification::SignsUnmet(shock) => block.unmet_shocks.push(shock),
                ShockIdentification::SingularCovariance => {}
            }
        }
        Ok(block)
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
        let blocks: Vec<ResponseBlock> = (0..count)
            .into_par_iter()
            .step_by(DRAWS_PER_BLOCK)
            .map(|first_path| self.compute_block(period, fit.plan.seed, paths, first_path))
            .collect::<Result<_>>()?;
        let identified_count: usize = blocks.iter().map(|block| block.identified_count).sum();
        let explosive_count: usize = blocks.iter().map(|block| block.explosive_count).sum();
        let unmet_shocks: Vec<&usize> = blocks
            .iter()
            .flat_map(|block| &block.unmet_shocks)
            .collect();
        if let (0, Some(&&furthest_shock)) = (identified_count, unmet_shocks.iter().max()) {
            return self.unmet_signs_error(furthest_shock, &fit.problem.period_label(period));
        }
        let band = |row: usize, values_of: fn(&ResponseBlock) -> &[f64]| {
            let mut draws = Vec::with_capacity(identified_count);
            for block in &blocks {
                draws.extend(&values_of(block)[row * DRAWS_PER_BLOCK..][..block.identified_count]);
            }
            Band::from_draws(&mut draws, level)
        };
        let series_count = self.layout.series_count;
        let horizon_count = self.horizon + 1;
        let response = |row: usize| ImpulseResponse {
            shock: row / horizon_count / series_count,
            series: row / horizon_count % series_count,
            horizon: row % horizon_count,
            impulse: band(row, |block| &block.impulses),
            variance_share: band(row, |block| &block.variance_shares),
        };
        Ok(DatedResponses {
            period,
            responses: (0..self.row_count())
                .into_par_iter()
                .map(response)
                .collect(),
            explosive_fraction: explosive_count as f64 / count as f64,
            singular_draws: count - identified_count - unmet_shocks.len(),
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
