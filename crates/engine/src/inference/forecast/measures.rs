//! What is measured on a predictive law.

use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::Risk;
use tractable_core::series::WayBack;

/// A value with its Monte Carlo standard error. NaN stands for what does not exist.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub value: f64,
    pub error: f64,
    /// For a risk measure, its range over the uncertainty of the parameters.
    pub interval: Interval,
}

impl Estimate {
    pub(super) const UNDEFINED: Self = Self::new(f64::NAN, f64::NAN);

    pub(super) const fn new(value: f64, error: f64) -> Self {
        Self {
            value,
            error,
            interval: Interval::UNDEFINED,
        }
    }

    /// The same with an interval of no width, for known parameters.
    pub(super) fn certain(self) -> Self {
        Self {
            interval: Interval {
                lower: self.value,
                upper: self.value,
            },
            ..self
        }
    }
}

/// The measures of one series at one horizon.
pub struct Measures {
    pub mean: Estimate,
    pub sd: f64,
    pub median: Estimate,
    /// The ends of the equal-tailed interval.
    pub lower: Estimate,
    pub upper: Estimate,
    /// By risk level.
    pub risks: Vec<Risk<Estimate>>,
}

impl Measures {
    /// Those of a value that is given.
    pub(super) fn of_known(value: f64, asked: &Asked) -> Self {
        let known = Estimate::new(value, 0.0);
        let loss = Estimate::new(-value, 0.0).certain();
        let risk = |_| Risk {
            value_at_risk: loss,
            expected_shortfall: loss,
        };
        Self {
            mean: known,
            sd: 0.0,
            median: known,
            lower: known,
            upper: known,
            risks: asked.risk_levels.iter().map(risk).collect(),
        }
    }

    /// Those on the scale of the file's column, without risks, for a `way_back` that is linear.
    pub(super) fn undone(&self, way_back: &WayBack) -> Self {
        let level = |value: f64| {
            let mut path = [value];
            way_back.apply(&mut path);
            let [level] = path;
            level
        };
        let width = |width: f64| (level(width) - level(0.0)).abs();
        let estimate = |own: Estimate| Estimate::new(level(own.value), width(own.error));
        let [mut lower, mut upper] = [self.lower, self.upper].map(estimate);
        if lower.value > upper.value {
            std::mem::swap(&mut lower, &mut upper);
        }
        Self {
            mean: estimate(self.mean),
            sd: width(self.sd),
            median: estimate(self.median),
            lower,
            upper,
            risks: Vec::new(),
        }
    }

    /// Blanks what a law with this tail index does not have. A tail that is bounded below has a
    /// shortfall anyway.
    pub(super) fn keep_within(&mut self, tail_index: f64, bounded_below: bool) {
        if tail_index <= 2.0 {
            self.sd = f64::NAN;
            self.mean.error = f64::NAN;
        }
        if tail_index <= 1.0 {
            self.mean = Estimate::UNDEFINED;
        }
        if tail_index <= 1.0 && !bounded_below {
            for risk in &mut self.risks {
                risk.expected_shortfall = Estimate::UNDEFINED;
            }
        }
    }

    /// Whether a quantile or a risk measure is missing.
    pub(super) fn is_incomplete(&self) -> bool {
        let risks = self
            .risks
            .iter()
            .flat_map(|risk| [risk.value_at_risk, risk.expected_shortfall]);
        [self.median, self.lower, self.upper]
            .into_iter()
            .chain(risks)
            .any(|estimate| estimate.value.is_nan())
    }
}

/// The probabilities at which every law is measured.
pub struct Asked<'a> {
    /// Of the central interval.
    pub level: f64,
    pub risk_levels: &'a [f64],
}

impl Asked<'_> {
    /// The probability below the interval.
    pub fn lower(&self) -> f64 {
        (1.0 - self.level) / 2.0
    }

    /// The probability below its upper end.
    pub fn upper(&self) -> f64 {
        (1.0 + self.level) / 2.0
    }
}
