//! Everything that is read and checked before a run writes anything.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use crate::config::{Config, ModelChoice};
use crate::data::{self, Dataset, Notes};
use crate::error::{Result, refuse};
use crate::forecast::ForecastPlan;
use crate::inference::Problem;
use crate::inference::responses::ResponsePlan;
use crate::models::Aim;
use crate::remark::Remark;
use crate::store::{folder_name, manifest};
use crate::{limits, text};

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

impl Job {
    pub fn new(config: &Config, choice: &ModelChoice, mut data: Dataset, notes: Notes) -> Result<Self> {
        if choice.squared {
            data.y.iter_mut().flat_map(|series| &mut series.values).for_each(|value| *value *= *value);
        }
        let problem = Problem::new(choice, data, Aim::Fit)?;
        let (total, mut remarks) = (config.plan.total(), [notes.remarks, problem.model.remarks()].concat());
        if config.paths.is_some_and(|paths| paths > total) {
            remarks.push(Remark::Notice(format!("states.draws is lowered to {total}, one path for each kept draw")));
        }
        let paths = config.paths.unwrap_or(DEFAULT_PATHS).min(total);
        let has_var = config.models.iter().any(|model| model.kind.multivariate);
        Ok(Self {
            forecast: config
                .forecast
                .as_ref()
                .map(|options| ForecastPlan::new(options, &problem, &config.request.format, None))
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
            Self::new(config, choice, if own < most { data.select(most - own..data.len()) } else { data }, notes)
        };
        config.models.iter().zip(loaded).zip(own).map(job).collect()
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
        Ok(())
    }
}
