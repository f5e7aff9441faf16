//! State paths: drawing them, writing them, and summarising them period by period.

use std::path::Path;

use rayon::prelude::*;

use super::{Draws, Problem};
use crate::error::Result;
use crate::interrupt;
use crate::models::{Likelihood, Smoother};
use crate::numeric::stats;
use crate::posterior::summary::Band;
use crate::random::{self, Purpose};
use crate::store::parquet::Writer;
use crate::store::{Folder, Frame, Records};

/// Paths stay in memory up to this many values, and go to a scratch file beyond.
const MEMORY_VALUES: usize = 16_000_000;
/// A row group aims at this many rows, but holds no more than `GROUP_VALUES` values.
const GROUP_ROWS: usize = 130_000;
const GROUP_VALUES: usize = 3_000_000;

pub struct Paths<'a> {
    problem: &'a Problem,
    names: Vec<String>,
    /// The kept draw that each path belongs to.
    pub draws: Vec<usize>,
    pub records: Records,
}

impl<'a> Paths<'a> {
    /// Room for `count` paths, spread evenly over `total` draws.
    pub fn new(problem: &'a Problem, count: usize, total: usize, folder: Option<&Folder>) -> Result<Self> {
        let names = problem.model.states();
        let length = names.len() * problem.periods;
        // A blocked model's paths arise while it samples, so they must outlast a checkpoint.
        let records = match folder.filter(|_| count * length > MEMORY_VALUES || !problem.is_exact()) {
            Some(folder) => Records::on_disk(&folder.staging().join(".paths"), length)?,
            None => Records::in_memory(count),
        };
        Ok(Self { problem, names, draws: stats::spread(count, total), records })
    }

    fn length(&self) -> usize {
        self.names.len() * self.problem.periods
    }

    /// The paths `first..`, one after another, as many as `values` has room for.
    fn produce(&self, draws: &Draws, first: usize, values: &mut [f64]) -> Result<()> {
        let mut last: Option<(Vec<f64>, Smoother)> = None;
        for (path, values) in (first..).zip(values.chunks_mut(self.length())) {
            interrupt::check()?;
            let Likelihood::Exact(exact) = self.problem.model.likelihood() else {
                self.records.get(path, 0, values)?;
                continue;
            };
            let theta = draws.theta(self.problem, self.draws[path]);
            let smoother = match last.take().filter(|last| last.0 == theta) {
                Some((_, smoother)) => smoother,
                None => exact.smoother(&theta)?,
            };
            smoother(&mut random::stream(draws.plan.seed, Purpose::Path, &[path]), values);
            self.records.put(path, values)?;
            last = Some((theta, smoother));
        }
        Ok(())
    }

    fn frame(&self, draws: &Draws, paths: std::ops::Range<usize>, values: &[f64]) -> Frame {
        let (periods, owners) = (self.problem.periods, &self.draws[paths]);
        let keys =
            Frame::of_draws(owners.iter().flat_map(|&draw| std::iter::repeat_n(draw, periods)), draws.plan.draws);
        let mut frame = keys.with_integers("t", owners.iter().flat_map(|_| 1..=periods));
        for (s, name) in self.names.iter().enumerate() {
            let column =
                values.chunks(self.length()).map(|path| &path[s * periods..][..periods]).collect::<Vec<_>>().concat();
            frame.columns.push((name.clone(), crate::store::Column::Float(column)));
        }
        frame
    }

    /// Draws every path, and writes them to `file` if there is one.
    pub fn draw(&self, draws: &Draws, file: Option<&Path>) -> Result<()> {
        let (count, length) = (self.draws.len(), self.length());
        if count == 0 {
            return Ok(());
        }
        let per_group = GROUP_ROWS.div_ceil(self.problem.periods).min(GROUP_VALUES / length).max(1);
        let per_group = count.div_ceil(count.div_ceil(per_group).next_multiple_of(4));
        let firsts: Vec<(usize, usize)> = (0..count).step_by(per_group).enumerate().collect();
        let (mut writer, encoder) =
            file.map(|file| Writer::create(file, &self.frame(draws, 0..0, &[]))).transpose()?.unzip();
        let group = |&(number, first): &(usize, usize)| {
            let paths = first..(first + per_group).min(count);
            let mut values = vec![0.0; paths.len() * length];
            values
                .par_chunks_mut(8 * length)
                .enumerate()
                .try_for_each(|(i, values)| self.produce(draws, first + 8 * i, values))?;
            Ok(encoder.as_ref().map(|encoder| encoder.encode(number, self.frame(draws, paths, &values))))
        };
        // Each wave is written while the next is drawn.
        let mut ready = Vec::new();
        for wave in firsts.chunks(4).chain([&[][..]]) {
            let write = || {
                writer.iter_mut().try_for_each(|writer| {
                    std::mem::take(&mut ready).into_iter().flatten().try_for_each(|group| writer.append(group))
                })
            };
            let (written, next) = rayon::join(write, || wave.par_iter().map(group).collect::<Result<Vec<_>>>());
            written?;
            ready = next?;
        }
        writer.map_or(Ok(()), Writer::finish)
    }

    /// The states of one period in one path.
    pub fn at(&self, path: usize, period: usize) -> Result<Vec<f64>> {
        let mut states = vec![0.0; self.names.len()];
        states
            .chunks_mut(1)
            .enumerate()
            .try_for_each(|(s, value)| self.records.get(path, s * self.problem.periods + period, value))?;
        Ok(states)
    }

    fn bands(&self, level: f64) -> Result<Vec<Band>> {
        let (count, mut bands) = (self.draws.len(), vec![Band::UNDEFINED; self.length()]);
        if count == 0 {
            return Ok(bands);
        }
        let width = if matches!(self.records, Records::Memory(_)) { 32 } else { (1_000_000 / count).max(1) };
        bands.par_chunks_mut(width).enumerate().try_for_each(|(piece, bands)| -> Result<()> {
            interrupt::check()?;
            let mut values = vec![0.0; count * bands.len()];
            values
                .chunks_mut(bands.len())
                .enumerate()
                .try_for_each(|(path, values)| self.records.get(path, piece * width, values))?;
            let (stride, mut cell) = (bands.len(), vec![0.0; count]);
            for (i, band) in bands.iter_mut().enumerate() {
                cell.iter_mut().zip(values[i..].iter().step_by(stride)).for_each(|(slot, value)| *slot = *value);
                *band = Band::of(&mut cell, level);
            }
            Ok(())
        })?;
        Ok(bands)
    }

    /// `states.parquet`. The smoothed columns are null when no paths were drawn.
    pub fn summary(&self, filtered: &[f64], level: f64) -> Result<Frame> {
        let (periods, cells) = (self.problem.periods, 0..self.length());
        let frame = Frame::default().with_texts("state", cells.clone().map(|cell| &self.names[cell / periods]));
        Ok(self
            .problem
            .with_periods(frame, cells.map(|cell| cell % periods))
            .with_rows(Band::NAMES, self.bands(level)?.iter().map(Band::values))
            .with_floats("filtered_mean", filtered.iter().copied()))
    }
}
