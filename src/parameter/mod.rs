//! Parameters: their names, ranges and priors, and the map to an unconstrained scale.

mod covariance;
mod prior;
mod space;

use std::fmt;
use std::sync::Arc;

pub use covariance::draw_wishart_root;
pub use prior::{CutPrior, Prior};
pub use space::Space;

use crate::text::exact;

/// An interval. Samplers stay inside it; a fixed value may sit on a closed end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
    closed: (bool, bool),
}

impl Range {
    pub const REAL: Self = Self::open(f64::NEG_INFINITY, f64::INFINITY);
    pub const POSITIVE: Self = Self::above(0.0);
    pub const NON_NEGATIVE: Self = Self::POSITIVE.with_low();
    pub const UNIT: Self = Self::open(0.0, 1.0);

    pub const fn open(low: f64, high: f64) -> Self {
        Self { low, high, closed: (false, false) }
    }

    pub const fn above(low: f64) -> Self {
        Self::open(low, f64::INFINITY)
    }

    pub const fn with_low(self) -> Self {
        Self { closed: (true, self.closed.1), ..self }
    }

    pub const fn with_high(self) -> Self {
        Self { closed: (self.closed.0, true), ..self }
    }

    pub fn surrounds(&self, value: f64) -> bool {
        value > self.low && value < self.high
    }

    pub fn contains(&self, value: f64) -> bool {
        self.surrounds(value) || (self.closed.0 && value == self.low) || (self.closed.1 && value == self.high)
    }

    pub fn is_bounded(&self) -> bool {
        (self.high - self.low).is_finite()
    }

    /// The value at an unconstrained coordinate, and the log of its derivative.
    pub fn constrain(&self, u: f64) -> (f64, f64) {
        match (self.low.is_finite(), self.high.is_finite()) {
            (false, false) => (u, 0.0),
            (true, false) => (self.low + u.exp(), u),
            (false, true) => (self.high - u.exp(), u),
            (true, true) => {
                let (width, odds) = (self.high - self.low, (-u.abs()).exp());
                let gap = width * odds / (1.0 + odds);
                (if u < 0.0 { self.low + gap } else { self.high - gap }, (gap / (1.0 + odds)).ln())
            }
        }
    }

    pub fn unconstrain(&self, value: f64) -> f64 {
        match (self.low.is_finite(), self.high.is_finite()) {
            (false, false) => value,
            (true, false) => (value - self.low).ln(),
            (false, true) => (self.high - value).ln(),
            (true, true) => ((value - self.low) / (self.high - value)).ln(),
        }
    }
}

impl fmt::Display for Range {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (left, right) = (if self.closed.0 { '[' } else { '(' }, if self.closed.1 { ']' } else { ')' });
        write!(out, "{left}{}, {}{right}", exact(self.low), exact(self.high))
    }
}

/// A function of the whole parameter vector that reads only parameters without a shift.
pub type Shift = Arc<dyn Fn(&[f64]) -> f64 + Send + Sync>;

#[derive(Clone)]
pub struct Parameter {
    pub name: String,
    pub range: Range,
    pub prior: Prior,
    pub fixed: Option<f64>,
    /// Where searches begin. Search number i takes the i-th, or the first if there are fewer.
    pub starts: Vec<f64>,
    /// The size of a large step on the unconstrained scale.
    pub unit: f64,
    /// Added to the unconstrained coordinate of that range, to make the posterior rounder.
    pub shift: Option<(Range, Shift)>,
    /// The row and column, where this is an entry of a covariance matrix. A model has at most one
    /// such matrix, and lists its lower triangle row by row.
    pub entry: Option<(usize, usize)>,
    /// Whether this is a whole number, which cannot be sampled.
    pub whole: bool,
    pub data_bound: Option<DataBound>,
}

/// Says that the data have narrowed a parameter's range.
#[derive(Clone)]
pub struct DataBound {
    /// The range before the data were seen, which is the one that a prior is for.
    pub domain: Range,
    pub reason: String,
}

impl Parameter {
    pub fn new(name: impl Into<String>, range: Range, prior: Prior, starts: &[f64]) -> Self {
        Self {
            name: name.into(),
            range,
            prior,
            fixed: None,
            starts: starts.to_vec(),
            unit: 1.0,
            shift: None,
            entry: None,
            whole: false,
            data_bound: None,
        }
    }

    /// A parameter on the whole line, with a normal prior.
    pub fn real(name: impl Into<String>, (mean, sd): (f64, f64), start: f64, unit: f64) -> Self {
        Self { unit, ..Self::new(name, Range::REAL, Prior::normal(mean, sd), &[start]) }
    }

    pub fn shifted(self, shift: impl Fn(&[f64]) -> f64 + Send + Sync + 'static) -> Self {
        let range = self.range;
        self.shifted_within(range, shift)
    }

    /// For a shift that suits the support of the default prior, and not the whole range.
    pub fn shifted_within(self, range: Range, shift: impl Fn(&[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self { shift: Some((range, Arc::new(shift))), ..self }
    }

    /// The prior on the values that this parameter can take. `None` for an entry of a matrix prior.
    pub fn cut_prior(&self) -> Option<CutPrior> {
        let domain = self.data_bound.as_ref().map_or(self.range, |bound| bound.domain);
        self.prior.cut_within(domain, self.range)
    }

    /// The name without its index: `ar` for `ar[2]`.
    pub fn group(&self) -> &str {
        self.name.split('[').next().unwrap_or_default()
    }

    pub fn is_off_diagonal(&self) -> bool {
        self.entry.is_some_and(|(row, column)| row != column)
    }

    /// The entries of a covariance matrix, from parameters for its variances.
    pub fn covariance(group: &str, labels: &[String], variances: &[Self], correlation: &Prior) -> Vec<Self> {
        let entries = (0..labels.len()).flat_map(|row| (0..=row).map(move |column| (row, column)));
        let entry = |(row, column): (usize, usize)| {
            let off_diagonal = Self::new("", Range::REAL, correlation.clone(), &[0.0]);
            Self {
                name: format!("{group}[{},{}]", labels[row], labels[column]),
                entry: Some((row, column)),
                ..if row == column { variances[row].clone() } else { off_diagonal }
            }
        };
        entries.map(entry).collect()
    }
}
