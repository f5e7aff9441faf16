//! What the models of counts and rates share: exposures, and the coefficients of a log link.

use super::Derived;
use crate::parameter::{Parameter, Prior};
use tractable_core::error::{Result, refuse};
use tractable_core::series::{Continuation, Dataset, Series};
use tractable_core::text;

/// A priori, one standard deviation of a regressor may move the log of the mean by this much.
pub const COEFFICIENT_PRIOR_SD: f64 = 2.5;

/// The data with no observation wherever nothing was exposed and nothing was counted.
pub fn without_unexposed(data: &Dataset) -> Result<Dataset> {
    let mut data = data.clone();
    let Some(exposure) = &data.exposure else {
        return Ok(data);
    };
    for (period, &size) in exposure.values.iter().enumerate() {
        let y = data.y[0].values[period];
        if size < 0.0 || (size == 0.0 && y.abs() > 0.0) {
            refuse!(
                "{}: the exposure `{}` is {}, and it must be above zero, or zero where nothing \
                 was counted. Mend the row",
                data.place(period),
                exposure.name,
                text::exact(size)
            );
        }
        if size == 0.0 {
            data.y[0].values[period] = f64::NAN;
        }
    }
    Ok(data)
}

/// The coefficients of the regressors of some data.
pub fn coefficients(data: &Dataset) -> Vec<Parameter> {
    let mut parameters = Vec::new();
    for regressor in &data.x {
        let sd = data.regressor_sd(regressor);
        parameters.push(Parameter::real(
            format!("coef[{}]", regressor.label()),
            Prior::normal(0.0, COEFFICIENT_PRIOR_SD / sd),
            0.0,
            0.3 / sd,
        ));
    }
    parameters
}

/// Refuses a count below zero in `y`, and names the option for a correction to a running total.
pub fn require_no_negative_count(data: &Dataset) -> Result<()> {
    let y = &data.y[0];
    let are_whole = y.values.iter().all(|y| y.is_nan() || y.fract() == 0.0);
    if are_whole && let Some(period) = y.values.iter().position(|&value| value < 0.0) {
        refuse!(
            "{}: {} is {}, and counts are whole numbers from zero. Mend the value, or check \
             data.transform and data.scale. If it corrects a running total, data.negatives = \
             \"missing\" leaves the period out, but the counts that it corrects then stay too high",
            data.place(period),
            y.describe(),
            text::exact(y.values[period])
        );
    }
    Ok(())
}

/// The factor by which one more unit of each regressor multiplies a rate, or odds.
#[derive(Clone, Default)]
pub struct Ratios {
    /// By regressor. A wave has none, since only its pair means anything.
    names: Vec<Option<String>>,
}

impl Ratios {
    /// They are called `group[regressor]`.
    pub fn new(group: &str, regressors: &[Series]) -> Self {
        let name = |x: &Series| match x.continuation {
            Some(Continuation::Wave { .. }) => None,
            _ => Some(format!("{group}[{}]", x.label())),
        };
        Self {
            names: regressors.iter().map(name).collect(),
        }
    }

    /// From a `theta` that ends with the coefficients.
    pub fn at(&self, theta: &[f64]) -> Vec<Derived> {
        let pairs = self
            .names
            .iter()
            .zip(&theta[theta.len() - self.names.len()..]);
        pairs
            .filter_map(|(name, coefficient)| {
                Some(Derived {
                    name: name.clone()?.into(),
                    value: coefficient.exp(),
                })
            })
            .collect()
    }
}
