//! Code shared by the models of counts and rates: checks of exposures and counts, and the
//! coefficients of a log link.
//!
//! An *exposure* is a known factor on a period's mean, such as a population or a number of trading
//! days. The data hold one series.

use tractable_core::error::{Result, refuse};
use tractable_core::series::{Dataset, DeterministicRule, Series};
use tractable_core::text;

use super::DerivedQuantity;
use crate::parameter::{Parameter, Prior};

/// The prior standard deviation of the change in the log mean when a regressor moves by one of its
/// own standard deviations.
pub const COEFFICIENT_PRIOR_SD: f64 = 2.5;

/// Returns a copy of the data in which `y` is missing wherever the exposure is zero.
///
/// Returns an error if an exposure is negative, or is zero in a period whose `y` is neither zero
/// nor missing.
pub fn mask_zero_exposure(data: &Dataset) -> Result<Dataset> {
    let mut data = data.clone();
    let Some(exposure) = &data.exposure else {
        return Ok(data);
    };
    for (period, &period_exposure) in exposure.values.iter().enumerate() {
        let y = data.y[0].values[period];
        if period_exposure < 0.0 || (period_exposure == 0.0 && y.abs() > 0.0) {
            refuse!(
                "{}: the exposure `{}` is {}, but an exposure must be above zero (or zero where \
                 nothing was counted). Correct the row",
                data.format_location(period),
                exposure.name,
                text::format_exact(period_exposure)
            );
        }
        if period_exposure == 0.0 {
            data.y[0].values[period] = f64::NAN;
        }
    }
    Ok(data)
}

/// Returns one coefficient for each regressor, with a normal prior that is scaled by the
/// regressor's standard deviation. Each starts at zero, and a large step in it moves the log mean
/// by 0.3 for each such standard deviation. `predictor` names the quantity that is linear in the
/// regressors, such as "log rate".
pub fn coefficient_parameters(data: &Dataset, predictor: &str) -> Vec<Parameter> {
    let mut parameters = Vec::new();
    for regressor in &data.x {
        let sd = data.regressor_sd(regressor);
        let meaning = format!("change in the {predictor} per unit of the regressor");
        parameters.push(
            Parameter::real(
                format!("coef[{}]", regressor.label()),
                Prior::normal(0.0, COEFFICIENT_PRIOR_SD / sd),
                0.0,
                0.3 / sd,
            )
            .with_meaning(meaning),
        );
    }
    parameters
}

/// Returns an error if `y` consists of whole numbers and one of them is negative. The message names
/// the option for a downward correction to a running total.
pub fn require_no_negative_count(data: &Dataset) -> Result<()> {
    let y = &data.y[0];
    let are_whole = y.values.iter().all(|y| y.is_nan() || y.fract() == 0.0);
    if are_whole && let Some(period) = y.values.iter().position(|&value| value < 0.0) {
        refuse!(
            "{}: {} is {}, but counts must be non-negative whole numbers. Correct the value, or \
             check data.transform and data.scale. If the value is a correction to a running \
             total, set data.negatives = \"missing\" to leave the period out; the earlier counts \
             that it corrects then stay too high",
            data.format_location(period),
            y.describe(),
            text::format_exact(y.values[period])
        );
    }
    Ok(())
}

/// The rate ratios or odds ratios of a model. Each is exp(coefficient), the factor by which one
/// more unit of a regressor multiplies the rate or the odds.
#[derive(Clone, Default)]
pub struct CoefficientRatios {
    /// The name of each regressor's ratio. A seasonal sine or cosine has `None`, because only the
    /// pair can be interpreted.
    names: Vec<Option<String>>,
}

impl CoefficientRatios {
    /// Creates the ratios of these `regressors`, with names of the form `prefix[regressor]`.
    pub fn new(prefix: &str, regressors: &[Series]) -> Self {
        let name = |x: &Series| match x.deterministic_rule {
            Some(DeterministicRule::Harmonic { .. }) => None,
            _ => Some(format!("{prefix}[{}]", x.label())),
        };
        Self {
            names: regressors.iter().map(name).collect(),
        }
    }

    /// Returns the ratios at `theta`, whose last entries must be the coefficients.
    pub fn evaluate(&self, theta: &[f64]) -> Vec<DerivedQuantity> {
        let pairs = self
            .names
            .iter()
            .zip(&theta[theta.len() - self.names.len()..]);
        pairs
            .filter_map(|(name, coefficient)| {
                Some(DerivedQuantity {
                    name: name.clone()?.into(),
                    meaning: "factor for one more unit of the regressor",
                    value: coefficient.exp(),
                })
            })
            .collect()
    }
}
