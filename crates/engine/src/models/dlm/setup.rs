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
use std::ops::Range;

use super::mixing::{Errors, Mixing};
use super::{Dlm, Element};
use crate::filter::compact::Compact;
use crate::filter::discount::GammaLaw;
use crate::filter::system::{System, Trend, Wave};
use crate::models::design::require_distinct_regressors;
use crate::models::options::{choices, options, read};
use crate::models::written::Matrix;
use crate::models::{Aim, Built, Specification};
use tractable_core::error::{Refusal, Setup};
use tractable_core::limits;
use tractable_core::series::Dataset;
use tractable_core::stats::{self, dot, scale_or_one};
use tractable_core::text;

/// The variance of a large shock to the slope, as a fraction of that of a large shock to the level.
/// It is small because the effect of the slope accumulates.
const SLOPE_SHARE: f64 = 0.01;
/// The variance of a large shock to a seasonal or regression effect, as a fraction of that of a
/// large shock to the level.
const EFFECT_SHARE: f64 = 0.1;
/// The default power of stable and exponential-power errors. It lies halfway between the Cauchy or
/// Laplace distribution (1) and the normal distribution (2).
const USUAL_POWER: f64 = 1.5;

choices! {
    /// The parts of the trend.
    pub enum TrendChoice {
        Level = "level",
        Slope = "slope",
    }
}

choices! {
    /// The form of W.
    pub enum Shocks {
        Diagonal = "diagonal",
        Full = "full",
    }
}

choices! {
    /// How the variance of the observations moves.
    pub enum Variance {
        Drifting = "drifting",
        Constant = "constant",
    }
}

options! {
    /// What `[model]` may say about a dynamic linear model.
    pub struct DlmOptions {
        /// "level", or "slope" for a level and a slope.
        trend: TrendChoice = TrendChoice::Level, by "read::choice";
        /// Your own F, as a list, in the place of the trend.
        f: Option<Vec<f64>> = None, by "read::numbers";
        /// The G that goes with it, as a list of rows.
        g: Option<Matrix> = None, by "read::matrix";
        /// The length of the seasonal cycle, in periods. Without it there are no seasons.
        seasonal: Option<f64> = None, by "read::season";
        /// Makes the season of this many waves, so that its length may be fractional.
        harmonics: Option<usize> = None, by "read::harmonics";
        /// The regressors whose coefficients are constant.
        r#static: Option<Vec<String>> = None, by "read::texts";
        /// "drifting", with the discount `w`, or "constant", with `observation_variance`.
        variance: Variance = Variance::Drifting, by "read::choice";
        /// The law of the noise: "normal", "t", "laplace", "logistic", "exponential-power" or "stable". Otherwise it
        /// is normal, or t if `observation_df` is set.
        observation_errors: Option<Errors> = None, by "read::some_choice";
        /// Its degrees of freedom under "t". Without it they are estimated.
        observation_df: Option<f64> = None, by "read::positive";
        /// Its power under the last two laws, from 1 to 1.9. Otherwise 1.5.
        observation_power: Option<f64> = None, by "read::power";
        /// The law of the state's shocks, in the same way.
        system_errors: Option<Errors> = None, by "read::some_choice";
        /// Their degrees of freedom.
        system_df: Option<f64> = None, by "read::positive";
        /// Their power.
        system_power: Option<f64> = None, by "read::power";
        /// "diagonal", or "full" under an inverse Wishart prior.
        system_variance: Shocks = Shocks::Diagonal, by "read::choice";
        /// The mean of the state before the first period, as a list. Otherwise the level starts at
        /// the first observation, and the rest at zero.
        m0: Option<Vec<f64>> = None, by "read::numbers";
        /// Its variances, as a list. Otherwise they are wide on the scale of the data.
        c0: Option<Vec<f64>> = None, by "read::variances";
        /// The shape of the first precision's gamma law. It is 1, or 20 for a simulation.
        a0: Option<f64> = None, by "read::positive";
        /// Its rate, which otherwise follows the scale of the data.
        b0: Option<f64> = None, by "read::positive";
    }
}

/// Expands the `values` of the option `key` to one value for each of the `size` positions of the
/// linear state.
///
/// The user may give one value for each position, or one for each component, in which case all the
/// seasonal positions share a value.
fn over_the_state(key: &str, values: &[f64], elements: &[Element], size: usize) -> Setup<Vec<f64>> {
    if values.len() == size {
        return Ok(values.to_vec());
    }
    if values.len() == elements.len() {
        let each = elements.iter().zip(values);
        return Ok(each
            .flat_map(|(element, &value)| element.positions.clone().map(move |_| value))
            .collect());
    }
    let names: Vec<&String> = elements.iter().map(|element| &element.name).collect();
    Err(Refusal::of(
        key,
        format!(
            "write one number for each of {}, or {size} for the whole state",
            text::list(&names)
        ),
    ))
}

/// Returns the mixing distribution that the options `{prefix}_errors`, `{prefix}_df` and
/// `{prefix}_power` select, or an error if they conflict. `prefix` is "observation" or "system".
fn mixing(
    source: &str,
    errors: Option<Errors>,
    df: Option<f64>,
    power: Option<f64>,
) -> Setup<Mixing> {
    let errors = errors.unwrap_or(if df.is_some() {
        Errors::Student
    } else {
        Errors::Normal
    });
    let refused = |key: &str, laws: &str| {
        Err(Refusal::of(
            &format!("{source}_{key}"),
            format!("this goes with {source}_errors = {laws}. Set that, or remove the key"),
        ))
    };
    if df.is_some() && errors != Errors::Student {
        return refused("df", "\"t\"");
    }
    if power.is_some() && !errors.has_power() {
        return refused("power", "\"stable\" or \"exponential-power\"");
    }
    Ok(Mixing::new(errors, df, power.unwrap_or(USUAL_POWER)))
}

/// The location and scale of y, from which the defaults are computed.
#[derive(Clone, Copy)]
struct Sizes {
    /// The first observation that is not missing.
    first: f64,
    /// The variance of the observations.
    variance: f64,
    /// The mean square of the differences between successive observations.
    change_variance: f64,
}

/// Returns a component that occupies one position of the linear state and receives shocks.
fn single(name: impl Into<String>, position: usize, large_shock: f64, vague_start: f64) -> Element {
    Element {
        name: name.into(),
        positions: position..position + 1,
        summed: vec![position],
        shocked: vec![position],
        large_shock,
        vague_start,
    }
}

/// Returns the components of the trend: a level, a level and a slope, or one component for each
/// state of the user's own F and G.
fn trend_elements(trend: &Trend, data: &Dataset, sizes: Sizes) -> Vec<Element> {
    let Sizes {
        first,
        variance,
        change_variance,
    } = sizes;
    // The level is the signal when every regressor is zero, which may be far from the data. Its
    // initial variance therefore grows with the squared distance of the regressors' means from
    // zero, in standard deviations.
    let reach: f64 = data
        .x
        .iter()
        .map(|x| (stats::mean(&x.values) / data.regressor_sd(x)).powi(2))
        .sum();
    let vague_start = variance * (1.0 + reach);
    let level = single("level", 0, change_variance, vague_start);
    match trend {
        Trend::Level => vec![level],
        Trend::Slope => vec![
            level,
            single("slope", 1, SLOPE_SHARE * change_variance, change_variance),
        ],
        Trend::Own { f, .. } => {
            let unit = dot(f, f);
            let element = |i: usize| {
                single(
                    format!("state{}", i + 1),
                    i,
                    change_variance / unit,
                    (vague_start + first * first) / unit,
                )
            };
            (0..f.len()).map(element).collect()
        }
    }
}

impl DlmOptions {
    /// Returns the trend that the options `trend`, `f` and `g` describe, or an error if they
    /// conflict.
    fn own_trend(&self) -> Setup<Trend> {
        let (f, g) = match (&self.f, &self.g, self.trend) {
            (None, None, TrendChoice::Level) => return Ok(Trend::Level),
            (None, None, TrendChoice::Slope) => return Ok(Trend::Slope),
            (_, _, TrendChoice::Slope) => {
                return Err(Refusal::of(
                    "trend",
                    "f and g take the place of the trend. Remove this key",
                ));
            }
            (Some(f), Some(g), _) => (f, g),
            (None, ..) => {
                return Err(Refusal::of(
                    "f",
                    "g needs this key, with one loading for each of its rows",
                ));
            }
            (_, None, _) => {
                return Err(Refusal::of(
                    "g",
                    "f needs this key, with one row for each of its loadings",
                ));
            }
        };
        if f.len() > limits::REGRESSORS || dot(f, f) == 0.0 {
            return Err(Refusal::of(
                "f",
                format!(
                    "write up to {} loadings, not all of them zero",
                    limits::REGRESSORS
                ),
            ));
        }
        let g = g
            .entries(f.len(), f.len())
            .map_err(|problem| Refusal::of("g", problem))?;
        Ok(Trend::Own { f: f.clone(), g })
    }

    /// Returns the positions of the season in the linear state, which begin at `first_position`,
    /// and its harmonics. The list of harmonics is empty unless the season is trigonometric.
    fn season(&self, first: usize) -> Setup<(Range<usize>, Vec<Wave>)> {
        let (period, count) = match (self.seasonal, self.harmonics) {
            (None, None) => return Ok((first..first, Vec::new())),
            (Some(period), None) if period.fract() == 0.0 => {
                return Ok((first..first + period as usize - 1, Vec::new()));
            }
            (Some(_), None) => {
                return Err(Refusal::of(
                    "seasonal",
                    "a fractional season is made of waves. Set harmonics = 2 or so",
                ));
            }
            (None, Some(_)) => {
                return Err(Refusal::of(
                    "harmonics",
                    "these are the waves of a season. Set seasonal to its length",
                ));
            }
            (Some(period), Some(count)) => (period, count),
        };
        if 2.0 * count as f64 > period {
            return Err(Refusal::of(
                "harmonics",
                format!(
                    "write at most {}, half the length of the season",
                    (period / 2.0).floor()
                ),
            ));
        }
        if self.system_variance == Shocks::Full {
            return Err(Refusal::of(
                "system_variance",
                "the waves of a season share one variance. Write \"diagonal\", or remove harmonics",
            ));
        }
        let mut waves = Vec::new();
        let mut position = first;
        for order in 1..=count {
            // The harmonic at the Nyquist frequency only alternates in sign, so it needs one state
            // and not two.
            let is_shortest = 2.0 * order as f64 == period;
            let (sin, cos) = (TAU * order as f64 / period).sin_cos();
            waves.push(Wave {
                position,
                cos,
                sin: if is_shortest { 0.0 } else { sin },
            });
            position += if is_shortest { 1 } else { 2 };
        }
        Ok((first..position, waves))
    }

    /// Returns one component for each regressor's coefficient, at the positions from
    /// `first_position` on. The coefficients that the option `static` names receive no shocks.
    fn coefficient_elements(
        &self,
        data: &Dataset,
        first: usize,
        sizes: Sizes,
    ) -> Setup<Vec<Element>> {
        let labels: Vec<String> = data.x.iter().map(|x| x.label()).collect();
        let constant: Vec<String> = self
            .r#static
            .iter()
            .flatten()
            .map(|name| text::folded(name))
            .collect();
        if let Some(unknown) = constant.iter().find(|name| !labels.contains(name)) {
            let remedy = if labels.is_empty() {
                "List it in data.x".into()
            } else {
                text::choices(unknown, &labels)
            };
            return Err(Refusal::of(
                "static",
                format!("`{unknown}` is not a regressor. {remedy}"),
            ));
        }
        let mut elements = Vec::new();
        for ((x, label), position) in data.x.iter().zip(&labels).zip(first..) {
            let values = data.values_for_scale(x, 0);
            let large_shock =
                EFFECT_SHARE * sizes.change_variance / scale_or_one(stats::mean_square(values));
            let vague_start = sizes.variance / scale_or_one(stats::variance(values));
            let mut element = single(format!("coef[{label}]"), position, large_shock, vague_start);
            if constant.contains(label) {
                element.shocked.clear();
            }
            elements.push(element);
        }
        Ok(elements)
    }

    /// Returns the distribution of the initial precision λ_0, or `None` if the variance is
    /// constant. Fills in the defaults of `a0` and `b0`.
    fn start(&mut self, aim: Aim, change_variance: f64) -> Setup<Option<GammaLaw>> {
        if self.variance == Variance::Constant {
            return match [("a0", self.a0), ("b0", self.b0)]
                .iter()
                .find(|(_, value)| value.is_some())
            {
                Some((key, _)) => Err(Refusal::of(
                    key,
                    "this starts a drifting variance. Remove it, and give observation_variance a prior",
                )),
                None => Ok(None),
            };
        }
        let shape = *self
            .a0
            .get_or_insert(if aim == Aim::Fit { 1.0 } else { 20.0 });
        // By default the observation variance starts at a quarter of the variance of the changes in
        // y. That is half of what it would be if the state received no shocks.
        Ok(Some(GammaLaw {
            shape,
            rate: *self.b0.get_or_insert(shape * change_variance / 4.0),
        }))
    }

    /// Checks the options against the data and builds the model. The data-dependent defaults are
    /// written into `self`.
    pub(super) fn settle(&mut self, data: &Dataset, aim: Aim) -> Setup<Dlm> {
        data.require_variation()?;
        require_distinct_regressors(data)?;
        let trend = self.own_trend()?;
        let (seasons, waves) = self.season(trend.size())?;
        let size = seasons.end + data.x.len();
        let present = stats::present(&data.y[0].values);
        if !present.is_empty() {
            data.require_rows(present.len(), size + 1, "a state of this size")?;
        }
        let sizes = Sizes {
            first: present.first().copied().unwrap_or(0.0),
            variance: scale_or_one(stats::variance(&present)),
            change_variance: scale_or_one(stats::mean_square(&stats::differences(&present))),
        };
        let mut elements = trend_elements(&trend, data, sizes);
        if !seasons.is_empty() {
            let mut element = single(
                "seasonal",
                seasons.start,
                EFFECT_SHARE * sizes.change_variance,
                sizes.variance,
            );
            element.positions = seasons.clone();
            if !waves.is_empty() {
                element.summed = waves.iter().map(|wave| wave.position).collect();
                element.shocked = seasons.clone().collect();
                element.large_shock /= waves.len() as f64;
            }
            elements.push(element);
        }
        elements.extend(self.coefficient_elements(data, seasons.end, sizes)?);

        let mut means = vec![0.0; elements.len()];
        if !matches!(trend, Trend::Own { .. }) {
            means[0] = sizes.first;
        }
        let vagueness = if aim == Aim::Fit { 100.0 } else { 0.01 };
        let variances = elements
            .iter()
            .map(|element| vagueness * element.vague_start)
            .collect();
        let system = System {
            trend,
            seasons,
            waves,
            x: data.x.iter().map(|x| x.values.clone()).collect(),
            shocked: elements
                .iter()
                .flat_map(|element| element.shocked.clone())
                .collect(),
            m0: over_the_state("m0", self.m0.get_or_insert(means), &elements, size)?,
            c0: over_the_state("c0", self.c0.get_or_insert(variances), &elements, size)?,
        };
        let full = self.system_variance == Shocks::Full;
        Ok(Dlm {
            y: data.y[0].values.clone(),
            full,
            compact: Compact::new(&system, data.len()).filter(|_| !full),
            observation: mixing(
                "observation",
                self.observation_errors,
                self.observation_df,
                self.observation_power,
            )?,
            shocks: mixing(
                "system",
                self.system_errors,
                self.system_df,
                self.system_power,
            )?,
            start: self.start(aim, sizes.change_variance)?,
            slip: self
                .seasonal
                .filter(|period| period.fract() == 0.0)
                .and_then(|period| data.season_slip(period as usize)),
            change_variance: sizes.change_variance,
            system,
            elements,
        })
    }
}

impl Specification for DlmOptions {
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built> {
        let mut taken = self.clone();
        let model = taken.settle(data, aim)?;
        Ok(Built::new(model, &taken))
    }
}
