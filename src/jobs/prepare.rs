//! Everything that is read and checked before a run writes anything.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use crate::config::{Config, ModelChoice};
use crate::data::{self, Dataset, Notes};
use crate::error::{Result, refuse};
use crate::forecast::{ForecastPlan, FutureFile};
use crate::inference::Problem;
use crate::inference::responses::ResponsePlan;
use crate::models::Aim;
use crate::remark::Remark;
use crate::store::{folder_name, manifest};
use crate::{limits, memory, text};

const DEFAULT_PATHS: usize = 1_000;

pub struct Job {
    pub config: Config,
    pub problem: Problem,
    pub paths: usize,
    pub forecast: Option<ForecastPlan>,
    pub responses: Option<ResponsePlan>,
    /// Whether y is a square, so that comparing it with a model of the root needs a Jacobian.
    pub squared: bool,
    pub remarks: Vec<Remark>,
    pub guesses: Vec<(&'static str, String)>,
}

/// A VAR needs every series in a period, so it ends with the last row that has them all.
fn complete_part(data: Dataset, remarks: &mut Vec<Remark>) -> Dataset {
    let is_complete = |&t: &usize| data.y.iter().all(|series| !series.values[t].is_nan());
    let Some(last) = (0..data.len()).rfind(is_complete).filter(|last| last + 1 < data.len()) else { return data };
    let text = format!(
        "{}: from here on some series is missing, so the sample ends with the row before. A forecast, and any \
         forecast.future, starts with this period",
        data.place(last + 1)
    );
    remarks.push(if data.x.is_empty() { Remark::Notice(text) } else { Remark::Warning(text) });
    data.select(0..=last)
}

impl Job {
    pub fn new(
        config: &Config,
        choice: &ModelChoice,
        mut data: Dataset,
        mut notes: Notes,
        future: &FutureFile,
    ) -> Result<Self> {
        let has_var = config.models.iter().any(|model| model.kind.multivariate);
        if has_var {
            data = complete_part(data, &mut notes.remarks);
        }
        if choice.squared {
            data.y.iter_mut().flat_map(|series| &mut series.values).for_each(|value| *value *= *value);
        }
        let problem = Problem::new(choice, data, Aim::Fit)?;
        let (total, mut remarks) = (config.plan.total(), [notes.remarks, problem.model.remarks()].concat());
        if config.paths.is_some_and(|paths| paths > total) {
            remarks.push(Remark::Notice(format!("states.draws is lowered to {total}, one path for each kept draw")));
        }
        let paths = config.paths.unwrap_or(DEFAULT_PATHS).min(total);
        Ok(Self {
            forecast: config
                .forecast
                .as_ref()
                .map(|options| ForecastPlan::new(options, &problem, future, None))
                .transpose()?,
            responses: ResponsePlan::new(&config.responses, &problem, paths, !has_var || choice.kind.multivariate)?,
            squared: choice.squared || config.squares(),
            config: config.clone(),
            guesses: notes.guesses,
            problem,
            paths,
            remarks,
        })
    }

    /// One job per model, all conditioned on the same first rows.
    pub fn all(config: &Config, command: &str) -> Result<Vec<Self>> {
        if config.panel.is_some() {
            refuse!(
                "`{command}` takes one series, and this configuration is a panel. Name one column in data.y, without data.by"
            );
        }
        let load = |choice: &ModelChoice| data::load(&config.request_for(choice)?);
        let loaded: Vec<(Dataset, Notes)> = config.models.iter().map(load).collect::<Result<_>>()?;
        let own: Vec<usize> = config.models.iter().map(ModelChoice::lags).collect::<Result<_>>()?;
        let most = own.iter().copied().max().unwrap_or(0);
        let job = |((choice, (data, notes)), own): ((&ModelChoice, (Dataset, Notes)), usize)| {
            data.require_rows(data.len(), most + 1, &format!("a model with {}", text::count(most, "lag")))?;
            let data = if own < most { data.select(most - own..data.len()) } else { data };
            Self::new(config, choice, data, notes, &FutureFile::new(&config.request.format, None))
        };
        config.models.iter().zip(loaded).zip(own).map(job).collect()
    }

    /// What there is to say before fitting, about the forecast too.
    pub fn all_remarks(&self) -> Vec<Remark> {
        let of_forecast = self.forecast.iter().flat_map(|forecast| &forecast.remarks);
        self.remarks.iter().chain(of_forecast).cloned().collect()
    }

    /// Where this job goes when its configuration's output goes to `dir`.
    pub fn folder(&self, dir: &Path) -> PathBuf {
        if self.config.listed { dir.join(folder_name(&self.problem.name)) } else { dir.into() }
    }

    pub fn resolved(&self) -> Map<String, Value> {
        self.config.resolved(self.problem.options.clone(), self.paths)
    }

    /// A hash of the version, the resolved configuration and the data as used.
    pub fn fingerprint(&self) -> String {
        let mut configuration = Value::Object(self.resolved());
        configuration.sort_all_objects();
        let mut bytes = json!([env!("CARGO_PKG_VERSION"), configuration]).to_string().into_bytes();
        for data in [Some(&self.problem.data), self.forecast.as_ref().and_then(|forecast| forecast.scenario.as_ref())]
            .into_iter()
            .flatten()
        {
            let columns = data
                .y
                .iter()
                .chain(&data.x)
                .chain(&data.exposure)
                .map(|series| &series.values)
                .chain(data.time.as_ref().map(|time| &time.values));
            bytes.extend(
                columns.flatten().flat_map(|value| if value.is_nan() { [0xff; 8] } else { value.to_le_bytes() }),
            );
        }
        manifest::digest(&bytes)
    }

    /// About how many bytes the run folder will take.
    pub fn output_bytes(&self) -> f64 {
        let cells = (self.problem.model.states().len() * self.problem.periods) as f64;
        let forecast = self
            .forecast
            .as_ref()
            .map_or(0, |forecast| forecast.paths * forecast.future.horizon * self.problem.data.y.len());
        4e5 + 7.7
            * (cells * (self.paths as f64 + 6.0)
                + (self.config.plan.total() * (self.problem.space.dimension() + 3) + forecast) as f64)
    }

    /// About how much memory a run takes at its peak. The factors are measured peaks, rounded up.
    fn memory_bytes(&self) -> f64 {
        /// A value of a draw: in the chain, in its tables, and as text in a checkpoint.
        const DRAW_VALUE_BYTES: f64 = 70.0;
        /// A state in one period: its row of `states.parquet`, and the paths that are being written.
        const STATE_BYTES: f64 = 350.0;
        /// A value of the data, with its copies in the model, the residuals and the page.
        const DATA_BYTES: f64 = 60.0;
        /// The paths that stay in memory, and the groups of them on their way to the file.
        const PATH_BYTES: f64 = 400e6;
        let problem = &self.problem;
        let plan = self.config.plan;
        let per_draw = problem.space.dimension() + 5 + problem.carried_values();
        let draws = (plan.chains * plan.draws.max(plan.warmup) * per_draw) as f64 * DRAW_VALUE_BYTES;
        let cells = (problem.model.states().len() * problem.periods) as f64;
        let paths = (16.0 * cells * self.paths as f64).min(PATH_BYTES);
        let data =
            (problem.data.len() * (3 * problem.data.y.len() + problem.data.x.len() + problem.conditioned())) as f64;
        let at_once = if problem.is_exact() { rayon::current_num_threads() } else { plan.chains };
        let smoothers = (at_once * problem.periods * problem.model.smoother_bytes()) as f64;
        let states = cells * STATE_BYTES + paths + smoothers;
        let forecast = self.forecast.as_ref().map_or(0.0, |forecast| forecast.memory_bytes(problem));
        draws + data * DATA_BYTES + states.max(forecast)
    }

    /// Refuses a run that would pass the limits on memory or output.
    pub fn require_feasible(&self) -> Result<()> {
        let plan = self.config.plan;
        if plan.chains * plan.draws.max(plan.warmup) * (self.problem.space.dimension() + 5) > limits::DRAW_VALUES {
            refuse!(
                "the draws would hold more than {} values, the limit. Lower sampler.draws, sampler.warmup or sampler.chains",
                limits::DRAW_VALUES
            );
        }
        if self.problem.model.states().len() * self.problem.periods > limits::CELLS {
            refuse!(
                "the states times the periods are more than {}, the limit. Choose fewer series, lags or rows",
                limits::CELLS
            );
        }
        if self.output_bytes() > limits::OUTPUT_BYTES {
            refuse!(
                "the output would take about {}, above the limit of {}. Lower states.draws",
                text::bytes(self.output_bytes()),
                text::bytes(limits::OUTPUT_BYTES)
            );
        }
        let remedy = "Lower sampler.draws, --threads or the size of the forecast, or choose fewer rows";
        memory::require(self.memory_bytes(), "the run", remedy)
    }
}
