//! Parameters: their names, ranges and priors, and the map to an unconstrained scale.
//!
//! `theta` is always a model's whole parameter vector, in the units of the data. A `position` has
//! one unconstrained coordinate for each parameter that is free.

mod conditionals;
mod covariance;
mod cut;
mod prior;
mod range;
mod space;
mod split;

use std::sync::Arc;

pub use conditionals::Conditionals;
pub use covariance::draw_wishart_root;
pub use cut::CutPrior;
pub use prior::Prior;
pub use range::Range;
pub use space::{Point, Space};

use crate::numeric::distribution::Guide;

/// The group of the parameters that stand for missing values.
pub const IMPUTED: &str = "imputed";

/// The first `N` values of a parameter vector, so that a model can give them their names.
pub fn leading<const N: usize>(theta: &[f64]) -> [f64; N] {
    std::array::from_fn(|i| theta[i])
}

type OfTheta<T = f64> = Arc<dyn Fn(&[f64]) -> T + Send + Sync>;

/// What is added to a parameter's unconstrained coordinate, to make the posterior rounder.
#[derive(Clone)]
pub struct Shift {
    /// The range whose coordinate it is meant for.
    range: Range,
    /// A function of `theta` that reads only parameters without a shift.
    amount: OfTheta,
}

/// What is taken from a parameter before its default prior applies, so that the prior does not depend on
/// the units of the data.
#[derive(Clone)]
pub struct PriorOffset {
    /// A function of `theta` that reads only parameters without a floor, shift or offset.
    pub amount: OfTheta,
    /// That function in words, for tables of priors.
    pub formula: &'static str,
}

/// A place in a covariance matrix. A model has at most one such matrix, and lists its lower
/// triangle row by row.
#[derive(Clone, Copy, PartialEq)]
pub struct MatrixEntry {
    pub row: usize,
    pub column: usize,
}

/// Says that the data have narrowed a parameter's range.
#[derive(Clone)]
pub struct DataBound {
    /// The range before the data were seen, which is the one that a prior is for.
    pub domain: Range,
    pub reason: String,
}

/// One number of a model.
#[derive(Clone)]
pub struct Parameter {
    pub name: String,
    pub range: Range,
    pub prior: Prior,
    /// The value at which it is held, if it is not free.
    pub fixed: Option<f64>,
    /// Where searches begin. Search number i takes the i-th, or the first if there are fewer.
    pub starts: Vec<f64>,
    /// The size of a large step on the unconstrained scale.
    pub unit: f64,
    pub shift: Option<Shift>,
    /// For a real parameter whose spread depends much on the others: about where the data put it,
    /// given those. Its coordinate is then measured in that spread, which opens the funnel. Like a
    /// shift, this reads only parameters that have neither.
    pub funnel: Option<OfTheta<Guide>>,
    /// A lower end that follows parameters which have no floor, shift or funnel. The prior is
    /// renormalised above it, given those.
    pub floor: Option<OfTheta>,
    /// The default prior is that of the parameter less this. A prior that the user gives has no offset.
    pub prior_offset: Option<PriorOffset>,
    /// For a precision: the place in `theta` of a standard deviation that explains the same noise.
    pub rival: Option<usize>,
    pub entry: Option<MatrixEntry>,
    /// Whether this is a whole number, which cannot be sampled.
    pub whole: bool,
    pub data_bound: Option<DataBound>,
}

impl Parameter {
    /// A free parameter with its default prior.
    pub fn new(name: impl Into<String>, range: Range, prior: Prior, starts: &[f64]) -> Self {
        Self {
            name: name.into(),
            range,
            prior,
            fixed: None,
            starts: starts.to_vec(),
            unit: 1.0,
            shift: None,
            funnel: None,
            floor: None,
            prior_offset: None,
            rival: None,
            entry: None,
            whole: false,
            data_bound: None,
        }
    }

    /// A parameter on the whole line, which needs a `unit` because it has no natural scale.
    pub fn real(name: impl Into<String>, prior: Prior, start: f64, unit: f64) -> Self {
        Self {
            unit,
            ..Self::new(name, Range::REAL, prior, &[start])
        }
    }

    /// The same parameter with a [`Shift`].
    pub fn shifted(self, amount: impl Fn(&[f64]) -> f64 + Send + Sync + 'static) -> Self {
        let range = self.range;
        self.shifted_within(range, amount)
    }

    /// For a shift that suits the support of the default prior, and not the whole range.
    pub fn shifted_within(
        self,
        range: Range,
        amount: impl Fn(&[f64]) -> f64 + Send + Sync + 'static,
    ) -> Self {
        Self {
            shift: Some(Shift {
                range,
                amount: Arc::new(amount),
            }),
            ..self
        }
    }

    /// The same parameter with a [`Self::funnel`].
    pub fn funnelled(self, guide: impl Fn(&[f64]) -> Guide + Send + Sync + 'static) -> Self {
        Self {
            funnel: Some(Arc::new(guide)),
            ..self
        }
    }

    /// The same parameter with a [`Self::floor`].
    pub fn floored(self, floor: impl Fn(&[f64]) -> f64 + Send + Sync + 'static) -> Self {
        Self {
            floor: Some(Arc::new(floor)),
            ..self
        }
    }

    /// Its value can be worked out once those of all earlier stages are known.
    fn stage(&self) -> usize {
        if self.shift.is_some() || self.funnel.is_some() || self.prior_offset.is_some() {
            2
        } else {
            usize::from(self.floor.is_some())
        }
    }

    /// Whether the prior is given the values of other parameters.
    fn has_conditional_prior(&self) -> bool {
        self.floor.is_some() || self.prior_offset.is_some()
    }

    /// The value of any [`Self::prior_offset`] at `theta`.
    fn offset_at(&self, theta: &[f64]) -> f64 {
        let offset = self.prior_offset.as_ref();
        offset.map_or(0.0, |offset| (offset.amount)(theta))
    }

    /// The prior, as a table shows it.
    pub fn describe_prior(&self) -> String {
        match &self.prior_offset {
            Some(offset) => format!("{} + {}", offset.formula, self.prior.brief()),
            None => self.prior.brief(),
        }
    }

    /// The prior on the values that this parameter can take. `None` if it is flat or for a matrix.
    pub fn cut_prior(&self) -> Option<CutPrior> {
        let domain = self
            .data_bound
            .as_ref()
            .map_or(self.range, |bound| bound.domain);
        CutPrior::new(&self.prior, domain, self.range)
    }

    /// The name without its index: `ar` for `ar[2]`.
    pub fn group(&self) -> &str {
        self.name.split('[').next().unwrap_or_default()
    }

    /// Whether this stands for a value that the data lack. Such parameters come last.
    pub fn is_imputed(&self) -> bool {
        self.group() == IMPUTED
    }

    /// Whether this is a covariance between two different variables.
    pub fn is_off_diagonal(&self) -> bool {
        self.entry.is_some_and(|entry| entry.row != entry.column)
    }

    /// The entries of a covariance matrix, from parameters for its variances.
    pub fn covariance(
        group: &str,
        labels: &[String],
        variances: &[Self],
        correlation: &Prior,
    ) -> Vec<Self> {
        let off_diagonal = Self::new("", Range::REAL, correlation.clone(), &[0.0]);
        let mut entries = Vec::new();
        for row in 0..labels.len() {
            for column in 0..=row {
                let like = if row == column {
                    &variances[row]
                } else {
                    &off_diagonal
                };
                entries.push(Self {
                    name: format!("{group}[{},{}]", labels[row], labels[column]),
                    entry: Some(MatrixEntry { row, column }),
                    ..like.clone()
                });
            }
        }
        entries
    }
}
