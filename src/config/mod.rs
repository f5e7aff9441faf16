//! The configuration of a job, validated as far as is possible without the data.
//!
//! A configuration is read in two stages. `ConfigSource` holds the TOML values as they were
//! written, with the location of each key. `Config` holds the typed and validated settings. Every
//! table with fixed keys is declared once with `options!`, and `describe_tables` lists those
//! declarations. A panel is a data set of many series that are fitted one by one. A model's kind is
//! its family, such as `garch`.

mod backtest;
mod checkers;
pub mod column_topics;
mod conditions;
pub mod data;
mod data_options;
mod excluded_periods;
pub mod forecast;
mod forecast_periods;
mod model;
mod parameters;
mod planned_forecast;
mod recalibration;
pub mod responses;
mod run_options;
mod section;
mod source;
mod tables;

use std::path::{Path, PathBuf};

pub use forecast_periods::LazyScenarioFile;
pub use model::ModelConfig;
pub use planned_forecast::PlannedForecast;
use serde_json::{Map, Value, json};
pub use source::ConfigSource;
pub use tables::{TABLES, describe_tables};
use tractable_core::error::Result;
use tractable_core::series::Transform;
use tractable_core::text;
use tractable_engine::inference::sampler::SamplingPlan;
use tractable_engine::models::Capabilities;
use tractable_engine::models::options::Options;
use tractable_readers::{Data, Request};

use self::backtest::BacktestConfig;
use self::data_options::DataOptions;
use self::forecast::ForecastConfig;
use self::responses::ResponseOptions;
use self::run_options::{OutputOptions, SamplerOptions, SimulateOptions, StateOptions};
use self::section::ConfigSection;

/// How the series of a panel are laid out in the data file.
#[derive(Clone)]
pub enum PanelFileLayout {
    /// Each series is a column, and `data.y` lists the columns.
    Wide,
    /// The series are stacked in one column, and the columns `data.by` say which series a row
    /// belongs to.
    Long,
}

/// A complete, validated configuration.
#[derive(Clone)]
pub struct Config {
    /// The `[data]` table as it was written.
    data: ConfigSection,
    /// What to read from the data file, and how to preprocess it.
    pub request: Request,
    /// The layout of the panel, or `None` if the data are not a panel.
    pub panel: Option<PanelFileLayout>,
    /// The models, in the order in which they were written.
    pub models: Vec<ModelConfig>,
    /// Whether the models were written as a list of `[[model]]` tables, even a list of one.
    pub is_model_list: bool,
    /// The settings of the `[sampler]` table.
    pub sampling_plan: SamplingPlan,
    /// The number of state paths to draw (`states.draws`), if the user set it.
    pub state_draws: Option<usize>,
    /// The `[forecast]` table, if there is one.
    pub forecast: Option<ForecastConfig>,
    /// The `[responses]` table, whose values are validated once the model is built.
    pub responses: ConfigSection,
    /// The `[backtest]` table, or its defaults.
    pub backtest: BacktestConfig,
    /// The number of periods to simulate (`simulate.periods`), if the user set it.
    pub simulation_periods: Option<usize>,
    /// The output folder (`output.dir`).
    pub output_dir: PathBuf,
    /// The probability of credible and predictive intervals (`output.level`).
    pub interval_level: f64,
}

/// Resolves a `path` from a configuration against the `folder` that holds the configuration file.
/// Each `..` cancels the preceding folder, unless that is a symbolic link, from which `..` leads
/// elsewhere.
pub fn resolve_path(folder: &Path, path: &Path) -> PathBuf {
    let mut resolved = folder.to_path_buf();
    for component in path.components() {
        let is_plain_folder = resolved.file_name().is_some()
            && resolved
                .symlink_metadata()
                .is_ok_and(|metadata| metadata.is_dir());
        if component == std::path::Component::ParentDir && is_plain_folder {
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    if resolved.as_os_str().is_empty() && !path.as_os_str().is_empty() {
        ".".into()
    } else {
        resolved
    }
}

/// Reads the `[model]` table or the list of `[[model]]` tables. Returns an error if two models have
/// the same name.
fn read_models(root: &ConfigSection) -> Result<Vec<ModelConfig>> {
    let mut models: Vec<ModelConfig> = Vec::new();
    for section in root.tables("model")? {
        let model = ModelConfig::new(section)?;
        if models
            .iter()
            .any(|earlier| text::normalise_name(&earlier.name) == text::normalise_name(&model.name))
        {
            return Err(model.section.error(
                "name",
                format!(
                    "two models are called `{}`. Give each a name of its own",
                    model.name
                ),
            ));
        }
        models.push(model);
    }
    Ok(models)
}

/// Returns the layout of the panel, or `None` if the data are not a panel. Several columns in
/// `data.y` form a wide panel for univariate models, but one system for a multivariate model.
fn panel_layout(
    data: &ConfigSection,
    request: &Request,
    models: &[ModelConfig],
) -> Result<Option<PanelFileLayout>> {
    let long = (!request.by.is_empty()).then_some(PanelFileLayout::Long);
    let has_several_columns = request.y.len() > 1 || data::selects_all_columns(data);
    let Some(univariate) = models
        .iter()
        .find(|model| !model.kind.capabilities.multivariate)
    else {
        if data::selects_all_columns(data) {
            let message = format!(
                "{} models its series jointly, so list them by name instead of using \"*\"",
                models[0].kind.name
            );
            return Err(data.error("y", message));
        }
        return Ok(long);
    };
    if !has_several_columns {
        return Ok(long);
    }
    if long.is_some()
        || models
            .iter()
            .any(|model| model.kind.capabilities.multivariate)
    {
        return Err(data.error(
            "y",
            format!(
                "{} models one series. Name one column",
                univariate.kind.name
            ),
        ));
    }
    Ok(Some(PanelFileLayout::Wide))
}

impl Config {
    /// Reads a configuration file, and applies each assignment `section.key=value` on top of it.
    pub fn load(path: &Path, assignments: &[String]) -> Result<Self> {
        let mut source = ConfigSource::read(path)?;
        source.set_all(assignments)?;
        Self::new(source, path)
    }

    /// Validates `source`. `path` is the configuration file, against whose folder relative paths
    /// are resolved. It is empty if there is no file, and those paths then start from the working
    /// directory.
    pub fn new(source: ConfigSource, path: &Path) -> Result<Self> {
        let root = source.into_root();
        let folder = path.parent().unwrap_or(Path::new(""));
        root.validate_keys(&TABLES)?;
        let data = root.table("data")?;
        let sampler: SamplerOptions = root.table("sampler")?.options()?;
        let output: OutputOptions = root.table("output")?.options()?;
        let request = data::read_request(&data, folder)?;
        let models = read_models(&root)?;
        let panel = panel_layout(&data, &request, &models)?;
        if let Some(other) = models
            .iter()
            .find(|model| !model.kind.capabilities.variance_regressors)
            && !request.variance_x.is_empty()
        {
            let message = format!(
                "only the volatility models take regressors in the variance, and {} is not one of \
                 them. Remove the key, or choose another kind",
                other.kind.name
            );
            return Err(data.error("variance_x", message));
        }
        let states: StateOptions = root.table("states")?.options()?;
        let forecast = match root.raw("forecast") {
            Some(_) => Some(ForecastConfig::new(
                root.table("forecast")?,
                folder,
                output.level,
            )?),
            None => None,
        };
        let responses = root.table("responses")?;
        responses.validate_keys(&ResponseOptions::keys())?;
        let backtest = BacktestConfig::new(root.table("backtest")?)?;
        let simulate: SimulateOptions = root.table("simulate")?.options()?;
        let default_dir = Path::new("output").join(path.file_stem().unwrap_or("run".as_ref()));
        Ok(Self {
            is_model_list: root.raw("model").is_some_and(Value::is_array),
            sampling_plan: sampler.plan(),
            state_draws: states.draws,
            forecast,
            responses,
            backtest,
            simulation_periods: simulate.periods,
            output_dir: resolve_path(folder, &output.dir.map_or(default_dir, PathBuf::from)),
            interval_level: output.level,
            data,
            request,
            panel,
            models,
        })
    }

    /// Returns the settings of the `[forecast]` table, or the defaults if there is no such table.
    pub fn forecast_or_default(&self) -> Result<ForecastConfig> {
        match &self.forecast {
            Some(forecast) => Ok(forecast.clone()),
            None => {
                let root = ConfigSource::from_values(Map::new(), "the defaults".into()).into_root();
                // The empty table names no file, so the folder is not used.
                ForecastConfig::new(root.table("forecast")?, Path::new(""), self.interval_level)
            }
        }
    }

    /// Returns the `[data]` table as it was written.
    pub fn data_table(&self) -> Value {
        self.data.values().clone().into()
    }

    /// Makes the job read `data` from memory instead of from the file `data.path`.
    pub fn set_data(&mut self, data: &Data) {
        self.data.set("path", tractable_readers::DATA_FRAME_NAME);
        self.request.path = tractable_readers::DATA_FRAME_NAME.into();
        self.request.other_paths.clear();
        self.request.options.data = Some(data.clone());
    }

    /// Makes the forecast read its future regressors from the table `future` in memory, instead of
    /// from the file `forecast.future`.
    pub fn set_future_data(&mut self, future: &Data) -> Result<()> {
        let mut forecast = self.forecast_or_default()?;
        // No file is opened. The path only names the table in messages.
        forecast.future_path = Some("the future".into());
        forecast.future_data = Some(future.clone());
        self.forecast = Some(forecast);
        Ok(())
    }

    /// Returns the `[forecast]` table, if it asks for the forecast of the pool of the models.
    pub fn pooled_forecast(&self) -> Option<&ForecastConfig> {
        self.forecast
            .as_ref()
            .filter(|forecast| forecast.options.pool)
    }

    /// Returns whether the configuration asks for the forecast of the pool of its models.
    pub fn pools_forecasts(&self) -> bool {
        self.pooled_forecast().is_some()
    }

    /// Returns whether any of the models has some capability.
    pub fn any_model(&self, has_capability: impl Fn(Capabilities) -> bool) -> bool {
        self.models
            .iter()
            .any(|model| has_capability(model.kind.capabilities))
    }

    /// Returns whether `data.path` is set.
    pub fn has_data_path(&self) -> bool {
        self.data.raw("path").is_some()
    }

    /// Returns the data files that the configuration names: `data.path` and `forecast.future`.
    pub fn input_files(&self) -> Vec<&Path> {
        let mut files = Vec::new();
        if self.has_data_path() {
            files.extend(self.request.paths());
        }
        if let Some(forecast) = &self.forecast {
            files.extend(forecast.future_path.as_deref());
        }
        files
    }

    /// Returns the request for the data of one model, including the columns that it names. Returns an
    /// error if `data.path` or `data.y` is not set.
    pub fn request_for(&self, model: &ModelConfig) -> Result<Request> {
        let required = |key: &str, example: &str| {
            self.data.error(
                key,
                format!("this key is required, as in {key} = \"{example}\""),
            )
        };
        if !self.has_data_path() {
            return Err(required("path", "prices.csv"));
        }
        if self.request.y.is_empty() && !data::selects_all_columns(&self.data) {
            return Err(required("y", "close"));
        }
        Ok(Request {
            exposure: model.specification.exposure_column().map(String::from),
            censored: model.specification.censored_column().map(String::from),
            ..self.request.clone()
        })
    }

    /// Returns the configuration for the one series of a panel that is called `name`, with its own
    /// random `seed`.
    pub fn for_panel_member(&self, name: &str, seed: u64) -> Self {
        let mut member = Self {
            sampling_plan: SamplingPlan {
                seed,
                ..self.sampling_plan
            },
            panel: None,
            is_model_list: false,
            ..self.clone()
        };
        if matches!(self.panel, Some(PanelFileLayout::Wide)) {
            member.data.set("y", name);
            member.request.y = vec![name.into()];
            // A table by column would name columns that are no longer in `data.y`, so it is
            // replaced by this column's entry.
            let defaults = DataOptions::default();
            for (key, default) in [("transform", defaults.transform), ("scale", defaults.scale)] {
                if let Some(table) = self.data.raw(key).filter(|value| value.is_object()) {
                    member.data.set(
                        key,
                        data::value_for_column(table, name)
                            .cloned()
                            .unwrap_or(default),
                    );
                }
            }
        }
        member
    }

    /// Returns the columns that identify the series of a long panel, or none for other data.
    pub fn panel_id_columns(&self) -> &[String] {
        match self.panel {
            Some(PanelFileLayout::Long) => &self.request.by,
            _ => &[],
        }
    }

    /// Returns whether the last transform of any column is a square.
    pub fn is_data_squared(&self) -> bool {
        self.request
            .transforms
            .iter()
            .any(|entry| entry.steps.last() == Some(&Transform::Square))
    }

    /// Returns the configuration to record with one run, with the defaults that were used filled
    /// in. `model` is the resolved `[model]` table.
    pub fn resolved(&self, model: Map<String, Value>, state_draws: usize) -> Map<String, Value> {
        let mut data = self.data.values().clone();
        // A scale that is not a table by column is the only entry of `request.scales`.
        if !data.get("scale").is_some_and(Value::is_object) {
            data.insert("scale".into(), self.request.scales[0].factor.into());
        }
        data.insert("sort".into(), self.request.options.sort.into());
        let mut tables = Map::new();
        tables.insert("data".into(), data.into());
        tables.insert("model".into(), model.into());
        tables.insert("sampler".into(), json!(self.sampling_plan));
        tables.insert("states".into(), json!({"draws": state_draws}));
        if let Some(forecast) = &self.forecast {
            tables.insert("forecast".into(), forecast.section.values().clone().into());
        }
        if !self.responses.values().is_empty() {
            tables.insert("responses".into(), self.responses.values().clone().into());
        }
        tables.insert("output".into(), json!({"level": self.interval_level}));
        tables
    }

    /// Returns the configuration to record with a backtest, with the defaults that were used filled
    /// in. `models` holds the resolved `[[model]]` tables.
    pub fn resolved_backtest(&self, models: Vec<Map<String, Value>>) -> Map<String, Value> {
        // The empty model and the zero are placeholders, whose tables are replaced and removed
        // below.
        let mut tables = self.resolved(Map::new(), 0);
        tables.retain(|name, _| !["states", "forecast", "responses"].contains(&name.as_str()));
        tables.insert("model".into(), models.into());
        tables.insert(
            "backtest".into(),
            self.backtest.section.values().clone().into(),
        );
        tables
    }
}
