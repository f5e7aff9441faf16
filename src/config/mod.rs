//! A configuration, checked as far as it can be without the data.

pub mod data;
mod forecast;
pub mod parameters;
mod source;

use std::path::{Path, PathBuf};

pub use forecast::ForecastOptions;
use serde_json::{Map, Value, json};
pub use source::Source;

use crate::data::{Request, Transform};
use crate::error::Result;
use crate::models::{KINDS, Kind};
use crate::parameter::Range;
use crate::sampler::Plan;
use crate::settings::Section;
use crate::{limits, text};

pub const TABLES: [&str; 8] = ["data", "model", "sampler", "states", "forecast", "responses", "simulate", "output"];
const MODEL_KEYS: [&str; 5] = ["kind", "name", "priors", "fixed", "transform"];
const SAMPLER_KEYS: [&str; 4] = ["chains", "warmup", "draws", "seed"];
const RESPONSE_KEYS: [&str; 3] = ["dates", "horizon", "order"];

/// One `[model]` or `[[model]]` table.
#[derive(Clone)]
pub struct ModelChoice {
    pub name: String,
    pub kind: &'static Kind,
    pub section: Section,
    /// Whether this model is of the square of the data that the others see.
    pub squared: bool,
}

impl ModelChoice {
    fn new(section: Section) -> Result<Self> {
        let names = KINDS.map(|kind| kind.name);
        let keys = |kinds: &[&Kind]| {
            let mut keys = MODEL_KEYS.to_vec();
            kinds.iter().flat_map(|kind| kind.all_options()).for_each(|(key, _)| {
                if !keys.contains(&key) {
                    keys.push(key)
                }
            });
            keys
        };
        let chosen = section.choice("kind", &names)?;
        let Some(kind) = KINDS.into_iter().find(|kind| Some(kind.name) == chosen) else {
            section.allow(&keys(&KINDS))?;
            return Err(section.error("kind", format!("this key is required. The choices are {}", text::list(&names))));
        };
        section.allow(&keys(&[kind]))?;
        let squared = match data::steps(&section, "transform")?[..] {
            [] => false,
            [Transform::Square] => true,
            _ => {
                return Err(
                    section.error("transform", "a model may only add \"square\". Put other transforms under [data]")
                );
            }
        };
        Ok(Self { name: section.text("name")?.unwrap_or_else(|| kind.name.into()), kind, section, squared })
    }

    /// The first rows that the model conditions on.
    pub fn lags(&self) -> Result<usize> {
        Ok(self.section.whole("lags", 0..=limits::LAGS)?.unwrap_or(self.kind.multivariate.into()))
    }
}

/// How the series of a panel are laid out.
#[derive(Clone)]
pub enum PanelShape {
    Wide,
    /// With the column that names the series.
    Long(String),
}

#[derive(Clone)]
pub struct Config {
    data: Section,
    pub request: Request,
    pub panel: Option<PanelShape>,
    pub models: Vec<ModelChoice>,
    /// Whether the models were written as a list.
    pub listed: bool,
    pub plan: Plan,
    /// State paths, if the user chose how many.
    pub paths: Option<usize>,
    pub forecast: Option<ForecastOptions>,
    pub responses: Section,
    pub periods: Option<usize>,
    pub dir: PathBuf,
    pub level: f64,
}

impl Config {
    pub fn load(path: &Path, assignments: &[String]) -> Result<Self> {
        let mut source = Source::read(path)?;
        assignments.iter().try_for_each(|assignment| source.set(assignment))?;
        Self::new(source, path)
    }

    /// `path` is the configuration file, to which other paths are relative.
    pub fn new(source: Source, path: &Path) -> Result<Self> {
        let (root, folder) = (source.into_root(), path.parent().unwrap_or(Path::new("")));
        root.allow(&TABLES)?;
        let table = |name: &str, keys: &[&str]| root.table(name).and_then(|table| table.allow(keys).map(|()| table));
        let (data, sampler, output) =
            (root.table("data")?, table("sampler", &SAMPLER_KEYS)?, table("output", &["dir", "level"])?);
        let request = data::request(&data, folder)?;
        let models: Vec<ModelChoice> =
            root.tables("model")?.into_iter().map(ModelChoice::new).collect::<Result<_>>()?;
        for (i, model) in models.iter().enumerate() {
            if models[..i].iter().any(|earlier| text::folded(&earlier.name) == text::folded(&model.name)) {
                return Err(model
                    .section
                    .error("name", format!("two models are called `{}`. Give each a name of its own", model.name)));
            }
        }
        let several = request.y.len() > 1 || data::takes_all(&data);
        let univariate = models.iter().find(|model| !model.kind.multivariate);
        let panel = match (data.text("by")?, univariate) {
            (by, Some(model)) if several && (by.is_some() || models.iter().any(|model| model.kind.multivariate)) => {
                return Err(data.error("y", format!("{} models one series. Name one column", model.kind.name)));
            }
            (_, None) if data::takes_all(&data) => return Err(data.error("y", "list the series of a VAR by name")),
            (Some(by), _) => Some(PanelShape::Long(by)),
            (None, univariate) => (several && univariate.is_some()).then_some(PanelShape::Wide),
        };
        let name = path.file_stem().unwrap_or("run".as_ref());
        Ok(Self {
            listed: root.raw("model").is_some_and(Value::is_array),
            plan: Plan {
                chains: sampler.whole_or("chains", 1..=limits::CHAINS, 4)?,
                warmup: sampler.whole_or("warmup", 0..=limits::DRAWS, 1_000)?,
                draws: sampler.whole_or("draws", 1..=limits::DRAWS, 1_000)?,
                seed: sampler.whole_or("seed", 0..=i64::MAX as usize, 1)? as u64,
            },
            paths: table("states", &["draws"])?.whole("draws", 0..=limits::DRAWS)?,
            forecast: root
                .raw("forecast")
                .map(|_| ForecastOptions::new(root.table("forecast")?, folder))
                .transpose()?,
            responses: table("responses", &RESPONSE_KEYS)?,
            periods: table("simulate", &["periods"])?.whole("periods", 1..=limits::ROWS)?,
            dir: folder.join(output.text("dir")?.map_or_else(|| Path::new("output").join(name), PathBuf::from)),
            level: output.number_or("level", Range::UNIT, 0.95)?,
            data,
            request,
            panel,
            models,
        })
    }

    /// What to read for one model.
    pub fn request_for(&self, model: &ModelChoice) -> Result<Request> {
        let required = |key: &str, example: &str| {
            self.data.error(key, format!("this key is required, as in {key} = \"{example}\""))
        };
        if self.data.raw("path").is_none() {
            return Err(required("path", "prices.csv"));
        }
        if self.request.y.is_empty() && !data::takes_all(&self.data) {
            return Err(required("y", "close"));
        }
        Ok(Request { exposure: model.section.text("exposure")?, ..self.request.clone() })
    }

    /// The configuration of one series of a panel.
    pub fn for_member(&self, name: &str, seed: u64) -> Self {
        let mut member = Self { plan: Plan { seed, ..self.plan }, panel: None, listed: false, ..self.clone() };
        if matches!(self.panel, Some(PanelShape::Wide)) {
            member.data.set("y", name);
            if let Some(own) = self.data.raw("transform").and_then(Value::as_object) {
                let steps = own.iter().find(|(column, _)| text::folded(column) == text::folded(name));
                member.data.set("transform", steps.map_or(json!([]), |(_, steps)| steps.clone()));
            }
        }
        member
    }

    /// The column that names the series of a long panel.
    pub fn by(&self) -> Option<&str> {
        match &self.panel {
            Some(PanelShape::Long(by)) => Some(by),
            _ => None,
        }
    }

    /// Whether the last transform of the data is a square.
    pub fn squares(&self) -> bool {
        self.request.transforms.iter().any(|(_, steps)| steps.last() == Some(&Transform::Square))
    }

    /// The whole configuration of one run, with every default that was taken.
    pub fn resolved(&self, model: Map<String, Value>, paths: usize) -> Map<String, Value> {
        let mut data = self.data.resolved();
        data.insert("scale".into(), self.request.scale.into());
        data.insert("sort".into(), self.request.format.sort.into());
        let tables = [
            ("data", Some(data.into())),
            ("model", Some(model.into())),
            ("sampler", Some(json!(self.plan))),
            ("states", Some(json!({"draws": paths}))),
            ("forecast", self.forecast.as_ref().map(|forecast| forecast.section.resolved().into())),
            ("responses", self.responses.keys().next().map(|_| self.responses.resolved().into())),
            ("output", Some(json!({"level": self.level}))),
        ];
        tables.into_iter().filter_map(|(name, table)| Some((name.to_string(), table?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_key() {
        let manual = ["configuration", "data-files", "forecasting"]
            .map(|page| std::fs::read_to_string(format!("docs/{page}.md")).unwrap())
            .concat();
        let keys = [&data::KEYS[..], &forecast::KEYS, &MODEL_KEYS, &SAMPLER_KEYS, &RESPONSE_KEYS].concat();
        for key in keys.into_iter().chain(KINDS.iter().flat_map(|kind| kind.all_options()).map(|option| option.0)) {
            assert!(manual.contains(&format!("`{key}`")), "{key}");
        }
    }
}
