//! The states given only the data up to each period, averaged over the parameter draws.

use rayon::prelude::*;

use super::fit::Fit;
use super::observer::Observer;
use super::paths::Paths;
use crate::numeric::random::{self, Purpose};
use tractable_core::error::Result;

/// Each parameter draw costs a pass of the filter, and they add little to the width of a band. So few
/// are taken, and each gives this many draws of the states.
const PARAMETER_DRAWS: usize = 50;
const DRAWS_OF_EACH: usize = 10;
/// The draws of one pass stay within this many values, which is 32 MB.
const MOST_VALUES: usize = 4_000_000;

/// How many draws go into the filtered bands of a run with this many smoothed `paths`.
pub fn filtered_draws(paths: usize) -> usize {
    paths.min(PARAMETER_DRAWS * DRAWS_OF_EACH)
}

impl Paths {
    /// Fills the store with draws of each period's filtered states.
    ///
    /// Between them the draws take one share from each of as many equal parts of (0, 1), and each pass
    /// gets shares from all over it.
    pub fn draw_filtered(&self, fit: &Fit, observer: &dyn Observer) -> Result<()> {
        let count = self.owners.len();
        let passes = count.div_ceil(DRAWS_OF_EACH.min(MOST_VALUES / self.length).max(1));
        (0..passes).into_par_iter().try_for_each(|pass| {
            observer.check()?;
            let paths = || (pass..count).step_by(passes);
            let shares: Vec<f64> = paths()
                .map(|path| (path as f64 + 0.5) / count as f64)
                .collect();
            let mut draws = vec![0.0; shares.len() * self.length];
            let theta = fit.theta(self.owners[pass * count / passes]);
            let mut rng = random::stream(fit.plan.seed, Purpose::Filtered, &[pass]);
            fit.problem
                .model
                .draw_filtered(&theta, &shares, &mut rng, &mut draws)?;
            for (path, values) in paths().zip(draws.chunks(self.length)) {
                self.store.put(path, values)?;
            }
            Ok(())
        })
    }
}
