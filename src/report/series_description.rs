//! The name of a modelled series in words, and the formatting of numbers in its units.

use serde_json::Value;
use tractable_core::series::Transform;
use tractable_core::text::{self, format_significant};
use tractable_engine::models::parse_value;

use super::period_unit::PeriodUnit;
use crate::config::data::value_for_column;

/// The number of significant digits of a figure in a sentence, unless its interval needs more.
pub const SENTENCE_DIGITS: i32 = 3;

/// One modelled series: a column of the data file, and what was done to it.
#[derive(Clone)]
pub struct SeriesDescription {
    /// The name of the column.
    pub name: String,
    /// The steps of `data.transform`, in order.
    transforms: Vec<Transform>,
    /// The factor `data.scale`, which is applied after the transforms.
    scale: f64,
    /// Whether the model squares the series, after the transforms.
    is_squared: bool,
}

impl SeriesDescription {
    /// Describes the column `name`, given the `[data]` table of the configuration.
    pub fn new(name: &str, data_table: &Value, is_squared: bool) -> Self {
        let steps = value_for_column(&data_table["transform"], name)
            .and_then(|value| parse_value::texts(value).ok())
            .unwrap_or_default();
        let scale = value_for_column(&data_table["scale"], name).and_then(Value::as_f64);
        let transforms: Vec<Transform> = steps
            .iter()
            .filter_map(|step| Transform::parse(step))
            .collect();
        Self {
            name: name.into(),
            scale: scale.unwrap_or(1.0),
            is_squared: is_squared && !transforms.contains(&Transform::Square),
            transforms,
        }
    }

    /// Returns the description of the same column as it stands in the file.
    pub fn untransformed(&self) -> Self {
        Self::new(&self.name, &Value::Null, false)
    }

    /// Returns the name with any transformations, as in `price (log-return, times 100)`.
    pub fn label(&self) -> String {
        let mut steps: Vec<String> = self
            .transforms
            .iter()
            .map(|step| step.name().into())
            .collect();
        if self.scale != 1.0 {
            steps.push(format!("times {}", text::format_exact(self.scale)));
        }
        if self.is_squared {
            steps.push("squared".into());
        }
        if steps.is_empty() {
            self.name.clone()
        } else {
            format!("{} ({})", self.name, steps.join(", "))
        }
    }

    /// Returns the transforms apart from the subtraction of the mean, which leaves the units as
    /// they are. A difference of logarithms is given as the log return that it equals, and the
    /// squaring by a model as a last step.
    pub fn effective_transforms(&self) -> Vec<Transform> {
        let mut steps = self.transforms.clone();
        steps.retain(|&step| step != Transform::Demean);
        if steps == [Transform::Log, Transform::Diff] {
            steps = vec![Transform::LogReturn];
        }
        if self.is_squared {
            steps.push(Transform::Square);
        }
        steps
    }

    /// Returns the factor that turns a modelled value into a percentage, or `None` unless the
    /// series is a relative change.
    pub fn percent_factor(&self) -> Option<f64> {
        let unscaled_factor = match self.effective_transforms()[..] {
            [Transform::LogReturn] => 100.0,
            [Transform::PercentChange | Transform::YearOnYear | Transform::AnnualizedChange] => 1.0,
            _ => return None,
        };
        // A scale other than these annualises the series, or makes basis points of it. The values
        // are then shown as they are.
        let factor = unscaled_factor / self.scale;
        (factor == 1.0 || factor == 100.0).then_some(factor)
    }

    /// Formats a value of the series for a sentence, as a percentage if it is a relative change.
    pub fn format(&self, value: f64) -> String {
        self.format_to(value, SENTENCE_DIGITS)
    }

    /// Formats a value as `format` does, to this many significant `digits`.
    pub fn format_to(&self, value: f64, digits: i32) -> String {
        match self.percent_factor() {
            Some(factor) if value.is_finite() => {
                format!("{}%", format_significant(factor * value, digits))
            }
            _ => format_significant(value, digits),
        }
    }

    /// Returns whether the series is the logarithm of the file's column, times a positive scale.
    pub fn is_logarithm(&self) -> bool {
        self.transforms == [Transform::Log] && !self.is_squared && self.scale > 0.0
    }

    /// Returns the series in which a reader thinks of a level. It is the file's column if the model is
    /// of its logarithm, and otherwise this series.
    pub fn without_logarithm(&self) -> Self {
        if self.is_logarithm() {
            self.untransformed()
        } else {
            self.clone()
        }
    }

    /// Converts a modelled value to the scale of `without_logarithm`.
    pub fn undo_logarithm(&self, value: f64) -> f64 {
        if self.is_logarithm() {
            (value / self.scale).exp()
        } else {
            value
        }
    }

    /// Returns the series as the subject of a sentence, such as "the daily log return of `price`".
    /// `is_return` says whether a relative change is the return on an asset.
    pub fn phrase(&self, unit: PeriodUnit, is_return: bool) -> String {
        let is_percentage = self.percent_factor().is_some();
        // The mean of a return is too small to be worth mentioning.
        let is_demeaned = self.transforms.contains(&Transform::Demean) && !is_return;
        let demeaned = if is_demeaned { " minus its mean" } else { "" };
        let quantity = match self.effective_transforms()[..] {
            _ if self.scale != 1.0 && !is_percentage => return format!("`{}`", self.label()),
            [] => return format!("`{}`{demeaned}", self.name),
            [Transform::LogReturn] if is_return => unit.qualify("log return of"),
            [Transform::PercentChange] if is_return => unit.qualify("return of"),
            [Transform::LogReturn] => unit.qualify("log change in"),
            [Transform::PercentChange | Transform::Diff] => unit.qualify("change in"),
            [Transform::YearOnYear] => "year-on-year change in".into(),
            [Transform::AnnualizedChange] => "annualised change in".into(),
            [Transform::Log] => "logarithm of".into(),
            _ => return format!("`{}`", self.label()),
        };
        format!("the {quantity} `{}`{demeaned}", self.name)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_name_mentions_each_step_that_changes_the_values_once() {
        let phrase = |transform: &str, is_squared| {
            SeriesDescription::new("y", &json!({"transform": transform}), is_squared)
                .phrase(PeriodUnit::Day, false)
        };
        assert_eq!(phrase("square", true), "`y (square)`");
        assert_eq!(phrase("demean", false), "`y` minus its mean");
    }

    #[test]
    fn relative_changes_are_percentages_whatever_their_scale() {
        for (data_table, value, expected) in [
            (json!({"transform": "log-return"}), 0.0123, "1.23%"),
            (
                json!({"transform": ["log", "diff", "demean"], "scale": 100}),
                1.23,
                "1.23%",
            ),
            (
                json!({"transform": "percent-change", "scale": 0.01}),
                0.0123,
                "1.23%",
            ),
            (
                json!({"transform": "log-return", "scale": 400}),
                1.23,
                "1.23",
            ),
            (json!({"transform": {"other": "log-return"}}), 1.23, "1.23"),
        ] {
            let series = SeriesDescription::new("y", &data_table, false);
            assert_eq!(series.format(value), expected, "{data_table}");
        }
    }
}
