//! The last-period values of the states that take the place of parameters, such as drifting
//! regression coefficients.

use tractable_core::error::Result;

use super::fit_results::FitResults;
use super::tables::{format_cells, format_estimate, interval_labels};
use super::text_table::TextTable;
use crate::store::DataFrame;

/// The summaries of the selected states in the last period.
pub struct FinalStates {
    /// One row of `states.parquet` for each selected state.
    pub rows: DataFrame,
    /// The table's caption, which names the last period.
    pub caption: String,
}

impl FinalStates {
    /// Selects the final states of a fit. Returns `None` if no state of its model takes the place of
    /// a parameter.
    pub fn select(results: &FitResults) -> Option<Self> {
        let problem = results.data.problem;
        let states = problem.model.states();
        if !states.iter().any(|state| state.replaces_parameter) {
            return None;
        }
        // These are the periods that `states.parquet` holds, which always end with the last one.
        let periods = problem.filtered_periods().len();
        // The table has all the periods of the first state, then those of the second, and so on.
        let rows = results.states.filter_rows(|row| {
            row % periods == periods - 1 && states[row / periods].replaces_parameter
        });
        let caption = format!(
            "States in the last period, {}",
            results.data.period_name(problem.periods - 1)
        );
        Some(Self { rows, caption })
    }

    /// Returns the table of posterior summaries, with intervals of probability `level`. A run that
    /// drew no state paths has only filtered means.
    pub fn to_text_table(&self, level: f64) -> Result<TextTable> {
        let [lower, upper] = interval_labels(level);
        let has_paths = self
            .rows
            .floats("median")?
            .iter()
            .any(|median| !median.is_nan());
        let (mut table, columns) = if has_paths {
            (
                TextTable::new(["", "mean", "sd", &lower, "median", &upper], 1),
                &["mean", "sd", "lower", "median", "upper"][..],
            )
        } else {
            (
                TextTable::new(["", "filtered mean"], 1),
                &["filtered_mean"][..],
            )
        };
        for (row, name) in self.rows.texts("state")?.iter().enumerate() {
            table.push_row(
                [
                    vec![name.clone()],
                    format_cells(&self.rows, row, columns, format_estimate)?,
                ]
                .concat(),
            );
        }
        Ok(table)
    }
}
