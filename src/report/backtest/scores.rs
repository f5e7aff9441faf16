//! The scores of a backtest's forecasts, as a table and in words.
//!
//! A model's gap is its summed log score minus that of the best model, and its stacking weight is its
//! share in the mixture of the models' predictive densities with the best log score. CRPS is the
//! continuous ranked probability score. A table of scores is sorted by rank within each series and
//! horizon.

use tractable_core::error::Result;
use tractable_core::text::{format_decimals, format_percent, format_significant};
use tractable_engine::inference::backtest::model_scores::{JOINT_SERIES_LABEL, gap_critical_value};

use crate::report::answer::ranking::{
    count_first_places, describe_first_places, first_places_chart,
};
use crate::report::bar_chart::{self, Bar};
use crate::report::p_value::{format_p_value, format_p_value_in_brackets};
use crate::report::period_unit::PeriodUnit;
use crate::report::picture::Picture;
use crate::report::prose::sentence;
use crate::report::text_table::TextTable;
use crate::store::DataFrame;

/// The caption of the table of scores.
pub const CAPTION: &str =
    "Scores out of sample: a higher log score is better, and a lower CRPS and RMSE";

/// Returns whether a column has more than one distinct value.
fn has_several_values(frame: &DataFrame, column_name: &str) -> Result<bool> {
    Ok(frame.group_by(column_name)?.len() > 1)
}

/// Returns whether the forecasts in one `row` of `scores` have a density, and so a log score.
pub fn has_log_score(scores: &DataFrame, row: usize) -> bool {
    scores.optional_flag("has_log_score", row).unwrap_or(true)
}

/// Returns the name of the baseline to which the ratios in `scores` are taken, if there is one.
fn first_baseline(scores: &DataFrame) -> Option<&str> {
    let ratios = scores.floats("crps_ratio").ok()?;
    let p_values = scores.floats("crps_p").ok()?;
    let row = (0..scores.len()).find(|&row| ratios[row] == 1.0 && p_values[row].is_nan())?;
    Some(&scores.texts("model").ok()?[row])
}

/// Returns the caption and the table of each model's errors relative to the first baseline, or `None` if
/// there is no baseline.
pub fn baseline_table(scores: &DataFrame) -> Result<Option<(String, TextTable)>> {
    let Some(baseline) = first_baseline(scores) else {
        return Ok(None);
    };
    let header = [
        "model",
        "series",
        "horizon",
        "RMSE ratio",
        "CRPS ratio",
        "p CRPS",
    ];
    let mut text_table = TextTable::new(header, 2);
    let crps_ratios = scores.floats("crps_ratio")?;
    let rmse_ratios = scores.floats("rmse_ratio")?;
    for row in 0..scores.len() {
        if scores.texts("model")?[row] == baseline
            || (crps_ratios[row].is_nan() && rmse_ratios[row].is_nan())
        {
            continue;
        }
        text_table.push_row([
            scores.texts("model")?[row].clone(),
            scores.texts("series")?[row].clone(),
            scores.integers("horizon")?[row].to_string(),
            format_decimals(rmse_ratios[row], 3),
            format_decimals(crps_ratios[row], 3),
            format_p_value(scores.floats("crps_p")?[row]),
        ]);
    }
    let caption = format!(
        "Against the baseline {baseline}: a ratio below 1 is better, and a Diebold-Mariano p-value \
         below 0.05 is a clear difference"
    );
    Ok(Some((caption, text_table)))
}

/// Returns the table of out-of-sample scores, with the coverage of the intervals of probability
/// `level`. With several models it also has each model's gap, the gap's standard error and the
/// stacking weight. Within each series and horizon, `scores` must be sorted by rank.
pub fn score_table(scores: &DataFrame, level: f64) -> Result<TextTable> {
    let mut header = [
        "model",
        "series",
        "horizon",
        "forecasts",
        "log score",
        "CRPS",
        "RMSE",
        "bias",
    ]
    .map(String::from)
    .to_vec();
    header.push(format!("in {} interval", format_percent(level)));
    let has_several_models = has_several_values(scores, "model")?;
    if has_several_models {
        header.extend(["gap", "se", "stacking"].map(String::from));
    }
    let mut text_table = TextTable::new(header, 2);
    for row in 0..scores.len() {
        let text = |name: &str| Ok(scores.column(name)?.text(row));
        let float = |name: &str| scores.floats(name).map(|values| values[row]);
        let mut cells = ["model", "series", "horizon", "forecasts"]
            .map(text)
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        let coverage = float("coverage")?;
        cells.extend([
            format_decimals(float("log_score")?, 1),
            format_significant(float("crps")?, 4),
            format_significant(float("rmse")?, 4),
            // Earlier releases stored no bias.
            format_significant(float("bias").unwrap_or(f64::NAN), 2),
            format_decimals(100.0 * coverage, 1) + if coverage.is_nan() { "" } else { "%" },
        ]);
        if has_several_models {
            cells.extend([
                format_decimals(float("gap")?, 1),
                format_decimals(float("gap_se")?, 1),
                format_decimals(float("stacking_weight")?, 2),
            ]);
        }
        // A rank of one starts the ranking of another series or horizon.
        if has_several_models && row > 0 && scores.integers("rank")?[row] == 1 {
            text_table.push_row([]);
        }
        text_table.push_row(cells);
    }
    Ok(text_table)
}

/// Returns whether the gap in one `row` of `scores` is significant at the 5% level. That of a model
/// which gave no probability to some outcome always is.
fn is_gap_clear(scores: &DataFrame, row: usize) -> Result<bool> {
    let forecast_count = scores.integers("forecasts")?[row] as usize;
    let horizon = (scores.integers("horizon")?[row] as usize).max(1);
    let threshold = gap_critical_value(forecast_count, horizon) * scores.floats("gap_se")?[row];
    Ok(scores.floats("log_score")?[row].is_nan() || scores.floats("gap")?[row].abs() > threshold)
}

/// Returns the size of the gap in one `row` of `scores`, and whether it is more than chance. It
/// follows the words "behind" or "ahead of", as in "by 39.0 in log score, a clear difference".
fn describe_gap(scores: &DataFrame, row: usize) -> Result<String> {
    if scores.floats("log_score")?[row].is_nan() {
        return Ok(format!(
            "because `{}` gave no probability to some outcome",
            scores.texts("model")?[row]
        ));
    }
    // The stored gap is at most zero.
    let gap = scores.floats("gap")?[row].abs();
    let standard_error = scores.floats("gap_se")?[row];
    let size = format!("by {} in log score", format_decimals(gap, 1));
    if standard_error.is_nan() {
        return Ok(format!(
            "{size}, a difference whose standard error is not known"
        ));
    }
    let judgement = if is_gap_clear(scores, row)? {
        "a clear difference"
    } else {
        "which is within chance"
    };
    Ok(format!(
        "{size} (standard error {}), {judgement}",
        format_decimals(standard_error, 1)
    ))
}

/// Returns a verdict on the model in `row` of `scores`, which names the horizon. It compares the log
/// score with the best model's, and gives the coverage of the intervals of probability `level`.
pub fn verdict(
    scores: &DataFrame,
    row: usize,
    level: f64,
    unit: PeriodUnit,
    names_series: bool,
) -> Result<String> {
    let ranks = scores.integers("rank")?;
    let rank = ranks[row] as usize;
    let standing = if scores.integers("forecasts")?[row] == 0 {
        "no forecast could be scored, because no outcome was observed".into()
    } else if !has_log_score(scores, row) {
        "no log score, since an empirical distribution has no density".into()
    } else if rank > 1 {
        // The best model of this series and horizon is `rank − 1` rows above.
        format!(
            "behind `{}` {}",
            scores.texts("model")?[row + 1 - rank],
            describe_gap(scores, row)?
        )
    } else if ranks.get(row + 1) == Some(&2) && has_log_score(scores, row + 1) {
        "the best log score".into()
    } else {
        format!(
            "a log score of {}",
            format_decimals(scores.floats("log_score")?[row], 1)
        )
    };
    let mut verdict = unit.ahead(scores.integers("horizon")?[row] as usize);
    verdict[..1].make_ascii_uppercase();
    if names_series {
        verdict += &format!(", `{}`", scores.texts("series")?[row]);
    }
    verdict += &format!(": {standing}");
    if let Some(baseline) = first_baseline(scores)
        && !scores.floats("crps_p")?[row].is_nan()
    {
        let ratio = scores.floats("crps_ratio")?[row];
        verdict += &format!(
            ". Its CRPS is {:.1}% {} than that of `{baseline}` {}",
            100.0 * (ratio - 1.0).abs(),
            if ratio < 1.0 { "lower" } else { "higher" },
            format_p_value_in_brackets(scores.floats("crps_p")?[row])
        );
    }
    let coverage = scores.floats("coverage")?[row];
    if !coverage.is_nan() {
        verdict += &format!(
            ". The {} intervals held {:.1}% of the outcomes",
            format_percent(level),
            100.0 * coverage
        );
    }
    Ok(verdict)
}

/// Returns the horizons at which a table of scores has any scored forecast, in increasing order.
pub fn horizons(scores: &DataFrame) -> Result<Vec<i32>> {
    let counts = scores.integers("forecasts")?;
    let mut horizons = scores
        .filter_rows(|row| counts[row] > 0)
        .integers("horizon")?
        .to_vec();
    horizons.sort_unstable();
    horizons.dedup();
    Ok(horizons)
}

/// The rows of a table of scores by which the models are ranked at one horizon. They are the joint
/// scores of all the series where there are any, and otherwise those of each series.
pub struct HorizonRanking {
    rows: DataFrame,
    /// The horizon in words, such as "10 days ahead".
    ahead: String,
    /// The words that open a sentence on the horizon. Beyond one step they make plain that the score is
    /// that of a single period, and not of a sum.
    target: String,
    is_joint: bool,
}

impl HorizonRanking {
    /// Selects the rows at `horizon` from the scores of a backtest, a panel or a comparison. A series
    /// without any scored forecast is left out, and so is a baseline without a log score.
    pub fn new(scores: &DataFrame, horizon: i32, unit: PeriodUnit) -> Result<Self> {
        let horizons = scores.integers("horizon")?;
        let counts = scores.integers("forecasts")?;
        // In a panel's table, `variable` names the column of y.
        let variables = scores.texts("variable").or(scores.texts("series"))?;
        let is_joint_row = |row: usize| variables[row] == JOINT_SERIES_LABEL;
        let is_joint = (0..scores.len()).any(|row| horizons[row] == horizon && is_joint_row(row));
        Ok(Self {
            rows: scores.filter_rows(|row| {
                horizons[row] == horizon
                    && is_joint_row(row) == is_joint
                    && counts[row] > 0
                    && has_log_score(scores, row)
            }),
            ahead: unit.ahead(horizon as usize),
            target: match horizon {
                1 => unit.ahead(1),
                _ => format!(
                    "for the {} that is {}",
                    unit.noun(),
                    unit.ahead(horizon as usize)
                ),
            },
            is_joint,
        })
    }

    fn has_one_series(&self) -> Result<bool> {
        Ok(self
            .rows
            .integers("rank")?
            .iter()
            .filter(|&&rank| rank == 1)
            .count()
            == 1)
    }

    /// Returns the model that ranks first on the most series.
    pub fn best_model(&self) -> Result<String> {
        let ranks = self.rows.integers("rank")?;
        let counts = count_first_places(&self.rows, |row| ranks[row] == 1)?;
        Ok(counts
            .into_iter()
            .next()
            .map(|best| best.model)
            .unwrap_or_default())
    }

    /// Returns the sentence that says which model forecast best, or `None` if there is only one.
    pub fn sentence(&self) -> Result<Option<String>> {
        let ranks = self.rows.integers("rank")?;
        let models = self.rows.texts("model")?;
        if !ranks.contains(&2) {
            return Ok(None);
        }
        let finding = if self.has_one_series()? {
            let scope = if self.is_joint {
                " over all the series jointly"
            } else {
                ""
            };
            let gap = describe_gap(&self.rows, 1)?;
            if is_gap_clear(&self.rows, 1)? {
                format!(
                    "`{}` forecast best{scope}: it beat `{}` {gap}",
                    models[0], models[1]
                )
            } else {
                format!(
                    "no model was clearly best{scope}: `{}` led `{}` {gap}",
                    models[0], models[1]
                )
            }
        } else {
            let counts = count_first_places(&self.rows, |row| ranks[row] == 1)?;
            describe_first_places(&counts, "the best log score")
        };
        Ok(Some(sentence(&format!("{}, {finding}", self.target))))
    }

    /// Draws each model's distance from the best or, for several series, its number of first places.
    pub fn chart(&self) -> Result<Picture> {
        let ranks = self.rows.integers("rank")?;
        if !self.has_one_series()? {
            let caption = format!(
                "The number of series on which each model has the best log score, {}",
                self.ahead
            );
            return Ok(first_places_chart(
                &caption,
                &count_first_places(&self.rows, |row| ranks[row] == 1)?,
            ));
        }
        let mut bars = Vec::new();
        for (row, model) in self.rows.texts("model")?.iter().enumerate() {
            let has_score = !self.rows.floats("log_score")?[row].is_nan();
            let length = if has_score {
                self.rows.floats("gap")?[row].abs()
            } else {
                f64::INFINITY
            };
            let annotation = if row == 0 {
                "best".into()
            } else {
                format_decimals(length, 1)
            };
            bars.push(Bar {
                label: model.clone(),
                length,
                annotation,
            });
        }
        Ok(bar_chart::draw(
            &format!(
                "Log score below that of the best model, {} (smaller is better)",
                self.ahead
            ),
            &bars,
        ))
    }
}

/// Returns a sentence on the best model at the shortest horizon, and another for the longest.
pub fn ranking_sentences(scores: &DataFrame, unit: PeriodUnit) -> Result<Vec<String>> {
    let mut horizons = horizons(scores)?;
    if horizons.len() > 2 {
        horizons.drain(1..horizons.len() - 1);
    }
    let mut sentences = Vec::new();
    for horizon in horizons {
        sentences.extend(HorizonRanking::new(scores, horizon, unit)?.sentence()?);
    }
    Ok(sentences)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_without_a_standard_error_is_not_called_clear() {
        let gap = |standard_error: f64| {
            let scores = DataFrame::default()
                .with_integers("horizon", [1])
                .with_integers("forecasts", [500])
                .with_floats("log_score", [-700.0])
                .with_floats("gap", [-10.0])
                .with_floats("gap_se", [standard_error]);
            describe_gap(&scores, 0).unwrap()
        };
        assert!(gap(2.0).ends_with("a clear difference"));
        assert!(gap(8.0).ends_with("within chance"));
        assert!(gap(f64::NAN).ends_with("not known"));
    }
}
