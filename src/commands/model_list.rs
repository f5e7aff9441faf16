//! The top folder of a model list, which is the output of a configuration with `[[model]]` tables.
//!
//! Each model has its results in a subfolder. The top folder holds the manifest `models.json`, a
//! page that links to the models and, if the results are runs or panels, their ranking in
//! `comparison.parquet`. If the models are pooled, it also holds `pool_weights.parquet`, and the pool's
//! forecast is in the subfolder `pool`.
//!
//! A *run* is the stored result of fitting one model, and a *panel* holds a run for each of many
//! series. A *manifest* is the JSON file that lists the files of a finished folder. Its
//! *fingerprint* is a hash that tells whether they are up to date. An *export* is a copy of the
//! tables as CSV.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tractable_core::error::{Error, Result, refuse};
use tractable_engine::inference::pool_weights::POOL_NAME;

use super::compare;
use super::loaded_run::LoadedRun;
use super::output::Output;
use super::panel::StoredPanel;
use super::pooled_forecast::{PanelSeriesRuns, PooledForecast};
use super::ranking::{Ranking, with_ranking};
use crate::report::Console;
use crate::report::answer::fitted_model::{self, PictureSubject};
use crate::report::answer::{Answer, format_sentences};
use crate::report::overview::{Overview, OverviewSection, SubfolderLink, columns};
use crate::report::tables::format_heading;
use crate::store::manifest::{self, FORMAT_VERSION, Manifest, ManifestEntry};
use crate::store::{
    COMPARISON, DataFrame, FORECAST, FolderKind, MODEL_LIST, OutputSink, PANEL, POOL_FOLDER, RUN,
    StoredResults, export, folder_name, model_folders_without_manifest, parquet,
};

/// The entries of the manifest `models.json`, other than its list of files.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct ModelListInfo {
    /// The names of the models that have results, in the order of the configuration. If it is
    /// empty, the models are found by searching the subfolders.
    models: Vec<String>,
    /// The names of the models that have no posterior, and so no results.
    no_posterior: Vec<String>,
    /// The notes that qualify the ranking in `comparison.parquet`.
    notes: Vec<String>,
}

/// One model of a list, with the location of its results.
pub struct ListedModel {
    pub name: String,
    /// The name of the model's subfolder in the top folder.
    pub folder: String,
}

/// Passes a ranking on, or warns and returns `None` if the models' data make them incomparable.
fn unless_incomparable<T>(ranking: Result<T>, console: &Console) -> Result<Option<T>> {
    match ranking {
        Err(Error::Input(reason)) => {
            console.warnings(&[format!("the models are not ranked: {reason}")]);
            Ok(None)
        }
        ranking => ranking.map(Some),
    }
}

/// The top folder of a model list. The results of each model are a run, a panel or maximum
/// likelihood estimates.
pub struct ModelList {
    pub dir: PathBuf,
    pub models: Vec<ListedModel>,
    /// The weights of the models in their pool, if the list has one.
    pub pool_weights: Option<DataFrame>,
    info: ModelListInfo,
    /// The fingerprint in `models.json`, or `None` if the list was not read from that file.
    recorded_fingerprint: Option<String>,
}

impl ModelList {
    /// Builds the list of the models that `info` names or, if it names none, of those found in the
    /// subfolders of `dir`.
    fn new(dir: &Path, info: ModelListInfo, recorded_fingerprint: Option<String>) -> Self {
        let mut models = Vec::new();
        for name in &info.models {
            models.push(ListedModel {
                name: name.clone(),
                folder: folder_name(name),
            });
        }
        if models.is_empty() {
            for path in model_folders_without_manifest(dir) {
                let folder = path.file_name().unwrap_or_default().to_string_lossy();
                let details = RUN.open(&path).map(|run| Value::from(run.details));
                let details = details.unwrap_or_default();
                models.push(ListedModel {
                    name: details["name"].as_str().unwrap_or(&folder).into(),
                    folder: folder.into(),
                });
            }
        }
        Self {
            dir: dir.into(),
            models,
            pool_weights: None,
            info,
            recorded_fingerprint,
        }
    }

    /// Builds a list from the names of the `models` that have subfolders in `dir`, and the names of
    /// those that have `no_posterior`.
    pub fn from_names(dir: &Path, models: Vec<String>, no_posterior: Vec<String>) -> Self {
        let info = ModelListInfo {
            models,
            no_posterior,
            notes: Vec::new(),
        };
        Self::new(dir, info, None)
    }

    /// Opens the top folder of a model list. Returns an error if its manifest is damaged, if it
    /// holds no model, or if a model's folder is itself a list.
    pub fn open(dir: &Path) -> Result<Self> {
        let list = if MODEL_LIST.exists_in(dir) {
            let stored = StoredResults::open(&MODEL_LIST, dir)?;
            let info = MODEL_LIST.parse_details(dir, &stored.details)?;
            let weights = stored.files.get("pool_weights.parquet");
            Self {
                pool_weights: weights.map(|file| file.read_table()).transpose()?,
                ..Self::new(dir, info, Some(stored.fingerprint))
            }
        } else {
            Self::new(dir, ModelListInfo::default(), None)
        };
        if list.models.is_empty() {
            refuse!(
                "{} no longer holds the folder of any model. Run the list again",
                dir.display()
            );
        }
        for folder in list.folders() {
            // A nested list is rejected, because its folder could be a symbolic link back to this
            // one.
            if FolderKind::detect(&folder)? == FolderKind::ModelList {
                refuse!(
                    "{} holds another list of models. Name that folder",
                    folder.display()
                );
            }
        }
        Ok(list)
    }

    /// Returns the path of each model's folder.
    pub fn folders(&self) -> Vec<PathBuf> {
        self.models
            .iter()
            .map(|model| self.dir.join(&model.folder))
            .collect()
    }

    /// Returns a warning for each model that has no posterior.
    pub fn warnings(&self) -> Vec<String> {
        let warning = |name: &String| {
            format!("`{name}` has no posterior on these data, so it has no results")
        };
        self.info.no_posterior.iter().map(warning).collect()
    }

    /// Returns a hash of the current fingerprints of the models' runs or panels.
    fn runs_fingerprint(&self) -> String {
        let run_fingerprint = |folder: &PathBuf| {
            let layout = if PANEL.exists_in(folder) {
                &PANEL
            } else {
                &RUN
            };
            layout
                .open(folder)
                .ok()
                .map(|manifest| manifest.fingerprint)
        };
        let fingerprints: Vec<Option<String>> =
            self.folders().iter().map(run_fingerprint).collect();
        manifest::digest(json!(fingerprints).to_string().as_bytes())
    }

    /// Returns a hash of the runs and of `comparison.parquet`, which the `compare` command may have
    /// replaced since the list was written.
    fn fingerprint(&self) -> String {
        let comparison = ManifestEntry::from_file(&self.dir.join("comparison.parquet")).ok();
        manifest::digest(
            json!([self.runs_fingerprint(), comparison])
                .to_string()
                .as_bytes(),
        )
    }

    /// Returns a manifest with no files that stands for the source of an exported ranking. Its
    /// fingerprint is that of the runs, so the export becomes stale when any run changes.
    pub fn export_source_manifest(&self) -> Manifest {
        Manifest {
            format_version: FORMAT_VERSION,
            version: env!("CARGO_PKG_VERSION").into(),
            fingerprint: self.runs_fingerprint(),
            details: Map::new(),
            files: Default::default(),
        }
    }

    /// Returns the ranking of the models. The stored ranking is used if it is up to date, and a new
    /// one is computed otherwise. Returns `None` if the results are neither all runs nor all
    /// panels, or if they were fitted to different observations.
    pub fn ranking(&self, console: &Console) -> Result<Option<Ranking>> {
        let folders = self.folders();
        let are_panels = folders.iter().all(|folder| PANEL.exists_in(folder));
        if !are_panels && !folders.iter().all(|folder| RUN.exists_in(folder)) {
            return Ok(None);
        }
        if self.recorded_fingerprint == Some(self.fingerprint()) && COMPARISON.exists_in(&self.dir)
        {
            return Ok(Some(Ranking {
                table: parquet::read(&self.dir.join("comparison.parquet"))?,
                notes: self.info.notes.clone(),
            }));
        }
        let ranking = if are_panels {
            compare::compare_panels(folders, console).map(|comparison| comparison.to_ranking())
        } else {
            let runs: Vec<LoadedRun> = folders
                .iter()
                .map(|folder| LoadedRun::open(folder))
                .collect::<Result<_>>()?;
            let _activity = console.activity("ranking the models");
            Ranking::from_runs(&runs)
        };
        unless_incomparable(ranking, console)
    }

    /// Returns the answer of one model, which is a run or a panel. A run is taken from `loaded_runs` if it
    /// is among them.
    fn model_answer(&self, model: &ListedModel, loaded_runs: &[LoadedRun]) -> Result<Answer> {
        let folder = self.dir.join(&model.folder);
        if PANEL.exists_in(&folder) {
            let mut answer = StoredPanel::open(&folder)?.answer()?.answer;
            // The panel's table links to its series from its own folder, so it stays on its own page.
            answer.picture.html.clear();
            return Ok(answer);
        }
        let opened;
        let run = match loaded_runs
            .iter()
            .find(|run| run.stored.info.name == model.name)
        {
            Some(run) => run,
            None => {
                opened = LoadedRun::open(&folder)?;
                &opened
            }
        };
        let results = run.results()?;
        let mut answer = fitted_model::run_answer(&results, &run.stored.info)?;
        answer.picture.html = PictureSubject::of(&results)?.to_html(&results)?;
        Ok(answer)
    }

    /// Returns the opening of the list's summary and page. It is any `ranking`, whose answer goes on to
    /// give the result of the best model. `loaded_runs` are any of the list's runs that are in memory.
    pub fn overview(
        &self,
        ranking: Option<&Ranking>,
        loaded_runs: &[LoadedRun],
    ) -> Result<Overview> {
        let count = tractable_core::text::format_count(self.models.len(), "model");
        let Some(ranking) = ranking else {
            return Ok(Overview {
                title: format!("A list of {count}"),
                ..Overview::default()
            });
        };
        let mut overview = ranking.overview(format!("A list of {count}, ranked by DIC"))?;
        let best_name = ranking.best_model()?;
        let best_model = self
            .models
            .iter()
            .find(|model| Some(&model.name) == best_name.as_ref());
        if let (Some(model), Some(answer)) = (best_model, &mut overview.answer) {
            answer.append_best_model(&model.name, self.model_answer(model, loaded_runs)?);
            answer.sentences.extend(self.pool_answer());
        }
        Ok(overview)
    }

    /// Returns the answer of the pool's forecast, if the list has a pool whose folder is intact.
    fn pool_answer(&self) -> Option<String> {
        self.pool_weights.as_ref()?;
        let manifest = FORECAST.open(&self.dir.join(POOL_FOLDER)).ok()?;
        Some(manifest.details.get("answer")?.as_str()?.into())
    }

    /// Returns the series of a list of panels that every model has fitted, with the folders of their
    /// runs.
    fn panel_series_runs(&self) -> Result<Vec<PanelSeriesRuns>> {
        let mut folders_by_series: BTreeMap<String, Vec<PathBuf>> = BTreeMap::new();
        for folder in self.folders() {
            for entry in StoredPanel::open(&folder)?.fitted() {
                let folders = folders_by_series
                    .entry(entry.outcome.name.clone())
                    .or_default();
                folders.push(entry.folder.clone());
            }
        }
        folders_by_series.retain(|_, folders| folders.len() == self.models.len());
        let runs = |(name, folders)| PanelSeriesRuns { name, folders };
        Ok(folders_by_series.into_iter().map(runs).collect())
    }

    /// Forecasts from the pool of the list's models, under their recorded settings with the user's
    /// `assignments`.
    pub fn pooled_forecast(
        &self,
        assignments: &[String],
        console: &Console,
    ) -> Result<PooledForecast> {
        let folders = self.folders();
        let activity = console.activity("forecasting from the pool");
        if folders.iter().all(|folder| PANEL.exists_in(folder)) {
            return PooledForecast::of_panels(&self.panel_series_runs()?, assignments);
        }
        let runs = folders.iter().map(|folder| LoadedRun::open(folder));
        PooledForecast::of_runs(
            &mut runs.collect::<Result<Vec<_>>>()?,
            assignments,
            &activity,
        )
    }

    /// Writes the forecast of the list's pool to its subfolder, and returns its output. The weights reach
    /// the top folder when its page is next written.
    pub fn store_pool(&mut self, pooled: PooledForecast, console: &Console) -> Result<Output> {
        self.pool_weights = Some(pooled.weights.clone());
        pooled.write(&self.dir.join(POOL_FOLDER), console)
    }

    /// Returns whether the list's runs or panels were made with `pool = true` under `[forecast]`.
    fn asks_for_pool(&self) -> Result<bool> {
        let folder = self.dir.join(&self.models[0].folder);
        let details = if PANEL.exists_in(&folder) {
            StoredPanel::open(&folder)?.first_series_details()
        } else if RUN.exists_in(&folder) {
            RUN.open(&folder)?.details.into()
        } else {
            Value::Null
        };
        Ok(details["configuration"]["forecast"]["pool"] == true)
    }

    /// Renders the list's `report.html`, which adds to its `overview` the parameter estimates of each
    /// run and a link to each model's page.
    fn render_page(&self, mut overview: Overview) -> Result<String> {
        overview.warnings = self.warnings();
        let mut estimates = DataFrame::default();
        for (model, folder) in self.models.iter().zip(self.folders()) {
            overview.links.push(SubfolderLink {
                label: model.name.clone(),
                folder: model.folder.clone(),
            });
            if RUN.exists_in(&folder) {
                let mut table = parquet::read(&folder.join("summary.parquet"))?;
                table.push_front("model", vec![model.name.clone(); table.len()]);
                estimates.append(table);
            }
        }
        if let Some(weights) = &self.pool_weights {
            overview.sections.push(OverviewSection {
                caption: "Weights of the pool".into(),
                table: weights.clone(),
                columns: &["series", "model", "weight"],
            });
        }
        overview.sections.push(OverviewSection {
            caption: "Parameters".into(),
            table: estimates,
            columns: columns::ESTIMATES,
        });
        Ok(overview.to_html())
    }

    /// Writes the list's page, and its manifest with this `fingerprint`.
    fn commit(&self, fingerprint: &str, overview: Overview, console: &Console) -> Result<()> {
        let folder = MODEL_LIST.claim_replacing(&self.dir, fingerprint)?;
        console.remarks(&folder.remarks());
        folder.write_text("report.html", &self.render_page(overview)?)?;
        if let Some(weights) = &self.pool_weights {
            folder.write_table("pool_weights", weights.clone())?;
        }
        folder.commit(manifest::to_details(&self.info), Default::default())?;
        Ok(())
    }

    /// Writes the manifest and the page of a list that has just been fitted, and puts any `ranking`
    /// before the `output` of its models. The ranking must be the one in the folder's
    /// `comparison.parquet`, and `runs` are the list's runs if they are loaded.
    pub fn finish(
        mut self,
        ranking: Option<Ranking>,
        runs: &[LoadedRun],
        mut output: Output,
        console: &Console,
    ) -> Result<Output> {
        if self.asks_for_pool()? {
            let pooled = self.pooled_forecast(&[], console)?;
            let pool_output = self.store_pool(pooled, console)?;
            output.text += &format!("\n{}\n\n{}", format_heading(POOL_NAME), pool_output.text);
            output.json["pool"] = pool_output.json;
        }
        let overview = self.overview(ranking.as_ref(), runs)?;
        if let Some(ranking) = &ranking {
            self.info.notes.clone_from(&ranking.notes);
            output = with_ranking(output, ranking, &overview);
            // The ranking has scrolled out of sight by now, so its first sentence is repeated.
            let first_sentence = overview
                .answer
                .as_ref()
                .map(|answer| &answer.sentences[..1]);
            output.text += &format!("\n{}", format_sentences(first_sentence.unwrap_or_default()));
            output.text += &format!(
                "The ranking is in {}: open report.html or comparison.html there, or read comparison.parquet.\n",
                self.dir.display()
            );
        }
        self.commit(&self.fingerprint(), overview, console)?;
        self.warn_of_stale_export(console);
        Ok(output)
    }

    /// Ranks the models of a list of panels on each series, writes the comparison, and then does what
    /// `finish` does.
    pub fn finish_panels(self, output: Output, console: &Console) -> Result<Output> {
        let mut ranking = None;
        if let Some(comparison) =
            unless_incomparable(compare::compare_panels(self.folders(), console), console)?
        {
            let panel_ranking = comparison.to_ranking();
            // The folder may hold files of the user's under the comparison's names. They are kept, and
            // the list then has no ranking.
            ranking = unless_incomparable(comparison.write(&self.dir, console), console)?
                .map(|_| panel_ranking);
        }
        self.finish(ranking, &[], output, console)
    }

    /// Renders and writes the page again. The manifest keeps its recorded fingerprint.
    pub fn rewrite_page(&self, console: &Console) -> Result<()> {
        let fingerprint = self.recorded_fingerprint.as_deref().unwrap_or_default();
        self.commit(
            fingerprint,
            self.overview(self.ranking(console)?.as_ref(), &[])?,
            console,
        )
    }

    /// Prints a warning if the ranking was exported from runs that have since been replaced.
    pub fn warn_of_stale_export(&self, console: &Console) {
        console.remarks(
            export::stale_warning_against(&self.export_source_manifest(), &self.dir).as_slice(),
        );
    }
}
