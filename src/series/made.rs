//! Regressors that are made from the calendar, and so are known in the future too.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::{Dataset, Series};
use crate::error::{Result, refuse};
use crate::text;

/// The value of a made regressor at any t after the data. t is one at the first row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Continuation {
    Wave {
        period: f64,
        order: usize,
        is_sine: bool,
    },
    Trend,
    /// One after a step, and zero after a pulse.
    Constant(f64),
}

impl Continuation {
    fn at(self, t: usize) -> f64 {
        match self {
            Self::Wave {
                period,
                order,
                is_sine,
            } => {
                let angle = TAU * ((order * t) as f64 / period).fract();
                if is_sine { angle.sin() } else { angle.cos() }
            }
            Self::Trend => t as f64,
            Self::Constant(value) => value,
        }
    }
}

/// The waves of one cycle.
#[derive(Clone, Copy)]
pub struct Harmonics {
    /// In rows.
    pub period: f64,
    pub count: usize,
}

/// The regressors that are to be made. Times are as users write them.
#[derive(Clone, Default)]
pub struct Made {
    pub harmonics: Option<Harmonics>,
    pub trend: bool,
    pub steps: Vec<String>,
    pub pulses: Vec<String>,
}

/// One from the time `written` on if it `lasts`, and otherwise only within it.
fn indicator(data: &Dataset, key: &str, written: &str, lasts: bool) -> Result<Vec<f64>> {
    let refused = |problem: String| format!("{}: data.{key}: {problem}", data.source);
    let rows = match data.rows_at(written, 0) {
        Ok(rows) => rows,
        Err(problem) => refuse!("{}", refused(problem)),
    };
    let rows = if lasts { rows.start..data.len() } else { rows };
    if rows.is_empty() || rows.len() == data.len() {
        let place = if lasts {
            "after the first row and up to the last"
        } else {
            "that of some of the rows"
        };
        let problem = format!(
            "the time `{written}` must be {place}, which run from {}. Mend it, or leave it out",
            data.span(0)
        );
        refuse!("{}", refused(problem));
    }
    Ok((0..data.len())
        .map(|row| f64::from(rows.contains(&row)))
        .collect())
}

impl Made {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.harmonics.is_none() && !self.trend && self.steps.is_empty() && self.pulses.is_empty()
    }

    /// Adds them after the other regressors.
    pub fn add_to(&self, data: &mut Dataset) -> Result<()> {
        let mut rules = Vec::new();
        if let Some(Harmonics { period, count }) = self.harmonics {
            for order in 1..=count {
                rules.push((
                    format!("cos{order}"),
                    Continuation::Wave {
                        period,
                        order,
                        is_sine: false,
                    },
                ));
                // The sine of the shortest wave is zero in every row.
                if 2.0 * (order as f64) < period {
                    rules.push((
                        format!("sin{order}"),
                        Continuation::Wave {
                            period,
                            order,
                            is_sine: true,
                        },
                    ));
                }
            }
        }
        if self.trend {
            rules.push(("trend".into(), Continuation::Trend));
        }
        let series = |name: String, rule: Continuation, values: Vec<f64>| Series {
            continuation: Some(rule),
            ..Series::new(name, values)
        };
        let mut made = Vec::new();
        for (name, rule) in rules {
            made.push(series(
                name,
                rule,
                (1..=data.len()).map(|t| rule.at(t)).collect(),
            ));
        }
        for (written, number) in self.steps.iter().zip(1..) {
            made.push(series(
                format!("step{number}"),
                Continuation::Constant(1.0),
                indicator(data, "steps", written, true)?,
            ));
        }
        for (written, number) in self.pulses.iter().zip(1..) {
            made.push(series(
                format!("pulse{number}"),
                Continuation::Constant(0.0),
                indicator(data, "pulses", written, false)?,
            ));
        }
        for own in &made {
            if data
                .y
                .iter()
                .chain(&data.x)
                .any(|other| other.label() == own.name)
            {
                refuse!(
                    "{}: [data] makes a regressor `{}`, and a column of that name is in use. Keep one of the two",
                    data.source,
                    text::printable(&own.name)
                );
            }
        }
        data.x.extend(made);
        Ok(())
    }
}

impl Dataset {
    /// The made regressors in the `horizon` periods after the data.
    pub fn made_ahead(&self, horizon: usize) -> Vec<Series> {
        let last = self.offset + self.len();
        let ahead = |x: &Series| {
            let rule = x.continuation?;
            Some(x.with_values((1..=horizon).map(|step| rule.at(last + step)).collect()))
        };
        self.x.iter().filter_map(ahead).collect()
    }

    /// The columns whose future a forecast must be given: those of [`Self::given`] that are not made.
    pub fn supplied(&self) -> impl Iterator<Item = &Series> {
        self.given().filter(|series| series.continuation.is_none())
    }
}
