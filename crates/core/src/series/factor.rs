//! Factors: categorical regressors, taken from a column of labels or derived from the dates.
//!
//! A factor enters a model as one dummy variable for each level except the first. A level code is
//! the index of a level, stored as an `f64`.

use serde::{Deserialize, Serialize};

use super::time::{self, WEEKDAYS};
use super::{Dataset, DeterministicRule, Series};
use crate::error::{Result, refuse};
use crate::limits;
use crate::text::{self, normalise_name};

const MONTHS: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];
const QUARTERS: [&str; 4] = ["Q1", "Q2", "Q3", "Q4"];

/// A factor that is derived from the date of each period.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CalendarFactor {
    Weekday,
    Month,
    Quarter,
}

impl CalendarFactor {
    /// Returns the factor with this name, ignoring case.
    pub fn parse(name: &str) -> Option<Self> {
        match normalise_name(name).as_str() {
            "weekday" => Some(Self::Weekday),
            "month" => Some(Self::Month),
            "quarter" => Some(Self::Quarter),
            _ => None,
        }
    }

    /// Returns the names of the factor's levels, in calendar order.
    pub fn levels(self) -> &'static [&'static str] {
        match self {
            Self::Weekday => &WEEKDAYS,
            Self::Month => &MONTHS,
            Self::Quarter => &QUARTERS,
        }
    }

    /// Returns the index in `levels` of the level of `day`, which counts from 1970-01-01.
    pub fn level_of(self, day: i64) -> usize {
        let month = || time::date_from_days(day as f64).map_or(0, |date| date.month() as usize - 1);
        match self {
            Self::Weekday => time::weekday(day),
            Self::Month => month(),
            Self::Quarter => month() / 3,
        }
    }
}

/// A categorical regressor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Factor {
    pub name: String,
    /// The names of the levels. The first is the reference level, which has no dummy variable.
    pub levels: Vec<String>,
    /// How the factor is derived from the dates, or `None` if it is a column of the file.
    pub calendar: Option<CalendarFactor>,
}

impl Factor {
    /// Returns the name of the dummy variable for `level`, such as `weekday=Tue`.
    pub fn regressor_name(&self, level: &str) -> String {
        format!("{}={level}", self.name)
    }

    /// Returns whether the regressor called `name` is one of this factor's dummy variables.
    pub fn has_regressor(&self, name: &str) -> bool {
        (self.levels.iter()).any(|level| self.regressor_name(level) == name)
    }

    /// Returns one dummy variable for each level except the first. `codes` holds, for each period,
    /// an index into `code_levels`, or NaN if the level is missing. `code_levels` may differ from
    /// `self.levels` in its order and its entries, so levels are matched by name.
    pub fn dummy_variables(&self, codes: &[f64], code_levels: &[String]) -> Vec<Series> {
        let mut regressors = Vec::new();
        for level in &self.levels[1..] {
            let position = (code_levels.iter())
                .position(|known| normalise_name(known) == normalise_name(level));
            let indicator = |&code: &f64| {
                if code.is_nan() {
                    f64::NAN
                } else {
                    f64::from(Some(code as usize) == position)
                }
            };
            let values = codes.iter().map(indicator).collect();
            let mut series = Series::new(self.regressor_name(level), values);
            if let (Some(factor), Some(level)) = (self.calendar, position) {
                series.deterministic_rule = Some(DeterministicRule::Level { factor, level });
            }
            regressors.push(series);
        }
        regressors
    }

    /// Returns an error if a `level` in a forecast period did not occur in the data, so that it has
    /// no coefficient. `location` formats where the level was found.
    pub fn require_level(&self, level: &str, location: impl Fn() -> String) -> Result<()> {
        if self
            .levels
            .iter()
            .any(|known| normalise_name(known) == normalise_name(level))
        {
            return Ok(());
        }
        let remedy = if self.calendar.is_some() {
            "Forecast only periods with those levels, or remove the factor from data.factors"
        } else {
            "Check its spelling, or fit data that include it"
        };
        refuse!(
            "{}: the factor `{}` is `{}`, and no observation had that level, so its effect is \
             unknown. The levels are {}. {remedy}",
            location(),
            self.name,
            text::excerpt(level),
            text::format_list(&self.levels)
        )
    }
}

impl Dataset {
    /// Adds a factor and its dummy variables, keeping only the levels that occur in a period with
    /// an observation. `codes` holds, for each period, an index into the levels of `full_factor`.
    pub(super) fn add_factor(&mut self, full_factor: Factor, codes: &[f64]) -> Result<()> {
        let mut occurs = vec![false; full_factor.levels.len()];
        for t in (0..self.len()).filter(|&t| self.is_observed(t)) {
            occurs[codes[t] as usize] = true;
        }
        let mut factor = full_factor.clone();
        factor.levels = (full_factor.levels.iter().zip(occurs))
            .filter(|(_, occurs)| *occurs)
            .map(|(level, _)| level.clone())
            .collect();
        let levels = text::format_count(factor.levels.len(), "level");
        if factor.levels.len() < 2 {
            refuse!(
                "{}: the factor `{}` has {levels} in the periods with an observation, but a \
                 factor needs at least two. Remove it from data.factors",
                self.source,
                factor.name
            );
        }
        let max_regressors = limits::MAX_REGRESSORS.min(limits::MAX_CELLS / self.len());
        if factor.levels.len() - 1 > max_regressors {
            refuse!(
                "{}: the factor `{}` has {levels}, but a factor may create at most \
                 {max_regressors} regressors. Merge some levels, or list the column under data.x \
                 if it holds amounts",
                self.source,
                factor.name
            );
        }
        self.add_regressors(factor.dummy_variables(codes, &full_factor.levels))?;
        self.factors.push(factor);
        Ok(())
    }

    /// Replaces the columns of level codes, which are the last columns of `x`, with dummy
    /// variables. On entry, `factors` has one entry for each of those columns, in the same order.
    pub(super) fn expand_factors(&mut self) -> Result<()> {
        let factors = std::mem::take(&mut self.factors);
        let columns = self.x.split_off(self.x.len() - factors.len());
        for (factor, codes) in factors.into_iter().zip(columns) {
            self.add_factor(factor, &codes.values)?;
        }
        Ok(())
    }

    /// Returns the names of the columns that a file of future values must have, in the order of
    /// `supplied_exogenous`. A factor appears once, in place of all its dummy variables.
    pub fn supplied_column_names(&self) -> Vec<&str> {
        let mut names = Vec::new();
        for series in self.supplied_exogenous() {
            let factor = (self.factors.iter()).find(|factor| factor.has_regressor(&series.name));
            let name = factor.map_or(series.name.as_str(), |factor| &factor.name);
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }
}
