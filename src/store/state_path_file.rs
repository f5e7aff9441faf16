//! A scratch file for sampled paths of the latent states. It is used if the paths do not fit in
//! memory, or must survive an interruption together with a checkpoint.
//!
//! A path is one joint draw of all the states in all periods, given one kept (post-warm-up) draw of
//! the parameters. The file holds the paths one after another, as raw `f64` values.

use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use pulp::bytemuck;
use tractable_core::error::{self, Error, Result};
use tractable_engine::inference::Problem;
use tractable_engine::inference::state_paths::{PathShape, PathStore, StatePaths};

use super::sink::OutputSink;

/// The maximum number of path values that are kept in memory rather than in a file. They take 128
/// MB.
const MAX_VALUES_IN_MEMORY: usize = 16_000_000;
/// The number of values that are read back at once, in total over all paths. It is large enough to
/// make up for the cost of one seek for each path.
const VALUES_PER_READ: usize = 1_000_000;

/// A store of equally long state paths in a file.
struct StatePathFile {
    file: Mutex<File>,
    file_path: PathBuf,
    /// The number of values in one state path.
    path_length: usize,
}

impl StatePathFile {
    /// Seeks to the value with index `first` in the state path with index `path_index`, and calls
    /// `access` on the file.
    fn access_at(
        &self,
        path_index: usize,
        first: usize,
        access: impl FnOnce(&mut File) -> std::io::Result<()>,
    ) -> std::io::Result<()> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let offset = (path_index * self.path_length + first) * size_of::<f64>();
        file.seek(SeekFrom::Start(offset as u64))?;
        access(&mut file)
    }
}

impl PathStore for StatePathFile {
    fn put(&self, path_index: usize, values: &[f64]) -> Result<()> {
        self.access_at(path_index, 0, |file| {
            file.write_all(bytemuck::cast_slice(values))
        })
        .map_err(|cause| error::cannot_write(&self.file_path, cause))
    }

    fn get(&self, path_index: usize, first: usize, out: &mut [f64]) -> Result<()> {
        self.access_at(path_index, first, |file| {
            file.read_exact(bytemuck::cast_slice_mut(out))
        })
        // The file is not an input of the user's, so this is a failure and not an input error.
        .map_err(|cause| {
            Error::Failure(format!("cannot read {}: {cause}", self.file_path.display()))
        })
    }

    fn slice_length(&self, count: usize) -> usize {
        (VALUES_PER_READ / count).max(1)
    }

    fn sync(&self) -> Result<()> {
        self.access_at(0, 0, |file| file.sync_data())
            .map_err(|cause| error::cannot_write(&self.file_path, cause))
    }
}

/// Returns storage for `count` smoothed state paths, which are spread over `total_draws` kept
/// draws. It is in the scratch folder of `sink`, if there is one and the paths are large or must
/// survive an interruption. Otherwise it is in memory.
pub fn allocate_paths(
    sink: &dyn OutputSink,
    problem: &Problem,
    count: usize,
    total_draws: usize,
) -> Result<StatePaths> {
    // A model without an exact likelihood draws its paths during Gibbs sampling, so they must be in
    // a file for a resumed run to find them.
    let shape = PathShape::smoothed(problem, count, total_draws);
    match sink.scratch_dir() {
        Some(folder) if !problem.has_exact_likelihood() => {
            allocate_in_file(folder.join(".paths"), shape)
        }
        _ => allocate_scratch_paths(sink, shape),
    }
}

/// Returns storage for state paths that can be drawn again, and so need not survive an
/// interruption. Large ones go to a scratch file, which may overwrite the paths from an earlier
/// call.
pub fn allocate_scratch_paths(sink: &dyn OutputSink, shape: PathShape) -> Result<StatePaths> {
    match sink.scratch_dir() {
        Some(folder) if shape.count * shape.length > MAX_VALUES_IN_MEMORY => {
            allocate_in_file(folder.join(".scratch-paths"), shape)
        }
        _ => Ok(StatePaths::in_memory(shape)),
    }
}

/// Returns storage for state paths in the file `file_path`, which is created if it does not exist.
fn allocate_in_file(file_path: PathBuf, shape: PathShape) -> Result<StatePaths> {
    let path_length = shape.length;
    // The file is not truncated, because a resumed run finds its earlier paths in it.
    let opened = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(&file_path);
    let file = Mutex::new(opened.map_err(|cause| error::cannot_write(&file_path, cause))?);
    Ok(StatePaths::new(
        shape,
        Box::new(StatePathFile {
            file,
            file_path,
            path_length,
        }),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_read_is_reported_as_a_read() {
        let store = StatePathFile {
            file: Mutex::new(tempfile::tempfile().unwrap()),
            file_path: "paths".into(),
            path_length: 2,
        };
        store.put(0, &[1.0, 2.0]).unwrap();
        let Err(Error::Failure(message)) = store.get(1, 0, &mut [0.0; 2]) else {
            panic!("a read beyond the end of the file must be a failure");
        };
        assert!(message.starts_with("cannot read paths: "), "{message}");
    }
}
