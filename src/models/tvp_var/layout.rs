//! The names and order of the states of a vector autoregression.

use crate::numeric::triangular;

/// The states are the coefficients by equation, the covariances on and above the diagonal, the
/// standard deviations, and the correlations above the diagonal.
#[derive(Clone)]
pub struct Layout {
    pub series: usize,
    pub lags: usize,
    pub labels: Vec<String>,
    /// The names of the columns of X: the intercept, the lags, then the regressors.
    pub terms: Vec<String>,
}

impl Layout {
    pub fn columns(&self) -> usize {
        self.terms.len()
    }

    fn pairs(&self, offset: usize) -> impl Iterator<Item = (usize, usize)> + use<> {
        let series = self.series;
        (0..series).flat_map(move |i| (i + offset..series).map(move |j| (i, j)))
    }

    pub fn states(&self) -> Vec<String> {
        let pair =
            |name: &'static str| move |(i, j): (usize, usize)| format!("{name}[{},{}]", self.labels[i], self.labels[j]);
        let coefficients =
            self.labels.iter().flat_map(|label| self.terms.iter().map(move |term| format!("coef[{label},{term}]")));
        let sds = self.labels.iter().map(|label| format!("sd[{label}]"));
        coefficients
            .chain(self.pairs(0).map(pair("covariance")))
            .chain(sds)
            .chain(self.pairs(1).map(pair("correlation")))
            .collect()
    }

    /// The covariance matrix among one period's states.
    pub fn covariance(&self, states: &[f64]) -> Vec<f64> {
        let mut matrix = vec![0.0; self.series * self.series];
        for ((i, j), &value) in self.pairs(0).zip(&states[self.series * self.columns()..]) {
            (matrix[i * self.series + j], matrix[j * self.series + i]) = (value, value);
        }
        matrix
    }
}

/// Writes one period's states into a path, in the units of the data.
pub struct Writer<'a> {
    layout: &'a Layout,
    whitening: &'a [f64],
    periods: usize,
    row: Vec<f64>,
    /// To be filled before each [`Self::write`].
    pub covariance: Vec<f64>,
}

impl<'a> Writer<'a> {
    pub fn new(layout: &'a Layout, whitening: &'a [f64], periods: usize) -> Self {
        Self {
            layout,
            whitening,
            periods,
            row: vec![0.0; layout.columns()],
            covariance: vec![0.0; layout.series * layout.series],
        }
    }

    pub fn write(&mut self, coefficients: &[f64], t: usize, path: &mut [f64]) {
        let mut at = t;
        let mut put = |value: f64| {
            path[at] = value;
            at += self.periods;
        };
        for row in coefficients.chunks_exact(self.row.len()) {
            self.row.copy_from_slice(row);
            triangular::upper_solve(self.whitening, &mut self.row);
            self.row.iter().for_each(|&value| put(value));
        }
        let entry = |i: usize, j: usize| self.covariance[i * self.layout.series + j];
        self.layout.pairs(0).for_each(|(i, j)| put(entry(i, j)));
        (0..self.layout.series).for_each(|i| put(entry(i, i).sqrt()));
        self.layout.pairs(1).for_each(|(i, j)| put(entry(i, j) / (entry(i, i) * entry(j, j)).sqrt()));
    }
}
