//! The summary of one predictive distribution: its moments, quantiles and risk measures, with Monte
//! Carlo errors.
//!
//! A risk level is the tail probability of a value at risk and of its expected shortfall. Both are
//! losses: the value at risk is minus the quantile at that level, and the shortfall is minus the
//! mean of the tail below it.

use tractable_core::series::InverseTransform;

use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::RiskMeasures;

/// An estimate with its Monte Carlo standard error. NaN marks a figure that does not exist.
#[derive(Clone, Copy)]
pub struct MonteCarloEstimate {
    pub value: f64,
    pub standard_error: f64,
    /// For a risk measure, the interval that reflects the uncertainty of the parameters. It is
    /// undefined for other figures.
    pub interval: Interval,
}

impl MonteCarloEstimate {
    pub(super) const UNDEFINED: Self = Self::new(f64::NAN, f64::NAN);

    pub(super) const fn new(value: f64, standard_error: f64) -> Self {
        Self {
            value,
            standard_error,
            interval: Interval::UNDEFINED,
        }
    }

    /// Returns the estimate with an interval of zero width, for parameters that are known.
    pub(super) fn with_point_interval(self) -> Self {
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
pub struct PredictiveSummary {
    pub mean: MonteCarloEstimate,
    pub sd: f64,
    pub median: MonteCarloEstimate,
    /// The lower end of the equal-tailed prediction interval.
    pub lower: MonteCarloEstimate,
    /// The upper end of the equal-tailed prediction interval.
    pub upper: MonteCarloEstimate,
    /// The value at risk and the expected shortfall at each risk level.
    pub risks: Vec<RiskMeasures<MonteCarloEstimate>>,
}

impl PredictiveSummary {
    /// Returns the summary of a value that is known with certainty.
    pub(super) fn point_mass(value: f64, levels: &RequestedLevels) -> Self {
        let known = MonteCarloEstimate::new(value, 0.0);
        let loss = MonteCarloEstimate::new(-value, 0.0).with_point_interval();
        let risk = |_| RiskMeasures {
            value_at_risk: loss,
            expected_shortfall: loss,
        };
        Self {
            mean: known,
            sd: 0.0,
            median: known,
            lower: known,
            upper: known,
            risks: levels.risk_levels.iter().map(risk).collect(),
        }
    }

    /// Returns the summary on the scale of the data file's column, without risk measures. The
    /// `inverse_transform` must be linear.
    pub(super) fn on_original_scale(&self, inverse_transform: &InverseTransform) -> Self {
        let invert = |value: f64| {
            let mut path = [value];
            inverse_transform.apply(&mut path);
            let [inverted] = path;
            inverted
        };
        let invert_width = |width: f64| (invert(width) - invert(0.0)).abs();
        let invert_estimate = |modelled: MonteCarloEstimate| {
            MonteCarloEstimate::new(
                invert(modelled.value),
                invert_width(modelled.standard_error),
            )
        };
        let [mut lower, mut upper] = [self.lower, self.upper].map(invert_estimate);
        // A negative scale factor reverses the interval.
        if lower.value > upper.value {
            std::mem::swap(&mut lower, &mut upper);
        }
        Self {
            mean: invert_estimate(self.mean),
            sd: invert_width(self.sd),
            median: invert_estimate(self.median),
            lower,
            upper,
            risks: Vec::new(),
        }
    }

    /// Sets to NaN the figures that do not exist for a distribution with this `tail_index`, whose
    /// moments exist only below that order. A distribution that is bounded below always has an
    /// expected shortfall.
    pub(super) fn clear_undefined_moments(&mut self, tail_index: f64, bounded_below: bool) {
        if tail_index <= 2.0 {
            self.sd = f64::NAN;
            self.mean.standard_error = f64::NAN;
        }
        if tail_index <= 1.0 {
            self.mean = MonteCarloEstimate::UNDEFINED;
        }
        if tail_index <= 1.0 && !bounded_below {
            for risk in &mut self.risks {
                risk.expected_shortfall = MonteCarloEstimate::UNDEFINED;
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
pub struct RequestedLevels<'a> {
    /// The probability of the equal-tailed prediction interval.
    pub interval_level: f64,
    /// The tail probabilities of the risk measures.
    pub risk_levels: &'a [f64],
}

impl RequestedLevels<'_> {
    /// Returns the probability below the interval's lower end.
    pub fn lower_probability(&self) -> f64 {
        (1.0 - self.interval_level) / 2.0
    }

    /// Returns the probability below the interval's upper end.
    pub fn upper_probability(&self) -> f64 {
        (1.0 + self.interval_level) / 2.0
    }
}
