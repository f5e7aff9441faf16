//! The way from a forecast of a modelled series back to the scale of the file's column.

use serde::{Deserialize, Serialize};

use super::Transform;

/// The inverse of one transform, with the last values that the transform took in.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Undo {
    Linear {
        factor: f64,
        shift: f64,
    },
    Log,
    Logit,
    Diff {
        last: f64,
    },
    LogReturn {
        last: f64,
    },
    /// A percent change, compounded over this many periods.
    Growth {
        last: f64,
        periods: f64,
    },
    YearOnYear {
        last_year: Vec<f64>,
    },
}

impl Undo {
    /// For a `step` whose `input` ends at the origin, and which took away the mean `centre` if it is
    /// `demean`. A square has no inverse.
    pub fn of(step: Transform, input: &[f64], year: usize, centre: f64) -> Option<Self> {
        let last = input[input.len() - 1];
        Some(match step {
            Transform::Square => return None,
            Transform::Demean => Self::Linear {
                factor: 1.0,
                shift: centre,
            },
            Transform::Log => Self::Log,
            Transform::Logit => Self::Logit,
            Transform::Diff => Self::Diff { last },
            Transform::LogReturn => Self::LogReturn { last },
            Transform::PercentChange => Self::Growth { last, periods: 1.0 },
            Transform::AnnualizedChange => Self::Growth {
                last,
                periods: year as f64,
            },
            Transform::YearOnYear => Self::YearOnYear {
                last_year: input[input.len().saturating_sub(year)..].to_vec(),
            },
        })
    }

    /// The values at the origin that it starts from.
    fn anchors(&self) -> &[f64] {
        match self {
            Self::Linear { .. } | Self::Log | Self::Logit => &[],
            Self::Diff { last } | Self::LogReturn { last } | Self::Growth { last, .. } => {
                std::slice::from_ref(last)
            }
            Self::YearOnYear { last_year } => last_year,
        }
    }

    fn apply(&self, path: &mut [f64]) {
        let anchors = self.anchors();
        for at in 0..path.len() {
            let value = path[at];
            let base = || match at.checked_sub(anchors.len()) {
                Some(earlier) => path[earlier],
                None => anchors[at],
            };
            path[at] = match *self {
                Self::Linear { factor, shift } => factor * value + shift,
                Self::Log => value.exp(),
                Self::Logit => 1.0 / (1.0 + (-value).exp()),
                Self::Diff { .. } => base() + value,
                Self::LogReturn { .. } => base() * value.exp(),
                Self::Growth { periods: 1.0, .. } | Self::YearOnYear { .. } => {
                    base() * (1.0 + value / 100.0)
                }
                // No level has a yearly fall of more than all of it.
                Self::Growth { periods, .. } => {
                    base() * (1.0 + value / 100.0).max(0.0).powf(1.0 / periods)
                }
            };
        }
    }
}

/// From which origin a way back holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Anchorage {
    Anywhere,
    /// A [`super::Dataset::moment`].
    At(f64),
    /// The column lacks a value that it would start from.
    Nowhere,
}

/// Undoes the transforms and the scale of one series.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WayBack {
    /// In the order in which they are taken.
    steps: Vec<Undo>,
    anchorage: Anchorage,
}

impl WayBack {
    /// The `steps` start from the values at the origin `moment`.
    pub(super) fn new(steps: Vec<Undo>, moment: f64) -> Self {
        let anchors: Vec<f64> = steps.iter().flat_map(Undo::anchors).copied().collect();
        if anchors.iter().any(|anchor| anchor.is_nan()) {
            return Self {
                steps: Vec::new(),
                anchorage: Anchorage::Nowhere,
            };
        }
        let anchorage = if anchors.is_empty() {
            Anchorage::Anywhere
        } else {
            Anchorage::At(moment)
        };
        Self { steps, anchorage }
    }

    /// Whether it serves a forecast from the origin `moment`.
    pub fn holds_from(&self, moment: f64) -> bool {
        [Anchorage::Anywhere, Anchorage::At(moment)].contains(&self.anchorage)
    }

    /// Whether it only scales and shifts.
    pub fn is_linear(&self) -> bool {
        self.steps
            .iter()
            .all(|step| matches!(step, Undo::Linear { .. }))
    }

    /// Turns the modelled values of the periods after the origin into those of the column.
    pub fn apply(&self, path: &mut [f64]) {
        for step in &self.steps {
            step.apply(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::series::{Dataset, Recipe, Series, Times, Transform, modelled};

    fn transformed(values: &[f64], steps: &[Transform]) -> Series {
        let date =
            |quarter: usize| format!("{}-{:02}-01", 2000 + quarter / 4, 1 + 3 * (quarter % 4));
        let dates: Vec<String> = (0..values.len()).map(date).collect();
        let data = Dataset {
            time: Some(Times::of_dates(&dates.join(" "))),
            ..Dataset::of("test", vec![Series::new("y", values.to_vec())])
        };
        let recipe = Recipe {
            transforms: vec![steps.to_vec()],
            scales: vec![-3.0],
            centred_before: Some(data.moment(11) + 1.0),
            ..Recipe::default()
        };
        modelled(data, &recipe, &mut Vec::new())
            .unwrap()
            .y
            .remove(0)
    }

    proptest! {
        #![proptest_config(crate::testing::property_config())]

        #[test]
        fn the_way_back_gives_the_values_that_came(
            values in prop::collection::vec(0.5..0.9f64, 21),
            first in prop::sample::select(vec!["log", "diff", "log-return", "percent-change", "logit", "year-on-year", "annualized-change"]),
            rest in prop::sample::subsequence(vec![Transform::Diff, Transform::Demean], 0..=2),
        ) {
            let steps = [vec![Transform::parse(first).unwrap()], rest].concat();
            let whole = transformed(&values, &steps).values;
            let mut path = whole[whole.len() - 9..].to_vec();
            transformed(&values[..12], &steps).way_back.unwrap().apply(&mut path);
            for (found, value) in path.iter().zip(&values[12..]) {
                prop_assert!((found - value).abs() < 1e-9);
            }
        }
    }
}
