//! Views of a backtest's tables of forecasts. A *sequence* is the forecasts of one series by one model
//! at one horizon, over all the origins.

use tractable_core::error::Result;

use crate::report::chart::{AxisKind, Timeline};
use crate::store::{ColumnValues, DataFrame};

/// The rows of one sequence in `backtest.parquet`, or those at one tail probability in
/// `backtest_risk.parquet`.
pub struct ForecastSequence<'a> {
    table: &'a DataFrame,
    pub model: &'a str,
    pub series: &'a str,
    pub horizon: usize,
    /// The tail probability, in the table of risk.
    pub level: Option<f64>,
    /// The row of each origin, in time order.
    rows: Vec<usize>,
}

impl<'a> ForecastSequence<'a> {
    /// Splits a table into its sequences, ordered by horizon and then as the table first lists them.
    pub fn all(table: &'a DataFrame) -> Result<Vec<Self>> {
        let models = table.texts("model")?;
        let series = table.texts("series")?;
        let horizons = table.integers("horizon")?;
        let levels = table.floats("level").ok();
        let mut sequences: Vec<Self> = Vec::new();
        let mut index = 0;
        for row in 0..table.len() {
            let level = levels.map(|levels| levels[row]);
            let horizon = horizons[row] as usize;
            let has_row = |&index: &usize| {
                let sequence: &Self = &sequences[index];
                (sequence.horizon, sequence.level) == (horizon, level)
                    && sequence.series == series[row]
                    && sequence.model == models[row]
            };
            // The rows of one origin cycle through a model's sequences, so the search starts at the
            // sequence after the last one.
            let mut candidates = (index + 1..sequences.len()).chain((0..sequences.len()).rev());
            index = candidates.find(has_row).unwrap_or(sequences.len());
            if index == sequences.len() {
                sequences.push(Self {
                    table,
                    model: &models[row],
                    series: &series[row],
                    horizon,
                    level,
                    rows: Vec::new(),
                });
            }
            sequences[index].rows.push(row);
        }
        sequences.sort_by_key(|sequence| sequence.horizon);
        Ok(sequences)
    }

    /// Returns the values of a column of numbers, by origin.
    pub fn floats(&self, name: &str) -> Result<Vec<f64>> {
        let values = self.table.floats(name)?;
        Ok(self.rows.iter().map(|&row| values[row]).collect())
    }

    /// Returns the outcomes that were scored, with NaN for those that are missing or excluded. `prefix`
    /// is empty for the value in the target period, and `cumulative_` for the sum.
    pub fn scored_outcomes(&self, prefix: &str) -> Result<Vec<f64>> {
        let mut outcomes = self.floats(&format!("{prefix}observed"))?;
        // Earlier releases wrote no such column.
        if let Ok(excluded) = self.table.bools(&format!("{prefix}excluded")) {
            for (outcome, &row) in outcomes.iter_mut().zip(&self.rows) {
                if excluded[row] {
                    *outcome = f64::NAN;
                }
            }
        }
        Ok(outcomes)
    }

    /// Returns whether the `other` sequence forecasts the same figure.
    pub fn has_same_target(&self, other: &Self) -> bool {
        (self.series, self.horizon, self.level) == (other.series, other.horizon, other.level)
    }

    /// Places each forecast at its target period.
    pub fn timeline(&self) -> Result<Timeline> {
        let mut timeline = timeline_from_column(self.table, "time", &self.rows);
        if timeline
            .as_ref()
            .is_ok_and(|timeline| timeline.x.iter().any(|x| x.is_nan()))
        {
            timeline = timeline_from_column(self.table, "t", &self.rows);
        }
        timeline
    }
}

/// Places these `rows` of a table at the values of a column, which holds times or period numbers.
pub fn timeline_from_column(table: &DataFrame, name: &str, rows: &[usize]) -> Result<Timeline> {
    Ok(match table.column(name)? {
        ColumnValues::Time(times) => Timeline::from_times(&times.select(rows)),
        ColumnValues::Integer(numbers) => Timeline {
            x: rows.iter().map(|&row| f64::from(numbers[row])).collect(),
            axis_kind: AxisKind::Integer,
        },
        _ => {
            let values = table.floats(name)?;
            Timeline {
                x: rows.iter().map(|&row| values[row]).collect(),
                axis_kind: AxisKind::Real,
            }
        }
    })
}
