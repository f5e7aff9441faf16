//! The models that the `init` command proposes for each type of series, when it writes a first
//! configuration for a data file.
//!
//! A *kind* is a class of model, which `model.kind` selects. A *profile* is the summary of the data
//! from which `init` chooses.

use serde_json::{Map, Value};

use super::kind::Kind;
use super::recommendation::{DataProfile, SeriesType};
use super::{dlm, gamma_beta, latent_ar, tvp_var, volatility};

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

/// A model that `init` proposes.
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

/// Returns the kind that is a plain autoregression with normal errors, given the option `lags`.
pub fn autoregression_kind() -> &'static Kind {
    &volatility::homoscedastic::KIND
}

/// Returns the kind that suits any series of counts.
pub fn count_kind() -> &'static Kind {
    &latent_ar::KIND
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
        is_trending: false,
        has_regressors: false,
    };
    (kind.recommend)(&prices).keeps_levels
}

/// Returns the latent AR(1) model of counts, whose kind recommends the negative binomial family.
fn negative_binomial() -> ProposedModel {
    let comment = "overdispersed counts around a mean-reverting level";
    ProposedModel::new("latent-ar", &latent_ar::KIND, comment)
}

/// Returns the models to compare on a series of counts that is not strongly overdispersed.
fn for_counts() -> Vec<ProposedModel> {
    let comment = "Poisson counts around a drifting level";
    vec![
        ProposedModel::new("gamma-beta", &gamma_beta::KIND, comment)
            .with_option("family", "poisson"),
        negative_binomial().with_option("family", "negative-binomial"),
    ]
}

/// Returns the models to compare on a series of returns, the most robust first.
///
/// All of them have a leverage effect. The lognormal model is left out when the series has so many
/// exact zeros that a likelihood may be unbounded.
fn for_returns(profile: &DataProfile) -> Vec<ProposedModel> {
    let inverse_gamma = ProposedModel::new(
        "inverse-gamma-sv",
        &volatility::inverse_gamma::KIND,
        "stochastic volatility with fat tails",
    );
    let lognormal = ProposedModel::new(
        "lognormal-sv",
        &volatility::lognormal::KIND,
        "stochastic volatility whose log variance is an AR(1)",
    );
    let gjr = ProposedModel::new(
        "gjr",
        &volatility::garch::KIND,
        "GJR-GARCH: the variance depends on past squared returns",
    );
    let egarch = ProposedModel::new(
        "egarch",
        &volatility::garch::egarch::KIND,
        "EGARCH: the log variance depends on past shocks",
    );

    let mut candidates = vec![inverse_gamma.with_option("leverage", true)];
    if !profile.has_many_zeros {
        candidates.push(lognormal.with_option("leverage", true));
    }
    candidates.push(
        gjr.with_option("asymmetric", "signed")
            .with_option("errors", "skew-t"),
    );
    candidates.push(egarch.with_option("errors", "skew-t"));
    candidates
}

/// Returns two negative binomial models: one with a stationary level, and one whose level is a
/// random walk.
fn for_overdispersed_counts() -> Vec<ProposedModel> {
    let comment = "overdispersed counts around a random-walk level";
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
            "a constant variance, since the series rarely changes; the intervals will be too wide \
             for periods without a change and too narrow for periods with one",
        )
    } else if profile.unchanged_fraction > MAX_UNCHANGED_FRACTION_FOR_SV {
        (
            &volatility::garch::KIND,
            "a GARCH variance; a stochastic volatility would collapse towards zero on the many \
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
        let candidate =
            with_suitable_variance("autoregression", "an AR(1) for the changes", profile);
        candidate
            .with_option("intercept", false)
            .with_option("lags", 1)
    }
}

/// Returns the models for an autocorrelated level or growth rate.
fn for_autocorrelated(profile: &DataProfile) -> Vec<ProposedModel> {
    let mut candidates = vec![with_suitable_variance(
        "autoregression",
        "a mean-reverting series",
        profile,
    )];
    // The coefficients of a `dlm` vary over time, so with regressors it is no longer a simple
    // competing model.
    if profile.series_type == SeriesType::Persistent && !profile.has_regressors {
        let local_level =
            ProposedModel::new("local-level", &dlm::KIND, "noise around a drifting level");
        candidates.push(local_level.with_option("variance", "constant"));
    }
    candidates
}

/// Returns the models to compare on a single series, the most robust first.
pub fn for_series(profile: &DataProfile) -> Vec<ProposedModel> {
    match profile.series_type {
        SeriesType::Counts if profile.is_overdispersed => for_overdispersed_counts(),
        SeriesType::Counts => for_counts(),
        SeriesType::Durations => {
            let comment = "durations or other positive values, around a drifting level";
            vec![ProposedModel::new("gamma-beta", &gamma_beta::KIND, comment)]
        }
        SeriesType::RateChanges => vec![for_rate_changes(profile)],
        _ if profile.is_returns() && !profile.is_short => for_returns(profile),
        SeriesType::Prices | SeriesType::Returns | SeriesType::Persistent => {
            for_autocorrelated(profile)
        }
    }
}

/// Returns the one model to fit to every series of a panel, which is a set of series that are
/// fitted separately. `profile` describes only the first series.
pub fn for_panel(profile: &DataProfile) -> ProposedModel {
    if profile.series_type == SeriesType::Counts {
        negative_binomial()
    } else {
        for_series(profile).swap_remove(0)
    }
}
