//! The checks of the key `recalibrate`, in `[forecast]` or `[backtest]`, against the model and the data.

use tractable_core::error::Result;
use tractable_engine::inference::Problem;
use tractable_engine::inference::recalibration::pit_shortage;

use super::section::ConfigSection;

/// The recalibration that one table of a configuration asks for.
pub struct RecalibrationRequest<'a> {
    /// The `[forecast]` or `[backtest]` table.
    pub section: &'a ConfigSection,
    /// The number of past forecasts to learn from.
    pub window: usize,
    pub risk_levels: &'a [f64],
    /// The probability of the prediction intervals.
    pub interval_level: f64,
    /// What to do if the data are too short, as a sentence without its full stop.
    pub remedy_for_short_data: &'a str,
}

impl RecalibrationRequest<'_> {
    /// Checks that the forecasts from the end of `problem`'s data can be recalibrated. Returns a warning
    /// if they can, but on too few past forecasts to be reliable.
    pub fn check(&self, problem: &Problem) -> Result<Option<String>> {
        if problem.model.is_count() {
            let message = format!(
                "`{}` is a model of counts, and only a continuous distribution can be recalibrated. \
                 Remove the key",
                problem.name
            );
            return Err(self.section.error("recalibrate", message));
        }
        let count = self.window.min(problem.observations);
        let Some(shortage) = pit_shortage(count, self.risk_levels, self.interval_level) else {
            return Ok(None);
        };
        let mut remedy = self.remedy_for_short_data.to_string();
        if problem.observations >= shortage.advised_count {
            remedy = format!("Set recalibrate = {} or more", shortage.advised_count);
        } else {
            if self.window < shortage.advised_count {
                remedy += &format!(" with recalibrate = {}", shortage.advised_count);
            }
            remedy +=
                ", ask for a lower output.level or less extreme risk_levels, or remove recalibrate";
        }
        if shortage.is_of_value_at_risk {
            remedy += ". If you need no value at risk, set risk_levels = []";
        }
        let message = format!("{}. {remedy}", shortage.description);
        if shortage.is_fatal {
            return Err(self.section.error("recalibrate", message));
        }
        Ok(Some(message))
    }
}
