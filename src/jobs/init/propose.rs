//! A first guess at what a file holds and how to model it.

use crate::data::Series;
use crate::numeric::stats;
use crate::text::folded;

/// Column names in the order in which they are preferred as y.
const LIKELY: [&str; 14] = [
    "adj close",
    "adj_close",
    "adjclose",
    "close",
    "price",
    "last",
    "return",
    "returns",
    "cases",
    "count",
    "duration",
    "value",
    "valor",
    "obs_value",
];

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Nature {
    Prices,
    Returns,
    Counts,
    Durations,
    /// A rate or level that follows its own past.
    Persistent,
}

impl Nature {
    /// `frequent` is whether the periods are weeks or shorter.
    pub fn of(series: &Series, frequent: bool) -> Self {
        let (y, name) = (stats::present(&series.values), folded(&series.name));
        let changes: Vec<f64> = y.windows(2).map(|pair| pair[1] - pair[0]).collect();
        // About two for independent values, and near zero for a random walk.
        let roughness = stats::mean_square(&changes) / stats::variance(&y);
        let (least, most) = (stats::min(y.iter().copied()), stats::max(y.iter().copied()));
        let whole = least >= 0.0 && y.iter().all(|value| value.fract() == 0.0);
        let trends =
            changes.iter().filter(|&&change| change > 0.0).count() * 10 > changes.len() * 7 && most > 1.5 * least;
        let says = |words: &[&str]| words.iter().any(|word| name.contains(word));
        match () {
            () if least > 0.0 && says(&["duration", "wait", "spell"]) => Self::Durations,
            () if least > 0.0 && says(&["close", "price"]) => Self::Prices,
            () if whole
                && (says(&["count", "case"])
                    || least == 0.0
                    || (roughness > 0.2 && stats::mean_square(&changes) < 10.0 * stats::mean(&y))) =>
            {
                Self::Counts
            }
            () if least > 0.0 && roughness < 0.25 && (frequent || trends) => Self::Prices,
            () if least > 0.0 && roughness > 0.8 && stats::variance(&y).sqrt() > 0.4 * stats::mean(&y) => {
                Self::Durations
            }
            () if roughness < 1.4 => Self::Persistent,
            () => Self::Returns,
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Prices => "prices or an index",
            Self::Returns => "returns",
            Self::Counts => "counts",
            Self::Durations => "durations",
            Self::Persistent => "a rate or level that follows its own past",
        }
    }
}

/// The positions of the columns to model.
pub fn choose(columns: &[Series], frequent: bool) -> Vec<usize> {
    let named = LIKELY.iter().find_map(|likely| columns.iter().position(|column| folded(&column.name) == *likely));
    let slow = |column: &Series| {
        matches!(Nature::of(column, frequent), Nature::Persistent | Nature::Prices)
            && !column.values.iter().any(|value| value.is_nan())
    };
    match named {
        Some(column) => vec![column],
        None if !frequent
            && (2..=6).contains(&columns.len())
            && columns.iter().all(slow)
            && columns[0].values.len() >= 20 * columns.len() =>
        {
            (0..columns.len()).collect()
        }
        None => vec![0],
    }
}
