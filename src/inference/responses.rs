//! Impulse responses and variance shares of a VAR at chosen dates, with credible bands.

use rayon::prelude::*;

use super::paths::Paths;
use super::posterior::summary::Band;
use super::problem::Problem;
use crate::error::Result;
use crate::models::{Layout, Responses};
use crate::remark::Remark;

/// Which responses are wanted.
pub struct ResponsePlan {
    pub layout: Layout,
    /// Modelled periods, counted from zero.
    pub periods: Vec<usize>,
    pub horizon: usize,
    /// The series in the order of the Cholesky identification.
    pub order: Vec<usize>,
}

/// How one series answers one shock after some periods.
pub struct Response {
    pub shock: usize,
    pub series: usize,
    pub horizon: usize,
    pub impulse: Band,
    /// The shock's share in the variance of the series' forecast error.
    pub share: Band,
}

/// All the responses with the states held at one period's values.
pub struct DatedResponses {
    pub period: usize,
    /// By shock, then series, then horizon.
    pub responses: Vec<Response>,
    pub explosive_share: f64,
    /// Paths that are left out because their covariance has no Cholesky factor.
    unidentified: usize,
}

impl ResponsePlan {
    /// The responses at each date, over all the paths.
    pub fn compute(&self, paths: &Paths, level: f64) -> Result<Vec<DatedResponses>> {
        self.periods
            .iter()
            .map(|&period| self.at(period, paths, level))
            .collect()
    }

    fn at(&self, period: usize, paths: &Paths, level: f64) -> Result<DatedResponses> {
        let count = paths.owners.len();
        let states: Vec<Vec<f64>> = (0..count)
            .into_par_iter()
            .map(|path| paths.at(path, period))
            .collect::<Result<_>>()?;
        let explosive = states
            .par_iter()
            .filter(|states| self.layout.is_explosive(states))
            .count();
        let draws: Vec<Responses> = states
            .par_iter()
            .filter_map(|states| {
                self.layout
                    .responses(states, &self.order, self.horizon)
                    .ok()
            })
            .collect();
        let k = self.layout.series;
        let steps = self.horizon + 1;
        let response = |row: usize| {
            let shock = self.order[row / steps / k];
            let series = row / steps % k;
            let horizon = row % steps;
            let mut impulses: Vec<f64> = draws
                .iter()
                .map(|draw| draw.impulses[horizon][(series, shock)])
                .collect();
            let mut shares: Vec<f64> = draws
                .iter()
                .map(|draw| draw.shares[horizon][(series, shock)])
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
            responses: (0..k * k * steps).into_par_iter().map(response).collect(),
            explosive_share: explosive as f64 / count as f64,
            unidentified: count - draws.len(),
        })
    }
}

impl DatedResponses {
    /// A word on the draws that are explosive, and on any that are left out.
    pub fn remarks(&self, problem: &Problem) -> Vec<Remark> {
        let date = problem.period_name(self.period);
        let mut remarks = vec![Remark::Notice(format!(
            "at {date}, {:.1}% of the draws are locally explosive; the responses include them",
            100.0 * self.explosive_share
        ))];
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
