//! Lowers the number of state paths in the configuration that `init` proposes, if the default would
//! take too much disk space.
//!
//! A *state path* is one posterior draw of all the latent states over all the periods. The key
//! `states.draws` sets their number. A *job* is one model with its data and settings, ready to fit.

use serde_json::json;
use tractable_core::text;

use super::proposed_config::ConfigLine;
use crate::commands::job::Job;

/// The most disk space, in bytes, that the state paths of a proposed run may take. A first run
/// should write no more than a large download.
const MAX_PATH_BYTES: f64 = 100e6;
/// The numbers of paths to try, in order, when the default is too many. With fewer than 100, each
/// end of a 95% band would rest on two paths.
const FALLBACK_PATH_COUNTS: [usize; 3] = [500, 200, 100];

/// Sets the number of state paths of every job whose model can draw them, and returns the estimated
/// bytes of output of all the jobs for one series.
fn set_path_count_and_estimate_bytes(jobs: &mut [Job], path_count: usize) -> f64 {
    let mut bytes = 0.0;
    for job in jobs {
        if job.problem.can_draw_states() {
            job.path_count = path_count;
        }
        bytes += job.output_bytes();
    }
    bytes
}

/// Returns the line that lowers `states.draws`, or `None` if the default number of paths fits in
/// `MAX_PATH_BYTES` for all `series_count` series. If no fallback number fits, the line sets zero.
/// The `jobs` are left with the number of paths that will be used.
pub fn limit_state_paths(jobs: &mut [Job], series_count: usize) -> Option<ConfigLine> {
    let default_count = jobs.iter().map(|job| job.path_count).max()?;
    let bytes_without_paths = set_path_count_and_estimate_bytes(jobs, 0);
    let default_bytes = (set_path_count_and_estimate_bytes(jobs, default_count)
        - bytes_without_paths)
        * series_count as f64;
    if default_bytes <= MAX_PATH_BYTES {
        return None;
    }
    let max_path_count = default_count as f64 * MAX_PATH_BYTES / default_bytes;
    let path_count = FALLBACK_PATH_COUNTS
        .into_iter()
        .find(|&path_count| path_count as f64 <= max_path_count)
        .unwrap_or(0);
    set_path_count_and_estimate_bytes(jobs, path_count);
    let effect = if path_count == 0 {
        "with none, there are no smoothed states"
    } else {
        "with fewer, the bands of the smoothed states are less precise"
    };
    let comment = format!(
        "the default of {default_count} state paths would take {}; {effect}, but the parameter \
         estimates and the forecasts are not affected",
        text::format_bytes(default_bytes)
    );
    Some(ConfigLine::new(
        "states",
        "draws",
        json!(path_count),
        comment,
    ))
}
