//! A ranking of models by the deviance information criterion (DIC), and its place in the summary of a
//! list of models.

use std::path::Path;

use serde::Deserialize;
use tractable_core::error::Result;

use super::compare_runs;
use super::loaded_run::LoadedRun;
use super::output::Output;
use crate::report::Console;
use crate::report::answer::{Answer, ranking};
use crate::report::overview::{Overview, OverviewSection, columns};
use crate::store::{DataFrame, parquet};

/// A ranking by DIC of runs, or of panels on each of their series.
pub struct Ranking {
    /// The table `comparison.parquet`, with one row for each run.
    pub table: DataFrame,
    /// The notes that qualify the table, such as the reason why a run is not ranked.
    pub notes: Vec<String>,
}

impl Ranking {
    /// Combines a comparison table with the notes in the JSON `output` of the same comparison.
    fn new(table: DataFrame, output: &Output) -> Self {
        let notes = Vec::deserialize(&output.json["notes"]).unwrap_or_default();
        Self { table, notes }
    }

    /// Ranks runs by DIC, without writing to disk or printing.
    pub fn from_runs(runs: &[LoadedRun]) -> Result<Self> {
        let (output, results) = compare_runs::rank_in_memory(runs, &Console::silent())?;
        Ok(Self::new(
            results.files["comparison.parquet"].read_table()?,
            &output,
        ))
    }

    /// Reads the ranking that a comparison has just written to `dir`. The notes are taken from that
    /// comparison's `output`.
    pub fn read(dir: &Path, output: &Output) -> Result<Self> {
        Ok(Self::new(
            parquet::read(&dir.join("comparison.parquet"))?,
            output,
        ))
    }

    /// Returns the ranking as an overview with this `title`, which can be rendered as text or as
    /// HTML.
    pub fn overview(&self, title: String) -> Result<Overview> {
        let section = OverviewSection {
            caption: "Ranking: lower DIC, AIC and BIC are better".into(),
            table: self.table.clone(),
            columns: columns::COMPARISON,
        };
        Ok(Overview {
            title,
            answer: Some(ranking::answer(&self.table)?),
            notes: self.notes.clone(),
            sections: vec![section],
            ..Overview::default()
        })
    }

    /// Returns the name of the first-ranked model or, for panels, of the model that ranks first on the
    /// most series. Returns `None` if no model is ranked.
    pub fn best_model(&self) -> Result<Option<String>> {
        let ranks = self.table.floats("rank")?;
        let counts = ranking::count_first_places(&self.table, |row| ranks[row] == 1.0)?;
        Ok(counts
            .into_iter()
            .next()
            .filter(|best| best.count > 0)
            .map(|best| best.model))
    }
}

/// Puts a list's `ranking`, whose summary is `overview`, before the `output` of its models.
pub fn with_ranking(mut output: Output, ranking: &Ranking, overview: &Overview) -> Output {
    output.text = format!("{}\n{}", overview.to_text(), output.text);
    output.json["answer"] = overview.answer.as_ref().map(Answer::to_plain_text).into();
    output.json["comparison"] = ranking.table.json();
    output
}
