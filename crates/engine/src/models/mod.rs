//! The statistical models, and the interface through which the rest of the program uses them.
//!
//! A *kind* (`Kind`) is a class of model that the user selects with `model.kind`. A *model*
//! (`Model`) is a kind whose options and data have been fixed. `traits.rs` defines what a model can
//! do, and `kind.rs` how one is built. This file lists the kinds, and chooses among them for the
//! `init` command, which writes a first configuration for a data file.

mod batch_likelihood;
pub mod candidates;
mod constant_var;
mod design_matrix;
mod dispersion;
mod dlm;
mod exposure;
mod gamma_beta;
mod gibbs_mean_update;
mod kind;
mod latent_ar;
mod mean;
pub mod options;
pub mod parse_value;
pub mod predictive_density;
pub mod recommendation;
mod traits;
mod tvp_var;
mod var_common;
mod volatility;

pub use batch_likelihood::{BatchLikelihood, TruncationPlan};
pub use gibbs_mean_update::{FreeCoefficients, GibbsMeanUpdate};
pub use kind::{BuildPurpose, BuiltModel, Kind, Specification};
pub use predictive_density::{DensityMargin, DensityTarget, ForecastPathSampler};
pub use traits::{
    BlockGibbs, BoxedDistribution, DerivedQuantity, EvenMoments, ExactLikelihood, FilterOutput,
    ForecastCondition, ForecastMethod, ForecastPeriods, Likelihood, Model, NewsImpact, PathSampler,
    PilotDraws, PredictiveDistribution, Residual, SimulatedData, SmootherFactory, State, StateRole,
    TruncationLoss, WeightedPathSampler,
};
pub use var_common::{MissingObservation, ResponseMatrices, VarLayout, recommended_var_options};
#[cfg(feature = "bench")]
pub use volatility::garch::exact_risk;

use self::recommendation::{CandidateModel, DataProfile, SeriesType};

/// Every kind of model. A new model needs its line here, and nothing else outside its own file.
pub static KINDS: &[&Kind] = &[
    &volatility::inverse_gamma::KIND,
    &volatility::gamma::KIND,
    &volatility::lognormal::KIND,
    &volatility::local_scale::KIND,
    &volatility::garch::KIND,
    &volatility::garch::egarch::KIND,
    &volatility::homoscedastic::KIND,
    &gamma_beta::KIND,
    &latent_ar::KIND,
    &dlm::KIND,
    &tvp_var::KIND,
    &constant_var::KIND,
];

/// Returns the kind that has this name, if there is one.
pub fn find_kind(name: &str) -> Option<&'static Kind> {
    KINDS.iter().copied().find(|kind| kind.name == name)
}

/// Returns the names of all the kinds, in the order of `KINDS`.
pub fn kind_names() -> Vec<&'static str> {
    KINDS.iter().map(|kind| kind.name).collect()
}

/// Returns the kind to propose for data with this `profile` when the user has named none.
/// `option_keys` are the keys that the user has set under `[model]`.
pub fn default_kind(profile: &DataProfile, option_keys: &[&str]) -> &'static Kind {
    if option_keys.contains(&"family") {
        &gamma_beta::KIND
    } else if profile.is_multivariate && !profile.is_high_frequency {
        &tvp_var::KIND
    } else if matches!(
        profile.series_type,
        SeriesType::Counts | SeriesType::Durations
    ) && !profile.is_differenced
    {
        &gamma_beta::KIND
    } else {
        &volatility::inverse_gamma::KIND
    }
}

/// Returns the candidate models to compare on a series of counts.
pub fn candidates_for_counts() -> Vec<CandidateModel> {
    vec![
        CandidateModel {
            name: "gamma-beta",
            kind: gamma_beta::KIND.name,
            options: r#"{"family": "poisson"}"#,
            comment: "Poisson counts around a level that wanders",
        },
        CandidateModel {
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
pub fn candidates_for_returns(profile: &DataProfile) -> Vec<CandidateModel> {
    let mut candidates = vec![
        CandidateModel {
            name: "inverse-gamma-sv",
            kind: volatility::inverse_gamma::KIND.name,
            options: r#"{"leverage": true}"#,
            comment: "stochastic volatility with fat tails",
        },
        CandidateModel {
            name: "gjr",
            kind: volatility::garch::KIND.name,
            options: r#"{"asymmetric": "signed", "errors": "skew-t"}"#,
            comment: "the variance follows the squared returns",
        },
        CandidateModel {
            name: "egarch",
            kind: volatility::garch::egarch::KIND.name,
            options: r#"{"errors": "skew-t"}"#,
            comment: "its logarithm follows the shocks",
        },
    ];
    if !profile.has_many_zeros {
        candidates.insert(
            1,
            CandidateModel {
                name: "lognormal-sv",
                kind: volatility::lognormal::KIND.name,
                options: r#"{"leverage": true}"#,
                comment: "its log variance is an AR(1)",
            },
        );
    }
    candidates
}
