//! The last-period values of the states that a model selects for its summary, such as the
//! regression coefficients of a `dlm`.

use super::grid::Grid;
use super::tables::{cells, four_digits, tails};
use crate::store::{Frame, Stored};
use tractable_core::error::Result;
use tractable_engine::inference::Problem;

/// The summaries of the selected states in the last period.
pub struct Quoted {
    /// One row of `states.parquet` for each selected state.
    pub rows: Frame,
    /// The table's caption, which names the last period.
    pub caption: String,
}

impl Quoted {
    /// Reads the final states of `run`. Returns `None` if its model selects no state for the
    /// summary.
    pub fn of(run: &Stored, problem: &Problem) -> Result<Option<Self>> {
        let states = problem.model.states();
        if !states.iter().any(|state| state.is_quoted) {
            return Ok(None);
        }
        let periods = problem.periods;
        // The table has all the periods of the first state, then those of the second, and so on.
        let rows = run
            .table("states")?
            .filtered(|row| row % periods == periods - 1 && states[row / periods].is_quoted);
        let caption = format!(
            "States in the last period, {}",
            problem.period_name(periods - 1)
        );
        Ok(Some(Self { rows, caption }))
    }

    /// Returns the table of posterior summaries, with intervals of probability `level`. A run that
    /// drew no state paths has only filtered means.
    pub fn grid(&self, level: f64) -> Result<Grid> {
        let [lower, upper] = tails(level);
        let has_paths = self
            .rows
            .floats("median")?
            .iter()
            .any(|median| !median.is_nan());
        let (mut grid, columns) = if has_paths {
            (
                Grid::new(["", "mean", "sd", &lower, "median", &upper], 1),
                &["mean", "sd", "lower", "median", "upper"][..],
            )
        } else {
            (Grid::new(["", "filtered mean"], 1), &["filtered_mean"][..])
        };
        for (row, name) in self.rows.texts("state")?.iter().enumerate() {
            grid.push(
                [
                    vec![name.clone()],
                    cells(&self.rows, row, columns, four_digits)?,
                ]
                .concat(),
            );
        }
        Ok(grid)
    }
}
