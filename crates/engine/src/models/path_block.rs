//! Many simulated forecast paths under one parameter draw, stored with the paths side by side so
//! that loops over them vectorise.

use super::predictive_density::DensityMargin;

/// A block of simulated paths, with their log conditional densities at some `DensityTarget`s.
pub struct PathBlock {
    series_count: usize,
    path_count: usize,
    /// The simulated values, ordered by future period, then by series, and then by path.
    pub values: Vec<f64>,
    /// The log densities, ordered by target, then by margin with the joint one last, and then by
    /// path. NaN marks a density that a path did not give.
    log_densities: Vec<f64>,
}

impl PathBlock {
    /// Returns a block whose values are zero and whose log densities are NaN.
    pub fn new(
        series_count: usize,
        horizon: usize,
        target_count: usize,
        path_count: usize,
    ) -> Self {
        Self {
            series_count,
            path_count,
            values: vec![0.0; horizon * series_count * path_count],
            log_densities: vec![f64::NAN; target_count * (series_count + 1) * path_count],
        }
    }

    pub fn path_count(&self) -> usize {
        self.path_count
    }

    /// Returns each path's value of a series in a future period, which is counted from zero.
    pub fn period(&self, step: usize, series: usize) -> &[f64] {
        &self.values[(step * self.series_count + series) * self.path_count..][..self.path_count]
    }

    /// Returns the values that `period` does, to be written.
    pub fn period_mut(&mut self, step: usize, series: usize) -> &mut [f64] {
        &mut self.values[(step * self.series_count + series) * self.path_count..][..self.path_count]
    }

    /// Returns each path's log density of a `margin` at the target with this index.
    pub fn log_densities_mut(&mut self, target: usize, margin: DensityMargin) -> &mut [f64] {
        let margin_index = match margin {
            DensityMargin::Series(series) => series,
            DensityMargin::Joint => self.series_count,
        };
        let row = target * (self.series_count + 1) + margin_index;
        &mut self.log_densities[row * self.path_count..][..self.path_count]
    }
}
