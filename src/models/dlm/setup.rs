//! From options and data to a checked dynamic linear model.

use super::{Dlm, Element};
use crate::error::{Refusal, Setup};
use crate::filter::discount::GammaLaw;
use crate::filter::kalman::System;
use crate::models::options::{choices, options, read};
use crate::models::{Aim, Built, Specification};
use crate::numeric::stats::{self, scale_or_one};
use crate::series::Dataset;
use crate::text;

/// Against a large shock to the level, the variance of a large shock to the slope, which adds up,
/// and of one to a season or a coefficient.
const SLOPE_SHARE: f64 = 0.01;
const EFFECT_SHARE: f64 = 0.1;

choices! {
    /// The parts of the trend.
    pub enum Trend {
        Level = "level",
        Slope = "slope",
    }
}

choices! {
    /// The form of W.
    pub enum Shocks {
        Diagonal = "diagonal",
        Full = "full",
    }
}

options! {
    /// What `[model]` may say about a dynamic linear model.
    pub struct DlmOptions {
        /// "level", or "slope" for a level and a slope.
        trend: Trend = Trend::Level, by "read::choice";
        /// The length of the seasonal cycle, in periods. Without it there are no seasons.
        seasonal: Option<usize> = None, by "read::season";
        /// Degrees of freedom of Student t observation noise. Without it the noise is normal.
        observation_df: Option<f64> = None, by "read::positive";
        /// Degrees of freedom of Student t state shocks. Without it the shocks are normal.
        system_df: Option<f64> = None, by "read::positive";
        /// "diagonal", or "full" under an inverse Wishart prior.
        system_variance: Shocks = Shocks::Diagonal, by "read::choice";
        /// The mean of the state before the first period, as a list. Otherwise the level starts at
        /// the first observation, and the rest at zero.
        m0: Option<Vec<f64>> = None, by "read::numbers";
        /// Its variances, as a list. Otherwise they are wide on the scale of the data.
        c0: Option<Vec<f64>> = None, by "read::variances";
        /// The shape of the first precision's gamma law. It is 1, or 20 for a simulation.
        a0: Option<f64> = None, by "read::positive";
        /// Its rate, which otherwise follows the scale of the data.
        b0: Option<f64> = None, by "read::positive";
    }
}

/// A list for the whole state. It may give every entry, or one value for all the seasonal ones.
fn over_the_state(key: &str, values: &[f64], elements: &[Element], size: usize) -> Setup<Vec<f64>> {
    if values.len() == size {
        return Ok(values.to_vec());
    }
    if values.len() == elements.len() {
        return Ok((0..size)
            .map(|position| values[Element::owning(elements, position)])
            .collect());
    }
    let names: Vec<&String> = elements.iter().map(|element| &element.name).collect();
    Err(Refusal::of(
        key,
        format!(
            "write one number for each of {}, or {size} for the whole state",
            text::list(&names)
        ),
    ))
}

impl DlmOptions {
    /// Where the seasonal effects stand in the state.
    fn seasons(&self) -> std::ops::Range<usize> {
        let first = if self.trend == Trend::Slope { 2 } else { 1 };
        first..first + self.seasonal.map_or(0, |period| period - 1)
    }

    /// `variance` is that of y, and `change_variance` the mean square of its changes.
    fn elements(&self, data: &Dataset, variance: f64, change_variance: f64) -> Vec<Element> {
        let element = |name: &str, position, large_shock, vague_start| Element {
            name: name.into(),
            position,
            large_shock,
            vague_start,
        };
        // The level is the signal where every regressor is zero, which may be far from the data.
        let reach: f64 = data
            .x
            .iter()
            .map(|x| stats::mean(&x.values).powi(2) / scale_or_one(stats::variance(&x.values)))
            .sum();
        let mut elements = vec![element(
            "level",
            0,
            change_variance,
            variance * (1.0 + reach),
        )];
        if self.trend == Trend::Slope {
            elements.push(element(
                "slope",
                1,
                SLOPE_SHARE * change_variance,
                change_variance,
            ));
        }
        if self.seasonal.is_some() {
            elements.push(element(
                "seasonal",
                self.seasons().start,
                EFFECT_SHARE * change_variance,
                variance,
            ));
        }
        for (x, position) in data.x.iter().zip(self.seasons().end..) {
            let large_shock =
                EFFECT_SHARE * change_variance / scale_or_one(stats::mean_square(&x.values));
            let vague_start = variance / scale_or_one(stats::variance(&x.values));
            elements.push(element(
                &format!("coef[{}]", x.label()),
                position,
                large_shock,
                vague_start,
            ));
        }
        elements
    }

    /// The model. The defaults that follow the data are filled in on the way.
    pub(super) fn settle(&mut self, data: &Dataset, aim: Aim) -> Setup<Dlm> {
        data.require_variation()?;
        data.require_distinct_regressors()?;
        let size = self.seasons().end + data.x.len();
        let present = stats::present(&data.y[0].values);
        if !present.is_empty() {
            data.require_rows(present.len(), size + 1, "a state of this size")?;
        }
        let change_variance = scale_or_one(stats::mean_square(&stats::differences(&present)));
        let elements = self.elements(
            data,
            scale_or_one(stats::variance(&present)),
            change_variance,
        );

        let mut means = vec![0.0; elements.len()];
        means[0] = present.first().copied().unwrap_or(0.0);
        let vagueness = if aim == Aim::Fit { 100.0 } else { 0.01 };
        let variances = elements
            .iter()
            .map(|element| vagueness * element.vague_start)
            .collect();
        let shape = *self
            .a0
            .get_or_insert(if aim == Aim::Fit { 1.0 } else { 20.0 });
        // The noise starts with a quarter of the variance of the changes: half of what it could
        // have.
        let rate = *self.b0.get_or_insert(shape * change_variance / 4.0);
        Ok(Dlm {
            y: data.y[0].values.clone(),
            full: self.system_variance == Shocks::Full,
            observation_df: self.observation_df.unwrap_or(f64::INFINITY),
            system_df: self.system_df.unwrap_or(f64::INFINITY),
            start: GammaLaw { shape, rate },
            slip: self.seasonal.and_then(|period| data.season_slip(period)),
            change_variance,
            system: System {
                slope: self.trend == Trend::Slope,
                seasons: self.seasons(),
                x: data.x.iter().map(|x| x.values.clone()).collect(),
                shocked: elements.iter().map(|element| element.position).collect(),
                m0: over_the_state("m0", self.m0.get_or_insert(means), &elements, size)?,
                c0: over_the_state("c0", self.c0.get_or_insert(variances), &elements, size)?,
            },
            elements,
        })
    }
}

impl Specification for DlmOptions {
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built> {
        let mut taken = self.clone();
        let model = taken.settle(data, aim)?;
        Ok(Built::new(model, &taken))
    }
}
