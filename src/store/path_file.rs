//! A scratch file for sampled paths of the latent states. It is used if the paths do not fit in
//! memory, or must survive an interruption together with a checkpoint.
//!
//! The file holds the paths one after another, as raw `f64` values.

use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use pulp::bytemuck;

use super::sink::Sink;
use tractable_core::error::{self, Result};
use tractable_engine::inference::Problem;
use tractable_engine::inference::paths::{PathShape, PathStore, Paths};

/// The maximum number of path values that are kept in memory rather than in a file. They take 128
/// MB.
const MEMORY_VALUES: usize = 16_000_000;
/// The number of values that are read back at once, in total over all paths. It is large enough to
/// make up for the cost of one seek for each path.
const SLICE_VALUES: usize = 1_000_000;

/// A store of equally long state paths in a file.
struct PathFile {
    file: Mutex<File>,
    name: PathBuf,
    /// The number of values in one state path.
    length: usize,
}

impl PathFile {
    /// Seeks to the value with index `first` in the state path with index `path_index`, and calls
    /// `access` on the file.
    fn at(
        &self,
        path: usize,
        first: usize,
        access: impl FnOnce(&mut File) -> std::io::Result<()>,
    ) -> Result<()> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let offset = (path * self.length + first) * size_of::<f64>();
        file.seek(SeekFrom::Start(offset as u64))
            .and_then(|_| access(&mut file))
            .map_err(|cause| error::writing(&self.name, cause))
    }
}

impl PathStore for PathFile {
    fn put(&self, path: usize, values: &[f64]) -> Result<()> {
        self.at(path, 0, |file| file.write_all(bytemuck::cast_slice(values)))
    }

    fn get(&self, path: usize, first: usize, out: &mut [f64]) -> Result<()> {
        self.at(path, first, |file| {
            file.read_exact(bytemuck::cast_slice_mut(out))
        })
    }

    fn slice_length(&self, count: usize) -> usize {
        (SLICE_VALUES / count).max(1)
    }

    fn sync(&self) -> Result<()> {
        self.at(0, 0, |file| file.sync_data())
    }
}

/// Returns storage for `count` smoothed state paths, which are spread over `total_draws` kept
/// draws. It is in memory if that is enough, and otherwise in the scratch folder of `sink`.
pub fn paths_in(sink: &dyn Sink, problem: &Problem, count: usize, total: usize) -> Result<Paths> {
    // A model without an exact likelihood draws its paths during Gibbs sampling, so they must be in
    // a file for a resumed run to find them.
    let shape = PathShape::smoothed(problem, count, total);
    match sink.scratch() {
        Some(folder) if !problem.is_exact() => in_file(folder.join(".paths"), shape),
        _ => scratch_paths_in(sink, shape),
    }
}

/// Returns storage for state paths that can be drawn again, and so need not survive an
/// interruption. Large ones go to a scratch file, which may overwrite the paths from an earlier
/// call.
pub fn scratch_paths_in(sink: &dyn Sink, shape: PathShape) -> Result<Paths> {
    match sink.scratch() {
        Some(folder) if shape.count * shape.length > MEMORY_VALUES => {
            in_file(folder.join(".scratch-paths"), shape)
        }
        _ => Ok(Paths::in_memory(shape)),
    }
}

/// Returns storage for state paths in the file `file_path`, which is created if it does not exist.
fn in_file(name: PathBuf, shape: PathShape) -> Result<Paths> {
    let length = shape.length;
    // The file is not truncated, because a resumed run finds its earlier paths in it.
    let opened = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(&name);
    let file = Mutex::new(opened.map_err(|cause| error::writing(&name, cause))?);
    Ok(Paths::new(shape, Box::new(PathFile { file, name, length })))
}
