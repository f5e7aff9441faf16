//! The main state of a model of one series, and where it stands at the end of the data: the
//! volatility, the expected count or the level.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::{format_percent, format_significant};
use tractable_engine::inference::Problem;
use tractable_engine::models::StateRole;

use crate::report::chart::{BLUE, Chart, DARK_GREY, ORANGE, Timeline};
use crate::report::fit_results::{Estimate, FitResults};
use crate::report::modelled_data::ModelledData;
use crate::report::period_unit::PeriodUnit;
use crate::report::prose::sentence;

/// The relative range below which a state counts as constant, apart from rounding error.
const CONSTANT_TOLERANCE: f64 = 1e-9;
/// The ratio from which a rise is given as a multiple and not as a percentage.
const MIN_RATIO_AS_MULTIPLE: f64 = 2.0;

/// What the main state of a model measures.
#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    /// The standard deviation of the errors.
    Volatility,
    /// The mean of a count.
    ExpectedCount,
    /// The level of a continuous series, in its own units.
    Level,
}

/// The state that answers the user's question about a model of one series.
#[derive(Clone, Copy)]
pub struct MainState {
    pub measure: Measure,
    /// The index of the state among those of the model.
    pub index: usize,
}

impl MainState {
    /// Returns the main state of the model, or `None` if it has several series or no such state.
    pub fn of(problem: &Problem) -> Option<Self> {
        if problem.kind.capabilities.multivariate || problem.has_constant_states() {
            return None;
        }
        let states = problem.model.states();
        if let Some(index) = states
            .iter()
            .position(|state| state.role == StateRole::Signal)
        {
            let measure = if problem.model.is_count() {
                Measure::ExpectedCount
            } else {
                Measure::Level
            };
            return Some(Self { measure, index });
        }
        // A variance that replaces a parameter belongs to a model whose subject is the mean.
        let index = states
            .iter()
            .position(|state| state.role == StateRole::Variance && !state.replaces_parameter)?;
        Some(Self {
            measure: Measure::Volatility,
            index,
        })
    }
}

/// The history of the main state, up to the period that counts as the present.
pub struct CurrentState<'a> {
    data: &'a ModelledData<'a>,
    pub state: MainState,
    /// The probability of the intervals.
    level: f64,
    /// The estimate in each modelled period. A variance is given as a standard deviation.
    history: Vec<Estimate>,
    /// The last period that has an observation.
    pub period: usize,
}

/// Returns the number of periods over which a trend is measured. It is a week of days, so that the
/// day of the week does not matter, and otherwise about the next longer unit.
fn trend_periods(unit: PeriodUnit) -> usize {
    match unit {
        PeriodUnit::Day => 7,
        PeriodUnit::Month => 3,
        PeriodUnit::Year => 5,
        PeriodUnit::Week | PeriodUnit::Quarter | PeriodUnit::Period => 4,
    }
}

/// Returns whether `later` differs from `earlier` by more than the uncertainty of the two, or `None`
/// if they have no intervals.
///
/// The facing half-widths of the intervals are added in quadrature, as for independent estimates.
/// Estimates of one state in nearby periods are positively correlated, so this is conservative.
fn differ_clearly(earlier: Estimate, later: Estimate) -> Option<bool> {
    let [low, high] = if earlier.centre < later.centre {
        [earlier, later]
    } else {
        [later, earlier]
    };
    let margin = (low.upper - low.centre).hypot(high.centre - high.lower);
    margin
        .is_finite()
        .then_some(high.centre - low.centre > margin)
}

impl<'a> CurrentState<'a> {
    /// Reads the main state of a fit. Returns `None` if the model has none, or if its last value is
    /// not finite.
    pub fn read(results: &'a FitResults<'a>) -> Result<Option<Self>> {
        let data = &results.data;
        let Some(state) = MainState::of(data.problem) else {
            return Ok(None);
        };
        let mut history = results.state_estimates(state.index)?;
        if state.measure == Measure::Volatility {
            for estimate in &mut history {
                *estimate = estimate.map(f64::sqrt);
            }
        }
        let observed = data.problem.model.observed();
        let Some(period) = observed.iter().rposition(|&is_observed| is_observed) else {
            return Ok(None);
        };
        let current = Self {
            data,
            state,
            level: results.level,
            history,
            period,
        };
        Ok(current.now().centre.is_finite().then_some(current))
    }

    /// Returns the estimate in the present period.
    pub fn now(&self) -> Estimate {
        self.history[self.period]
    }

    /// Returns the estimate in one period. An expected count is divided by any exposure, so that
    /// periods can be compared.
    fn per_exposure(&self, period: usize) -> Estimate {
        let problem = self.data.problem;
        let exposure = problem.data.exposure.as_ref().map_or(1.0, |exposure| {
            exposure.values[problem.conditioning_rows() + period]
        });
        self.history[period].map(|value| value / exposure)
    }

    /// Returns the point estimates up to the present, with expected counts per unit of exposure.
    pub fn comparable_history(&self) -> Vec<f64> {
        (0..=self.period)
            .map(|period| self.per_exposure(period).centre)
            .collect()
    }

    /// Returns whether the state changes over the sample.
    pub fn varies(&self) -> bool {
        let values = stats::non_missing(&self.comparable_history());
        let range = stats::max(values.iter().copied()) - stats::min(values);
        range > CONSTANT_TOLERANCE * self.now().centre.abs()
    }

    /// Returns the name of the state, such as "volatility".
    pub fn noun(&self) -> &'static str {
        match self.state.measure {
            Measure::Volatility => "volatility",
            Measure::ExpectedCount => "expected count",
            Measure::Level => "level",
        }
    }

    /// Formats the present estimate with its interval, in the units of the data.
    fn format_now(&self) -> String {
        self.now()
            .format(self.level, |value| self.data.series[0].format(value))
    }

    /// Returns the sentence on the present volatility. That of a return is also annualised, by the
    /// square root of the number of periods in a year.
    fn volatility_sentence(&self) -> String {
        let data = self.data;
        let series = &data.series[0];
        let mut text = if self.varies() {
            format!(
                "{} the volatility of {} was {}",
                data.at_period(self.period),
                data.phrase(0),
                self.format_now()
            )
        } else {
            format!(
                "the volatility of {} is a constant {}",
                data.phrase(0),
                self.format_now()
            )
        };
        if let Some(periods) = data
            .periods_per_year()
            .filter(|&periods| data.is_return && periods > 1.0)
        {
            text += &format!(
                ", or {} annualised",
                series.format(self.now().centre * periods.sqrt())
            );
        }
        if self.varies() {
            let median = stats::median(&stats::non_missing(&self.comparable_history()));
            text += &format!(
                ", against a median of {} over the sample",
                series.format(median)
            );
        }
        sentence(&text)
    }

    /// Returns a sentence that compares the present with a few periods earlier, or `None` if there
    /// is no earlier estimate or the state is constant.
    fn trend_sentence(&self) -> Option<String> {
        let earlier_period = self.period.checked_sub(trend_periods(self.data.unit))?;
        let mut earlier = self.per_exposure(earlier_period);
        let mut later = self.per_exposure(self.period);
        let is_rising = later.centre > earlier.centre;
        let direction = if is_rising { "higher" } else { "lower" };
        let mut subject = "that";
        let change = if self.state.measure == Measure::ExpectedCount {
            let ratio = later.centre / earlier.centre;
            // The posterior of a rate is closer to normal on the log scale.
            earlier = earlier.map(f64::ln);
            later = later.map(f64::ln);
            subject = "the rate";
            if ratio >= MIN_RATIO_AS_MULTIPLE {
                format!("{} times as high as", format_significant(ratio, 2))
            } else {
                format!("{:.0}% {direction} than", 100.0 * (ratio - 1.0).abs())
            }
        } else {
            let difference = (later.centre - earlier.centre).abs();
            format!(
                "{} {direction} than",
                self.data.series[0].format(difference)
            )
        };
        if !(later.centre - earlier.centre).is_finite() || !self.varies() {
            return None;
        }
        let judgement = match differ_clearly(earlier, later) {
            Some(true) if is_rising => ", a clear rise",
            Some(true) => ", a clear fall",
            Some(false) => ", which is not a clear change",
            None => "",
        };
        let earlier_time = self.data.unit.count(self.period - earlier_period);
        Some(sentence(&format!(
            "{subject} is {change} {earlier_time} before{judgement}"
        )))
    }

    /// Returns the sentences that say where the state stands and, for a count or a level, its trend.
    pub fn sentences(&self) -> Vec<String> {
        if self.state.measure == Measure::Volatility {
            return vec![self.volatility_sentence()];
        }
        let mut text = format!(
            "{} the {} of {} was {}",
            self.data.at_period(self.period),
            self.noun(),
            self.data.phrase(0),
            self.format_now()
        );
        if let Some(exposure) = &self.data.problem.data.exposure {
            let rate = format_significant(self.per_exposure(self.period).centre, 3);
            text += &format!(", a rate of {rate} per unit of `{}`", exposure.name);
        }
        let mut sentences = vec![sentence(&text)];
        sentences.extend(self.trend_sentence());
        sentences
    }

    /// Returns the chart of the state with its band, and a dot at the present. A count or a level is
    /// drawn over the observations.
    pub fn chart(&self) -> Chart {
        let Timeline { x, axis_kind } = Timeline::for_problem(self.data.problem);
        let series = &self.data.series[0];
        let percent_factor = series.percent_factor();
        let scaled = |values: &mut dyn Iterator<Item = f64>| -> Vec<f64> {
            values
                .map(|value| value * percent_factor.unwrap_or(1.0))
                .collect()
        };
        let column = |field: fn(&Estimate) -> f64| scaled(&mut self.history.iter().map(field));
        let mut caption = format!(
            "{} of {}",
            self.noun(),
            self.data.phrase(0).replace('`', "")
        );
        if percent_factor.is_some() {
            caption += ", in percent";
        }
        if self.now().upper > self.now().lower {
            caption += &format!(", with its {} band", format_percent(self.level));
        }
        let mut chart = Chart::new(sentence(&caption).trim_end_matches('.'), axis_kind);
        if self.state.measure != Measure::Volatility {
            let observations = scaled(&mut self.data.observations(0).iter().copied());
            chart = chart
                .line(&x, &observations, DARK_GREY)
                .legend_entry("observed", DARK_GREY)
                .legend_entry(self.noun(), BLUE);
        }
        let centres = column(|estimate| estimate.centre);
        chart
            .band(
                &x,
                &column(|estimate| estimate.lower),
                &column(|estimate| estimate.upper),
                BLUE,
            )
            .line(&x, &centres, BLUE)
            .dots(&[x[self.period]], &[centres[self.period]], ORANGE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_clear_only_beyond_the_uncertainty_of_both_estimates() {
        let around = |centre: f64, half_width: f64| Estimate {
            centre,
            lower: centre - half_width,
            upper: centre + half_width,
        };
        // The half-widths 3 and 4 combine to 5.
        assert_eq!(
            differ_clearly(around(0.0, 3.0), around(5.1, 4.0)),
            Some(true)
        );
        assert_eq!(
            differ_clearly(around(0.0, 3.0), around(-4.9, 4.0)),
            Some(false)
        );
        assert_eq!(
            differ_clearly(around(0.0, f64::NAN), around(9.0, f64::NAN)),
            None
        );
    }
}
