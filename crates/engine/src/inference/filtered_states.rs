//! Draws from the filtered distribution of the states, `p(state_t | y_1..t, theta)`, mixed over
//! posterior draws of `theta`.

use rayon::prelude::*;
use tractable_core::error::Result;

use super::fit::Fit;
use super::observer::Observer;
use super::state_paths::StatePaths;
use crate::models::Likelihood;
use crate::numeric::random::{self, StreamPurpose};

/// The number of parameter draws behind the filtered bands. It is small because each draw costs a
/// pass of the filter, and parameter uncertainty adds little to the width of a band.
const MAX_PARAMETER_DRAWS: usize = 50;
/// The number of draws of the states that one pass of the filter makes.
const STATE_DRAWS_PER_PASS: usize = 10;
/// The limit on the number of values that one pass draws, which is 32 MB.
const MAX_VALUES_PER_PASS: usize = 4_000_000;

/// Returns the number of draws behind the filtered bands, for a run with this many smoothed
/// `paths`.
pub fn filtered_draw_count(paths: usize) -> usize {
    paths.min(MAX_PARAMETER_DRAWS * STATE_DRAWS_PER_PASS)
}

impl StatePaths {
    /// Fills the store with draws of the filtered states. The periods of one stored path are
    /// marginal draws, and not a joint path. They are NaN for a model that cannot draw its states.
    ///
    /// The draws may be stratified: draw i of n is given the probability (i + ½) / n, which the
    /// model may use in place of a uniform random number. Each pass of the filter takes one
    /// parameter draw, and probabilities from the whole of (0, 1).
    pub fn draw_filtered(&self, fit: &Fit, observer: &dyn Observer) -> Result<()> {
        let count = self.draw_indices.len();
        if count == 0 {
            return Ok(());
        }
        let passes = count.div_ceil(
            STATE_DRAWS_PER_PASS
                .min(MAX_VALUES_PER_PASS / self.length)
                .max(1),
        );
        (0..passes).into_par_iter().try_for_each(|pass| {
            observer.check_cancelled()?;
            let path_indices = || (pass..count).step_by(passes);
            let probabilities: Vec<f64> = path_indices()
                .map(|path| (path as f64 + 0.5) / count as f64)
                .collect();
            let mut draws = vec![0.0; probabilities.len() * self.length];
            let theta = fit.theta(self.draw_indices[pass * count / passes]);
            let mut rng = random::stream(fit.plan.seed, StreamPurpose::Filtered, &[pass]);
            match fit.problem.model.likelihood() {
                Likelihood::Exact(exact) => match exact.smoother() {
                    Some(smoother) => {
                        smoother.draw_filtered(&theta, &probabilities, &mut rng, &mut draws)?
                    }
                    None => draws.fill(f64::NAN),
                },
                Likelihood::BlockGibbs(model) => {
                    model.draw_filtered(&theta, &probabilities, &mut rng, &mut draws)?
                }
            }
            for (path, values) in path_indices().zip(draws.chunks(self.length)) {
                self.store.put(path, values)?;
            }
            Ok(())
        })
    }
}
