//! The statistical models, and the interface through which the rest of the program uses them.
//!
//! A *kind* (`Kind`) is a class of model that the user selects with `model.kind`. A *model*
//! (`Model`) is a kind whose options and data have been fixed. `traits.rs` defines what a model can
//! do, and `kind.rs` how one is built. This file lists the kinds, and chooses among them for the
//! `init` command, which writes a first configuration for a data file.

pub mod advice;
mod autoregression;
mod batched;
pub mod candidates;
mod constant_var;
pub mod density;
mod design;
mod dispersion;
mod dlm;
mod exposure;
mod gamma_beta;
mod kind;
mod latent_ar;
mod mean;
pub mod options;
mod spiky;
mod traits;
mod tvp_var;
mod volatility;
pub mod written;

pub use autoregression::{Gap, Layout, Responses, suggestions_for_system};
pub use batched::{Batched, Shortcut};
pub use density::{DensityTarget, ForecastPaths, Margin};
pub use kind::{Aim, Built, Kind, Specification};
pub use spiky::{FreeCoefficients, Spiky};
pub use traits::{
    Blocked, Condition, Derived, EvenMoments, Exact, Future, Law, Likelihood, Method, Model,
    NewsImpact, Omission, OneStep, Outlook, PathSource, Pilots, Residual, Role, Simulation,
    Smoothers, State, WeightedSource,
};
#[cfg(feature = "bench")]
pub use volatility::garch::exact_risk;

use self::advice::{Look, Nature, Rival};

/// Every kind of model. A new model needs its line here, and nothing else outside its own file.
pub static KINDS: &[&Kind] = &[
    &volatility::inverse_gamma::KIND,
    &volatility::gamma::KIND,
    &volatility::lognormal::KIND,
    &volatility::local_scale::KIND,
    &volatility::garch::KIND,
    &volatility::garch::exponential::KIND,
    &volatility::homoscedastic::KIND,
    &gamma_beta::KIND,
    &latent_ar::KIND,
    &dlm::KIND,
    &tvp_var::KIND,
    &constant_var::KIND,
];

/// Returns the kind that has this name, if there is one.
pub fn find(name: &str) -> Option<&'static Kind> {
    KINDS.iter().copied().find(|kind| kind.name == name)
}

/// Returns the names of all the kinds, in the order of `KINDS`.
pub fn names() -> Vec<&'static str> {
    KINDS.iter().map(|kind| kind.name).collect()
}

/// Returns the kind to propose for data with this `profile` when the user has named none.
/// `option_keys` are the keys that the user has set under `[model]`.
pub fn proposed(look: &Look, keys: &[&str]) -> &'static Kind {
    if keys.contains(&"family") {
        &gamma_beta::KIND
    } else if look.several && !look.frequent {
        &tvp_var::KIND
    } else if matches!(look.nature, Nature::Counts | Nature::Durations) && !look.differenced {
        &gamma_beta::KIND
    } else {
        &volatility::inverse_gamma::KIND
    }
}

/// Returns the candidate models to compare on a series of counts.
pub fn rivals_for_counts() -> Vec<Rival> {
    vec![
        Rival {
            name: "gamma-beta",
            kind: gamma_beta::KIND.name,
            options: r#"{"family": "poisson"}"#,
            comment: "Poisson counts around a level that wanders",
        },
        Rival {
            name: "latent-ar",
            kind: latent_ar::KIND.name,
            options: r#"{"family": "negative-binomial"}"#,
            comment: "overdispersed counts around a level that returns",
        },
    ]
}

/// Returns the candidate models to compare on a series of returns, the most robust first.
///
/// All of them have a leverage effect. The lognormal model is left out when the series has so many
/// exact zeros that a likelihood may be unbounded.
pub fn rivals_for_returns(look: &Look) -> Vec<Rival> {
    let mut rivals = vec![
        Rival {
            name: "inverse-gamma-sv",
            kind: volatility::inverse_gamma::KIND.name,
            options: r#"{"leverage": true}"#,
            comment: "stochastic volatility with fat tails",
        },
        Rival {
            name: "gjr",
            kind: volatility::garch::KIND.name,
            options: r#"{"asymmetric": "signed", "errors": "skew-t"}"#,
            comment: "the variance follows the squared returns",
        },
        Rival {
            name: "egarch",
            kind: volatility::garch::exponential::KIND.name,
            options: r#"{"errors": "skew-t"}"#,
            comment: "its logarithm follows the shocks",
        },
    ];
    if !look.is_stale {
        rivals.insert(
            1,
            Rival {
                name: "lognormal-sv",
                kind: volatility::lognormal::KIND.name,
                options: r#"{"leverage": true}"#,
                comment: "its log variance is an AR(1)",
            },
        );
    }
    rivals
}
