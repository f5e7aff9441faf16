//! A finished run, read back.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::manifest::Manifest;
use super::{Column, Contents, Frame, parquet};
use crate::data::{Calendar, Dataset, Series};
use crate::error::{Error, Result};
use crate::posterior::verdict::Verdict;

pub static RUN: Contents = Contents {
    name: "run",
    files: &[
        "draws.parquet",
        "sample_stats.parquet",
        "summary.parquet",
        "derived.parquet",
        "criteria.parquet",
        "states.parquet",
        "state_draws.parquet",
        "final_states.parquet",
        "residuals.parquet",
        "responses.parquet",
        "observations.parquet",
        "scenario.parquet",
        "forecast.parquet",
        "forecast_draws.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
        "report.html",
    ],
    // The page can be made again, and the paths may be deleted to save space.
    expendable: &["report.html", "state_draws.parquet"],
};

/// What `run.json` holds beside the list of files. A field added later needs a default.
#[derive(Clone, Serialize, Deserialize)]
pub struct RunInfo {
    pub name: String,
    pub kind: String,
    pub seed: u64,
    /// Terms of the likelihood.
    pub observations: usize,
    pub verdict: Verdict,
    /// Whether the deviance is conditional on latent scales, and so not comparable.
    pub conditional_deviance: bool,
    pub likelihood_evaluations: u64,
    /// Proposals that were rejected because they could not be evaluated.
    pub rejected_points: u64,
    pub warmup_draws: usize,
    pub steps_per_draw: usize,
    /// How often the kept draws were turned into warm-up.
    #[serde(default)]
    pub sampling_repeats: usize,
    /// Seconds, by stage.
    pub timings: Map<String, Value>,
    pub warnings: Vec<String>,
    pub notices: Vec<String>,
    /// Notices about the fit itself, which the summary repeats.
    pub findings: Vec<String>,
    pub data: DataInfo,
    pub configuration: Map<String, Value>,
    /// The forecast that the folder now holds.
    pub forecast: Option<ForecastRecord>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ForecastRecord {
    pub settings: Map<String, Value>,
    pub notices: Vec<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(default)]
    pub overflowed_paths: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct DataInfo {
    pub source: String,
    /// Names as the input spelt them.
    pub y: Vec<String>,
    pub x: Vec<String>,
    pub exposure: Option<String>,
    pub calendar: Option<Calendar>,
    pub squared: bool,
    /// The name of this series in a long panel.
    #[serde(default)]
    pub member: Option<String>,
}

impl RunInfo {
    pub fn describe_data(data: &Dataset, squared: bool) -> DataInfo {
        let names = |all: &[Series]| all.iter().map(|series| series.name.clone()).collect();
        let exposure = data.exposure.as_ref().map(|exposure| exposure.name.clone());
        DataInfo {
            source: data.source.clone(),
            y: names(&data.y),
            x: names(&data.x),
            exposure,
            calendar: data.calendar,
            member: data.member.clone(),
            squared,
        }
    }

    /// The doubts about the fit itself, whatever is forecast from it.
    pub fn doubts(&self) -> Vec<String> {
        let of_forecast = self.forecast.as_ref().map_or(&[][..], |forecast| &forecast.warnings);
        self.warnings.iter().filter(|warning| !of_forecast.contains(warning)).cloned().collect()
    }

    /// Puts a forecast and its remarks in the place of any earlier one.
    pub fn set_forecast(&mut self, forecast: ForecastRecord) {
        self.warnings = [self.doubts(), forecast.warnings.clone()].concat();
        if let Some(earlier) = &self.forecast {
            self.notices.retain(|notice| !earlier.notices.contains(notice));
        }
        self.notices.extend(forecast.notices.iter().cloned());
        self.forecast = Some(forecast);
    }

    pub fn details(&self) -> Map<String, Value> {
        serde_json::json!(self).as_object().cloned().unwrap_or_default()
    }
}

/// The data as the model saw them. The rows that are conditioned on have `t` below one.
pub fn observations_frame(data: &Dataset, conditioned: usize) -> Frame {
    let frame = Frame::default()
        .with("t", Column::Integer((1..=data.len() as i32).map(|row| row - conditioned as i32).collect()))
        .with("time", Column::times(data.time.as_ref(), 0..data.len()))
        .with_integers("row", data.rows.iter().map(|&row| row as usize));
    let roles = [("y", &data.y[..]), ("x", &data.x), ("exposure", data.exposure.as_slice())];
    let columns = roles
        .into_iter()
        .flat_map(|(role, all)| all.iter().map(move |series| (format!("{role}[{}]", series.label()), series)));
    columns.fold(frame, |frame, (name, series)| frame.with_floats(name, series.values.iter().copied()))
}

pub struct Stored {
    pub dir: PathBuf,
    pub info: RunInfo,
    /// A folder of newer files, which take the place of those in `dir`.
    pub overlay: Option<PathBuf>,
    /// The tables in `dir` that count.
    pub files: Vec<String>,
}

impl Stored {
    pub fn open(dir: &Path) -> Result<Self> {
        Self::from_manifest(dir, &RUN.open(dir)?)
    }

    pub fn from_manifest(dir: &Path, manifest: &Manifest) -> Result<Self> {
        let counts = |name: &str| RUN.matters(dir, name);
        manifest.verify(dir, counts)?;
        let info = serde_json::from_value(manifest.details.clone().into()).map_err(|cause| {
            Error::Input(format!(
                "{} is damaged: run.json cannot be read ({cause}). Run again with --force",
                dir.display()
            ))
        })?;
        Ok(Self {
            dir: dir.into(),
            info,
            overlay: None,
            files: manifest.files.keys().filter(|name| counts(name)).cloned().collect(),
        })
    }

    pub fn path(&self, table: &str) -> Option<PathBuf> {
        let name = format!("{table}.parquet");
        let newer = self.overlay.as_ref().map(|overlay| overlay.join(&name)).filter(|path| path.exists());
        newer.or_else(|| self.files.contains(&name).then(|| self.dir.join(name)))
    }

    pub fn optional(&self, table: &str) -> Result<Option<Frame>> {
        self.path(table).map(|path| parquet::read(&path)).transpose()
    }

    pub fn table(&self, table: &str) -> Result<Frame> {
        self.optional(table)?.ok_or_else(|| {
            Error::Input(format!(
                "{} is damaged: {table}.parquet is missing. Run again with --force",
                self.dir.display()
            ))
        })
    }

    /// The observations, or with `scenario` the future regressors, which have no `y`.
    pub fn dataset(&self, table: &str) -> Result<Dataset> {
        let (frame, about) = (self.table(table)?, &self.info.data);
        let series = |role: &str, names: &[String]| -> Result<Vec<Series>> {
            names
                .iter()
                .map(|name| {
                    Ok(Series::new(name, frame.floats(&format!("{role}[{}]", crate::text::folded(name)))?.to_vec()))
                })
                .collect()
        };
        Ok(Dataset {
            source: about.source.clone(),
            y: if table == "scenario" { Vec::new() } else { series("y", &about.y)? },
            x: series("x", &about.x)?,
            exposure: series("exposure", about.exposure.as_slice())?.pop(),
            time: frame.times("time")?,
            rows: frame.integers("row")?.iter().map(|&row| row as u32).collect(),
            calendar: about.calendar,
            member: about.member.clone(),
            zone_offsets: Vec::new(),
        })
    }
}
