//! `summary`, `forecast` and `report`: commands on a stored run.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::Output;
use crate::config::{Config, Source};
use crate::error::{Error, Result, refuse};
use crate::forecast::{self, ForecastPlan, FutureFile};
use crate::inference::{Draws, Problem};
use crate::models::Aim;
use crate::posterior::summary::Summary;
use crate::remark::Remark;
use crate::report::{Console, page, tables};
use crate::run::summary_frame;
use crate::store::{Column, Contents, RUN, Stored, export};
use crate::text::{self, folded};

static FORECAST: Contents = Contents {
    name: "forecast",
    files: &["forecast.parquet", "forecast_draws.parquet", "risk.parquet", "density.parquet", "moments.parquet"],
    expendable: &[],
};

/// A stored run with its model built again from the observations that it kept.
pub struct Reopened {
    pub stored: Stored,
    pub config: Config,
    pub problem: Problem,
    pub draws: Draws,
}

/// What a summary shows.
#[derive(Default)]
pub struct View {
    pub level: Option<f64>,
    pub hdi: bool,
    /// Names or groups; all if empty.
    pub variables: Vec<String>,
}

fn recorded(stored: &Stored) -> Source {
    Source::recorded(stored.info.configuration.clone(), RUN.manifest(&stored.dir).display().to_string())
}

/// An object with one member per variable.
fn by_variable(summaries: &[Summary]) -> Value {
    let mut frame = summary_frame(summaries);
    frame.columns.remove(0);
    summaries.iter().enumerate().map(|(row, summary)| (summary.variable.clone(), frame.row_json(row))).collect()
}

impl Reopened {
    pub fn open(dir: &Path) -> Result<Self> {
        Self::from(Stored::open(dir)?)
    }

    fn from(stored: Stored) -> Result<Self> {
        let config = Config::new(recorded(&stored), Path::new(""))?;
        let problem = Problem::new(&config.models[0], stored.dataset("observations")?, Aim::Fit)?;
        Self::with_problem(stored, config, problem)
    }

    pub fn with_problem(stored: Stored, config: Config, problem: Problem) -> Result<Self> {
        let table = stored.table("draws")?;
        if table.len() != config.plan.total() {
            refuse!(
                "{} is damaged: it has {} draws where run.json promises {}. Run again with --force",
                stored.dir.display(),
                table.len(),
                config.plan.total()
            );
        }
        let columns =
            problem.space.free().map(|parameter| Ok(table.floats(&parameter.name)?.to_vec())).collect::<Result<_>>()?;
        let floats = |(_, column)| if let Column::Float(values) = column { Some(values) } else { None };
        let carried =
            stored.optional("final_states")?.unwrap_or_default().columns.into_iter().filter_map(floats).collect();
        Ok(Self { draws: Draws { plan: config.plan, columns, carried }, stored, config, problem })
    }

    /// False for a folder of the first release that holds only the points where a search ended.
    pub fn has_posterior(&self) -> bool {
        self.stored.info.steps_per_draw > 0 || self.problem.space.dimension() == 0
    }

    pub fn summary(&self, view: &View, console: &Console) -> Result<Output> {
        let (info, level) = (&self.stored.info, view.level.unwrap_or(self.config.level));
        let (mut parameters, mut derived) =
            rayon::join(|| self.draws.summaries(&self.problem, level), || self.draws.derived(&self.problem, level));
        let is = |summary: &Summary, name: &String| {
            [summary.variable.as_str(), summary.variable.split('[').next().unwrap_or_default()]
                .contains(&folded(name).as_str())
        };
        if let Some(unknown) =
            view.variables.iter().find(|name| !parameters.iter().chain(&derived).any(|summary| is(summary, name)))
        {
            let known: Vec<&String> = parameters.iter().chain(&derived).map(|summary| &summary.variable).collect();
            refuse!("--variables: the run has no variable `{unknown}`. {}", text::choices(unknown, &known));
        }
        for summaries in [&mut parameters, &mut derived] {
            summaries
                .retain(|summary| view.variables.is_empty() || view.variables.iter().any(|name| is(summary, name)));
        }
        let criteria = self.stored.table("criteria")?;
        let mut text = format!("{}\n\n", tables::heading(&tables::title(info, &self.problem)));
        let derived_table = summary_frame(&derived);
        text += &tables::estimates(&summary_frame(&parameters), &derived_table, level, view.hdi)?.to_text();
        text.extend(tables::footnotes(&derived_table, &self.problem)?.iter().map(|line| format!("\n{line}\n")));
        text += &format!("\n{}\n", tables::criteria(&criteria, info)?.join("\n"));
        text.extend(info.findings.iter().map(|finding| format!("Note: {finding}.\n")));
        text += &self.forecast_text(view.variables.is_empty() && self.has_posterior())?;
        text += &format!(
            "\n{}\nResults are in {}; open report.html there.\n",
            tables::verdict(&info.verdict),
            self.stored.dir.display()
        );
        console.remarks(
            &info
                .warnings
                .iter()
                .cloned()
                .map(Remark::Warning)
                .chain(info.notices.iter().cloned().map(Remark::Notice))
                .collect::<Vec<_>>(),
        );
        console.remarks(export::stale_warning(&self.stored.dir).as_slice());
        let json = json!({
            "name": info.name, "kind": info.kind, "dir": self.stored.dir.display().to_string(), "observations": info.observations,
            "level": level, "interval": if view.hdi { "hdi" } else { "equal-tailed" },
            "parameters": by_variable(&parameters), "derived": by_variable(&derived), "criteria": criteria.row_json(0),
            "converged": info.verdict.converged, "verdict": info.verdict.message,
            "warnings": info.warnings, "notices": info.notices, "findings": info.findings,
        });
        Ok(Output { unconverged: !info.verdict.converged, ..Output::new(text, json) })
    }

    fn forecast_text(&self, wanted: bool) -> Result<String> {
        match (self.stored.optional("forecast")?, self.stored.optional("risk")?) {
            (Some(forecast), Some(risk)) if wanted => {
                tables::forecast_text(&forecast, &risk, &self.problem, self.config.level)
            }
            _ => Ok(String::new()),
        }
    }
}

/// Forecasts from a stored run: into the run itself, or into a folder of their own.
pub fn forecast(dir: &Path, assignments: &[String], out: Option<&Path>, console: &Console) -> Result<Output> {
    if let Some(other) = assignments.iter().find(|assignment| {
        !["forecast.", "output.level", "sampler.seed"].iter().any(|start| assignment.starts_with(start))
    }) {
        refuse!(
            "--set {other}: a stored run can only change [forecast] keys, output.level and the seed. Use `tractable run` for the rest"
        );
    }
    let mut run = Reopened::open(dir)?;
    if !run.has_posterior() {
        return Err(Error::no_posterior());
    }
    let mut values = run.stored.info.configuration.clone();
    // The run kept its scenario, so the file is needed only if a new one is named.
    let settings = values.entry("forecast").or_insert_with(|| Map::new().into()).as_object_mut();
    settings.map(|settings| settings.remove("future"));
    let mut source = Source::recorded(values, dir.display().to_string());
    assignments.iter().try_for_each(|assignment| source.set(assignment))?;
    let config = Config::new(source, Path::new(""))?;
    let options = config.forecast.as_ref().ok_or_else(|| Error::Failure("the forecast options are missing".into()))?;
    if out.is_none() && config.level != run.config.level {
        refuse!(
            "every interval in {} has level {}. Write a forecast at another level elsewhere, with --out",
            dir.display(),
            run.config.level
        );
    }
    let kept = run.stored.path("scenario").map(|_| run.stored.dataset("scenario")).transpose()?;
    let plan = ForecastPlan::new(options, &run.problem, &FutureFile::new(&config.request.format, config.by()), kept)?;
    run.draws.plan.seed = config.plan.seed;

    let (folder, manifest) = match out {
        Some(out) => (FORECAST.replace(out, "")?, None),
        None => RUN.amend(dir).map(|(folder, manifest)| (folder, Some(manifest)))?,
    };
    let doubts = run.stored.info.doubts();
    console.remarks(&folder.remarks());
    console.remarks(&doubts.iter().cloned().map(Remark::Warning).collect::<Vec<_>>());
    console.remarks(&plan.remarks);
    let made = plan.compute(&run.problem, &run.draws, config.level)?;
    console.remarks(&made.remarks);
    let record = options.record(&[plan.remarks, made.remarks].concat(), made.overflowed);
    let (forecast, risk) = (&made.tables[0].1, &made.tables[1].1);
    let verdict = &run.stored.info.verdict;
    let mut text = tables::forecast_text(forecast, risk, &run.problem, config.level)?.trim_start().to_string();
    if !verdict.converged {
        text += &format!("\n{}\n", tables::verdict(verdict));
    }
    text += &format!("\nResults are in {}.\n", out.unwrap_or(dir).display());
    let warnings = [doubts, record.warnings.clone()].concat();
    let json = json!({
        "forecast": forecast.json(), "risk": risk.json(), "converged": verdict.converged, "warnings": warnings,
        "overflowed_paths": made.overflowed,
    });
    let output = Output { unconverged: !verdict.converged, ..Output::new(text, json) };
    made.tables.into_iter().try_for_each(|(name, frame)| folder.write_table(name, frame))?;
    let Some(mut manifest) = manifest else {
        let mut details = json!(record).as_object().cloned().unwrap_or_default();
        details.insert("warnings".into(), warnings.into());
        details.insert("converged".into(), verdict.converged.into());
        return folder.commit(details, Default::default()).map(|()| output);
    };
    if run.stored.info.forecast.is_some() {
        console.notice("this replaces the run's earlier forecast; --out keeps both".into());
    }
    run.stored.info.set_forecast(record);
    if let Some(scenario) = &plan.scenario {
        folder.write_table("scenario", crate::store::observations_frame(scenario, 0))?;
    }
    manifest.files.retain(|name, _| !forecast::FILES.iter().any(|table| *name == format!("{table}.parquet")));
    run.stored.files.retain(|name| manifest.files.contains_key(name));
    run.stored.overlay = Some(folder.staging());
    folder.write_text("report.html", &page::render(&run.stored, &run.problem)?)?;
    folder.commit(run.stored.info.details(), manifest.files)?;
    console.remarks(export::stale_warning(dir).as_slice());
    Ok(output)
}

pub fn report(dir: &Path, console: &Console) -> Result<Output> {
    let (folder, manifest) = RUN.amend(dir)?;
    console.remarks(&folder.remarks());
    let run = Reopened::from(Stored::from_manifest(dir, &manifest)?)?;
    folder.write_text("report.html", &page::render(&run.stored, &run.problem)?)?;
    folder.commit(manifest.details, manifest.files)?;
    let path = dir.join("report.html").display().to_string();
    Ok(Output::new(format!("Wrote {path}\n"), json!({"report": path})))
}
