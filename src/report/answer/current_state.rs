//! The main state of a model of one series, and where it stands at the end of the data: the
//! volatility, the expected count or the level.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::{format_percent, format_significant};
use tractable_engine::inference::Problem;
use tractable_engine::models::StateRole;

use super::intervention;
use crate::report::chart::{BLUE, Chart, DARK_GREY, ORANGE, Timeline};
use crate::report::fit_results::{Estimate, FitResults};
use crate::report::modelled_data::ModelledData;
use crate::report::prose::sentence;
use crate::report::series_description::SeriesDescription;

/// The relative range below which a state counts as constant, apart from rounding error.
const CONSTANT_TOLERANCE: f64 = 1e-9;
/// The ratio of the largest exposure to the smallest above which a chart shows rates. The counts would
/// then mostly follow the exposure.
const MAX_EXPOSURE_RATIO_FOR_COUNTS: f64 = 1.5;
/// The amounts of exposure per which a rate may be quoted, with their names. The last is the custom for
/// the incidence of a disease.
const RATE_BASES: [(f64, &str); 4] = [
    (1.0, "unit of"),
    (1e2, "100"),
    (1e3, "1,000"),
    (1e5, "100,000"),
];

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
    interval_level: f64,
    /// The series in whose units the state is given. For a level in logarithms it is the file's column.
    pub series: SeriesDescription,
    /// The estimate in each modelled period. A variance is given as a standard deviation.
    history: Vec<Estimate>,
    /// Whether the estimates are filtered means, which can differ much from the usual smoothed medians.
    is_filtered: bool,
    /// The last period that has an observation.
    pub period: usize,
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
        let mut series = data.series[0].clone();
        for estimate in &mut history {
            *estimate = match state.measure {
                Measure::Volatility => estimate.map(f64::sqrt),
                Measure::Level => estimate.map(|value| series.undo_logarithm(value)),
                Measure::ExpectedCount => *estimate,
            };
        }
        if state.measure == Measure::Level {
            series = series.without_logarithm();
        }
        let observed = data.problem.model.observed();
        let Some(period) = observed.iter().rposition(|&is_observed| is_observed) else {
            return Ok(None);
        };
        let current = Self {
            data,
            state,
            interval_level: results.level,
            is_filtered: !results.has_smoothed_states()?
                && !data.problem.model.is_observation_driven(),
            series,
            history,
            period,
        };
        Ok(current.now().centre.is_finite().then_some(current))
    }

    /// Returns the estimate in the present period.
    pub fn now(&self) -> Estimate {
        self.history[self.period]
    }

    /// Returns the exposure or the number of trials in one period, or one if the model has neither.
    pub fn exposure(&self, period: usize) -> f64 {
        let problem = self.data.problem;
        let exposure = problem.data.exposure.as_ref();
        exposure.map_or(1.0, |exposure| {
            exposure.values[problem.conditioning_rows() + period]
        })
    }

    /// Returns the estimate in one period. An expected count is divided by any exposure, so that
    /// periods can be compared.
    pub fn per_exposure(&self, period: usize) -> Estimate {
        self.history[period].map(|value| value / self.exposure(period))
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
        self.now().format(self.interval_level, |value, digits| {
            self.series.format_to(value, digits)
        })
    }

    /// Returns the clause on the present volatility. That of a return is also annualised, by the
    /// square root of the number of periods in a year.
    fn volatility_clause(&self) -> String {
        let data = self.data;
        let series = &data.series[0];
        let varies = self.varies();
        let mut text = if varies {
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
        if varies {
            let median = stats::median(&stats::non_missing(&self.comparable_history()));
            text += &format!(
                ", against a median of {} over the sample",
                series.format(median)
            );
        }
        text
    }

    /// Formats the present rate against the column `name`. It is a percentage of binomial trials. For an
    /// exposure it is the count per the smallest base that makes it at least one.
    fn format_rate(&self, name: &str) -> String {
        let rate = self.per_exposure(self.period);
        if self
            .data
            .problem
            .options
            .get("trials")
            .is_some_and(|column| !column.is_null())
        {
            let percentage =
                |share: f64, digits| format!("{}%", format_significant(100.0 * share, digits));
            return format!(
                "{} of `{name}`",
                rate.format(self.interval_level, percentage)
            );
        }
        let [.., largest_base] = RATE_BASES;
        let (base, base_name) = RATE_BASES
            .into_iter()
            .find(|(base, _)| base * rate.centre >= 1.0)
            .unwrap_or(largest_base);
        let scaled = rate
            .map(|value| base * value)
            .format(self.interval_level, format_significant);
        format!("{scaled} per {base_name} `{name}`")
    }

    /// Returns the sentence that says where the state stands.
    pub fn sentence(&self) -> String {
        let mut text = self.main_clause();
        if self.is_filtered {
            text += ", from filtered means, since no state paths were drawn";
        }
        sentence(&text)
    }

    /// Returns the clause that gives the present estimate.
    fn main_clause(&self) -> String {
        if self.state.measure == Measure::Volatility {
            return self.volatility_clause();
        }
        let value = match &self.data.problem.data.exposure {
            Some(exposure) => format!(
                "{}, or {}",
                self.series.format(self.now().centre),
                self.format_rate(&exposure.name)
            ),
            None => self.format_now(),
        };
        let subject = self.series.phrase(self.data.unit, self.data.is_return);
        format!(
            "{} the {} of {subject} was {value}",
            self.data.at_period(self.period),
            self.noun()
        )
    }

    /// Returns the name of the exposure if it varies so much that a chart should show rates.
    fn charted_exposure(&self) -> Option<&str> {
        let exposure = self.data.problem.data.exposure.as_ref()?;
        let positive = exposure.values.iter().copied().filter(|&value| value > 0.0);
        let ratio = stats::max(positive.clone()) / stats::min(positive);
        (ratio > MAX_EXPOSURE_RATIO_FOR_COUNTS).then_some(&exposure.name)
    }

    /// Returns the chart of the state with its band, a dot at the present and a vertical line at any
    /// step. A count or a level is drawn over the observations.
    pub fn chart(&self) -> Chart {
        let Timeline { x, axis_kind } = Timeline::for_problem(self.data.problem);
        let subject = self
            .series
            .phrase(self.data.unit, self.data.is_return)
            .replace('`', "");
        let mut caption = format!("{} of {subject}", self.noun());
        let mut factors = vec![1.0; x.len()];
        if let Some(factor) = self.series.percent_factor() {
            caption += ", in percent";
            factors.fill(factor);
        } else if let Some(name) = self.charted_exposure() {
            caption += &format!(" per unit of {name}");
            factors = (0..x.len())
                .map(|period| 1.0 / self.exposure(period))
                .collect();
        }
        if self.now().upper > self.now().lower {
            caption += &format!(", with its {} band", format_percent(self.interval_level));
        }
        let column = |field: fn(&Estimate) -> f64| -> Vec<f64> {
            self.history
                .iter()
                .zip(&factors)
                .map(|(estimate, factor)| field(estimate) * factor)
                .collect()
        };
        let mut chart = Chart::new(sentence(&caption).trim_end_matches('.'), axis_kind);
        if self.state.measure != Measure::Volatility {
            let modelled = &self.data.series[0];
            let observations = self.data.observations(0).iter().zip(&factors);
            let observations: Vec<f64> = observations
                .map(|(&y, factor)| modelled.undo_logarithm(y) * factor)
                .collect();
            chart = chart
                .line(&x, &observations, DARK_GREY)
                .legend_entry("observed", DARK_GREY)
                .legend_entry(self.noun(), BLUE);
        }
        let centres = column(|estimate| estimate.centre);
        chart = chart
            .band(
                &x,
                &column(|estimate| estimate.lower),
                &column(|estimate| estimate.upper),
                BLUE,
            )
            .line(&x, &centres, BLUE);
        let steps = intervention::steps(self.data.problem);
        for step in &steps {
            chart = chart.vertical_line(x[step.first_period], ORANGE);
        }
        if !steps.is_empty() {
            chart = chart.legend_entry("step", ORANGE);
        }
        chart.dots(&[x[self.period]], &[centres[self.period]], ORANGE)
    }
}
