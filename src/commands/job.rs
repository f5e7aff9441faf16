//! Everything that is read and checked before a run writes anything.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Map, Value, json};

use crate::config::{Config, FutureFile, ModelChoice, PlannedForecast, responses};
use crate::store::{folder_name, manifest};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::inference::responses::ResponsePlan;
use tractable_engine::models::Aim;
use tractable_readers::{self, Guess, Notes};

/// With this many state paths, the end of a 95% band has an error of a twelfth of a standard
/// deviation.
const DEFAULT_PATHS: usize = 1_000;

/// One model on its data, with all that is wanted of it.
pub struct Job {
    pub config: Config,
    pub problem: Arc<Problem>,
    /// The `[model]` table with every default that was taken.
    model_table: Map<String, Value>,
    /// How many state paths to draw.
    pub paths: usize,
    pub forecast: Option<PlannedForecast>,
    pub responses: Option<ResponsePlan>,
    /// Whether y is a square, so that comparing it with a model of the root needs a Jacobian.
    pub squared: bool,
    pub remarks: Vec<Remark>,
    pub guesses: Vec<Guess>,
}

/// A VAR ends with the last row that has every series. What the later rows hold is its edge.
fn complete_part(data: Dataset, remarks: &mut Vec<Remark>) -> Dataset {
    let Some(last) = (0..data.len())
        .rfind(|&t| data.is_complete(t))
        .filter(|last| last + 1 < data.len())
    else {
        return data;
    };
    let text = format!(
        "{}: from here on some series is missing, so the sample ends with the row before. A \
         forecast, and any forecast.future, starts with this period, and takes the values that are there as conditions",
        data.place(last + 1)
    );
    remarks.push(if data.supplied().next().is_none() {
        Remark::Notice(text)
    } else {
        Remark::Warning(text)
    });
    let row = |t: usize| data.y.iter().map(|series| series.values[t]).collect();
    Dataset {
        edge: (last + 1..data.len()).map(row).collect(),
        ..data.select(0..=last)
    }
}

/// A VAR is conditioned on its first `lags` rows, so it begins where that many have every series.
fn from_complete_start(data: Dataset, lags: usize, remarks: &mut Vec<Remark>) -> Result<Dataset> {
    let needed = lags.max(1);
    let begins = |&first: &usize| (first..first + needed).all(|t| data.is_complete(t));
    match (0..=data.len() - needed).find(begins) {
        Some(0) => Ok(data),
        Some(first) => {
            remarks.push(Remark::Notice(format!(
                "{}: the sample begins here, since some series is missing before",
                data.place(first)
            )));
            Ok(data.select(first..data.len()))
        }
        None => refuse!(
            "{}: a VAR starts from {} in a row with every series, and there are none. Leave the \
             series with gaps out of data.y, or choose fewer lags",
            data.source,
            text::count(needed, "period")
        ),
    }
}

/// The data without the first rows that only other models of the list condition on.
pub(super) fn aligned(
    config: &Config,
    choice: &ModelChoice,
    mut data: Dataset,
    remarks: &mut Vec<Remark>,
) -> Result<Dataset> {
    let lags = config
        .models
        .iter()
        .map(|choice| choice.specification.lags());
    let most_lags = lags.max().unwrap_or(0);
    data.require_rows(
        data.len(),
        most_lags + 1,
        &format!("a model with {}", text::count(most_lags, "lag")),
    )?;
    if has_var(config) {
        data = from_complete_start(data, most_lags, remarks)?;
    }
    match most_lags - choice.specification.lags() {
        0 => Ok(data),
        unused => Ok(data.select(unused..data.len())),
    }
}

fn has_var(config: &Config) -> bool {
    config.models.iter().any(|model| model.kind.multivariate)
}

/// The data as one model sees them.
pub(super) fn as_modelled(
    config: &Config,
    choice: &ModelChoice,
    mut data: Dataset,
    remarks: &mut Vec<Remark>,
) -> Dataset {
    if has_var(config) {
        data = complete_part(data, remarks);
    }
    if choice.squared {
        for series in &mut data.y {
            series.way_back = None;
        }
        let values = data.y.iter_mut().flat_map(|series| &mut series.values);
        for value in values.chain(data.edge.iter_mut().flatten()) {
            *value *= *value;
        }
    }
    data
}

/// A hash of the version, a resolved configuration and the data as used.
pub(super) fn fingerprint<'a>(
    configuration: Map<String, Value>,
    all_data: impl Iterator<Item = &'a Dataset>,
) -> String {
    let mut configuration = Value::Object(configuration);
    configuration.sort_all_objects();
    let mut bytes = json!([env!("CARGO_PKG_VERSION"), configuration])
        .to_string()
        .into_bytes();
    for data in all_data {
        let columns = data
            .y
            .iter()
            .chain(data.given())
            .map(|series| &series.values);
        for value in columns
            .chain(data.time.as_ref().map(|time| &time.values))
            .chain(&data.edge)
            .flatten()
        {
            // NaN has many patterns of bits.
            bytes.extend(if value.is_nan() {
                [0xff; 8]
            } else {
                value.to_le_bytes()
            });
        }
    }
    manifest::digest(&bytes)
}

impl Job {
    /// `data` and `notes` are as they were read for this model.
    pub fn new(
        config: &Config,
        choice: &ModelChoice,
        data: Dataset,
        mut notes: Notes,
        future: &FutureFile,
    ) -> Result<Self> {
        let data = as_modelled(config, choice, data, &mut notes.remarks);
        let problem = choice.problem(data, Aim::Fit)?;
        let total = config.plan.total();
        let mut remarks = [notes.remarks, problem.model.remarks()].concat();
        if config.paths.is_some_and(|paths| paths > total) {
            remarks.push(Remark::Notice(format!(
                "states.draws is lowered to {total}, one path for each kept draw"
            )));
        }
        let paths = config.paths.unwrap_or(DEFAULT_PATHS).min(total);
        Ok(Self {
            forecast: match &config.forecast {
                Some(options) => Some(PlannedForecast::new(options, &problem, future, None)?),
                None => None,
            },
            responses: responses::plan(
                &config.responses,
                &problem,
                paths,
                !has_var(config) || choice.kind.multivariate,
            )?,
            squared: choice.squared || config.squares(),
            config: config.clone(),
            guesses: notes.guesses,
            model_table: choice.resolved(&problem),
            problem: Arc::new(problem),
            paths,
            remarks,
        })
    }

    /// One job per model, all conditioned on the same first rows.
    pub fn all(config: &Config, command: &str) -> Result<Vec<Self>> {
        if config.panel.is_some() {
            refuse!(
                "`{command}` takes one series, and this configuration is a panel. Name one column \
                 in data.y, without data.by"
            );
        }
        let mut jobs = Vec::new();
        for choice in &config.models {
            let (data, mut notes) = tractable_readers::load(&config.request_for(choice)?)?;
            let data = aligned(config, choice, data, &mut notes.remarks)?;
            // Each model reads the file for itself, since only some want an exposure from it.
            let future = FutureFile::new(&config.request.format, &[]);
            jobs.push(Self::new(config, choice, data, notes, &future)?);
        }
        Ok(jobs)
    }

    /// What there is to say before fitting, about the forecast too.
    pub fn all_remarks(&self) -> Vec<Remark> {
        let of_forecast = self.forecast.iter().flat_map(|forecast| &forecast.remarks);
        self.remarks.iter().chain(of_forecast).cloned().collect()
    }

    /// Where this job goes when its configuration's output goes to `dir`.
    pub fn folder(&self, dir: &Path) -> PathBuf {
        if self.config.listed {
            dir.join(folder_name(&self.problem.name))
        } else {
            dir.into()
        }
    }

    /// The whole configuration, with every default that was taken.
    pub fn resolved(&self) -> Map<String, Value> {
        self.config.resolved(self.model_table.clone(), self.paths)
    }

    /// What tells this job from any with other results.
    pub fn fingerprint(&self) -> String {
        let scenario = self
            .forecast
            .as_ref()
            .and_then(|forecast| forecast.scenario.as_ref());
        fingerprint(
            self.resolved(),
            std::iter::once(&self.problem.data).chain(scenario),
        )
    }
}
