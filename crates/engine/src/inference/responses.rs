//! Impulse responses and forecast error variance decompositions of a VAR, with credible bands.
//!
//! Each posterior draw of the states gives the VAR's coefficients and covariance at a chosen date.
//! These are held fixed over the horizon. The structural shocks are identified by a Cholesky
//! ordering, or by sign restrictions.

use rayon::prelude::*;

use super::fit::Fit;
use super::paths::Paths;
use super::posterior::summary::Band;
use super::problem::Problem;
use super::signs::{MOST_ROTATIONS, Signs};
use crate::models::{Layout, Responses};
use crate::numeric::random::{self, Purpose};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::text;

/// The fraction of draws failing the sign restrictions above which a warning is given. Leaving out
/// more draws than this can move the ends of a 90% band anywhere.
const MANY_UNMET: f64 = 0.1;

/// The specification of the impulse responses to compute.
pub struct ResponsePlan {
    /// The arrangement of the VAR's coefficients and covariance in its state vector.
    pub layout: Layout,
    /// The modelled periods, counted from zero, at which the responses are computed.
    pub periods: Vec<usize>,
    /// The last horizon of the responses. The impact is at horizon zero.
    pub horizon: usize,
    /// The indices of the series, in the order of the Cholesky identification.
    pub order: Vec<usize>,
    /// The sign restrictions, which replace the Cholesky identification if they are given.
    pub signs: Option<Signs>,
}

/// The result of identifying the structural shocks for one draw of the states at one date.
pub(super) enum Outcome {
    /// The shocks were identified, and have these responses.
    Identified(Responses),
    /// The draw's covariance matrix has no Cholesky factor.
    Singular,
    /// No rotation met the sign restrictions of all the shocks up to the one with this index.
    Unmet(usize),
}

/// The posterior of one series' response to one shock at one horizon.
pub struct Response {
    /// The index of the shock in `ResponsePlan::shock_names`.
    pub shock: usize,
    pub series: usize,
    pub horizon: usize,
    /// The posterior band of the response to a shock of one standard deviation.
    pub impulse: Band,
    /// The posterior band of the shock's share of the series' forecast error variance.
    pub share: Band,
}

/// All the impulse responses at one date, with the states held at that date's values.
pub struct DatedResponses {
    pub period: usize,
    /// The responses, ordered by shock, then series, then horizon.
    pub responses: Vec<Response>,
    /// The fraction of the draws whose coefficients are explosive at this date. They are included
    /// in the bands.
    pub explosive_share: f64,
    /// The number of draws that are left out because their covariance has no Cholesky factor.
    unidentified: usize,
    /// The fraction of the draws that are left out because no rotation met the sign restrictions.
    unmet_share: f64,
}

impl ResponsePlan {
    /// Returns the names of the shocks, in the order of the output table.
    pub fn shock_names(&self) -> Vec<&str> {
        match &self.signs {
            Some(signs) => signs
                .shocks
                .iter()
                .map(|shock| shock.name.as_str())
                .collect(),
            None => self
                .order
                .iter()
                .map(|&series| self.layout.labels[series].as_str())
                .collect(),
        }
    }

    /// Computes the responses at each date over all the state `paths`, with bands of probability
    /// `level`.
    pub fn compute(&self, fit: &Fit, paths: &Paths, level: f64) -> Result<Vec<DatedResponses>> {
        self.periods
            .iter()
            .map(|&period| self.at(period, fit, paths, level))
            .collect()
    }

    /// Identifies the shocks and computes their responses, for one draw of the `states` at one
    /// date.
    pub(super) fn identify(&self, states: &[f64], rng: &mut random::Rng) -> Outcome {
        let furthest = self
            .signs
            .as_ref()
            .map_or(0, |signs| signs.horizon)
            .max(self.horizon);
        let Ok(impulses) = self.layout.impulses(states, &self.order, furthest) else {
            return Outcome::Singular;
        };
        match self
            .signs
            .as_ref()
            .map(|signs| signs.rotation(&impulses, rng))
            .transpose()
        {
            Ok(rotation) => Outcome::Identified(Responses::new(impulses, rotation.as_ref())),
            Err(shock) => Outcome::Unmet(shock),
        }
    }

    /// Returns the error for sign restrictions that no draw could meet. `furthest_shock` is the
    /// index of the last shock that any search for a rotation reached.
    pub(super) fn refuse_signs<T>(&self, furthest: usize, date: &str) -> Result<T> {
        let names = self.shock_names();
        let company = match furthest {
            0 => String::new(),
            _ => format!(" together with those of {}", text::list(&names[..furthest])),
        };
        refuse!(
            "responses.signs: at {date}, no rotation meets the signs of `{}`{company}, among {MOST_ROTATIONS} for each \
             draw. Drop a sign, or lower responses.sign_horizon",
            names[furthest]
        )
    }

    /// Computes the responses at one date over all the state `paths`. It is an error if the sign
    /// restrictions leave no draw.
    fn at(&self, period: usize, fit: &Fit, paths: &Paths, level: f64) -> Result<DatedResponses> {
        let count = paths.owners.len();
        let states: Vec<Vec<f64>> = (0..count)
            .into_par_iter()
            .map(|path| paths.at(path, period))
            .collect::<Result<_>>()?;
        let explosive = states
            .par_iter()
            .filter(|states| self.layout.grows_faster_than(states, 1.0))
            .count();
        let identify = |(path, states): (usize, &Vec<f64>)| {
            self.identify(
                states,
                &mut random::stream(fit.plan.seed, Purpose::Rotation, &[period, path]),
            )
        };
        let mut draws = Vec::new();
        let mut unmet = Vec::new();
        for outcome in states
            .par_iter()
            .enumerate()
            .map(identify)
            .collect::<Vec<_>>()
        {
            match outcome {
                Outcome::Identified(responses) => draws.push(responses),
                Outcome::Unmet(shock) => unmet.push(shock),
                Outcome::Singular => {}
            }
        }
        if let (true, Some(&furthest)) = (draws.is_empty(), unmet.iter().max()) {
            return self.refuse_signs(furthest, &fit.problem.period_name(period));
        }
        let k = self.layout.series;
        let steps = self.horizon + 1;
        let response = |row: usize| {
            let shock = row / steps / k;
            let column = if self.signs.is_some() {
                shock
            } else {
                self.order[shock]
            };
            let series = row / steps % k;
            let horizon = row % steps;
            let mut impulses: Vec<f64> = draws
                .iter()
                .map(|draw| draw.impulses[horizon][(series, column)])
                .collect();
            let mut shares: Vec<f64> = draws
                .iter()
                .map(|draw| draw.shares[horizon][(series, column)])
                .collect();
            Response {
                shock,
                series,
                horizon,
                impulse: Band::of(&mut impulses, level),
                share: Band::of(&mut shares, level),
            }
        };
        Ok(DatedResponses {
            period,
            responses: (0..self.shock_names().len() * k * steps)
                .into_par_iter()
                .map(response)
                .collect(),
            explosive_share: explosive as f64 / count as f64,
            unidentified: count - draws.len() - unmet.len(),
            unmet_share: unmet.len() as f64 / count as f64,
        })
    }
}

impl DatedResponses {
    /// Returns the remarks on the draws that are explosive, and on any that were left out.
    pub fn remarks(&self, problem: &Problem) -> Vec<Remark> {
        let date = problem.period_name(self.period);
        let mut remarks = vec![Remark::Notice(format!(
            "at {date}, {:.1}% of the draws are locally explosive; the responses include them",
            100.0 * self.explosive_share
        ))];
        if self.unmet_share > 0.0 {
            let text = format!(
                "at {date}, no rotation met responses.signs for {:.1}% of the draws, which are left out of the responses",
                100.0 * self.unmet_share
            );
            remarks.push(if self.unmet_share > MANY_UNMET {
                Remark::Warning(format!("{text}. The data speak against those signs"))
            } else {
                Remark::Notice(text)
            });
        }
        if self.unidentified > 0 {
            remarks.push(Remark::Warning(format!(
                "at {date}, {} of the draws have no usable covariance and are left out of the \
                 responses. Leave out a series that nearly repeats the others",
                self.unidentified
            )));
        }
        remarks
    }
}
