//! Detects whether the data file of a stored run has changed since the fit, so that `forecast` can
//! warn the user.
//!
//! The file is read again with the run's settings, so a change to columns or rows that the run does
//! not use is ignored. A run keeps a copy of its observations and does not need the file, so a file
//! that cannot be found gives no warning.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};

use serde_json::{Map, Value};
use tractable_core::error::{Error, Result};
use tractable_core::series::{Dataset, Series};
use tractable_core::{stats, text};
use tractable_readers::{self, Panel, Request};

use super::job::prepare_model_data;
use super::loaded_run::LoadedRun;
use crate::store::{DATA_FILE_KEY, OTHER_DATA_FILES_KEY};

/// Returns the entries of `run.json` that give the paths from the folder `dir` to the data files of
/// `request`. There are none if the data do not come from files.
pub fn data_file_entries(dir: &Path, request: &Request) -> Map<String, Value> {
    let mut entries = Map::new();
    let paths: Option<Vec<String>> = request
        .paths()
        .map(|file| relative_path(dir, file))
        .collect();
    if request.options.data.is_none()
        && let Some([first, others @ ..]) = paths.as_deref()
    {
        entries.insert(DATA_FILE_KEY.into(), first.as_str().into());
        if !others.is_empty() {
            entries.insert(OTHER_DATA_FILES_KEY.into(), others.into());
        }
    }
    entries
}

/// Returns the path of `file` relative to the folder `dir`, which stays valid when the two are moved
/// together. The path is absolute if they have no common ancestor, and `None` if there is no such file.
fn relative_path(dir: &Path, file: &Path) -> Option<String> {
    if !file.is_file() {
        return None;
    }
    let dir = dir.canonicalize().ok()?;
    // A symbolic link such as `latest.csv` may point to another file later, so only the folder that
    // holds it is canonicalised.
    let folder = Path::new(".").join(file.parent()?).canonicalize().ok()?;
    let file = folder.join(file.file_name()?);
    let mut path = PathBuf::new();
    for ancestor in dir.ancestors() {
        if let Ok(rest) = file.strip_prefix(ancestor) {
            return path.join(rest).to_str().map(String::from);
        }
        path.push(Component::ParentDir);
    }
    file.to_str().map(String::from)
}

/// Finds the data file of a run. The path that `run.json` records is tried first. Then the name
/// under which the run read the file is tried, relative to the working folder, to the run folder
/// and to each folder above that.
fn find_data_file(run: &LoadedRun) -> Option<PathBuf> {
    let dir = run.stored.dir.canonicalize().ok()?;
    let mut candidates = Vec::new();
    if let Some(path) = &run.stored.data_file {
        candidates.push(crate::config::resolve_path(&dir, path));
    }
    let name = run.stored.info.data.source_path();
    candidates.push(name.into());
    candidates.extend(dir.ancestors().map(|ancestor| ancestor.join(name)));
    candidates.into_iter().find(|path| path.is_file())
}

/// Finds all the data files of a run, or returns `None` if any of them is gone.
fn find_data_files(run: &LoadedRun) -> Option<Vec<PathBuf>> {
    let dir = run.stored.dir.canonicalize().ok()?;
    let mut files = vec![find_data_file(run)?];
    for path in &run.stored.other_data_files {
        files.push(crate::config::resolve_path(&dir, path));
    }
    files.iter().all(|file| file.is_file()).then_some(files)
}

/// Reads the `files` with the run's settings, and prepares the data for the run's model.
fn read_current_data(run: &LoadedRun, files: &[PathBuf]) -> Result<Dataset> {
    // A stored run records the configuration of its own model only.
    let model_config = &run.config.models[0];
    let request = Request {
        path: files[0].clone(),
        other_paths: files[1..].to_vec(),
        ..run.config.request_for(model_config)?
    };
    let (data, _) = match &run.fit.problem.data.panel_member {
        Some(series_name) => Panel::open(&request)?.load(series_name, &request)?,
        None => tractable_readers::load(&request)?,
    };
    Ok(prepare_model_data(
        &run.config,
        model_config,
        data,
        // The notices and warnings on the data are discarded.
        &mut Vec::new(),
    ))
}

/// Returns whether two values are equal apart from rounding errors, or are both missing.
fn is_same_value(a: f64, b: f64) -> bool {
    (a.is_nan() && b.is_nan()) || stats::is_nearly_equal(a, b)
}

/// Pairs each column of the `fitted` data that came from the file with the same column of the
/// `current` data.
fn paired_columns<'a>(fitted: &'a Dataset, current: &'a Dataset) -> Vec<(&'a Series, &'a Series)> {
    let mut pairs: Vec<_> = fitted.y.iter().zip(&current.y).collect();
    pairs.extend(fitted.censored.as_ref().zip(current.censored.as_ref()));
    for before in fitted.supplied_exogenous() {
        if let Some(after) = current.exogenous().find(|after| after.name == before.name) {
            pairs.push((before, after));
        }
    }
    pairs
}

/// Returns the date of a period, or its row number in the file if the data have no time column.
fn period_name(data: &Dataset, period: usize) -> String {
    match &data.time {
        Some(times) => times.format(period),
        None => format!("row {}", data.file_rows[period]),
    }
}

/// Describes how the `current` data differ from the `fitted` data: by later observations, in the
/// incomplete last rows of a VAR, or by revised values. Each phrase follows the word "it" in the
/// warning.
fn describe_differences(fitted: &Dataset, current: &Dataset) -> Vec<String> {
    // Periods are matched by their time, or by their row number in the file if there are no times.
    // An `f64` cannot be hashed, so its bits are the key.
    let current_index_by_time: HashMap<u64, usize> = (0..current.len())
        .map(|t| (current.period_key(t).to_bits(), t))
        .collect();
    let columns = paired_columns(fitted, current);
    let mut revised_periods = Vec::new();
    for t in 0..fitted.len() {
        let is_unchanged = match current_index_by_time.get(&fitted.period_key(t).to_bits()) {
            Some(&current_index) => columns
                .iter()
                .all(|(a, b)| is_same_value(a.values[t], b.values[current_index])),
            // A period that has left the file is a change only if it had an observation.
            None => !fitted.is_observed(t),
        };
        if !is_unchanged {
            revised_periods.push(t);
        }
    }
    let last_fitted_time = fitted.period_key(fitted.len() - 1);
    let later_periods: Vec<usize> = (0..current.len())
        .filter(|&t| current.period_key(t) > last_fitted_time && current.is_observed(t))
        .collect();

    let mut phrases = Vec::new();
    if let Some(&last) = later_periods.last() {
        phrases.push(format!(
            "has {}, up to {}",
            text::format_count(later_periods.len(), "later observation"),
            period_name(current, last)
        ));
    } else {
        // The ragged edge is the rows after the last one in which every series is observed.
        let before = fitted.ragged_edge.concat();
        let after = current.ragged_edge.concat();
        if before.len() != after.len()
            || !before
                .iter()
                .zip(&after)
                .all(|(&a, &b)| is_same_value(a, b))
        {
            phrases.push("differs in the incomplete rows at its end".into());
        }
    }
    if let Some(&first) = revised_periods.first() {
        phrases.push(format!(
            "differs in {}, the first at {}",
            text::format_count(revised_periods.len(), "fitted period"),
            period_name(fitted, first)
        ));
    }
    phrases
}

/// Returns a warning if the run's data file no longer gives the observations that were fitted, or
/// can no longer be read with the run's settings.
pub fn changed_data_warning(run: &LoadedRun) -> Result<Option<String>> {
    let Some(files) = find_data_files(run) else {
        return Ok(None);
    };
    let fitted = &run.fit.problem.data;
    let change = match read_current_data(run, &files) {
        Ok(current) => describe_differences(fitted, &current).join(", and "),
        Err(Error::Interrupted) => return Err(Error::Interrupted),
        Err(error) => format!("cannot be read with the run's settings ({error})"),
    };
    if change.is_empty() {
        return Ok(None);
    }
    let source = match &files[..] {
        [file] => file.display().to_string(),
        _ => fitted.source.clone(),
    };
    Ok(Some(format!(
        "{source} has changed since the fit: it {change}. This forecast uses the data as they were, up to {}. \
         To forecast from the present data, use `tractable run CONFIG --update`",
        period_name(fitted, fitted.len() - 1)
    )))
}
