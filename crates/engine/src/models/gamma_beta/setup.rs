//! The options of the gamma-beta models, and the code that checks them and builds a model on a data
//! set.
//!
//! In these models an observation's family has a parameter μ_t = level_t exposure_t exp(x_t' coef).
//! The level starts from Gamma(a0, rate b0), and drifts at a speed that the discount factor w
//! determines.

use super::GammaBeta;
use super::family::{Family, Outline, Support};
use super::spacing::Spacing;
use crate::models::advice::{Advice, Look, Nature};
use crate::models::design::require_distinct_regressors;
use crate::models::exposure::{self, Ratios, without_unexposed};
use crate::models::options::{Choice, choices, options, read};
use crate::models::{Aim, Built, Specification};
use tractable_core::error::{Refusal, Result, Setup, refuse};
use tractable_core::series::{Dataset, Series};
use tractable_core::stats::{self, scale_or_one};
use tractable_core::text;

/// The default shape a0 of the initial level in a fit, which makes its distribution diffuse.
const FITTING_A0: f64 = 0.1;
/// The default shape a0 of the initial level in a simulation, where a diffuse distribution would
/// give absurd data.
const SIMULATING_A0: f64 = 20.0;

choices! {
    /// How far apart the periods are taken to be.
    pub enum Gaps {
        Regular = "regular",
        Irregular = "irregular",
    }
}

options! {
    /// What `[model]` may say about a gamma-beta model.
    pub struct GammaBetaOptions {
        /// Required: poisson, borel-tanner, gamma, weibull, pareto, normal, laplace,
        /// inverse-gaussian, rayleigh, power-exponential or generalized-gamma.
        family: Option<Family> = None, by "read::some_choice";
        /// The shape of the first level's gamma law. It is 0.1, or 20 for a simulation.
        a0: Option<f64> = None, by "read::positive";
        /// Its rate, which otherwise follows the scale of the data.
        b0: Option<f64> = None, by "read::positive";
        /// A column that multiplies mu.
        exposure: Option<String> = None, by "read::column";
        /// "regular", or "irregular" to discount by w to the power of the time passed.
        spacing: Gaps = Gaps::Regular, by "read::choice";
        /// With irregular spacing, the days (or units of a numeric time) that w is for.
        time_unit: Option<f64> = None, by "read::positive";
    }
}

/// Recommends the family that suits data with this profile.
pub fn advise(look: &Look) -> Advice {
    let family = match look.nature {
        Nature::Counts if !look.differenced => Family::Poisson,
        Nature::Durations if !look.differenced => Family::Weibull,
        _ => Family::Normal,
    };
    Advice::option("family", family.name(), "")
}

/// Returns an error if an observation lies outside the support of `family`. The message lists the
/// families that would accept the data.
fn require_support(family: Family, data: &Dataset) -> Result<()> {
    let Series {
        name, values: y, ..
    } = &data.y[0];
    let outside = |family: Family| {
        y.iter()
            .position(|&y| !y.is_nan() && !family.support().holds(y))
    };
    let Some(period) = outside(family) else {
        return Ok(());
    };
    let fitting: Vec<&str> = Family::ALL
        .iter()
        .filter(|family| outside(**family).is_none())
        .map(|family| family.name())
        .collect();
    refuse!(
        "{}: `{name}` is {}, and the {} family takes only {}. Mend the value, or choose a family \
         that fits these data: {}",
        data.place(period),
        text::exact(y[period]),
        family.name(),
        family.support().describe(),
        text::list(&fitting)
    )
}

/// Summarises the observations for the family's default priors and ranges.
///
/// The mean and the standard deviation come from `training_sample`, the data on which the priors
/// are based, which in a backtest differ from `data`. The minimum always comes from `data`, because
/// it bounds a parameter.
fn outline(data: &Dataset, basis: &Dataset) -> Outline {
    let y = &data.y[0].values;
    let present = stats::present(&basis.y[0].values);
    let least = stats::min(y.iter().copied());
    Outline {
        mean: if present.is_empty() {
            1.0
        } else {
            stats::mean(&present)
        },
        sd: scale_or_one(stats::variance(&present).sqrt()),
        least,
        least_place: y
            .iter()
            .position(|&y| y == least)
            .map_or(String::new(), |period| data.place(period)),
    }
}

impl GammaBetaOptions {
    /// Returns the time between the rows if the spacing is irregular, and `None` if it is regular.
    /// Returns an error if the options conflict or the data have no times.
    fn spacing_of(&self, data: &Dataset) -> Setup<Option<Spacing>> {
        match (self.spacing, &data.time) {
            (Gaps::Irregular, Some(time)) => {
                let basis = data.basis().time.as_ref().unwrap_or(time);
                Ok(Some(Spacing::new(time, basis, self.time_unit)))
            }
            (Gaps::Irregular, None) => Err(Refusal::of(
                "spacing",
                "irregular spacing needs a time column. Set data.time",
            )),
            (Gaps::Regular, _) if self.time_unit.is_some() => Err(Refusal::of(
                "time_unit",
                "this applies only with spacing = \"irregular\". Set that, or remove the key",
            )),
            (Gaps::Regular, _) => Ok(None),
        }
    }

    /// Checks the options against the data, and builds the model.
    pub(super) fn model(&self, data: &Dataset, aim: Aim) -> Setup<GammaBeta> {
        let Some(family) = self.family else {
            let names: Vec<&str> = Family::ALL.iter().map(|family| family.name()).collect();
            return Err(Refusal::of(
                "family",
                format!(
                    "this key is required. The choices are {}",
                    text::list(&names)
                ),
            ));
        };
        let data = &without_unexposed(data)?;
        if matches!(family.support(), Support::Counts(_)) {
            exposure::require_no_negative_count(data)?;
        }
        require_support(family, data)?;
        require_distinct_regressors(data)?;
        let y = data.y[0].values.clone();
        let basis = &without_unexposed(data.basis())?;
        let outline = outline(data, basis);
        let own: Vec<f64> = family
            .parameters(&outline)
            .iter()
            .map(|parameter| parameter.starts[0])
            .collect();
        let form = family.form(&own);
        if !form.is_count() {
            data.require_variation()?;
        }
        let log_exposure: Option<Vec<f64>> = data
            .exposure
            .as_ref()
            .map(|exposure| exposure.values.iter().map(|value| value.ln()).collect());
        let exposed: Vec<f64> = basis
            .exposure
            .iter()
            .flat_map(|exposure| exposure.values.iter().map(|value| value.ln()))
            .filter(|log| log.is_finite())
            .collect();
        Ok(GammaBeta {
            family,
            own: own.len(),
            log_fixed: y.iter().map(|&y| form.log_fixed(y)).collect(),
            y,
            outline,
            x: data.x.iter().map(|x| x.values.clone()).collect(),
            ratios: if family == Family::Poisson {
                Ratios::new("rate_ratio", &data.x)
            } else {
                Ratios::default()
            },
            coefficients: exposure::coefficients(data),
            x_means: basis.x.iter().map(|x| stats::mean(&x.values)).collect(),
            mean_log_exposure: if exposed.is_empty() {
                0.0
            } else {
                stats::mean(&exposed)
            },
            log_exposure,
            spacing: self.spacing_of(data)?,
            a0: self.a0.unwrap_or(if aim == Aim::Fit {
                FITTING_A0
            } else {
                SIMULATING_A0
            }),
            b0: self.b0,
        })
    }
}

impl Specification for GammaBetaOptions {
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built> {
        let model = self.model(data, aim)?;
        let taken = Self {
            a0: Some(model.a0),
            ..self.clone()
        };
        Ok(Built::new(model, &taken))
    }

    fn exposure(&self) -> Option<&str> {
        self.exposure.as_deref()
    }
}
