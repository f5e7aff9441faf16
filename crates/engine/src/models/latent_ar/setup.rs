//! The options of the latent AR(1) model of counts, the checks of its data, and its default priors.
//!
//! ```text
//! η_t = intercept + Σ coef x_t + ln exposure_t + s_t,      s_t = phi s_{t-1} + sigma N(0, 1)
//! ```
//!
//! The linear predictor η_t is the log mean of a Poisson or negative binomial count, or the log
//! odds of a binomial one.

use super::family::{Counting, Family};
use super::{LatentAr, Level, Parameters, Setting, offsets};
use crate::models::design::require_distinct_regressors;
use crate::models::exposure::{self, COEFFICIENT_PRIOR_SD, Ratios, without_unexposed};
use crate::models::options::{options, read};
use crate::models::{Aim, Built, Specification};
use crate::numeric::distribution::Guide;
use crate::parameter::{Parameter, Prior, Range};
use tractable_core::error::{Refusal, Result, Setup, refuse};
use tractable_core::series::Dataset;
use tractable_core::stats::{self, dot};
use tractable_core::text;

/// Every count must be below this, where an `f64` represents each whole number exactly.
const LARGEST_COUNT: f64 = 9e15;
/// The median of the lognormal prior on the negative binomial's size.
const USUAL_SIZE: f64 = 20.0;
/// The standard deviation of the logarithm of the size under its prior, which puts 95% of the mass
/// between 0.4 and 1,000.
const SIZE_LOG_SD: f64 = 2.0;
/// The value of e^η on which the intercept's prior is centred when there are no counts, as in a
/// simulation without data.
const SIMULATED_MEAN: f64 = 10.0;

options! {
    /// What `[model]` may say about counts around a latent AR(1).
    pub struct LatentOptions {
        /// "poisson"; "negative-binomial", which adds `size`; or "binomial".
        family: Family = Family::Poisson, by "read::choice";
        /// "stationary", or "random-walk", which has no `phi` and starts at zero.
        level: Level = Level::Stationary, by "read::choice";
        /// A column that multiplies the mean, such as a population.
        exposure: Option<String> = None, by "read::column";
        /// The column of the binomial's trials.
        trials: Option<String> = None, by "read::column";
    }
}

/// Returns an error unless the counts, and any binomial trials, are whole numbers from zero, and no
/// count exceeds its trials.
fn require_counts(data: &Dataset, family: Family) -> Result<()> {
    let trials = data
        .exposure
        .as_ref()
        .filter(|_| family == Family::Binomial);
    for series in data.y.iter().chain(trials) {
        let is_wrong = |value: &f64| {
            !value.is_nan() && (value.fract() != 0.0 || !(0.0..LARGEST_COUNT).contains(value))
        };
        if let Some(period) = series.values.iter().position(is_wrong) {
            refuse!(
                "{}: `{}` is {}, and latent-ar takes only whole numbers from zero. Mend the value, or remove any \
                 data.transform and data.scale",
                data.place(period),
                series.name,
                text::exact(series.values[period])
            );
        }
    }
    let y = &data.y[0];
    if let Some(trials) = trials
        && let Some(period) = (0..data.len()).find(|&t| y.values[t] > trials.values[t])
    {
        refuse!(
            "{}: `{}` is {}, which is more than the {} trials in `{}`. Mend the row",
            data.place(period),
            y.name,
            text::exact(y.values[period]),
            text::exact(trials.values[period]),
            trials.name
        );
    }
    Ok(())
}

/// A summary of the observed counts, from which the intercept's prior is set.
struct Outline {
    /// The logarithm of the average count per unit of exposure, or the pooled log odds for the
    /// binomial family.
    level: f64,
    /// The number of periods that are summarised.
    periods: f64,
    /// The sum of the counts in those periods.
    total: f64,
}

impl LatentAr {
    /// Summarises the counts of the given `periods`, none of which may be missing.
    fn outline(&self, periods: impl Iterator<Item = usize>) -> Outline {
        let mut outline = Outline {
            level: 0.0,
            periods: 0.0,
            total: 0.0,
        };
        let mut size = 0.0;
        for t in periods {
            outline.periods += 1.0;
            outline.total += self.y[t];
            size += self.sizes.as_ref().map_or(1.0, |sizes| sizes[t]);
        }
        // Adding half a count keeps the logarithm finite.
        outline.level = match self.family {
            _ if outline.periods == 0.0 => SIMULATED_MEAN.ln(),
            Family::Binomial => ((outline.total + 0.5) / (size - outline.total + 0.5)).ln(),
            _ => ((outline.total + 0.5) / size).ln(),
        };
        outline
    }

    /// Returns the intercept, with its default prior.
    ///
    /// The more persistent the state is, the less tightly the data determine the intercept. The
    /// parameter therefore has an approximate conditional mean and standard deviation given the
    /// other parameters, by which the sampler standardises it.
    fn intercept(&self, data: &Dataset) -> Parameter {
        let seen = (0..self.y.len()).filter(|&t| !self.y[t].is_nan());
        // A random walk starts at zero, so only the first counts are informative about its
        // intercept.
        let is_walk = self.level == Level::RandomWalk;
        let counted = if is_walk {
            self.y.len().isqrt()
        } else {
            self.y.len()
        };
        let Outline {
            level,
            periods,
            total,
        } = self.outline(seen.take(counted));
        let centres: Vec<f64> = self
            .x
            .iter()
            .map(|column| stats::mean(&column[..counted]))
            .collect();
        // The intercept is η when every regressor is zero, which may be far from the data. The
        // prior therefore widens with the squared distance of the regressors' means from zero, in
        // standard deviations.
        let mut reach = 0.0;
        for (regressor, centre) in data.x.iter().zip(&centres) {
            reach += (centre / data.regressor_sd(regressor)).powi(2);
        }
        let prior = Prior::normal(level, COEFFICIENT_PRIOR_SD * f64::sqrt(1.0 + reach));
        let family = self.family;
        let moves = self.level;
        Parameter::real("intercept", prior, level, 1.0).funnelled(move |theta| {
            let Parameters {
                dynamics,
                size,
                coefficients,
                ..
            } = Parameters::new(family, moves, theta);
            let of_state = dynamics.first_sd.powi(-2)
                + (periods - 1.0).max(0.0) * ((1.0 - dynamics.phi) / dynamics.sigma).powi(2);
            let of_counts = 1.0 / (total + 1.0) + 1.0 / (size * (periods + 1.0));
            Guide {
                centre: level - dot(coefficients, &centres),
                width: (1.0 / of_state + of_counts).sqrt(),
            }
        })
    }

    /// Returns all the parameters with their default priors, in the order of the parameter vector.
    fn default_parameters(&self, data: &Dataset) -> Vec<Parameter> {
        let mut parameters = Vec::new();
        if self.level == Level::Stationary {
            parameters.push(Parameter::new(
                "phi",
                Range::open(-1.0, 1.0),
                Prior::beta(3.0, 1.5),
                &[0.5, 0.9],
            ));
        }
        parameters.push(Parameter::new(
            "sigma",
            Range::POSITIVE,
            Prior::HalfNormal { sd: 0.5 },
            &[0.3, 0.05],
        ));
        if self.family == Family::NegativeBinomial {
            let prior = Prior::around(USUAL_SIZE, SIZE_LOG_SD);
            // A state without persistence is another form of over-dispersion, so `size` and
            // `sigma`, the parameter before it, can explain the same variance.
            parameters.push(Parameter {
                rival: Some(parameters.len() - 1),
                ..Parameter::new("size", Range::POSITIVE, prior, &[USUAL_SIZE])
            });
        }
        parameters.push(self.intercept(data));
        parameters.extend(exposure::coefficients(data));
        parameters
    }
}

impl LatentOptions {
    /// Checks the options against the data, and builds the model.
    pub(super) fn model(&self, data: &Dataset) -> Setup<LatentAr> {
        let family = self.family;
        let is_binomial = family == Family::Binomial;
        if is_binomial && self.exposure.is_some() {
            return Err(Refusal::of(
                "exposure",
                "the binomial family takes trials instead. Remove this key",
            ));
        }
        if is_binomial != self.trials.is_some() {
            return Err(Refusal::of(
                "trials",
                "this names a column for family = \"binomial\", which needs it. Set both keys, or neither",
            ));
        }
        exposure::require_no_negative_count(data)?;
        require_counts(data, family)?;
        let data = &without_unexposed(data)?;
        require_distinct_regressors(data)?;
        let y = data.y[0].values.clone();
        let sizes = data
            .exposure
            .as_ref()
            .map(|exposure| exposure.values.clone());
        let observation = |t: usize| match &sizes {
            Some(trials) if is_binomial => {
                Counting::Binomial { trials: trials[t] }.observation(y[t])
            }
            _ => Counting::Poisson.observation(y[t]),
        };
        let mut model = LatentAr {
            family,
            level: self.level,
            observations: if family == Family::NegativeBinomial {
                Vec::new()
            } else {
                (0..y.len()).map(observation).collect()
            },
            offsets: offsets(
                family,
                Setting {
                    x: &[],
                    sizes: sizes.as_deref(),
                    periods: y.len(),
                },
            ),
            x: data.x.iter().map(|x| x.values.clone()).collect(),
            ratios: Ratios::new(
                if is_binomial {
                    "odds_ratio"
                } else {
                    "rate_ratio"
                },
                &data.x,
            ),
            parameters: Vec::new(),
            y,
            sizes,
        };
        model.parameters = model.default_parameters(data);
        Ok(model)
    }
}

impl Specification for LatentOptions {
    fn build(&self, data: &Dataset, _: Aim) -> Setup<Built> {
        Ok(Built::new(self.model(data)?, self))
    }

    fn exposure(&self) -> Option<&str> {
        self.trials.as_deref().or(self.exposure.as_deref())
    }
}
