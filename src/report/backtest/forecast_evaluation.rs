//! Formats the evaluation of a backtest for the terminal and the page: the table of scores, the
//! table of risk tests, and a verdict in words on each model.
//!
//! A breach is a loss beyond the value at risk (VaR). The stored p-values test the number of
//! breaches (Kupiec 1995), their independence (Christoffersen 1998), both together, and the
//! expected shortfall (Du and Escanciano 2017). A model's gap is its summed log score minus that of
//! the best model, and its stacking weight is its share in the mixture of the models' predictive
//! densities with the best log score. CRPS is the continuous ranked probability score.

use tractable_core::error::Result;
use tractable_core::text::{self, format_decimals, format_percent, format_significant};
use tractable_engine::inference::backtest::model_scores::gap_critical_value;

use crate::report::tables::format_heading;
use crate::report::text_table::TextTable;
use crate::store::{BacktestInfo, BacktestTables, DataFrame};

/// The p-value below which a test rejects.
const SIGNIFICANCE_LEVEL: f64 = 0.05;
/// The number of expected breaches, per step of the horizon, below which a record is too short.
/// Passing a test then means little, and the chi-squared approximations fail for the tests of too
/// few breaches and of clustering.
const MIN_EXPECTED_BREACHES: f64 = 5.0;

/// The caption of the table of scores.
pub const SCORES_CAPTION: &str =
    "Scores out of sample: a higher log score is better, and a lower CRPS and RMSE";
/// The caption of the table of risk tests.
pub const RISK_TESTS_CAPTION: &str = "Tests of value at risk and expected shortfall, as p-values; the Basel zone is for one step, over the last 250 periods";

/// The backtest's conclusions about one model, in words.
pub struct ModelVerdict {
    pub model: String,
    /// One line on the scores of each series, and then one on each risk test.
    pub lines: Vec<String>,
}

/// Formats a p-value for a table, to three decimals.
fn format_p_value(p: f64) -> String {
    match p {
        p if p < 0.001 => "<0.001".into(),
        p => format_decimals(p, 3),
    }
}

/// Formats a p-value for a sentence, as in `(p = 0.03)`.
fn format_p_value_in_brackets(p: f64) -> String {
    if p < 0.001 {
        "(p < 0.001)".into()
    } else {
        format!(
            "(p = {})",
            format_significant(p, if p < 0.1 { 1 } else { 2 })
        )
    }
}

/// Returns whether a column has more than one distinct value.
fn has_several_values(frame: &DataFrame, column_name: &str) -> Result<bool> {
    Ok(frame.group_by(column_name)?.len() > 1)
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

/// A view of one set of test results in `risk_tests.parquet`: those for the loss in a single
/// period, or those for the loss summed over the horizon.
struct RiskTestView<'a> {
    table: &'a DataFrame,
    row: usize,
    /// The prefix of the columns to read: empty for a single period, and `cumulative_` for the sum.
    column_prefix: &'static str,
}

impl<'a> RiskTestView<'a> {
    /// Returns the single-period tests of each row, followed by its cumulative tests if its horizon
    /// exceeds one.
    fn all(table: &'a DataFrame) -> Result<Vec<Self>> {
        let mut tests = Vec::new();
        for (row, &horizon) in table.integers("horizon")?.iter().enumerate() {
            tests.push(Self {
                table,
                row,
                column_prefix: "",
            });
            if horizon > 1 {
                tests.push(Self {
                    table,
                    row,
                    column_prefix: "cumulative_",
                });
            }
        }
        Ok(tests)
    }

    /// Returns the text in a column that takes no prefix, such as `model` or `horizon`.
    fn unprefixed_text(&self, name: &str) -> Result<String> {
        Ok(self.table.column(name)?.text(self.row))
    }

    /// Returns the text in the column `name`, after adding the prefix.
    fn text(&self, name: &str) -> Result<String> {
        self.unprefixed_text(&format!("{}{name}", self.column_prefix))
    }

    /// Returns the number in the column `name`, after adding the prefix.
    fn float(&self, name: &str) -> Result<f64> {
        Ok(self
            .table
            .floats(&format!("{}{name}", self.column_prefix))?[self.row])
    }

    /// Returns the tail probability as a percentage.
    fn level_label(&self) -> Result<String> {
        Ok(format_percent(self.table.floats("level")?[self.row]))
    }

    /// Returns a label for the loss that is tested, such as `period 5` or `sum of 5`.
    fn loss_label(&self) -> Result<String> {
        let horizon = self.unprefixed_text("horizon")?;
        Ok(if self.column_prefix.is_empty() {
            format!("period {horizon}")
        } else {
            format!("sum of {horizon}")
        })
    }

    /// Returns a sentence that compares the number of breaches with the expected number. Unless the
    /// record is too short, it also reports significant clustering of the breaches and a rejected
    /// expected shortfall.
    fn verdict(&self) -> Result<String> {
        let breaches = self
            .table
            .integers(&format!("{}breaches", self.column_prefix))?[self.row];
        let expected = self.float("expected")?;
        let kupiec_p = self.float("kupiec_p")?;
        let horizon_phrase = match self.unprefixed_text("horizon")?.as_str() {
            "1" => String::new(),
            horizon if self.column_prefix.is_empty() => format!(" {horizon} periods ahead"),
            horizon => format!(" on the sum of {horizon} periods"),
        };
        let horizon = f64::from(self.table.integers("horizon")?[self.row]);
        let is_record_short = expected < MIN_EXPECTED_BREACHES * horizon;
        let conclusion = if kupiec_p < SIGNIFICANCE_LEVEL && f64::from(breaches) > expected {
            format!("too many {}", format_p_value_in_brackets(kupiec_p))
        } else if kupiec_p < SIGNIFICANCE_LEVEL && !is_record_short {
            format!("too few {}", format_p_value_in_brackets(kupiec_p))
        } else if is_record_short || kupiec_p.is_nan() {
            "too short a record to tell".into()
        } else {
            format!("within chance {}", format_p_value_in_brackets(kupiec_p))
        };
        let mut line = format!(
            "{} VaR{horizon_phrase}: {breaches} {} where {} were expected; {conclusion}",
            self.level_label()?,
            if breaches == 1 { "breach" } else { "breaches" },
            format_decimals(expected, usize::from(expected < 10.0))
        );
        let independence_p = self.float("independence_p")?;
        if independence_p < SIGNIFICANCE_LEVEL && !is_record_short {
            line += &format!(
                ". The breaches cluster {}",
                format_p_value_in_brackets(independence_p)
            );
        }
        let shortfall_p = self.float("shortfall_p")?;
        if shortfall_p < SIGNIFICANCE_LEVEL && !is_record_short {
            line += &format!(
                ". The expected shortfall is off {}",
                format_p_value_in_brackets(shortfall_p)
            );
        }
        Ok(line)
    }
}

/// Returns the table of VaR and expected shortfall tests, from `risk_tests.parquet`. The zone is
/// the Basel traffic light for the number of breaches: green, yellow or red.
pub fn risk_test_table(table: &DataFrame) -> Result<TextTable> {
    let header = [
        "model",
        "series",
        "loss on",
        "level",
        "expected",
        "breaches",
        "number",
        "independence",
        "both",
        "shortfall",
        "zone",
    ];
    let mut text_table = TextTable::new(header, 3);
    for test in RiskTestView::all(table)? {
        let mut cells = vec![
            test.unprefixed_text("model")?,
            test.unprefixed_text("series")?,
            test.loss_label()?,
            test.level_label()?,
            format_decimals(test.float("expected")?, 1),
            test.text("breaches")?,
        ];
        for name in ["kupiec_p", "independence_p", "conditional_p", "shortfall_p"] {
            cells.push(format_p_value(test.float(name)?));
        }
        // Release 0.3 also stored a zone beyond one step, where it has no meaning.
        cells.push(if test.unprefixed_text("horizon")? == "1" {
            test.text("zone")?
        } else {
            String::new()
        });
        text_table.push_row(cells);
    }
    Ok(text_table)
}

/// Returns a verdict on the model in `row` of `scores`: its log score relative to the best model's,
/// and the coverage of its intervals of probability `level`. `scores` must hold one horizon, sorted
/// by series and then by rank.
fn score_verdict(scores: &DataFrame, row: usize, level: f64) -> Result<String> {
    let float = |name: &str| scores.floats(name).map(|values| values[row]);
    let series = scores.texts("series")?;
    let models = scores.texts("model")?;
    let rank = scores.integers("rank")?[row] as usize;
    let mut sentences = Vec::new();
    if rank > 1 {
        // The stored gap is at most zero. The best model of this series is `rank − 1` rows above.
        let gap = -float("gap")?;
        let gap_se = float("gap_se")?;
        let forecast_count = scores.integers("forecasts")?[row] as usize;
        let horizon = (scores.integers("horizon")?[row] as usize).max(1);
        sentences.push(format!(
            "log score {} behind `{}` (se {}); {}",
            format_decimals(gap, 1),
            models[row + 1 - rank],
            format_decimals(gap_se, 1),
            if gap <= gap_critical_value(forecast_count, horizon) * gap_se {
                "not clearly worse"
            } else {
                "clearly worse"
            }
        ));
    } else if series.get(row + 1) == Some(&series[row]) {
        sentences.push("the best log score".into());
    } else {
        sentences.push(format!(
            "log score {}",
            format_decimals(float("log_score")?, 1)
        ));
    }
    if !float("coverage")?.is_nan() {
        sentences.push(format!(
            "The {} intervals held {}% of the outcomes",
            format_percent(level),
            format_decimals(100.0 * float("coverage")?, 1)
        ));
    }
    let mut verdict = sentences.join(". ");
    if has_several_values(scores, "series")? {
        return Ok(format!("`{}`: {verdict}", series[row]));
    }
    verdict[..1].make_ascii_uppercase();
    Ok(verdict)
}

/// Returns a verdict on each model, in the order of their ranks on the first series. It covers the
/// scores at the shortest horizon and, if risk is shown, every risk test.
pub fn model_verdicts(info: &BacktestInfo, tables: &BacktestTables) -> Result<Vec<ModelVerdict>> {
    let mut verdicts: Vec<ModelVerdict> = Vec::new();
    // The table's first row has the shortest horizon.
    let horizons = tables.scores.integers("horizon")?;
    let shortest_horizon_scores = tables
        .scores
        .filter_rows(|row| horizons[row] == horizons[0]);
    let tests = if info.shows_risk {
        RiskTestView::all(&tables.risk_tests)?
    } else {
        Vec::new()
    };
    for group in shortest_horizon_scores.group_by("model")? {
        let mut lines = Vec::new();
        for (row, model) in shortest_horizon_scores.texts("model")?.iter().enumerate() {
            if *model == group.key {
                lines.push(score_verdict(&shortest_horizon_scores, row, info.level)?);
            }
        }
        for test in &tests {
            if test.unprefixed_text("model")? == group.key {
                lines.push(test.verdict()?);
            }
        }
        verdicts.push(ModelVerdict {
            model: group.key,
            lines,
        });
    }
    Ok(verdicts)
}

/// Returns the terminal summary of a backtest: the scores, any risk tests and the verdicts.
pub fn format_summary(
    info: &BacktestInfo,
    tables: &BacktestTables,
    verdicts: &[ModelVerdict],
) -> Result<String> {
    let mut text = format!(
        "{}\n\n{SCORES_CAPTION}\n{}",
        format_heading(&info.title),
        score_table(&tables.scores, info.level)?.to_text()
    );
    if info.shows_risk {
        text += &format!(
            "\n{RISK_TESTS_CAPTION}\n{}",
            risk_test_table(&tables.risk_tests)?.to_text()
        );
    }
    for ModelVerdict { model, lines } in verdicts {
        text += &format!("\n{}\n", format_heading(model));
        for line in lines {
            text += &format!("  {}.\n", text::printable(line));
        }
    }
    Ok(text)
}
