//! The summary of one predictive distribution: its moments, quantiles and risk measures, with Monte
//! Carlo errors.
//!
//! A risk level is the tail probability of a value at risk and of its expected shortfall.

use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::Risk;
use tractable_core::series::WayBack;

/// An estimate with its Monte Carlo standard error. NaN marks a figure that does not exist.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub value: f64,
    pub error: f64,
    /// For a risk measure, the interval that reflects the uncertainty of the parameters. It is
    /// undefined for other figures.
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

    /// Returns the estimate with an interval of zero width, for parameters that are known.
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

/// The summary of the predictive distribution of one series at one horizon.
pub struct Measures {
    pub mean: Estimate,
    pub sd: f64,
    pub median: Estimate,
    /// The lower end of the equal-tailed prediction interval.
    pub lower: Estimate,
    /// The upper end of the equal-tailed prediction interval.
    pub upper: Estimate,
    /// The value at risk and the expected shortfall at each risk level.
    pub risks: Vec<Risk<Estimate>>,
}

impl Measures {
    /// Returns the summary of a value that is known with certainty.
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

    /// Returns the summary on the scale of the data file's column, without risk measures. The
    /// `inverse_transform` must be linear.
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

    /// Sets to NaN the figures that do not exist for a distribution with this `tail_index`, whose
    /// moments exist only below that order. A distribution that is bounded below always has an
    /// expected shortfall.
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

    /// Returns whether a quantile or a risk measure is NaN.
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

/// The probabilities at which every predictive distribution is summarised.
pub struct Asked<'a> {
    /// The probability of the equal-tailed prediction interval.
    pub level: f64,
    /// The tail probabilities of the risk measures.
    pub risk_levels: &'a [f64],
}

impl Asked<'_> {
    /// Returns the probability below the interval's lower end.
    pub fn lower(&self) -> f64 {
        (1.0 - self.level) / 2.0
    }

    /// Returns the probability below the interval's upper end.
    pub fn upper(&self) -> f64 {
        (1.0 + self.level) / 2.0
    }
}
