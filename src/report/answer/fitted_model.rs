//! The answer of one fitted model.
//!
//! A model of one series says where its main state stands, and then gives the effect of any step or
//! else its forecast. A model of several series gives its forecast.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::{self, format_significant};

use super::current_state::{CurrentState, Measure};
use super::{Answer, Grade, Reliability, forecast, in_sample_check, intervention};
use crate::report::chart::{Chart, DARK_GREY, Timeline, one_or_gallery};
use crate::report::fit_results::FitResults;
use crate::report::html::MAX_FIGURES;
use crate::report::picture::Picture;
use crate::report::prose::sentence;
use crate::report::sections;
use crate::report::sparkline;
use crate::report::text_table::TextTable;
use crate::store::RunInfo;
use crate::store::tables::ForecastTables;

/// The number of past periods in a sparkline, which with its label fits in 100 columns.
const SPARKLINE_PERIODS: usize = 60;
/// The number of past periods in a sparkline that goes on into a forecast.
const SPARKLINE_PERIODS_BEFORE_FORECAST: usize = 40;
/// The largest number of forecast periods in a sparkline.
const SPARKLINE_FORECAST_PERIODS: usize = 20;
/// The largest number of series that get a sparkline.
const MAX_SPARKLINES: usize = 8;
/// The largest number of regressors whose coefficients a sentence quotes.
const MAX_QUOTED_COEFFICIENTS: usize = 3;

/// What the picture of a fitted model's answer shows.
pub enum PictureSubject<'a> {
    MainState(CurrentState<'a>),
    Forecast(&'a ForecastTables),
    /// The observations alone, for a model that has neither of the others.
    Observations,
}

impl<'a> PictureSubject<'a> {
    /// Chooses the main state if it changes over time, and otherwise any forecast.
    pub fn of(results: &'a FitResults<'a>) -> Result<Self> {
        Ok(
            match (CurrentState::read(results)?, results.any_forecast()) {
                (Some(current), _) if current.varies() => Self::MainState(current),
                (_, Some(tables)) => Self::Forecast(tables),
                _ => Self::Observations,
            },
        )
    }

    /// Returns the picture for a page.
    pub fn to_html(&self, results: &FitResults) -> Result<String> {
        let data = &results.data;
        Ok(match self {
            Self::MainState(current) => current.chart().to_wide_figure(),
            Self::Forecast(tables) => sections::forecast::fan_figures(data, tables, results.level)?,
            Self::Observations => {
                let Timeline { x, axis_kind } = Timeline::for_problem(data.problem);
                let mut charts = Vec::new();
                for (series, label) in data.labels().into_iter().enumerate().take(MAX_FIGURES) {
                    charts.push(Chart::new(label, axis_kind).line(
                        &x,
                        data.observations(series),
                        DARK_GREY,
                    ));
                }
                one_or_gallery(&charts, data.series.len())
            }
        })
    }

    /// Returns the picture for the terminal, as sparklines.
    fn to_text(&self, results: &FitResults) -> Result<String> {
        let data = &results.data;
        let mut table = TextTable::new([""; 3], 3);
        let caption;
        if let Self::MainState(current) = self {
            let history = current.comparable_history();
            let recent = sparkline::last_values(&history, SPARKLINE_PERIODS);
            let is_rate = data.problem.data.exposure.is_some();
            let noun = if is_rate { "rate" } else { current.noun() };
            caption = format!("The {noun} over the last {}", data.unit.count(recent.len()));
            table.push_row(sparkline_row(results, 0, recent, &[]));
        } else {
            let medians = match self {
                Self::Forecast(tables) => tables.forecast.floats("median")?,
                _ => &[],
            };
            let past_periods = SPARKLINE_PERIODS_BEFORE_FORECAST.min(data.problem.periods);
            let mut future_periods = 0;
            for series in 0..data.series.len().min(MAX_SPARKLINES) {
                let future = medians.iter().skip(series).step_by(data.series.len());
                let future: Vec<f64> = future.take(SPARKLINE_FORECAST_PERIODS).copied().collect();
                let past = sparkline::last_values(data.observations(series), past_periods);
                table.push_row(sparkline_row(results, series, past, &future));
                future_periods = future.len();
            }
            let past = format!("The last {}", data.unit.count(past_periods));
            caption = match future_periods {
                0 => past,
                count => format!("{past} | the median forecast of the next {count}"),
            };
        }
        Ok(format!("{caption}\n{}", table.to_text()))
    }
}

/// Returns the name of a series, a sparkline of its `past` and `future` values with a bar between
/// them, and the range of those values.
fn sparkline_row(results: &FitResults, series: usize, past: &[f64], future: &[f64]) -> [String; 3] {
    let description = &results.data.series[series];
    let values = [past, future].concat();
    let mut characters = sparkline::to_characters(&values);
    if !future.is_empty() {
        characters.insert(past.len(), '|');
    }
    let finite = values.iter().copied().filter(|value| value.is_finite());
    let range = format!(
        "{} to {}",
        description.format(stats::min(finite.clone())),
        description.format(stats::max(finite))
    );
    [
        description.name.clone(),
        characters.into_iter().collect(),
        range,
    ]
}

/// Returns the sentences for a model without a forecast or any other result to state: the
/// coefficients of its first regressors, and how to get a forecast.
fn sentences_without_forecast(results: &FitResults) -> Result<Vec<String>> {
    let mut sentences = Vec::new();
    let dataset = &results.data.problem.data;
    let mut coefficients = Vec::new();
    let supplied = dataset.x.iter().filter(|x| x.deterministic_rule.is_none());
    for regressor in supplied.take(MAX_QUOTED_COEFFICIENTS) {
        if let Some(estimate) = intervention::coefficient(results, regressor)? {
            let estimate = estimate.format(results.level, |value| format_significant(value, 3));
            coefficients.push(format!("of `{}` is {estimate}", regressor.name));
        }
    }
    if !coefficients.is_empty() {
        sentences.push(sentence(&format!(
            "the coefficient {}",
            coefficients.join(", and that ")
        )));
    }
    let needed: Vec<&str> = dataset
        .supplied_exogenous()
        .map(|x| x.name.as_str())
        .collect();
    sentences.push(if needed.is_empty() {
        "For a forecast, add a `[forecast]` table to the configuration.".into()
    } else {
        format!(
            "A forecast needs the future values of {}, in the file `forecast.future`.",
            text::format_list(&needed)
        )
    });
    Ok(sentences)
}

/// Returns the sentences that state the result of a fit.
pub fn sentences(results: &FitResults) -> Result<Vec<String>> {
    let mut sentences = intervention::sentences(results)?;
    let has_step = !sentences.is_empty();
    let current = CurrentState::read(results)?;
    if let Some(current) = &current {
        sentences.extend(current.sentences());
    }
    let has_trend = current.is_some_and(|current| current.state.measure != Measure::Volatility);
    // The default forecast is left out where the answer is complete without it.
    let tables = if has_step || has_trend {
        results.forecast.as_ref()
    } else {
        results.any_forecast()
    };
    if let Some(tables) = tables {
        sentences.extend(forecast::sentences(&results.data, tables, results.level)?);
    } else if !has_step && !has_trend {
        sentences.extend(sentences_without_forecast(results)?);
    }
    Ok(sentences)
}

/// Returns the answer of a fit, with its picture for the terminal only. `computation` is the line
/// on whether the sampler or the optimiser converged, to which the check in sample is added.
pub fn answer(
    results: &FitResults,
    computation: Reliability,
    warning_count: usize,
) -> Result<Answer> {
    let reliability = if computation.grade == Grade::Failed {
        computation
    } else {
        in_sample_check::reliability(results, &computation.text)?.with_warnings(warning_count)
    };
    Ok(Answer {
        sentences: sentences(results)?,
        reliability,
        picture: Picture {
            text: PictureSubject::of(results)?.to_text(results)?,
            html: String::new(),
        },
    })
}

/// Returns the answer of a run, whose manifest entries are `info`.
pub fn run_answer(results: &FitResults, info: &RunInfo) -> Result<Answer> {
    let computation = if !info.verdict.converged {
        Reliability::failed(info.verdict.message.clone())
    } else if results.parameters.len() == 0 {
        Reliability::new(false, "Every parameter is fixed.".into())
    } else {
        Reliability::new(false, "The sampler converged.".into())
    };
    answer(
        results,
        computation,
        info.warnings_except_convergence().len(),
    )
}
