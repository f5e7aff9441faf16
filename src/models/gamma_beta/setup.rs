//! From options and data to a checked gamma-beta model.

use super::GammaBeta;
use super::family::{FAMILIES, Family, Sample};
use crate::data::{Dataset, TimeKind, Times};
use crate::error::{Result, refuse};
use crate::models::{Aim, Future};
use crate::numeric::stats::{self, scale_or_one};
use crate::parameter::Range;
use crate::settings::Section;
use crate::text;

/// Time passed before each period, in the unit that `w` is for.
pub struct Spacing {
    pub gaps: Vec<f64>,
    /// Whether time is counted in calendar months.
    monthly: bool,
    unit: f64,
    kind: TimeKind,
    last: f64,
}

fn clock(time: &Times, monthly: bool) -> Vec<f64> {
    time.months().filter(|_| monthly).unwrap_or_else(|| time.days())
}

fn differences(clock: &[f64]) -> Vec<f64> {
    clock.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

impl Spacing {
    fn new(options: &Section, data: &Dataset) -> Result<Self> {
        let time = data
            .time
            .as_ref()
            .ok_or_else(|| options.error("spacing", "irregular spacing needs a time column. Set data.time"))?;
        let given = options.number("time_unit", Range::POSITIVE)?;
        let monthly = given.is_none() && time.months().is_some();
        let clock = clock(time, monthly);
        let gaps = differences(&clock);
        let unit = given.unwrap_or_else(|| match time.kind {
            _ if monthly => {
                [12.0, 3.0].into_iter().find(|unit| gaps.iter().all(|gap| gap % unit == 0.0)).unwrap_or(1.0)
            }
            TimeKind::Timestamp => scale_or_one(stats::median(&gaps)),
            _ => 1.0,
        });
        let gaps = std::iter::once(1.0).chain(gaps.iter().map(|gap| gap / unit)).collect();
        Ok(Self { gaps, monthly, unit, kind: time.kind, last: clock[clock.len() - 1] })
    }

    /// The gaps before the forecast periods; one unit each where their dates are unknown.
    pub fn ahead(&self, future: &Future) -> Vec<f64> {
        let Some(time) = &future.time else { return vec![1.0; future.horizon] };
        let clock = match self.monthly {
            true => time
                .months()
                .unwrap_or_else(|| time.days().iter().map(|day| 1970.0 * 12.0 + day * 12.0 / 365.2425).collect()),
            false => time.days(),
        };
        differences(&[&[self.last], clock.as_slice()].concat()).iter().map(|gap| gap.max(0.0) / self.unit).collect()
    }

    pub fn describe(&self) -> String {
        let name = if self.monthly {
            "month"
        } else if self.kind == TimeKind::Number {
            "unit of time"
        } else {
            "day"
        };
        format!("{} × one {name}; model.time_unit changes that", text::exact(self.unit))
    }
}

fn require_support(family: &Family, data: &Dataset) -> Result<()> {
    let (name, y) = (&data.y[0].name, &data.y[0].values);
    let outside = |family: &Family| y.iter().position(|&y| !y.is_nan() && !family.support.holds(y));
    let Some(period) = outside(family) else { return Ok(()) };
    let fitting: Vec<&str> =
        FAMILIES.iter().filter(|family| outside(family).is_none()).map(|family| family.name).collect();
    refuse!(
        "{}: `{name}` is {}, and the {} family takes only {}. Mend the value, or choose a family that fits these data: {}",
        data.place(period),
        text::exact(y[period]),
        family.name,
        family.support.describe(),
        text::list(&fitting)
    )
}

/// The data with no observation wherever nothing was exposed and nothing was counted.
fn without_unexposed(data: &Dataset) -> Result<Dataset> {
    let mut data = data.clone();
    let Some(exposure) = &data.exposure else { return Ok(data) };
    for (period, &size) in exposure.values.iter().enumerate() {
        let y = data.y[0].values[period];
        if size < 0.0 || (size == 0.0 && y.abs() > 0.0) {
            refuse!(
                "{}: the exposure `{}` is {}, and it must be above zero, or zero where nothing was counted. Mend the row",
                data.place(period),
                exposure.name,
                text::exact(size)
            );
        }
        if size == 0.0 {
            data.y[0].values[period] = f64::NAN;
        }
    }
    Ok(data)
}

impl Sample {
    fn of(data: &Dataset) -> Self {
        let (y, present) = (&data.y[0].values, stats::present(&data.y[0].values));
        let least = stats::min(present.iter().copied());
        Self {
            centre: if present.is_empty() { 1.0 } else { stats::mean(&present) },
            spread: scale_or_one(stats::variance(&present).sqrt()),
            least,
            least_place: y.iter().position(|&y| y == least).map_or(String::new(), |period| data.place(period)),
        }
    }
}

impl GammaBeta {
    pub(super) fn new(options: &Section, data: &Dataset, aim: Aim) -> Result<Self> {
        let names: Vec<&str> = FAMILIES.iter().map(|family| family.name).collect();
        let name = options.choice("family", &names)?;
        let family = FAMILIES.iter().find(|family| Some(family.name) == name);
        let family = family.ok_or_else(|| {
            options.error("family", format!("this key is required. The choices are {}", text::list(&names)))
        })?;
        let data = &without_unexposed(data)?;
        require_support(family, data)?;
        data.require_distinct_regressors()?;
        let (y, sample) = (data.y[0].values.clone(), Sample::of(data));
        let own: Vec<f64> = (family.parameters)(&sample).iter().map(|parameter| parameter.starts[0]).collect();
        let form = (family.form)(&own);
        if !form.is_count() {
            data.require_variation()?;
        }
        let log_exposure: Option<Vec<f64>> =
            data.exposure.as_ref().map(|exposure| exposure.values.iter().map(|value| value.ln()).collect());
        let exposed: Vec<f64> = log_exposure.iter().flatten().copied().filter(|log| log.is_finite()).collect();
        let irregular = options.choice_or_first("spacing", &["regular", "irregular"])? == "irregular";
        if !irregular && options.raw("time_unit").is_some() {
            return Err(options
                .error("time_unit", "this applies only with spacing = \"irregular\". Set that, or remove the key"));
        }
        Ok(Self {
            family,
            own: own.len(),
            log_fixed: y.iter().map(|&y| form.log_fixed(y)).collect(),
            y,
            sample,
            x: data.x.iter().map(|x| x.values.clone()).collect(),
            x_labels: data.x.iter().map(|x| x.label()).collect(),
            x_means: data.x.iter().map(|x| stats::mean(&x.values)).collect(),
            mean_log_exposure: if exposed.is_empty() { 0.0 } else { stats::mean(&exposed) },
            log_exposure,
            spacing: irregular.then(|| Spacing::new(options, data)).transpose()?,
            a0: options.number_or("a0", Range::POSITIVE, if aim == Aim::Fit { 0.1 } else { 20.0 })?,
            b0: options.number("b0", Range::POSITIVE)?,
        })
    }
}
