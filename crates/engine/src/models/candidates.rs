//! The models that the `init` command proposes for each type of series, when it writes a first
//! configuration for a data file.

use serde_json::{Map, Value};

use super::advice::{Look, Nature, Rival};
use super::kind::Kind;
use super::{dlm, find, gamma_beta, latent_ar, rivals_for_counts, rivals_for_returns, volatility};

/// The values of `model.family` that accept only whole numbers.
const COUNT_FAMILIES: [&str; 4] = ["poisson", "negative-binomial", "binomial", "borel-tanner"];
/// The largest fraction of unchanged periods for which stochastic volatility is proposed. That
/// model fitted yields with 9% and 14% of unchanged days, and its sampler stalled at 28%.
const MOST_UNCHANGED_FOR_SV: f64 = 0.15;
/// The largest fraction of unchanged periods for which GARCH is proposed.
///
/// A GARCH with normal errors fitted yields with 41% of unchanged days. Where most days are
/// unchanged, the few changes are policy decisions, whose size says nothing about the next day's
/// variance.
const MOST_UNCHANGED_FOR_GARCH: f64 = 0.6;

/// A model that `init` proposes. Unlike a `CandidateModel`, it holds the kind itself and parsed
/// options.
pub struct Candidate {
    /// The name that the model gets in the configuration's list of models.
    pub name: &'static str,
    pub kind: &'static Kind,
    /// The options to set in addition to those that the kind recommends.
    pub options: Map<String, Value>,
    /// Why the model suits the series, which is written into the configuration as a comment.
    pub comment: String,
}

impl Candidate {
    /// Creates a proposal with no options beyond those that its kind recommends.
    pub fn new(name: &'static str, kind: &'static Kind, comment: impl Into<String>) -> Self {
        Self {
            name,
            kind,
            options: Map::new(),
            comment: comment.into(),
        }
    }

    fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.options.insert(key.into(), value.into());
        self
    }
}

impl From<Rival> for Candidate {
    fn from(rival: Rival) -> Self {
        Self {
            name: rival.name,
            kind: find(rival.kind).expect("a rival's kind is in the list of kinds"),
            options: serde_json::from_str(rival.options).expect("a rival's options are JSON"),
            comment: rival.comment.into(),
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
    let prices = Look {
        nature: Nature::Prices,
        several: false,
        frequent: true,
        quarterly: false,
        differenced: false,
        is_stale: false,
        unchanged_share: 0.0,
        is_overdispersed: false,
        is_short: false,
        has_regressors: false,
    };
    (kind.advise)(&prices).keeps_levels
}

/// Returns the latent AR(1) model of counts, whose kind recommends the negative binomial family.
fn negative_binomial() -> Candidate {
    let comment = "overdispersed counts around a level that returns";
    Candidate::new("latent-ar", &latent_ar::KIND, comment)
}

/// Returns two negative binomial models: one with a stationary level, and one whose level is a
/// random walk.
fn for_overdispersed_counts() -> Vec<Candidate> {
    let comment = "overdispersed counts around a level that wanders";
    let random_walk = Candidate::new("random-walk", &latent_ar::KIND, comment);
    vec![
        negative_binomial(),
        random_walk.with("level", "random-walk"),
    ]
}

/// Returns a model with the most flexible variance process that the series can support: constant,
/// GARCH or stochastic volatility. `mean_description` describes its mean equation, for the comment.
fn with_variance(name: &'static str, mean: &str, look: &Look) -> Candidate {
    let (kind, variance) = if look.is_short {
        (
            &volatility::homoscedastic::KIND,
            "a constant variance, since the series is short",
        )
    } else if look.unchanged_share > MOST_UNCHANGED_FOR_GARCH {
        (
            &volatility::homoscedastic::KIND,
            "a constant variance, since the series mostly stands still; the intervals are too wide \
             for a quiet period and too narrow for a step",
        )
    } else if look.unchanged_share > MOST_UNCHANGED_FOR_SV {
        (
            &volatility::garch::KIND,
            "a variance that follows the squared shocks; a stochastic one would collapse on the many \
             unchanged or repeated values",
        )
    } else {
        (&volatility::inverse_gamma::KIND, "stochastic volatility")
    };
    Candidate::new(name, kind, format!("{mean}, with {variance}"))
}

/// Returns the model for the changes of an interest rate.
///
/// It has no intercept, because an interest rate has no lasting drift. At low frequencies it has
/// one lag, because a central bank moves its rate in runs of rises or of cuts.
fn for_rate_changes(look: &Look) -> Candidate {
    if look.frequent {
        with_variance("random-walk", "a random walk without drift", look).with("intercept", false)
    } else {
        let candidate = with_variance("autoregression", "changes that follow the one before", look);
        candidate.with("intercept", false).with("lags", 1)
    }
}

/// Returns the models for an autocorrelated level or growth rate.
fn for_autocorrelated(look: &Look) -> Vec<Candidate> {
    let mut candidates = vec![with_variance(
        "autoregression",
        "a series that returns to its mean",
        look,
    )];
    // The coefficients of a `dlm` vary over time, so with regressors it is no longer a simple
    // competing model.
    if look.nature == Nature::Persistent && !look.has_regressors {
        let local_level = Candidate::new(
            "local-level",
            &dlm::KIND,
            "noise around a level that wanders",
        );
        candidates.push(local_level.with("variance", "constant"));
    }
    candidates
}

/// Returns the models to compare on a single series, the most robust first.
pub fn for_series(look: &Look) -> Vec<Candidate> {
    match look.nature {
        Nature::Counts if look.is_overdispersed => for_overdispersed_counts(),
        Nature::Counts => rivals_for_counts()
            .into_iter()
            .map(Candidate::from)
            .collect(),
        Nature::Durations => {
            let comment = "durations or other positive values, around a level that wanders";
            vec![Candidate::new("gamma-beta", &gamma_beta::KIND, comment)]
        }
        Nature::RateChanges => vec![for_rate_changes(look)],
        _ if look.is_returns() && !look.is_short => rivals_for_returns(look)
            .into_iter()
            .map(Candidate::from)
            .collect(),
        Nature::Prices | Nature::Returns | Nature::Persistent => for_autocorrelated(look),
    }
}

/// Returns the one model to fit to every series of a panel. `profile` describes only the first
/// series.
pub fn for_panel(look: &Look) -> Candidate {
    if look.nature == Nature::Counts {
        negative_binomial()
    } else {
        for_series(look).swap_remove(0)
    }
}
