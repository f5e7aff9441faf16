//! The answer of a backtest: which model to use, and whether its forecasts held.

use std::collections::BTreeSet;

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::{self, format_percent, format_significant};

use super::evaluation::Evaluation;
use super::recommendation::Recommendation;
use super::recommendation_text;
use super::risk_tests::{BreachCount, RiskTestView};
use super::scores::{self, HorizonRanking};
use crate::report::answer::{Answer, Reliability};
use crate::report::period_unit::PeriodUnit;
use crate::report::picture::Picture;
use crate::report::prose::sentence;
use crate::report::sparkline;
use crate::store::DataFrame;

/// The largest number of failed checks that the line on reliability names. The verdicts have them all.
const MAX_NAMED_FAULTS: usize = 2;
/// The number of non-overlapping forecasts below which the intervals are not said to pass their check.
/// With fewer, a 95% interval that misses four times too often would usually pass.
const MIN_INDEPENDENT_FORECASTS: usize = 10;
/// The number of parts into which the terminal's picture divides the forecasts.
const SPARKLINE_PARTS: usize = 50;

/// Returns a sentence on the value at risk of `model` at the shortest horizon, and another for the
/// longest. Both are at the smallest tail probability. Beyond one step they are about the sum, which is
/// what a holder would lose.
fn risk_sentences(model: &str, tests: &[RiskTestView]) -> Result<Vec<String>> {
    let mut quoted: Vec<&RiskTestView> = Vec::new();
    for test in tests {
        if test.covers_whole_horizon()? && test.level()? == tests[0].level()? {
            quoted.truncate(1);
            quoted.push(test);
        }
    }
    let mut sentences = Vec::new();
    for test in quoted {
        let subject = if sentences.is_empty() {
            format!("under `{model}`, the")
        } else {
            "its".into()
        };
        let measure = test.measure_name("value at risk")?;
        sentences.push(sentence(&format!(
            "{subject} {measure} had {}",
            test.describe_breaches()?
        )));
    }
    Ok(sentences)
}

/// Returns the sentence on the accuracy and the coverage of `model` at the shortest horizon.
fn coverage_sentence(evaluation: &Evaluation, model: &str) -> Result<Option<String>> {
    let scores = evaluation.series_scores(model)?;
    let horizons = scores.integers("horizon")?;
    let Some(&horizon) = horizons.first() else {
        return Ok(None);
    };
    let scores = scores.filter_rows(|row| horizons[row] == horizon);
    let coverages = scores.floats("coverage")?;
    let mut text = format!(
        "{}, the {} intervals of `{model}` held ",
        evaluation.unit.ahead(horizon as usize),
        format_percent(evaluation.info.level)
    );
    if let [coverage] = coverages {
        text += &format!(
            "{:.1}% of the {} outcomes, and its root mean squared error was {}",
            100.0 * coverage,
            scores.integers("forecasts")?[0],
            format_significant(scores.floats("rmse")?[0], 3)
        );
    } else {
        let least = format!("{:.1}%", 100.0 * stats::min(coverages.iter().copied()));
        let most = format!("{:.1}%", 100.0 * stats::max(coverages.iter().copied()));
        if least == most {
            text += &format!("{least} of the outcomes of each series");
        } else {
            text += &format!("between {least} and {most} of the outcomes, depending on the series");
        }
    }
    Ok(Some(sentence(&text)))
}

/// Returns the first horizon at which `model` has too few scored forecasts for a check of its intervals.
fn horizon_with_few_forecasts(evaluation: &Evaluation, model: &str) -> Result<Option<usize>> {
    let scores = evaluation.series_scores(model)?;
    for (&horizon, &count) in
        (scores.integers("horizon")?.iter()).zip(scores.integers("forecasts")?)
    {
        if (count as usize) < MIN_INDEPENDENT_FORECASTS * horizon as usize {
            return Ok(Some(horizon as usize));
        }
    }
    Ok(None)
}

/// Returns a sentence for each horizon that was forecast and has none of the `recommendations`.
fn unscored_horizon_sentences(
    evaluation: &Evaluation,
    recommendations: &[Recommendation],
) -> Result<Vec<String>> {
    let mut horizons: BTreeSet<usize> = (evaluation.tables.scores.integers("horizon")?.iter())
        .map(|&horizon| horizon as usize)
        .collect();
    for recommendation in recommendations {
        horizons.remove(&recommendation.horizon);
    }
    let describe = |horizon| {
        format!(
            "No forecast {} could be scored, because every outcome is missing or excluded.",
            evaluation.unit.ahead(horizon)
        )
    };
    Ok(horizons.into_iter().map(describe).collect())
}

/// Returns the line on whether the fits converged, and on the checks that `model` fails.
fn reliability(evaluation: &Evaluation, model: &str) -> Result<Reliability> {
    let info = evaluation.info;
    if !info.converged {
        return Ok(Reliability::failed(
            "Not converged: some fits failed their checks, so these scores are in doubt. The warnings name them.".into(),
        ));
    }
    let horizons = scores::horizons(&evaluation.tables.scores)?;
    let Some(&last_horizon) = horizons.last() else {
        return Ok(Reliability::new(true, "Nothing has been tested.".into()));
    };
    let mut faults = evaluation.faults(model)?;
    let mut is_record_short = false;
    for test in evaluation.risk_tests(model)? {
        is_record_short |= test.breach_count()? == BreachCount::TooShortToTell;
    }
    let finding = if !faults.is_empty() {
        let unnamed = faults.len().saturating_sub(MAX_NAMED_FAULTS);
        faults.truncate(MAX_NAMED_FAULTS);
        let mut finding = format!("But under `{model}`, {}", faults.join(", and "));
        if unnamed > 0 {
            finding += &format!(
                "; its verdict below has {}",
                text::format_count(unnamed, "more fault")
            );
        }
        finding
    } else if is_record_short {
        format!(
            "`{model}` fails no check, but the record is too short for some tests of its value at risk"
        )
    } else if let Some(horizon) = horizon_with_few_forecasts(evaluation, model)? {
        is_record_short = true;
        format!(
            "`{model}` fails no check, but the record is too short to test its intervals {}",
            evaluation.unit.ahead(horizon)
        )
    } else {
        let scope = if horizons.len() > 1 {
            "at every tested horizon, up to "
        } else {
            ""
        };
        format!(
            "`{model}` passes the checks of calibration {scope}{}",
            evaluation.unit.ahead(last_horizon as usize)
        )
    };
    let reliability = Reliability::new(
        !faults.is_empty() || is_record_short,
        format!("Every fit converged. {finding}."),
    );
    Ok(reliability.with_warnings(info.warnings.len() + info.no_posterior.len()))
}

/// Returns the terminal's picture for a backtest of one model: when its intervals missed the outcome.
fn misses_picture(evaluation: &Evaluation, model: &str) -> Result<Picture> {
    let mut sequences = evaluation.forecasts.iter();
    let Some(sequence) = sequences.find(|sequence| sequence.model == model) else {
        return Ok(Picture::default());
    };
    let observed = sequence.scored_outcomes("")?;
    let lower = sequence.floats("lower")?;
    let upper = sequence.floats("upper")?;
    let part_length = observed.len().div_ceil(SPARKLINE_PARTS);
    // The leading zero fixes the bottom of the scale, and is not drawn.
    let mut misses = vec![0.0; 1 + observed.len().div_ceil(part_length)];
    for row in 0..observed.len() {
        misses[1 + row / part_length] +=
            f64::from(observed[row] < lower[row] || observed[row] > upper[row]);
    }
    let most = stats::max(misses.iter().copied());
    if most == 0.0 {
        return Ok(Picture::default());
    }
    let text = format!(
        "Outcomes of {} outside the {} interval {}, from the first forecast to the last\n  {}  0 to {most} in each {}\n",
        text::printable(sequence.series),
        format_percent(evaluation.info.level),
        evaluation.unit.ahead(sequence.horizon),
        sparkline::to_characters(&misses)[1..]
            .iter()
            .collect::<String>(),
        evaluation.unit.count(part_length)
    );
    Ok(Picture {
        text,
        html: String::new(),
    })
}

/// Returns the model that the answer describes: the recommended one or, failing that, the one that comes
/// nearest.
pub fn leading_model(
    evaluation: &Evaluation,
    recommendations: &[Recommendation],
) -> Result<String> {
    match recommendations.first() {
        Some(first) => Ok(first.leader().name.clone()),
        None => evaluation.first_ranking()?.best_model(),
    }
}

/// Returns the answer of a backtest. Its picture for a page is empty if there is only one model.
pub fn answer(evaluation: &Evaluation, recommendations: &[Recommendation]) -> Result<Answer> {
    let best_model = leading_model(evaluation, recommendations)?;
    let mut sentences = recommendation_text::opening_sentences(evaluation, recommendations);
    let on_risk = risk_sentences(&best_model, &evaluation.risk_tests(&best_model)?)?;
    if on_risk.is_empty() {
        sentences.extend(coverage_sentence(evaluation, &best_model)?);
    }
    sentences.extend(on_risk);
    if sentences.is_empty() {
        sentences.push("No forecast could be scored, because no outcome was observed. Choose an earlier `backtest.start`.".into());
    } else {
        sentences.extend(unscored_horizon_sentences(evaluation, recommendations)?);
    }
    let mut picture = Picture::default();
    if let Some(first) = recommendations.first() {
        picture = recommendation_text::chart(first, evaluation.unit);
    }
    if picture.text.is_empty() {
        picture = misses_picture(evaluation, &best_model)?;
    }
    Ok(Answer {
        sentences,
        reliability: reliability(evaluation, &best_model)?,
        picture,
    })
}

/// Returns the answer of a comparison of backtests, from its table of scores. `converged` says whether
/// all their fits did.
pub fn comparison_answer(table: &DataFrame, unit: PeriodUnit, converged: bool) -> Result<Answer> {
    let mut sentences = scores::ranking_sentences(table, unit)?;
    if sentences.is_empty() {
        sentences.push("No series has two models whose forecasts can be compared.".into());
    }
    let reliability = if converged {
        Reliability::new(false, "Every fit converged. The page of each backtest says whether its forecasts were calibrated.".into())
    } else {
        Reliability::failed(
            "Not converged: some fits failed their checks, so this ranking is in doubt.".into(),
        )
    };
    let horizon = scores::horizons(table)?.first().copied().unwrap_or(1);
    Ok(Answer {
        sentences,
        reliability,
        picture: HorizonRanking::new(table, horizon, unit)?.chart()?,
    })
}
