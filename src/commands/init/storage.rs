//! How many state paths a proposed run may store.

use serde_json::json;

use super::document::Line;
use crate::commands::job::Job;
use tractable_core::text;

/// A first run should not surprise its user with more state paths than a large download.
const PATH_BYTES: f64 = 100e6;
/// The numbers of paths to fall back on. With fewer than 100, the ends of a 95% band rest on two paths.
const FEWER_PATHS: [usize; 3] = [500, 200, 100];

/// Sets the number of paths of every job, and gives the bytes that one series then takes.
fn bytes_with(jobs: &mut [Job], paths: usize) -> f64 {
    let mut bytes = 0.0;
    for job in jobs {
        job.paths = paths;
        bytes += job.output_bytes();
    }
    bytes
}

/// The line that lowers `states.draws`, if the default would take too much space. The `jobs` are left
/// with the number that holds.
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
