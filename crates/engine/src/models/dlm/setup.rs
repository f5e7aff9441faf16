//! The options of the dynamic linear model, and the code that checks them and builds the model on a
//! data set.
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t),   x_t = G x_{t-1} + N(0, δ_t W),   x_0 ~ N(m0, diag(c0))
//! ```
//!
//! The linear state x_t holds the trend, then the season, then the regression coefficients. Each
//! reported part of it is a *component*. The precision λ_t starts from Gamma(a0, rate b0) unless it
//! is constant, and γ_t and δ_t are the random scales of heavy-tailed errors. The defaults of `m0`,
//! `c0` and `b0` are computed from the data.

use std::f64::consts::TAU;

use tractable_core::error::{SetupError, SetupResult};
use tractable_core::series::Dataset;
use tractable_core::stats::{self, dot, scale_or_one};
use tractable_core::{limits, text};

use super::scale_mixture::{DlmErrors, MixingDistribution};
use super::{Dlm, StateComponent};
use crate::filter::compact_kalman::CompactKalmanFilter;
use crate::filter::discount::GammaDistribution;
use crate::filter::state_space::{Harmonic, StateSpaceSystem, Trend};
use crate::models::design_matrix::require_full_rank_regressors;
use crate::models::options::{choices, options};
use crate::models::parse_value::{self, MatrixValue};
use crate::models::{BuildPurpose, BuiltModel, Specification};
use crate::parameter::Range;

/// The variance of a large shock to the slope, as a fraction of that of a large shock to the level.
/// It is small because the effect of the slope accumulates.
const SLOPE_VARIANCE_FRACTION: f64 = 0.01;
/// The variance of a large shock to a seasonal or regression effect, as a fraction of that of a
/// large shock to the level.
const EFFECT_VARIANCE_FRACTION: f64 = 0.1;
/// The default power of stable and exponential-power errors. It lies halfway between the Cauchy or
/// Laplace distribution (1) and the normal distribution (2).
const DEFAULT_POWER: f64 = 1.5;

/// The allowed lengths of a seasonal cycle, in periods. A length may be fractional.
const SEASONAL_PERIOD_RANGE: Range = Range::open(2.0, limits::MAX_SEASONAL_PERIOD as f64)
    .including_low()
    .including_high();
/// The allowed powers of a stable or exponential-power distribution. Nearer to two, the
/// distribution of its mixing scale is too narrow to tabulate.
const POWER_RANGE: Range = Range::open(1.0, 1.9).including_low().including_high();

choices! {
    /// The option `trend` says whether the trend has a slope as well as a level.
    pub enum TrendChoice {
        Level = "level",
        Slope = "slope",
    }
}

choices! {
    /// The option `system_variance` selects the form of W, the covariance of the system errors.
    pub enum SystemVarianceChoice {
        Diagonal = "diagonal",
        Full = "full",
    }
}

choices! {
    /// The option `variance` says whether the variance of the observation errors changes over time.
    pub enum ObservationVarianceChoice {
        Drifting = "drifting",
        Constant = "constant",
    }
}

options! {
    /// A dynamic linear model takes these options.
    pub struct DlmOptions {
        /// The trend: "level" for a local level, or "slope" for a local level and a slope.
        trend: TrendChoice = TrendChoice::Level, by TrendChoice::read;
        /// Your own observation vector F, as a list. Together with `g` it replaces the trend.
        f: Option<Vec<f64>> = None, by parse_value::numbers(Range::REAL);
        /// Your own transition matrix G, as a list of rows. It is required with `f`.
        g: Option<MatrixValue> = None, by MatrixValue::read;
        /// The length of the seasonal cycle, in periods. By default there is no seasonal component.
        seasonal: Option<f64> = None, by parse_value::number(SEASONAL_PERIOD_RANGE);
        /// The number of harmonics (Fourier pairs) that model the season. With harmonics,
        /// `seasonal` need not be a whole number.
        harmonics: Option<usize> = None,
            by parse_value::whole_number(1..=limits::MAX_SEASONAL_PERIOD / 2);
        /// The regressors whose coefficients are constant.
        r#static: Option<Vec<String>> = None, by parse_value::texts;
        /// The observation variance: "drifting", with the discount factor `w`, or "constant", with
        /// the parameter `observation_variance`.
        variance: ObservationVarianceChoice = ObservationVarianceChoice::Drifting,
            by ObservationVarianceChoice::read;
        /// The distribution of the observation errors: "normal", "t", "laplace", "logistic",
        /// "exponential-power" or "stable". The default is "normal", or "t" if `observation_df` is
        /// set.
        observation_errors: Option<DlmErrors> = None, by DlmErrors::read;
        /// The degrees of freedom of "t" observation errors. By default they are estimated.
        observation_df: Option<f64> = None, by parse_value::number(Range::POSITIVE);
        /// The power of "exponential-power" or "stable" observation errors, from 1 to 1.9. The
        /// default is 1.5.
        observation_power: Option<f64> = None, by parse_value::number(POWER_RANGE);
        /// The distribution of the shocks to the state, with the same choices as
        /// `observation_errors`. The default is "normal", or "t" if `system_df` is set.
        system_errors: Option<DlmErrors> = None, by DlmErrors::read;
        /// The degrees of freedom of "t" shocks to the state. By default they are estimated.
        system_df: Option<f64> = None, by parse_value::number(Range::POSITIVE);
        /// The power of "exponential-power" or "stable" shocks to the state, from 1 to 1.9. The
        /// default is 1.5.
        system_power: Option<f64> = None, by parse_value::number(POWER_RANGE);
        /// The covariance matrix of the shocks to the state: "diagonal", or "full", which has an
        /// inverse Wishart prior.
        system_variance: SystemVarianceChoice = SystemVarianceChoice::Diagonal,
            by SystemVarianceChoice::read;
        /// The prior mean of the state before the first period, as a list. By default the level
        /// starts at the first observation, and the other elements at zero.
        m0: Option<Vec<f64>> = None, by parse_value::numbers(Range::REAL);
        /// The prior variances of the state before the first period, as a list. By default they are
        /// large relative to the scale of the data.
        c0: Option<Vec<f64>> = None, by parse_value::numbers(Range::NON_NEGATIVE);
        /// With a drifting variance, the shape of the gamma prior on the initial precision. The
        /// default is 1, or 20 in a simulation.
        a0: Option<f64> = None, by parse_value::number(Range::POSITIVE);
        /// The rate of the gamma prior whose shape is `a0`. The default depends on the scale of the
        /// data.
        b0: Option<f64> = None, by parse_value::number(Range::POSITIVE);
    }
}

/// Expands the `values` of the option `key` to one value for each of the `size` positions of the
/// linear state.
///
/// The user may give one value for each position, or one for each component, in which case all the
/// seasonal positions share a value.
fn expand_to_state(
    key: &str,
    values: &[f64],
    components: &[StateComponent],
    size: usize,
) -> SetupResult<Vec<f64>> {
    if values.len() == size {
        return Ok(values.to_vec());
    }
    if values.len() == components.len() {
        let pairs = components.iter().zip(values);
        return Ok(pairs
            .flat_map(|(component, &value)| component.positions.clone().map(move |_| value))
            .collect());
    }
    let names: Vec<&String> = components.iter().map(|component| &component.name).collect();
    Err(SetupError::invalid_option(
        key,
        format!(
            "write one number for each of {}, or {size} numbers, one for each element of the state",
            text::format_list(&names)
        ),
    ))
}

/// Returns the mixing distribution that the options `{prefix}_errors`, `{prefix}_df` and
/// `{prefix}_power` select, or an error if they conflict. `prefix` is "observation" or "system".
fn mixing_from_options(
    prefix: &str,
    errors: Option<DlmErrors>,
    df: Option<f64>,
    power: Option<f64>,
) -> SetupResult<MixingDistribution> {
    let errors = errors.unwrap_or(if df.is_some() {
        DlmErrors::Student
    } else {
        DlmErrors::Normal
    });
    let conflict = |key: &str, allowed: &str| {
        Err(SetupError::invalid_option(
            &format!("{prefix}_{key}"),
            format!(
                "this key applies only with {prefix}_errors = {allowed}. Set that, or remove the \
                 key"
            ),
        ))
    };
    if df.is_some() && errors != DlmErrors::Student {
        return conflict("df", "\"t\"");
    }
    if power.is_some() && !errors.has_power() {
        return conflict("power", "\"stable\" or \"exponential-power\"");
    }
    Ok(MixingDistribution::new(
        errors,
        df,
        power.unwrap_or(DEFAULT_POWER),
    ))
}

/// The location and scale of y, from which the defaults are computed.
#[derive(Clone, Copy)]
struct DlmDataScales {
    /// The first observation that is not missing.
    first_observation: f64,
    /// The variance of the observations.
    variance: f64,
    /// The mean square of the differences between successive observations.
    change_variance: f64,
}

/// Returns a component that occupies one position of the linear state and receives shocks.
fn scalar_component(
    name: impl Into<String>,
    position: usize,
    large_shock_variance: f64,
    diffuse_variance: f64,
) -> StateComponent {
    StateComponent {
        name: name.into(),
        positions: position..position + 1,
        summed_positions: vec![position],
        shocked_positions: vec![position],
        large_shock_variance,
        diffuse_variance,
    }
}

/// Returns the components of the trend: a level, a level and a slope, or one component for each
/// state of the user's own F and G.
fn trend_components(
    trend: &Trend,
    data: &Dataset,
    data_scales: DlmDataScales,
) -> Vec<StateComponent> {
    let DlmDataScales {
        first_observation,
        variance,
        change_variance,
    } = data_scales;
    // The level is the signal when every regressor is zero, which may be far from the data. Its
    // initial variance therefore grows with the squared distance of the regressors' means from
    // zero, in standard deviations.
    let squared_distance: f64 = data
        .x
        .iter()
        .map(|x| (stats::mean(&x.values) / data.regressor_sd(x)).powi(2))
        .sum();
    let diffuse_variance = variance * (1.0 + squared_distance);
    let level = scalar_component("level", 0, change_variance, diffuse_variance);
    match trend {
        Trend::Level => vec![level],
        Trend::Slope => vec![
            level,
            scalar_component(
                "slope",
                1,
                SLOPE_VARIANCE_FRACTION * change_variance,
                change_variance,
            ),
        ],
        Trend::Custom { f, .. } => {
            // Dividing by f'f converts a variance of y to the units of the states. These states
            // have a default mean of zero, so their variance must also cover the level of y.
            let squared_loadings = dot(f, f);
            let component = |i: usize| {
                scalar_component(
                    format!("state{}", i + 1),
                    i,
                    change_variance / squared_loadings,
                    (diffuse_variance + first_observation * first_observation) / squared_loadings,
                )
            };
            (0..f.len()).map(component).collect()
        }
    }
}

impl DlmOptions {
    /// Returns the trend that the options `trend`, `f` and `g` describe, or an error if they
    /// conflict.
    fn resolve_trend(&self) -> SetupResult<Trend> {
        let (f, g) = match (&self.f, &self.g, self.trend) {
            (None, None, TrendChoice::Level) => return Ok(Trend::Level),
            (None, None, TrendChoice::Slope) => return Ok(Trend::Slope),
            (_, _, TrendChoice::Slope) => {
                return Err(SetupError::invalid_option(
                    "trend",
                    "model.f and model.g replace the built-in trend, so this key cannot be used \
                     with them. Remove it",
                ));
            }
            (Some(f), Some(g), _) => (f, g),
            (None, ..) => {
                return Err(SetupError::invalid_option(
                    "f",
                    "this key is required when model.g is set. Write one loading for each row of g",
                ));
            }
            (_, None, _) => {
                return Err(SetupError::invalid_option(
                    "g",
                    "this key is required when model.f is set. Write one row for each loading in f",
                ));
            }
        };
        if f.len() > limits::MAX_REGRESSORS || dot(f, f) == 0.0 {
            return Err(SetupError::invalid_option(
                "f",
                format!(
                    "write up to {} loadings, not all of them zero",
                    limits::MAX_REGRESSORS
                ),
            ));
        }
        let g = g
            .entries(f.len(), f.len())
            .map_err(|message| SetupError::invalid_option("g", message))?;
        Ok(Trend::Custom { f: f.clone(), g })
    }

    /// Returns the positions of the season in the linear state, which begin at `first_position`,
    /// and its harmonics. The list of harmonics is empty unless the season is trigonometric.
    fn resolve_season(
        &self,
        first_position: usize,
    ) -> SetupResult<(std::ops::Range<usize>, Vec<Harmonic>)> {
        let (period, count) = match (self.seasonal, self.harmonics) {
            (None, None) => return Ok((first_position..first_position, Vec::new())),
            // The effects of a full cycle sum to a shock, so the latest `period - 1` of them
            // suffice.
            (Some(period), None) if period.fract() == 0.0 => {
                return Ok((
                    first_position..first_position + period as usize - 1,
                    Vec::new(),
                ));
            }
            (Some(_), None) => {
                return Err(SetupError::invalid_option(
                    "seasonal",
                    "a season whose length is not a whole number must be modelled with harmonics. \
                     Set model.harmonics, for example to 2",
                ));
            }
            (None, Some(_)) => {
                return Err(SetupError::invalid_option(
                    "harmonics",
                    "harmonics need a season. Set model.seasonal to the length of the season",
                ));
            }
            (Some(period), Some(count)) => (period, count),
        };
        if 2.0 * count as f64 > period {
            return Err(SetupError::invalid_option(
                "harmonics",
                format!(
                    "write at most {}, which is half the length of the season",
                    (period / 2.0).floor()
                ),
            ));
        }
        if self.system_variance == SystemVarianceChoice::Full {
            return Err(SetupError::invalid_option(
                "system_variance",
                "a full covariance matrix cannot be used with model.harmonics, because the \
                 harmonics share one variance. Write \"diagonal\", or remove model.harmonics",
            ));
        }
        let mut harmonics = Vec::new();
        let mut position = first_position;
        for order in 1..=count {
            // The harmonic at the Nyquist frequency only alternates in sign, so it needs one state
            // and not two.
            let is_nyquist = 2.0 * order as f64 == period;
            let (sin, cos) = (TAU * order as f64 / period).sin_cos();
            harmonics.push(Harmonic {
                position,
                cos,
                sin: if is_nyquist { 0.0 } else { sin },
            });
            position += if is_nyquist { 1 } else { 2 };
        }
        Ok((first_position..position, harmonics))
    }

    /// Returns one component for each regressor's coefficient, at the positions from
    /// `first_position` on. The coefficients that the option `static` names receive no shocks.
    fn coefficient_components(
        &self,
        data: &Dataset,
        first_position: usize,
        data_scales: DlmDataScales,
    ) -> SetupResult<Vec<StateComponent>> {
        let labels: Vec<String> = data.x.iter().map(|x| x.label()).collect();
        let static_names: Vec<String> = self
            .r#static
            .iter()
            .flatten()
            .map(|name| text::normalise_name(name))
            .collect();
        if let Some(unknown) = static_names.iter().find(|name| !labels.contains(name)) {
            let remedy = if labels.is_empty() {
                "List it in data.x".into()
            } else {
                text::suggest_choices(unknown, &labels)
            };
            return Err(SetupError::invalid_option(
                "static",
                format!("`{unknown}` is not a regressor. {remedy}"),
            ));
        }
        let mut components = Vec::new();
        for ((x, label), position) in data.x.iter().zip(&labels).zip(first_position..) {
            // Dividing by the regressor's squared size converts a variance of y to the units of the
            // coefficient. The zero is the first row to use.
            let values = data.values_for_prior_scale(x, 0);
            let large_shock_variance = EFFECT_VARIANCE_FRACTION * data_scales.change_variance
                / scale_or_one(stats::mean_square(values));
            let diffuse_variance = data_scales.variance / scale_or_one(stats::variance(values));
            let mut component = scalar_component(
                format!("coef[{label}]"),
                position,
                large_shock_variance,
                diffuse_variance,
            );
            if static_names.contains(label) {
                component.shocked_positions.clear();
            }
            components.push(component);
        }
        Ok(components)
    }

    /// Returns the distribution of the initial precision λ_0, or `None` if the variance is
    /// constant. Fills in the defaults of `a0` and `b0`.
    fn initial_precision(
        &mut self,
        purpose: BuildPurpose,
        change_variance: f64,
    ) -> SetupResult<Option<GammaDistribution>> {
        if self.variance == ObservationVarianceChoice::Constant {
            return match [("a0", self.a0), ("b0", self.b0)]
                .iter()
                .find(|(_, value)| value.is_some())
            {
                Some((key, _)) => Err(SetupError::invalid_option(
                    key,
                    "this key applies only to a drifting variance, and model.variance is \
                     \"constant\". Remove the key, and set a prior for observation_variance \
                     instead",
                )),
                None => Ok(None),
            };
        }
        let shape = *self.a0.get_or_insert(if purpose == BuildPurpose::Fit {
            1.0
        } else {
            20.0
        });
        // By default the observation variance starts at a quarter of the variance of the changes in
        // y. That is half of what it would be if the state received no shocks.
        Ok(Some(GammaDistribution {
            shape,
            rate: *self.b0.get_or_insert(shape * change_variance / 4.0),
        }))
    }

    /// Checks the options against the data and builds the model. The data-dependent defaults are
    /// written into `self`.
    pub(super) fn build_model(
        &mut self,
        data: &Dataset,
        purpose: BuildPurpose,
    ) -> SetupResult<Dlm> {
        data.require_variation()?;
        require_full_rank_regressors(data)?;
        let trend = self.resolve_trend()?;
        let (seasons, harmonics) = self.resolve_season(trend.size())?;
        let size = seasons.end + data.x.len();
        let observed = stats::non_missing(&data.y[0].values);
        // A simulation, or a forecast without data, has no observations.
        if !observed.is_empty() {
            data.require_rows(observed.len(), size + 1, "a model with this many states")?;
        }
        let data_scales = DlmDataScales {
            first_observation: observed.first().copied().unwrap_or(0.0),
            variance: scale_or_one(stats::variance(&observed)),
            change_variance: scale_or_one(stats::mean_square(&stats::differences(&observed))),
        };
        let mut components = trend_components(&trend, data, data_scales);
        if !seasons.is_empty() {
            let mut component = scalar_component(
                "seasonal",
                seasons.start,
                EFFECT_VARIANCE_FRACTION * data_scales.change_variance,
                data_scales.variance,
            );
            component.positions = seasons.clone();
            if !harmonics.is_empty() {
                component.summed_positions =
                    harmonics.iter().map(|harmonic| harmonic.position).collect();
                component.shocked_positions = seasons.clone().collect();
                // The season is the sum of the harmonics, each of which has a shock of its own.
                component.large_shock_variance /= harmonics.len() as f64;
            }
            components.push(component);
        }
        components.extend(self.coefficient_components(data, seasons.end, data_scales)?);

        let mut initial_means = vec![0.0; components.len()];
        if !matches!(trend, Trend::Custom { .. }) {
            initial_means[0] = data_scales.first_observation;
        }
        // A fit starts from a diffuse state. A simulation starts from a tight one, because a
        // diffuse state would give absurd data.
        let initial_variance_factor = if purpose == BuildPurpose::Fit {
            100.0
        } else {
            0.01
        };
        let initial_variances = components
            .iter()
            .map(|component| initial_variance_factor * component.diffuse_variance)
            .collect();
        let system = StateSpaceSystem {
            trend,
            seasonal_positions: seasons,
            harmonics,
            regressors: data.x.iter().map(|x| x.values.clone()).collect(),
            shock_positions: components
                .iter()
                .flat_map(|component| component.shocked_positions.clone())
                .collect(),
            m0: expand_to_state(
                "m0",
                self.m0.get_or_insert(initial_means),
                &components,
                size,
            )?,
            c0: expand_to_state(
                "c0",
                self.c0.get_or_insert(initial_variances),
                &components,
                size,
            )?,
        };
        let has_full_covariance = self.system_variance == SystemVarianceChoice::Full;
        Ok(Dlm {
            y: data.y[0].values.clone(),
            has_full_covariance,
            // The compact filter reads only the diagonal of W.
            compact_system: CompactKalmanFilter::new(&system, data.len())
                .filter(|_| !has_full_covariance),
            observation_mixing: mixing_from_options(
                "observation",
                self.observation_errors,
                self.observation_df,
                self.observation_power,
            )?,
            system_mixing: mixing_from_options(
                "system",
                self.system_errors,
                self.system_df,
                self.system_power,
            )?,
            initial_precision: self.initial_precision(purpose, data_scales.change_variance)?,
            season_warning: self
                .seasonal
                .filter(|period| period.fract() == 0.0)
                .and_then(|period| data.season_misalignment_warning(period as usize)),
            change_variance: data_scales.change_variance,
            system,
            components,
        })
    }
}

impl Specification for DlmOptions {
    fn build(&self, data: &Dataset, purpose: BuildPurpose) -> SetupResult<BuiltModel> {
        let mut resolved = self.clone();
        let model = resolved.build_model(data, purpose)?;
        Ok(BuiltModel::new(model, &resolved))
    }
}
