//! The options of the gamma-beta models, and the code that checks them and builds a model on a data
//! set.
//!
//! In these models an observation's family has a parameter μ_t = level_t exposure_t exp(x_t' coef).
//! The level starts from Gamma(a0, rate b0), and drifts at a speed that the discount factor w
//! determines.

use tractable_core::error::{Result, SetupError, SetupResult, refuse};
use tractable_core::series::{Dataset, Series};
use tractable_core::stats::{self, scale_or_one};
use tractable_core::text;

use super::GammaBeta;
use super::family::{GammaBetaFamily, ObservationSummary, Support};
use super::spacing::IrregularSpacing;
use crate::models::design_matrix::require_full_rank_regressors;
use crate::models::exposure::{self, CoefficientRatios, mask_zero_exposure};
use crate::models::options::{Choice, choices, options};
use crate::models::recommendation::{DataProfile, Recommendation, SeriesType};
use crate::models::{BuildPurpose, BuiltModel, Specification, parse_value};
use crate::parameter::Range;

/// The default shape a0 of the initial level in a fit, which makes its distribution diffuse.
const FITTING_A0: f64 = 0.1;
/// The default shape a0 of the initial level in a simulation, where a diffuse distribution would
/// give absurd data.
const SIMULATING_A0: f64 = 20.0;

choices! {
    /// The option `spacing` says whether the discounting depends on the time between rows.
    pub enum SpacingChoice {
        Regular = "regular",
        Irregular = "irregular",
    }
}

options! {
    /// A gamma-beta model takes these options.
    pub struct GammaBetaOptions {
        /// The distribution of the observations (required): poisson, borel-tanner, gamma, weibull,
        /// pareto, normal, laplace, inverse-gaussian, rayleigh, power-exponential or
        /// generalized-gamma.
        family: Option<GammaBetaFamily> = None, by GammaBetaFamily::read;
        /// The shape of the gamma prior on the initial level. The default is 0.1, or 20 in a
        /// simulation.
        a0: Option<f64> = None, by parse_value::number(Range::POSITIVE);
        /// The rate of the gamma prior whose shape is `a0`. The default depends on the scale of the
        /// data.
        b0: Option<f64> = None, by parse_value::number(Range::POSITIVE);
        /// The column of exposures, which multiply mu_t.
        exposure: Option<String> = None, by parse_value::text;
        /// "regular" applies the discount factor w once per row. "irregular" raises w to the power
        /// of the time between rows.
        spacing: SpacingChoice = SpacingChoice::Regular, by SpacingChoice::read;
        /// With irregular spacing, the time step to which w applies, in days (or in the units of a
        /// numeric time column).
        time_unit: Option<f64> = None, by parse_value::number(Range::POSITIVE);
    }
}

/// Recommends the family that suits data with this profile.
pub fn recommend(profile: &DataProfile) -> Recommendation {
    let family = match profile.series_type {
        SeriesType::Counts if !profile.is_differenced => GammaBetaFamily::Poisson,
        SeriesType::Durations if !profile.is_differenced => GammaBetaFamily::Weibull,
        _ => GammaBetaFamily::Normal,
    };
    // The empty string means that no explanation is written beside the option.
    Recommendation::option("family", family.name(), "")
}

/// Returns an error if an observation lies outside the support of `family`. The message lists the
/// families that would accept the data.
fn require_support(family: GammaBetaFamily, data: &Dataset) -> Result<()> {
    let Series {
        name, values: y, ..
    } = &data.y[0];
    let first_outside = |family: GammaBetaFamily| {
        y.iter()
            .position(|&y| !y.is_nan() && !family.support().contains(y))
    };
    let Some(period) = first_outside(family) else {
        return Ok(());
    };
    let suitable: Vec<&str> = GammaBetaFamily::ALL
        .iter()
        .filter(|family| first_outside(**family).is_none())
        .map(|family| family.name())
        .collect();
    refuse!(
        "{}: `{name}` is {}, but the {} family takes only {}. Correct the value, or choose a \
         family that fits these data: {}",
        data.format_location(period),
        text::format_exact(y[period]),
        family.name(),
        family.support().describe(),
        text::format_list(&suitable)
    )
}

/// Summarises the observations for the family's default priors and ranges.
///
/// The mean and the standard deviation come from `training_sample`, the data on which the priors
/// are based, which in a backtest differ from `data`. The minimum always comes from `data`, because
/// it bounds a parameter. Without observations, the mean and the standard deviation are one.
fn summarise_observations(data: &Dataset, training_sample: &Dataset) -> ObservationSummary {
    let y = &data.y[0].values;
    let observed = stats::non_missing(&training_sample.y[0].values);
    let min = stats::min(y.iter().copied());
    ObservationSummary {
        mean: if observed.is_empty() {
            1.0
        } else {
            stats::mean(&observed)
        },
        sd: scale_or_one(stats::variance(&observed).sqrt()),
        min,
        min_place: y
            .iter()
            .position(|&y| y == min)
            .map_or(String::new(), |period| data.format_location(period)),
    }
}

impl GammaBetaOptions {
    /// Returns the time between the rows if the spacing is irregular, and `None` if it is regular.
    /// Returns an error if the options conflict or the data have no times.
    fn resolve_spacing(&self, data: &Dataset) -> SetupResult<Option<IrregularSpacing>> {
        match (self.spacing, &data.time) {
            (SpacingChoice::Irregular, Some(time)) => {
                let training_times = data.training_sample().time.as_ref().unwrap_or(time);
                Ok(Some(IrregularSpacing::new(
                    time,
                    training_times,
                    self.time_unit,
                )))
            }
            (SpacingChoice::Irregular, None) => Err(SetupError::invalid_option(
                "spacing",
                "irregular spacing needs a time column. Set data.time",
            )),
            (SpacingChoice::Regular, _) if self.time_unit.is_some() => {
                Err(SetupError::invalid_option(
                    "time_unit",
                    "this applies only with spacing = \"irregular\". Set that, or remove the key",
                ))
            }
            (SpacingChoice::Regular, _) => Ok(None),
        }
    }

    /// Checks the options against the data, and builds the model.
    pub(super) fn build_model(
        &self,
        data: &Dataset,
        purpose: BuildPurpose,
    ) -> SetupResult<GammaBeta> {
        let Some(family) = self.family else {
            let names: Vec<&str> = GammaBetaFamily::ALL
                .iter()
                .map(|family| family.name())
                .collect();
            return Err(SetupError::invalid_option(
                "family",
                format!(
                    "this key is required. The choices are {}",
                    text::format_list(&names)
                ),
            ));
        };
        // A period with an exposure of zero counts as missing.
        let data = &mask_zero_exposure(data)?;
        if matches!(family.support(), Support::Counts(_)) {
            exposure::require_no_negative_count(data)?;
        }
        require_support(family, data)?;
        require_full_rank_regressors(data)?;
        let y = data.y[0].values.clone();
        let training_sample = &mask_zero_exposure(data.training_sample())?;
        let summary = summarise_observations(data, training_sample);
        // The density is needed here only for what no parameter affects, so the starting values
        // will do.
        let family_params: Vec<f64> = family
            .parameters(&summary)
            .iter()
            .map(|parameter| parameter.starts[0])
            .collect();
        let density = family.density(&family_params);
        if !density.is_count() {
            data.require_variation()?;
        }
        let log_exposure: Option<Vec<f64>> = data
            .exposure
            .as_ref()
            .map(|exposure| exposure.values.iter().map(|value| value.ln()).collect());
        let finite_log_exposures: Vec<f64> = training_sample
            .exposure
            .iter()
            .flat_map(|exposure| exposure.values.iter().map(|value| value.ln()))
            .filter(|log| log.is_finite())
            .collect();
        Ok(GammaBeta {
            family,
            family_param_count: family_params.len(),
            log_data_terms: y.iter().map(|&y| density.log_data_term(y)).collect(),
            y,
            summary,
            x: data.x.iter().map(|x| x.values.clone()).collect(),
            ratios: if family == GammaBetaFamily::Poisson {
                CoefficientRatios::new("rate_ratio", &data.x)
            } else {
                CoefficientRatios::default()
            },
            coefficients: exposure::coefficient_parameters(data, "log of mu"),
            x_means: training_sample
                .x
                .iter()
                .map(|x| stats::mean(&x.values))
                .collect(),
            mean_log_exposure: if finite_log_exposures.is_empty() {
                0.0
            } else {
                stats::mean(&finite_log_exposures)
            },
            log_exposure,
            spacing: self.resolve_spacing(data)?,
            a0: self.a0.unwrap_or(if purpose == BuildPurpose::Fit {
                FITTING_A0
            } else {
                SIMULATING_A0
            }),
            b0: self.b0,
        })
    }
}

impl Specification for GammaBetaOptions {
    fn build(&self, data: &Dataset, purpose: BuildPurpose) -> SetupResult<BuiltModel> {
        let model = self.build_model(data, purpose)?;
        let resolved = Self {
            a0: Some(model.a0),
            ..self.clone()
        };
        Ok(BuiltModel::new(model, &resolved))
    }

    fn exposure_column(&self) -> Option<&str> {
        self.exposure.as_deref()
    }
}
