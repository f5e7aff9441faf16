//! The description of a model's latent states.
//!
//! A *state* is a latent quantity that has a value in each modelled period, such as a variance. A
//! *state path* holds all the states in one slice: every period of the first state, then every
//! period of the second, and so on.

/// The statistical meaning of a state. A report decides from it how to show the state.
#[derive(Clone, Copy, PartialEq)]
pub enum StateRole {
    /// A state that is none of the others.
    Plain,
    /// The variance of the observations. In a volatility model, the regressors of the variance
    /// scale every state that has this role.
    Variance,
    /// A precision or a hazard rate, which is high where the observations are small.
    Precision,
    /// The level of the observations, in their own units.
    Signal,
    /// A factor on the variance of one period's shock, which is large in the period of an outlier.
    ShockScale,
    /// A state that equals another state or a parameter under the chosen options.
    Duplicate,
    /// The standard deviation of the shocks to one of several series.
    Volatility,
    /// One coefficient in the equations of several series.
    Coefficient,
    /// One entry of the covariance matrix of the shocks to several series.
    Covariance,
    /// The correlation of the shocks to two series.
    Correlation,
}

/// The name and the meaning of one state.
#[derive(Clone)]
pub struct State {
    /// The name under which the state appears in the output.
    pub name: String,
    pub role: StateRole,
    /// Whether the state takes the place of a parameter, as a drifting regression coefficient
    /// does. Its value in the last period is then the current estimate of that parameter.
    pub replaces_parameter: bool,
}

impl State {
    /// Creates a state that does not take the place of a parameter.
    pub fn new(name: impl Into<String>, role: StateRole) -> Self {
        Self {
            name: name.into(),
            role,
            replaces_parameter: false,
        }
    }
}
