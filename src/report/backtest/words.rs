//! Formats the evaluation of a backtest for the terminal and the page: the table of scores, the
//! table of risk tests, and a verdict in words on each model.
//!
//! A breach is a loss beyond the value at risk (VaR). The stored p-values test the number of
//! breaches (Kupiec 1995), their independence (Christoffersen 1998), both together, and the
//! expected shortfall (Du and Escanciano 2017). A model's gap is its summed log score minus that of
//! the best model.

use crate::report::grid::Grid;
use crate::report::tables::heading;
use crate::store::{BacktestInfo, BacktestTables, Frame};
use tractable_core::error::Result;
use tractable_core::text::{self, decimals, percent, significant};
use tractable_engine::inference::backtest::scores::critical_gap;

/// The p-value below which a test rejects.
const SIGNIFICANCE: f64 = 0.05;
/// The number of expected breaches, per step of the horizon, below which a record is too short.
/// Passing a test then means little, and the chi-squared approximations fail for the tests of too
/// few breaches and of clustering.
const LEAST_EXPECTED: f64 = 5.0;

/// The caption of the table of scores.
pub const SCORES_CAPTION: &str =
    "Scores out of sample: a higher log score is better, and a lower CRPS and RMSE";
/// The caption of the table of risk tests.
pub const TESTS_CAPTION: &str = "Tests of value at risk and expected shortfall, as p-values; the Basel zone is for one step, over the last 250 periods";

/// The backtest's conclusions about one model, in words.
pub struct ModelVerdict {
    pub model: String,
    /// One line on the scores of each series, and then one on each risk test.
    pub lines: Vec<String>,
}

/// Formats a p-value for a table, to three decimals.
fn p_value(p: f64) -> String {
    match p {
        p if p < 0.001 => "<0.001".into(),
        p => decimals(p, 3),
    }
}

/// Formats a p-value for a sentence, as in `(p = 0.03)`.
fn in_brackets(p: f64) -> String {
    if p < 0.001 {
        "(p < 0.001)".into()
    } else {
        format!("(p = {})", significant(p, if p < 0.1 { 1 } else { 2 }))
    }
}

/// Returns whether a column has more than one distinct value.
fn varies(frame: &Frame, name: &str) -> Result<bool> {
    Ok(frame.groups(name)?.len() > 1)
}

/// Returns the table of out-of-sample scores, with the coverage of the intervals of probability
/// `level`. With several models it also has each model's gap, the gap's standard error and the
/// stacking weight.
pub fn scores(scores: &Frame, level: f64) -> Result<Grid> {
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
    header.push(format!("in {} interval", percent(level)));
    let has_rivals = varies(scores, "model")?;
    if has_rivals {
        header.extend(["gap", "se", "stacking"].map(String::from));
    }
    let mut grid = Grid::new(header, 2);
    for row in 0..scores.len() {
        let text = |name: &str| Ok(scores.column(name)?.text(row));
        let float = |name: &str| scores.floats(name).map(|values| values[row]);
        let mut cells = ["model", "series", "horizon", "forecasts"]
            .map(text)
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        let coverage = float("coverage")?;
        cells.extend([
            decimals(float("log_score")?, 1),
            significant(float("crps")?, 4),
            significant(float("rmse")?, 4),
            decimals(100.0 * coverage, 1) + if coverage.is_nan() { "" } else { "%" },
        ]);
        if has_rivals {
            cells.extend([
                decimals(float("gap")?, 1),
                decimals(float("gap_se")?, 1),
                decimals(float("stacking_weight")?, 2),
            ]);
        }
        // A rank of one starts the ranking of another series or horizon.
        if has_rivals && row > 0 && scores.integers("rank")?[row] == 1 {
            grid.push([]);
        }
        grid.push(cells);
    }
    Ok(grid)
}

/// A view of one set of test results in `risk_tests.parquet`: those for the loss in a single
/// period, or those for the loss summed over the horizon.
struct Test<'a> {
    table: &'a Frame,
    row: usize,
    /// The prefix of the columns to read: empty for a single period, and `cumulative_` for the sum.
    prefix: &'static str,
}

impl<'a> Test<'a> {
    /// Returns the single-period tests of each row, followed by its cumulative tests if its horizon
    /// exceeds one.
    fn all(table: &'a Frame) -> Result<Vec<Self>> {
        let mut tests = Vec::new();
        for (row, &horizon) in table.integers("horizon")?.iter().enumerate() {
            tests.push(Self {
                table,
                row,
                prefix: "",
            });
            if horizon > 1 {
                tests.push(Self {
                    table,
                    row,
                    prefix: "cumulative_",
                });
            }
        }
        Ok(tests)
    }

    /// Returns the text in a column that takes no prefix, such as `model` or `horizon`.
    fn key(&self, name: &str) -> Result<String> {
        Ok(self.table.column(name)?.text(self.row))
    }

    /// Returns the text in the column `name`, after adding the prefix.
    fn text(&self, name: &str) -> Result<String> {
        self.key(&format!("{}{name}", self.prefix))
    }

    /// Returns the number in the column `name`, after adding the prefix.
    fn float(&self, name: &str) -> Result<f64> {
        Ok(self.table.floats(&format!("{}{name}", self.prefix))?[self.row])
    }

    /// Returns the tail probability as a percentage.
    fn level(&self) -> Result<String> {
        Ok(percent(self.table.floats("level")?[self.row]))
    }

    /// Returns a label for the loss that is tested, such as `period 5` or `sum of 5`.
    fn span(&self) -> Result<String> {
        let horizon = self.key("horizon")?;
        Ok(if self.prefix.is_empty() {
            format!("period {horizon}")
        } else {
            format!("sum of {horizon}")
        })
    }

    /// Returns a sentence that compares the number of breaches with the expected number. Unless the
    /// record is too short, it also reports significant clustering of the breaches and a rejected
    /// expected shortfall.
    fn verdict(&self) -> Result<String> {
        let breaches = self.table.integers(&format!("{}breaches", self.prefix))?[self.row];
        let expected = self.float("expected")?;
        let kupiec = self.float("kupiec_p")?;
        let span = match self.key("horizon")?.as_str() {
            "1" => String::new(),
            horizon if self.prefix.is_empty() => format!(" {horizon} periods ahead"),
            horizon => format!(" on the sum of {horizon} periods"),
        };
        let horizon = f64::from(self.table.integers("horizon")?[self.row]);
        let is_short = expected < LEAST_EXPECTED * horizon;
        let judgement = if kupiec < SIGNIFICANCE && f64::from(breaches) > expected {
            format!("too many {}", in_brackets(kupiec))
        } else if kupiec < SIGNIFICANCE && !is_short {
            format!("too few {}", in_brackets(kupiec))
        } else if is_short || kupiec.is_nan() {
            "too short a record to tell".into()
        } else {
            format!("within chance {}", in_brackets(kupiec))
        };
        let mut line = format!(
            "{} VaR{span}: {breaches} {} where {} were expected; {judgement}",
            self.level()?,
            if breaches == 1 { "breach" } else { "breaches" },
            decimals(expected, usize::from(expected < 10.0))
        );
        let independence = self.float("independence_p")?;
        if independence < SIGNIFICANCE && !is_short {
            line += &format!(". The breaches cluster {}", in_brackets(independence));
        }
        let shortfall = self.float("shortfall_p")?;
        if shortfall < SIGNIFICANCE && !is_short {
            line += &format!(". The expected shortfall is off {}", in_brackets(shortfall));
        }
        Ok(line)
    }
}

/// Returns the table of VaR and expected shortfall tests, from `risk_tests.parquet`.
pub fn risk_tests(table: &Frame) -> Result<Grid> {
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
    let mut grid = Grid::new(header, 3);
    for test in Test::all(table)? {
        let mut cells = vec![
            test.key("model")?,
            test.key("series")?,
            test.span()?,
            test.level()?,
            decimals(test.float("expected")?, 1),
            test.text("breaches")?,
        ];
        for name in ["kupiec_p", "independence_p", "conditional_p", "shortfall_p"] {
            cells.push(p_value(test.float(name)?));
        }
        // Release 0.3 also stored a zone beyond one step, where it has no meaning.
        cells.push(if test.key("horizon")? == "1" {
            test.text("zone")?
        } else {
            String::new()
        });
        grid.push(cells);
    }
    Ok(grid)
}

/// Returns a verdict on the model in `row` of `scores`: its log score relative to the best model's,
/// and the coverage of its intervals of probability `level`. `scores` must hold one horizon, sorted
/// by series and then by rank.
fn standing(scores: &Frame, row: usize, level: f64) -> Result<String> {
    let float = |name: &str| scores.floats(name).map(|values| values[row]);
    let series = scores.texts("series")?;
    let models = scores.texts("model")?;
    let rank = scores.integers("rank")?[row] as usize;
    let mut parts = Vec::new();
    if rank > 1 {
        let gap = -float("gap")?;
        let error = float("gap_se")?;
        let forecasts = scores.integers("forecasts")?[row] as usize;
        let horizon = (scores.integers("horizon")?[row] as usize).max(1);
        parts.push(format!(
            "log score {} behind `{}` (se {}); {}",
            decimals(gap, 1),
            models[row + 1 - rank],
            decimals(error, 1),
            if gap <= critical_gap(forecasts, horizon) * error {
                "not clearly worse"
            } else {
                "clearly worse"
            }
        ));
    } else if series.get(row + 1) == Some(&series[row]) {
        parts.push("the best log score".into());
    } else {
        parts.push(format!("log score {}", decimals(float("log_score")?, 1)));
    }
    if !float("coverage")?.is_nan() {
        parts.push(format!(
            "The {} intervals held {}% of the outcomes",
            percent(level),
            decimals(100.0 * float("coverage")?, 1)
        ));
    }
    let mut verdict = parts.join(". ");
    if varies(scores, "series")? {
        return Ok(format!("`{}`: {verdict}", series[row]));
    }
    verdict[..1].make_ascii_uppercase();
    Ok(verdict)
}

/// Returns a verdict on each model, best model first. It covers the scores at the shortest horizon
/// and, if risk is shown, every risk test.
pub fn verdicts(info: &BacktestInfo, tables: &BacktestTables) -> Result<Vec<ModelVerdict>> {
    let mut verdicts: Vec<ModelVerdict> = Vec::new();
    let horizons = tables.scores.integers("horizon")?;
    let nearest = tables.scores.filtered(|row| horizons[row] == horizons[0]);
    let tests = if info.shows_risk {
        Test::all(&tables.risk_tests)?
    } else {
        Vec::new()
    };
    for group in nearest.groups("model")? {
        let mut lines = Vec::new();
        for (row, model) in nearest.texts("model")?.iter().enumerate() {
            if *model == group.key {
                lines.push(standing(&nearest, row, info.level)?);
            }
        }
        for test in &tests {
            if test.key("model")? == group.key {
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
pub fn summary(
    info: &BacktestInfo,
    tables: &BacktestTables,
    verdicts: &[ModelVerdict],
) -> Result<String> {
    let mut text = format!(
        "{}\n\n{SCORES_CAPTION}\n{}",
        heading(&info.title),
        scores(&tables.scores, info.level)?.to_text()
    );
    if info.shows_risk {
        text += &format!(
            "\n{TESTS_CAPTION}\n{}",
            risk_tests(&tables.risk_tests)?.to_text()
        );
    }
    for ModelVerdict { model, lines } in verdicts {
        text += &format!("\n{}\n", heading(model));
        for line in lines {
            text += &format!("  {}.\n", text::printable(line));
        }
    }
    Ok(text)
}
