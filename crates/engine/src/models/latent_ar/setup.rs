//! The options of the latent AR(1) model of counts, the checks of its data, and its default priors.
//!
//! ```text
//! η_t = intercept + Σ coef x_t + ln exposure_t + s_t,      s_t = phi s_{t-1} + sigma N(0, 1)
//! ```
//!
//! The linear predictor η_t is the log mean of a Poisson or negative binomial count, or the log
//! odds of a binomial one.

use tractable_core::error::{Result, SetupError, SetupResult, refuse};
use tractable_core::series::Dataset;
use tractable_core::stats::{self, dot};
use tractable_core::text;

use super::family::{CountDistribution, CountFamily};
use super::{CountCovariates, LatentAr, LatentArParameters, LevelChoice, offsets};
use crate::models::design_matrix::require_full_rank_regressors;
use crate::models::exposure::{self, COEFFICIENT_PRIOR_SD, CoefficientRatios, mask_zero_exposure};
use crate::models::options::options;
use crate::models::{BuildPurpose, BuiltModel, Specification, parse_value};
use crate::numeric::distribution::CentreAndWidth;
use crate::parameter::{Parameter, Prior, Range};

/// Every count must be below this, where an `f64` represents each whole number exactly.
const MAX_COUNT: f64 = 9e15;
/// The median of the lognormal prior on the negative binomial's size.
const SIZE_PRIOR_MEDIAN: f64 = 20.0;
/// The standard deviation of the logarithm of the size under its prior, which puts 95% of the mass
/// between 0.4 and 1,000.
const SIZE_PRIOR_LOG_SD: f64 = 2.0;
/// The value of e^η on which the intercept's prior is centred when there are no counts, as in a
/// simulation without data.
const SIMULATED_MEAN: f64 = 10.0;

options! {
    /// A model of counts with a latent AR(1) state takes these options.
    pub struct LatentArOptions {
        /// The distribution of the counts: "poisson"; "negative-binomial", which adds the parameter
        /// `size`; or "binomial".
        family: CountFamily = CountFamily::Poisson, by CountFamily::read;
        /// The process of the latent state: "stationary" for an AR(1), or "random-walk", which has
        /// no `phi` and starts at zero.
        level: LevelChoice = LevelChoice::Stationary, by LevelChoice::read;
        /// The column of exposures, such as a population, which multiply the mean.
        exposure: Option<String> = None, by parse_value::text;
        /// With family = "binomial", the column that holds the number of trials.
        trials: Option<String> = None, by parse_value::text;
    }
}

/// Returns an error unless the counts, and any binomial trials, are whole numbers from zero, and no
/// count exceeds its trials. The data set holds the trials as its exposure.
fn require_counts(data: &Dataset, family: CountFamily) -> Result<()> {
    let trials = data
        .exposure
        .as_ref()
        .filter(|_| family == CountFamily::Binomial);
    for series in data.y.iter().chain(trials) {
        let is_invalid = |value: &f64| {
            !value.is_nan() && (value.fract() != 0.0 || !(0.0..MAX_COUNT).contains(value))
        };
        if let Some(period) = series.values.iter().position(is_invalid) {
            refuse!(
                "{}: `{}` is {}, but latent-ar takes only non-negative whole numbers. Correct the \
                 value, or remove any data.transform and data.scale",
                data.format_location(period),
                series.name,
                text::format_exact(series.values[period])
            );
        }
    }
    let y = &data.y[0];
    if let Some(trials) = trials
        && let Some(period) = (0..data.len()).find(|&t| y.values[t] > trials.values[t])
    {
        refuse!(
            "{}: `{}` is {}, which is more than the {} trials in `{}`. Correct the row",
            data.format_location(period),
            y.name,
            text::format_exact(y.values[period]),
            text::format_exact(trials.values[period]),
            trials.name
        );
    }
    Ok(())
}

/// A summary of the observed counts, from which the intercept's prior is set.
struct CountSummary {
    /// The logarithm of the average count per unit of exposure, or the pooled log odds for the
    /// binomial family.
    average_predictor: f64,
    /// The number of periods that are summarised.
    periods: f64,
    /// The sum of the counts in those periods.
    total: f64,
}

impl LatentAr {
    /// Summarises the counts of the given `periods`, none of which may be missing.
    fn summarise_counts(&self, periods: impl Iterator<Item = usize>) -> CountSummary {
        let mut summary = CountSummary {
            average_predictor: 0.0,
            periods: 0.0,
            total: 0.0,
        };
        let mut total_exposure = 0.0;
        for t in periods {
            summary.periods += 1.0;
            summary.total += self.y[t];
            total_exposure += self
                .exposures
                .as_ref()
                .map_or(1.0, |exposures| exposures[t]);
        }
        // Adding half a count keeps the logarithm finite.
        summary.average_predictor = match self.family {
            _ if summary.periods == 0.0 => SIMULATED_MEAN.ln(),
            CountFamily::Binomial => {
                ((summary.total + 0.5) / (total_exposure - summary.total + 0.5)).ln()
            }
            _ => ((summary.total + 0.5) / total_exposure).ln(),
        };
        summary
    }

    /// Returns the intercept, with its default prior.
    ///
    /// The more persistent the state is, the less tightly the data determine the intercept. The
    /// parameter therefore has an approximate conditional mean and standard deviation given the
    /// other parameters, by which the sampler standardises it.
    fn intercept_parameter(&self, data: &Dataset) -> Parameter {
        let observed = (0..self.y.len()).filter(|&t| !self.y[t].is_nan());
        // A random walk starts at zero, so only the first counts are informative about its
        // intercept.
        let is_random_walk = self.level == LevelChoice::RandomWalk;
        let periods_used = if is_random_walk {
            self.y.len().isqrt()
        } else {
            self.y.len()
        };
        let CountSummary {
            average_predictor,
            periods,
            total,
        } = self.summarise_counts(observed.take(periods_used));
        let regressor_means: Vec<f64> = self
            .x
            .iter()
            .map(|column| stats::mean(&column[..periods_used]))
            .collect();
        // The intercept is η when every regressor is zero, which may be far from the data. The
        // prior therefore widens with the squared distance of the regressors' means from zero, in
        // standard deviations.
        let mut squared_distance = 0.0;
        for (regressor, regressor_mean) in data.x.iter().zip(&regressor_means) {
            squared_distance += (regressor_mean / data.regressor_sd(regressor)).powi(2);
        }
        let prior = Prior::normal(
            average_predictor,
            COEFFICIENT_PRIOR_SD * f64::sqrt(1.0 + squared_distance),
        );
        let family = self.family;
        let level = self.level;
        Parameter::real("intercept", prior, average_predictor, 1.0).with_noncentring(move |theta| {
            let LatentArParameters {
                dynamics,
                size,
                coefficients,
                ..
            } = LatentArParameters::new(family, level, theta);
            // The intercept is confounded with a common shift of all the states, and this is the
            // prior precision of such a shift.
            let state_precision = dynamics.first_sd.powi(-2)
                + (periods - 1.0).max(0.0) * ((1.0 - dynamics.phi) / dynamics.sigma).powi(2);
            // This is roughly the sampling variance of the log of the average count. Its second
            // term vanishes except for the negative binomial, because `size` is otherwise infinite.
            let count_variance = 1.0 / (total + 1.0) + 1.0 / (size * (periods + 1.0));
            CentreAndWidth {
                centre: average_predictor - dot(coefficients, &regressor_means),
                width: (1.0 / state_precision + count_variance).sqrt(),
            }
        })
    }

    /// Returns all the parameters with their default priors, in the order of the parameter vector.
    fn default_parameters(&self, data: &Dataset) -> Vec<Parameter> {
        let predictor = if self.family == CountFamily::Binomial {
            "log odds"
        } else {
            "log rate"
        };
        let mut parameters = Vec::new();
        if self.level == LevelChoice::Stationary {
            parameters.push(
                Parameter::new(
                    "phi",
                    Range::open(-1.0, 1.0),
                    Prior::beta(3.0, 1.5),
                    &[0.5, 0.9],
                )
                .with_meaning(format!("autocorrelation of the {predictor}")),
            );
        }
        parameters.push(
            Parameter::new(
                "sigma",
                Range::POSITIVE,
                Prior::HalfNormal { sd: 0.5 },
                &[0.3, 0.05],
            )
            .with_meaning(format!("s.d. of the shocks to the {predictor}")),
        );
        if self.family == CountFamily::NegativeBinomial {
            let prior = Prior::lognormal_with_median(SIZE_PRIOR_MEDIAN, SIZE_PRIOR_LOG_SD);
            // A state without persistence is another form of over-dispersion, so `size` and
            // `sigma`, the parameter before it, can explain the same variance.
            parameters.push(Parameter {
                competing_sd_index: Some(parameters.len() - 1),
                ..Parameter::new("size", Range::POSITIVE, prior, &[SIZE_PRIOR_MEDIAN])
                    .with_meaning("dispersion: smaller means noisier than Poisson")
            });
        }
        parameters.push(
            self.intercept_parameter(data)
                .with_meaning(format!("constant of the {predictor}")),
        );
        parameters.extend(exposure::coefficient_parameters(data, predictor));
        parameters
    }
}

impl LatentArOptions {
    /// Checks the options against the data, and builds the model.
    pub(super) fn build_model(&self, data: &Dataset) -> SetupResult<LatentAr> {
        let family = self.family;
        let is_binomial = family == CountFamily::Binomial;
        if is_binomial && self.exposure.is_some() {
            return Err(SetupError::invalid_option(
                "exposure",
                "the binomial family takes model.trials instead of an exposure. Remove this key",
            ));
        }
        if is_binomial != self.trials.is_some() {
            return Err(SetupError::invalid_option(
                "trials",
                "model.trials and family = \"binomial\" must be used together. Set both keys, or \
                 neither",
            ));
        }
        exposure::require_no_negative_count(data)?;
        require_counts(data, family)?;
        // A period with no exposure, or no trials, counts as missing.
        let data = &mask_zero_exposure(data)?;
        require_full_rank_regressors(data)?;
        let y = data.y[0].values.clone();
        let exposures = data
            .exposure
            .as_ref()
            .map(|exposure| exposure.values.clone());
        let observation = |t: usize| match &exposures {
            Some(trials) if is_binomial => {
                CountDistribution::Binomial { trials: trials[t] }.observation(y[t])
            }
            _ => CountDistribution::Poisson.observation(y[t]),
        };
        let mut sorted_counts = stats::non_missing(&y);
        sorted_counts.sort_by(f64::total_cmp);
        let mut model = LatentAr {
            family,
            level: self.level,
            observations: (0..y.len()).map(observation).collect(),
            sorted_counts,
            offsets: offsets(
                family,
                CountCovariates {
                    // The offsets do not depend on the regressors.
                    x: &[],
                    exposures: exposures.as_deref(),
                    periods: y.len(),
                },
            ),
            x: data.x.iter().map(|x| x.values.clone()).collect(),
            ratios: CoefficientRatios::new(
                if is_binomial {
                    "odds_ratio"
                } else {
                    "rate_ratio"
                },
                &data.x,
            ),
            parameters: Vec::new(),
            y,
            exposures,
        };
        model.parameters = model.default_parameters(data);
        Ok(model)
    }
}

impl Specification for LatentArOptions {
    fn build(&self, data: &Dataset, _: BuildPurpose) -> SetupResult<BuiltModel> {
        Ok(BuiltModel::new(self.build_model(data)?, self))
    }

    fn exposure_column(&self) -> Option<&str> {
        self.trials.as_deref().or(self.exposure.as_deref())
    }
}
