//! The tables and the verdicts of a backtest, for the terminal and the page.

use crate::report::grid::Grid;
use crate::report::tables::heading;
use crate::store::{BacktestInfo, BacktestTables, Frame};
use tractable_core::error::Result;
use tractable_core::text::{self, decimals, percent, significant};
use tractable_engine::inference::backtest::scores::critical_gap;

/// A test fails below this p-value.
const SIGNIFICANCE: f64 = 0.05;
/// With fewer breaches expected, a pass means little. Nor do the chi-squared approximations hold for
/// too few breaches or for clustering.
const LEAST_EXPECTED: f64 = 5.0;

/// What stands over the two tables.
pub const SCORES_CAPTION: &str =
    "Scores out of sample: a higher log score is better, and a lower CRPS and RMSE";
/// The second.
pub const TESTS_CAPTION: &str = "Tests of value at risk and expected shortfall, as p-values; the Basel zone is for one step, over the last 250 periods";

/// What the backtest says of one model.
pub struct ModelVerdict {
    pub model: String,
    pub lines: Vec<String>,
}

fn p_value(p: f64) -> String {
    match p {
        p if p < 0.001 => "<0.001".into(),
        p => decimals(p, 3),
    }
}

fn in_brackets(p: f64) -> String {
    if p < 0.001 {
        "(p < 0.001)".into()
    } else {
        format!("(p = {})", significant(p, if p < 0.1 { 1 } else { 2 }))
    }
}

/// Whether a column has more than one value, and so tells rows apart.
fn varies(frame: &Frame, name: &str) -> Result<bool> {
    Ok(frame.groups(name)?.len() > 1)
}

/// The scores, with the comparison where there is more than one model.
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
        if has_rivals && row > 0 && scores.integers("rank")?[row] == 1 {
            grid.push([]);
        }
        grid.push(cells);
    }
    Ok(grid)
}

/// The tests of one span: a single period, or the sum up to it.
struct Test<'a> {
    table: &'a Frame,
    row: usize,
    prefix: &'static str,
}

impl<'a> Test<'a> {
    /// Each row's own tests, and beyond one step those of its sum.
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

    fn key(&self, name: &str) -> Result<String> {
        Ok(self.table.column(name)?.text(self.row))
    }

    fn text(&self, name: &str) -> Result<String> {
        self.key(&format!("{}{name}", self.prefix))
    }

    fn float(&self, name: &str) -> Result<f64> {
        Ok(self.table.floats(&format!("{}{name}", self.prefix))?[self.row])
    }

    fn level(&self) -> Result<String> {
        Ok(percent(self.table.floats("level")?[self.row]))
    }

    fn span(&self) -> Result<String> {
        let horizon = self.key("horizon")?;
        Ok(if self.prefix.is_empty() {
            format!("period {horizon}")
        } else {
            format!("sum of {horizon}")
        })
    }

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

/// The tests of risk.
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

/// How the model of one row of the scores stands, at the shortest horizon.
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

/// For each model, best first.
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

/// The whole summary for a terminal.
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
