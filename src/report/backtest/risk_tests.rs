//! The tests of a backtest's value at risk (VaR) and expected shortfall, as a table and in words.
//!
//! A breach is a loss beyond the VaR. The stored p-values test the number of breaches (Kupiec 1995),
//! their independence (Christoffersen 1998), both together, and the expected shortfall (Du and
//! Escanciano 2017).

use tractable_core::error::Result;
use tractable_core::text::{format_decimals, format_percent, format_significant};

use crate::report::exceedances::format_expected;
use crate::report::p_value::{SIGNIFICANCE_LEVEL, format_p_value, format_p_value_in_brackets};
use crate::report::period_unit::PeriodUnit;
use crate::report::text_table::TextTable;
use crate::store::DataFrame;

/// The number of expected breaches, per step of the horizon, below which a record is too short.
/// Passing a test then means little, and the chi-squared approximations fail for the tests of too
/// few breaches and of clustering.
const MIN_EXPECTED_BREACHES: f64 = 5.0;
/// The ratio of breaches to their expected number from which an excess is pointed out, although the
/// test does not reject. Tests of overlapping forecasts have so little power that twice the expected
/// number often passes.
const NOTABLE_BREACH_RATIO: f64 = 1.5;
/// The smallest excess of breaches that is pointed out. It keeps two breaches where one was expected
/// from counting.
const NOTABLE_BREACH_EXCESS: f64 = 3.0;

/// The caption of the table of risk tests.
pub const CAPTION: &str = "Tests of value at risk and expected shortfall: a p-value below 0.05 rejects the \
    model, the Basel zones are of the last and the worst 250 one-step forecasts, and a lower loss is \
    better";

/// The conclusion about the number of breaches.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum BreachCount {
    TooMany,
    /// There are far more breaches than expected, but the test does not reject.
    NotableExcess,
    TooFew,
    TooShortToTell,
    WithinChance,
}

/// A view of one set of test results in `risk_tests.parquet`: those for the loss in a single
/// period, or those for the loss summed over the horizon.
pub struct RiskTestView<'a> {
    table: &'a DataFrame,
    row: usize,
    unit: PeriodUnit,
    /// The prefix of the columns to read: empty for a single period, and `cumulative_` for the sum.
    column_prefix: &'static str,
}

impl<'a> RiskTestView<'a> {
    /// Returns the single-period tests of each row, followed by its cumulative tests if its horizon
    /// exceeds one.
    pub fn all(table: &'a DataFrame, unit: PeriodUnit) -> Result<Vec<Self>> {
        let mut tests = Vec::new();
        for (row, &horizon) in table.integers("horizon")?.iter().enumerate() {
            tests.push(Self {
                table,
                row,
                unit,
                column_prefix: "",
            });
            if horizon > 1 {
                tests.push(Self {
                    table,
                    row,
                    unit,
                    column_prefix: "cumulative_",
                });
            }
        }
        Ok(tests)
    }

    /// Returns the text in a column that takes no prefix, such as `model` or `horizon`.
    pub fn unprefixed_text(&self, name: &str) -> Result<String> {
        Ok(self.table.column(name)?.text(self.row))
    }

    /// Returns the text in the column `name`, after adding the prefix.
    fn text(&self, name: &str) -> Result<String> {
        self.unprefixed_text(&format!("{}{name}", self.column_prefix))
    }

    /// Returns the number in the column `name`, after adding the prefix.
    pub fn float(&self, name: &str) -> Result<f64> {
        Ok(self
            .table
            .floats(&format!("{}{name}", self.column_prefix))?[self.row])
    }

    /// Returns the tail probability.
    pub fn level(&self) -> Result<f64> {
        Ok(self.table.floats("level")?[self.row])
    }

    pub fn horizon(&self) -> Result<usize> {
        Ok(self.table.integers("horizon")?[self.row] as usize)
    }

    /// Returns whether the tested loss is that of all the periods up to the horizon, as it always is
    /// one step ahead.
    pub fn covers_whole_horizon(&self) -> Result<bool> {
        Ok(!self.column_prefix.is_empty() || self.horizon()? == 1)
    }

    /// Returns whether any of the forecasts had an outcome to test.
    pub fn has_outcomes(&self) -> Result<bool> {
        Ok(self
            .table
            .integers(&format!("{}forecasts", self.column_prefix))?[self.row]
            > 0)
    }

    /// Returns the Basel zone, which is defined only one step ahead and is otherwise empty.
    pub fn zone(&self) -> Result<String> {
        // Release 0.3 also stored a zone beyond one step, where it has no meaning.
        if self.horizon()? == 1 {
            self.text("zone")
        } else {
            Ok(String::new())
        }
    }

    /// Returns the worst Basel zone of any 250 forecasts. It is empty beyond one step, and for the
    /// backtests of earlier releases.
    fn worst_zone(&self) -> String {
        self.text("worst_zone").unwrap_or_default()
    }

    pub fn breaches(&self) -> Result<i32> {
        Ok(self
            .table
            .integers(&format!("{}breaches", self.column_prefix))?[self.row])
    }

    /// Returns a label for the loss that is tested, such as `day 10 alone` or `sum of 10 days`.
    fn loss_label(&self) -> Result<String> {
        let horizon = self.horizon()?;
        Ok(if horizon == 1 {
            format!("next {}", self.unit.noun())
        } else if self.covers_whole_horizon()? {
            format!("sum of {}", self.unit.count(horizon))
        } else {
            format!("{} {horizon} alone", self.unit.noun())
        })
    }

    /// Names the risk measure with its level and its loss, as in "1% VaR for the sum of 10 days".
    pub fn measure_name(&self, measure: &str) -> Result<String> {
        let article = if self.covers_whole_horizon()? {
            "the "
        } else {
            ""
        };
        Ok(format!(
            "{} {measure} for {article}{}",
            format_percent(self.level()?),
            self.loss_label()?
        ))
    }

    /// Returns the number of forecasts from which the record is long enough for the tests.
    pub fn required_forecasts(&self) -> Result<usize> {
        Ok((MIN_EXPECTED_BREACHES * self.horizon()? as f64 / self.level()?).round() as usize)
    }

    /// Returns whether so few breaches are expected that passing a test means little.
    pub fn is_record_short(&self) -> Result<bool> {
        Ok(self.float("expected")? < MIN_EXPECTED_BREACHES * self.horizon()? as f64)
    }

    /// Returns whether the test whose p-value is in the column `name` rejects, on a record that is
    /// long enough for it.
    pub fn rejects(&self, name: &str) -> Result<bool> {
        Ok(self.float(name)? < SIGNIFICANCE_LEVEL && !self.is_record_short()?)
    }

    /// Judges the number of breaches. An excess is reported however short the record is.
    pub fn breach_count(&self) -> Result<BreachCount> {
        let breaches = f64::from(self.breaches()?);
        let expected = self.float("expected")?;
        let kupiec_p = self.float("kupiec_p")?;
        Ok(if kupiec_p < SIGNIFICANCE_LEVEL && breaches > expected {
            BreachCount::TooMany
        } else if breaches >= NOTABLE_BREACH_RATIO * expected
            && breaches >= expected + NOTABLE_BREACH_EXCESS
        {
            BreachCount::NotableExcess
        } else if self.rejects("kupiec_p")? {
            BreachCount::TooFew
        } else if self.is_record_short()? || kupiec_p.is_nan() {
            BreachCount::TooShortToTell
        } else {
            BreachCount::WithinChance
        })
    }

    /// Returns whether the joint test of the number and the independence of the breaches rejects,
    /// although neither of those tests does.
    fn fails_only_joint_test(&self) -> Result<bool> {
        Ok(self.rejects("conditional_p")?
            && !self.rejects("kupiec_p")?
            && !self.rejects("independence_p")?)
    }

    /// Returns a phrase for each test that rejects the forecasts, and for a red Basel zone.
    pub fn failures(&self) -> Result<Vec<String>> {
        let value_at_risk = self.measure_name("VaR")?;
        let mut failures = Vec::new();
        match self.breach_count()? {
            BreachCount::TooMany => {
                failures.push(format!("the {value_at_risk} has too many breaches"))
            }
            BreachCount::TooFew => {
                failures.push(format!("the {value_at_risk} has too few breaches"))
            }
            _ => {}
        }
        if self.zone()? == "red" {
            failures.push(format!("the {value_at_risk} is in the Basel red zone"));
        }
        if self.rejects("independence_p")? {
            failures.push(format!("the breaches of the {value_at_risk} cluster"));
        }
        if self.fails_only_joint_test()? {
            failures.push(format!(
                "the {value_at_risk} fails the test of conditional coverage"
            ));
        }
        if self.rejects("shortfall_p")? {
            let shortfall = self.measure_name("expected shortfall")?;
            failures.push(format!("the {shortfall} is rejected"));
        }
        Ok(failures)
    }

    /// Compares the number of breaches with the expected number, and concludes.
    pub fn describe_breaches(&self) -> Result<String> {
        let breaches = self.breaches()?;
        let expected = self.float("expected")?;
        let p_value = format_p_value_in_brackets(self.float("kupiec_p")?);
        let conclusion = match self.breach_count()? {
            BreachCount::TooMany => format!("which is too many {p_value}"),
            BreachCount::NotableExcess => {
                // Beyond one step the p-value is a Bonferroni bound, which says little when it is large.
                let caveat = match self.horizon()? {
                    1 => format!("the test cannot rule out chance {p_value}"),
                    _ => "the forecasts overlap too much for the test to confirm it".into(),
                };
                format!(
                    "which is {:.1} times as many: a warning, though {caveat}",
                    f64::from(breaches) / expected
                )
            }
            BreachCount::TooFew => format!("which is too few {p_value}"),
            BreachCount::TooShortToTell => format!(
                "on too short a record to pass the test, which takes {} forecasts",
                self.required_forecasts()?
            ),
            BreachCount::WithinChance => format!("which is within chance {p_value}"),
        };
        Ok(format!(
            "{breaches} {} where {} were expected, {conclusion}",
            if breaches == 1 { "breach" } else { "breaches" },
            format_expected(expected)
        ))
    }

    /// Returns the verdict on the number of breaches. Unless the record is too short, it also reports
    /// significant clustering of the breaches and a rejected expected shortfall.
    pub fn verdict(&self) -> Result<String> {
        let mut line = format!(
            "{}: {}",
            self.measure_name("VaR")?,
            self.describe_breaches()?
        );
        for (name, finding) in [
            ("independence_p", "The breaches cluster"),
            ("shortfall_p", "The expected shortfall is rejected"),
        ] {
            if self.rejects(name)? {
                line += &format!(
                    ". {finding} {}",
                    format_p_value_in_brackets(self.float(name)?)
                );
            }
        }
        if self.fails_only_joint_test()? {
            let p_value = format_p_value_in_brackets(self.float("conditional_p")?);
            line += &format!(". The number and the clustering together are rejected {p_value}");
        }
        let zone = self.zone()?;
        if zone == "yellow" || zone == "red" {
            line += &format!(". The last 250 forecasts are in the Basel {zone} zone");
        }
        if zone != "red" && self.worst_zone() == "red" {
            line += ". An earlier run of 250 forecasts was in the red zone";
        }
        Ok(line)
    }
}

/// Returns the table of VaR and expected shortfall tests, from `risk_tests.parquet`. The zone is
/// the Basel traffic light for the number of breaches: green, yellow or red.
pub fn risk_test_table(table: &DataFrame, unit: PeriodUnit) -> Result<TextTable> {
    let header = [
        "model",
        "series",
        "loss on",
        "level",
        "expected",
        "breaches",
        "p number",
        "p clustering",
        "p both",
        "p shortfall",
        "zone",
        "worst",
        "pinball",
        "joint loss",
    ];
    let mut text_table = TextTable::new(header, 3);
    for test in RiskTestView::all(table, unit)? {
        let mut cells = vec![
            test.unprefixed_text("model")?,
            test.unprefixed_text("series")?,
            test.loss_label()?,
            format_percent(test.level()?),
            // An empty sum is stored as minus zero.
            format_decimals(test.float("expected")?.abs(), 1),
            test.text("breaches")?,
        ];
        for name in ["kupiec_p", "independence_p", "conditional_p", "shortfall_p"] {
            cells.push(format_p_value(test.float(name)?));
        }
        cells.extend([test.zone()?, test.worst_zone()]);
        for name in ["quantile_loss", "joint_loss"] {
            // Earlier releases stored no losses.
            cells.push(format_significant(test.float(name).unwrap_or(f64::NAN), 4));
        }
        text_table.push_row(cells);
    }
    Ok(text_table)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the verdicts on the single day and on the sum, which are given the same results.
    fn verdicts(horizon: usize, breaches: usize, expected: f64, kupiec_p: f64) -> Vec<String> {
        let mut table = DataFrame::default()
            .with_integers("horizon", [horizon])
            .with_floats("level", [0.01])
            .with_texts("zone", ["green"]);
        for prefix in ["", "cumulative_"] {
            table = table
                .with_integers(&format!("{prefix}breaches"), [breaches])
                .with_floats(format!("{prefix}expected"), [expected])
                .with_floats(format!("{prefix}kupiec_p"), [kupiec_p])
                .with_floats(format!("{prefix}independence_p"), [0.5])
                .with_floats(format!("{prefix}conditional_p"), [0.5])
                .with_floats(format!("{prefix}shortfall_p"), [0.5]);
        }
        let tests = RiskTestView::all(&table, PeriodUnit::Day).unwrap();
        tests.iter().map(|test| test.verdict().unwrap()).collect()
    }

    #[test]
    fn a_short_record_does_not_hide_twice_the_expected_breaches() {
        let [single, sum] = &verdicts(10, 67, 31.0, 0.12)[..] else {
            panic!()
        };
        assert!(single.starts_with("1% VaR for day 10 alone: 67 breaches where 31 were expected"));
        assert!(sum.starts_with("1% VaR for the sum of 10 days"));
        assert!(
            sum.contains("2.2 times as many") && !sum.contains("too short"),
            "{sum}"
        );
        assert!(verdicts(10, 33, 31.0, 0.9)[1].contains("too short a record"));
        assert!(verdicts(1, 2, 1.0, 0.4)[0].contains("too short a record"));
    }

    #[test]
    fn a_p_value_beside_the_threshold_agrees_with_its_verdict() {
        assert!(verdicts(1, 62, 48.0, 0.0504)[0].ends_with("within chance (p = 0.0504)"));
        assert!(verdicts(1, 62, 48.0, 0.0496)[0].ends_with("too many (p = 0.0496)"));
    }
}
