//! A scratch file of state paths, for those that do not fit in memory or must outlast a checkpoint.

use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use pulp::bytemuck;

use super::sink::Sink;
use tractable_core::error::{self, Result};
use tractable_engine::inference::Problem;
use tractable_engine::inference::paths::{PathShape, PathStore, Paths};

/// Paths stay in memory up to this many values, which is 128 MB.
const MEMORY_VALUES: usize = 16_000_000;
/// Values of all the paths that are read back at once: enough to make up for a seek in each.
const SLICE_VALUES: usize = 1_000_000;

struct PathFile {
    file: Mutex<File>,
    name: PathBuf,
    /// The values in a path.
    length: usize,
}

impl PathFile {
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

/// Room for `count` paths among `total` draws: in memory where that will do, and else in the folder of the `sink`.
pub fn paths_in(sink: &dyn Sink, problem: &Problem, count: usize, total: usize) -> Result<Paths> {
    // A blocked model's paths arise while it samples, so they must outlast a checkpoint.
    let shape = PathShape::smoothed(problem, count, total);
    match sink.scratch() {
        Some(folder) if !problem.is_exact() => in_file(folder.join(".paths"), shape),
        _ => scratch_paths_in(sink, shape),
    }
}

/// The same for paths that can be drawn again. They may take the place of earlier such paths.
pub fn scratch_paths_in(sink: &dyn Sink, shape: PathShape) -> Result<Paths> {
    match sink.scratch() {
        Some(folder) if shape.count * shape.length > MEMORY_VALUES => {
            in_file(folder.join(".scratch-paths"), shape)
        }
        _ => Ok(Paths::in_memory(shape)),
    }
}

fn in_file(name: PathBuf, shape: PathShape) -> Result<Paths> {
    let length = shape.length;
    // A resumed run finds its earlier paths in the file.
    let opened = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(&name);
    let file = Mutex::new(opened.map_err(|cause| error::writing(&name, cause))?);
    Ok(Paths::new(shape, Box::new(PathFile { file, name, length })))
}
