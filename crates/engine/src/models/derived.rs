//! Functions of a model's parameters that are reported beside them.

use std::borrow::Cow;

/// The value of a named function of the parameters, such as a half-life.
pub struct DerivedQuantity {
    pub name: Cow<'static, str>,
    /// What the quantity measures, as a short phrase for tables of estimates.
    pub meaning: &'static str,
    pub value: f64,
}

impl DerivedQuantity {
    /// The name of the half-life, which a report shows with the length of a period as its unit.
    pub const HALF_LIFE: &'static str = "half_life";

    /// Returns the number of periods in which the effect of a shock halves, ln(1/2) / ln
    /// |persistence|. It is infinite unless |persistence| is below one.
    pub fn half_life(persistence: f64) -> Self {
        let value = if persistence.abs() < 1.0 {
            0.5f64.ln() / persistence.abs().ln()
        } else {
            f64::INFINITY
        };
        Self {
            name: Self::HALF_LIFE.into(),
            meaning: "time for the effect of a shock to halve",
            value,
        }
    }

    /// Returns the half-life of a discount factor: the number of periods in which the weight of a past
    /// observation halves.
    pub fn discount_half_life(discount: f64) -> Self {
        Self {
            meaning: "time for the weight of an observation to halve",
            ..Self::half_life(discount)
        }
    }

    /// Returns two quantities: the persistence `value`, and the half-life that it implies.
    pub fn persistence(value: f64) -> Vec<Self> {
        vec![
            Self {
                name: "persistence".into(),
                meaning: "share of a volatility shock that is left a period later",
                value,
            },
            Self::half_life(value),
        ]
    }
}

/// A news impact curve (Engle and Ng 1993): the predictive standard deviation of one period, as a
/// function of the residual in the period before it.
pub struct NewsImpact {
    /// The residuals at which the curve is evaluated, for the first period after the data.
    pub residuals: Vec<f64>,
    /// The predictive standard deviation that follows each of the `residuals`.
    pub volatilities: Vec<f64>,
}
