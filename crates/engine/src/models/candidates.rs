//! The models that the `init` command proposes for each type of series, when it writes a first
//! configuration for a data file.

use serde_json::{Map, Value};

use super::kind::Kind;
use super::recommendation::{CandidateModel, DataProfile, SeriesType};
use super::{
    candidates_for_counts, candidates_for_returns, dlm, find_kind, gamma_beta, latent_ar,
    volatility,
};

/// The values of `model.family` that accept only whole numbers.
const COUNT_FAMILIES: [&str; 4] = ["poisson", "negative-binomial", "binomial", "borel-tanner"];
/// The largest fraction of unchanged periods for which stochastic volatility is proposed. That
/// model fitted yields with 9% and 14% of unchanged days, and its sampler stalled at 28%.
const MAX_UNCHANGED_FRACTION_FOR_SV: f64 = 0.15;
/// The largest fraction of unchanged periods for which GARCH is proposed.
///
/// A GARCH with normal errors fitted yields with 41% of unchanged days. Where most days are
/// unchanged, the few changes are policy decisions, whose size says nothing about the next day's
/// variance.
const MAX_UNCHANGED_FRACTION_FOR_GARCH: f64 = 0.6;

/// A model that `init` proposes. Unlike a `CandidateModel`, it holds the kind itself and parsed
/// options.
pub struct ProposedModel {
    /// The name that the model gets in the configuration's list of models.
    pub name: &'static str,
    pub kind: &'static Kind,
    /// The options to set in addition to those that the kind recommends.
    pub options: Map<String, Value>,
    /// Why the model suits the series, which is written into the configuration as a comment.
    pub comment: String,
}

impl ProposedModel {
    /// Creates a proposal with no options beyond those that its kind recommends.
    pub fn new(name: &'static str, kind: &'static Kind, comment: impl Into<String>) -> Self {
        Self {
            name,
            kind,
            options: Map::new(),
            comment: comment.into(),
        }
    }

    fn with_option(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.options.insert(key.into(), value.into());
        self
    }
}

impl From<CandidateModel> for ProposedModel {
    fn from(candidate: CandidateModel) -> Self {
        Self {
            name: candidate.name,
            kind: find_kind(candidate.kind).expect("a rival's kind is in the list of kinds"),
            options: serde_json::from_str(candidate.options).expect("a rival's options are JSON"),
            comment: candidate.comment.into(),
        }
    }
}

/// Returns the kind that suits any series of counts.
pub fn count_kind() -> &'static Kind {
    &latent_ar::KIND
}

/// Returns whether a model of this `kind`, or with this value of `model.family`, accepts only
/// counts.
pub fn takes_only_counts(kind: Option<&Kind>, family: Option<&str>) -> bool {
    kind.is_some_and(|kind| kind.name == count_kind().name)
        || family.is_some_and(|family| COUNT_FAMILIES.contains(&family))
}

/// Returns whether a kind models a trend itself, and so should be fitted to levels and not to
/// changes. The answer is the kind's recommendation for high-frequency prices.
pub fn keeps_levels(kind: &Kind) -> bool {
    let prices = DataProfile {
        series_type: SeriesType::Prices,
        is_multivariate: false,
        is_high_frequency: true,
        is_quarterly: false,
        is_differenced: false,
        has_many_zeros: false,
        unchanged_fraction: 0.0,
        is_overdispersed: false,
        is_short: false,
        has_regressors: false,
    };
    (kind.recommend)(&prices).keeps_levels
}

/// Returns the latent AR(1) model of counts, whose kind recommends the negative binomial family.
fn negative_binomial() -> ProposedModel {
    let comment = "overdispersed counts around a level that returns";
    ProposedModel::new("latent-ar", &latent_ar::KIND, comment)
}

/// Returns two negative binomial models: one with a stationary level, and one whose level is a
/// random walk.
fn for_overdispersed_counts() -> Vec<ProposedModel> {
    let comment = "overdispersed counts around a level that wanders";
    let random_walk = ProposedModel::new("random-walk", &latent_ar::KIND, comment);
    vec![
        negative_binomial(),
        random_walk.with_option("level", "random-walk"),
    ]
}

/// Returns a model with the most flexible variance process that the series can support: constant,
/// GARCH or stochastic volatility. `mean_description` describes its mean equation, for the comment.
fn with_suitable_variance(
    name: &'static str,
    mean_description: &str,
    profile: &DataProfile,
) -> ProposedModel {
    let (kind, variance_description) = if profile.is_short {
        (
            &volatility::homoscedastic::KIND,
            "a constant variance, since the series is short",
        )
    } else if profile.unchanged_fraction > MAX_UNCHANGED_FRACTION_FOR_GARCH {
        (
            &volatility::homoscedastic::KIND,
            "a constant variance, since the series mostly stands still; the intervals are too wide \
             for a quiet period and too narrow for a step",
        )
    } else if profile.unchanged_fraction > MAX_UNCHANGED_FRACTION_FOR_SV {
        (
            &volatility::garch::KIND,
            "a variance that follows the squared shocks; a stochastic one would collapse on the many \
             unchanged or repeated values",
        )
    } else {
        (&volatility::inverse_gamma::KIND, "stochastic volatility")
    };
    ProposedModel::new(
        name,
        kind,
        format!("{mean_description}, with {variance_description}"),
    )
}

/// Returns the model for the changes of an interest rate.
///
/// It has no intercept, because an interest rate has no lasting drift. At low frequencies it has
/// one lag, because a central bank moves its rate in runs of rises or of cuts.
fn for_rate_changes(profile: &DataProfile) -> ProposedModel {
    if profile.is_high_frequency {
        with_suitable_variance("random-walk", "a random walk without drift", profile)
            .with_option("intercept", false)
    } else {
        let candidate = with_suitable_variance(
            "autoregression",
            "changes that follow the one before",
            profile,
        );
        candidate
            .with_option("intercept", false)
            .with_option("lags", 1)
    }
}

/// Returns the models for an autocorrelated level or growth rate.
fn for_autocorrelated(profile: &DataProfile) -> Vec<ProposedModel> {
    let mut candidates = vec![with_suitable_variance(
        "autoregression",
        "a series that returns to its mean",
        profile,
    )];
    // The coefficients of a `dlm` vary over time, so with regressors it is no longer a simple
    // competing model.
    if profile.series_type == SeriesType::Persistent && !profile.has_regressors {
        let local_level = ProposedModel::new(
            "local-level",
            &dlm::KIND,
            "noise around a level that wanders",
        );
        candidates.push(local_level.with_option("variance", "constant"));
    }
    candidates
}

/// Returns the models to compare on a single series, the most robust first.
pub fn for_series(profile: &DataProfile) -> Vec<ProposedModel> {
    match profile.series_type {
        SeriesType::Counts if profile.is_overdispersed => for_overdispersed_counts(),
        SeriesType::Counts => candidates_for_counts()
            .into_iter()
            .map(ProposedModel::from)
            .collect(),
        SeriesType::Durations => {
            let comment = "durations or other positive values, around a level that wanders";
            vec![ProposedModel::new("gamma-beta", &gamma_beta::KIND, comment)]
        }
        SeriesType::RateChanges => vec![for_rate_changes(profile)],
        _ if profile.is_returns() && !profile.is_short => candidates_for_returns(profile)
            .into_iter()
            .map(ProposedModel::from)
            .collect(),
        SeriesType::Prices | SeriesType::Returns | SeriesType::Persistent => {
            for_autocorrelated(profile)
        }
    }
}

/// Returns the one model to fit to every series of a panel. `profile` describes only the first
/// series.
pub fn for_panel(profile: &DataProfile) -> ProposedModel {
    if profile.series_type == SeriesType::Counts {
        negative_binomial()
    } else {
        for_series(profile).swap_remove(0)
    }
}
