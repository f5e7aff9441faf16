//! Lowers the number of state paths in the configuration that `init` proposes, if the default would
//! take too much disk space.
//!
//! A *state path* is one posterior draw of all the latent states over all the periods. The key
//! `states.draws` sets their number.

use serde_json::json;

use super::document::Line;
use crate::commands::job::Job;
use tractable_core::text;

/// The most disk space, in bytes, that the state paths of a proposed run may take. A first run
/// should write no more than a large download.
const PATH_BYTES: f64 = 100e6;
/// The numbers of paths to try, in order, when the default is too many. With fewer than 100, each
/// end of a 95% band would rest on two paths.
const FEWER_PATHS: [usize; 3] = [500, 200, 100];

/// Sets the number of state paths of every job, and returns the estimated bytes of output of all
/// the jobs for one series.
fn bytes_with(jobs: &mut [Job], paths: usize) -> f64 {
    let mut bytes = 0.0;
    for job in jobs {
        job.paths = paths;
        bytes += job.output_bytes();
    }
    bytes
}

/// Returns the line that lowers `states.draws`, or `None` if the default number of paths fits in
/// `MAX_PATH_BYTES` for all `series_count` series. If no fallback number fits, the line sets zero.
/// The `jobs` are left with the number of paths that will be used.
pub fn limit_paths(jobs: &mut [Job], series: usize) -> Option<Line> {
    let default = jobs[0].paths;
    let without_paths = bytes_with(jobs, 0);
    let default_bytes = (bytes_with(jobs, default) - without_paths) * series as f64;
    if default_bytes <= PATH_BYTES {
        return None;
    }
    let affordable = default as f64 * PATH_BYTES / default_bytes;
    let paths = FEWER_PATHS
        .into_iter()
        .find(|&paths| paths as f64 <= affordable)
        .unwrap_or(0);
    bytes_with(jobs, paths);
    let effect = if paths == 0 {
        "without any there are no smoothed states"
    } else {
        "fewer make the bands of the smoothed states rougher"
    };
    let comment = format!(
        "the default of {default} state paths would take {}; {effect}, and leave the parameters and \
         the forecasts as they are",
        text::bytes(default_bytes)
    );
    Some(Line::new("states", "draws", json!(paths), comment))
}
