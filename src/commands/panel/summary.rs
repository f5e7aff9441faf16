//! The terminal summary and the HTML page of a finished panel. Both are made from its combined
//! tables, which stack the rows of all its series.

use serde_json::Value;

use super::member::{Member, Product, outcome};
use super::stored::StoredPanel;
use crate::commands::output::Output;
use crate::commands::reopened::Reopened;
use crate::commands::summary::{View, is_named};
use crate::report::Console;
use crate::report::backtest::words;
use crate::report::overview::{Link, Overview, Section, columns};
use crate::store::{self, Frame, SERIES_FOLDER, export, folder_name};
use tractable_core::error::{Result, refuse};
use tractable_core::text;
use tractable_readers::process::interrupt;

/// One table of the summary, with its key in the JSON output.
struct Part {
    key: &'static str,
    section: Section,
}

impl Part {
    fn new(
        key: &'static str,
        caption: &str,
        table: Frame,
        columns: &'static [&'static str],
    ) -> Self {
        let section = Section {
            caption: caption.into(),
            table,
            columns,
        };
        Self { key, section }
    }
}

/// The posterior summaries of the parameters and of the derived quantities, with a row for each
/// series and variable.
#[derive(Default)]
struct Estimates {
    parameters: Frame,
    derived: Frame,
}

impl Estimates {
    /// Keeps only the variables and groups of variables with these `names`. Returns an error for a
    /// name that no series has.
    fn select(&mut self, names: &[String]) -> Result<()> {
        let variables = |table: &Frame| table.texts("variable").unwrap_or_default().to_vec();
        let mut known = [variables(&self.parameters), variables(&self.derived)].concat();
        known.sort();
        known.dedup();
        for name in names {
            if !known.iter().any(|variable| is_named(variable, name)) {
                refuse!(
                    "--variables: the panel has no variable `{name}`. {}",
                    text::choices(name, &known)
                );
            }
        }
        for table in [&mut self.parameters, &mut self.derived] {
            let variables = variables(table);
            *table = table.filtered(|row| names.iter().any(|name| is_named(&variables[row], name)));
        }
        Ok(())
    }
}

/// Returns the probability of the stored intervals, from the manifest entries `details` of one
/// series.
fn stored_level(details: &Value) -> Option<f64> {
    details["configuration"]["output"]["level"].as_f64()
}

impl StoredPanel {
    /// Computes the posterior summaries with intervals of probability `level`. It loads the draws
    /// of every series, so it is used only for a level other than the stored one.
    fn estimates_at(&self, level: f64) -> Result<Estimates> {
        let mut estimates = Estimates::default();
        for placed in self.fitted() {
            interrupt::check()?;
            let fit = Reopened::open(&placed.folder)?.fit;
            let with_name = |mut table: Frame| {
                table.push_front("series", vec![placed.member.name.clone(); table.len()]);
                table
            };
            let parameters = store::tables::summaries(&fit.summaries(level));
            let derived = store::tables::summaries(&fit.derived(level));
            estimates.parameters.append(with_name(parameters));
            estimates.derived.append(with_name(derived));
        }
        Ok(estimates)
    }

    /// Returns the sections for a panel of runs: parameters and derived quantities and, unless
    /// `options` names particular variables, criteria, forecasts and risk measures. `details` are
    /// the manifest entries of one series.
    fn parts_of_runs(&self, view: &View, details: &Value) -> Result<Vec<Part>> {
        let mut estimates = match view.level {
            Some(level) if Some(level) != stored_level(details) => self.estimates_at(level)?,
            _ => Estimates {
                parameters: self.table("summary")?,
                derived: self.table("derived")?,
            },
        };
        if !view.variables.is_empty() {
            estimates.select(&view.variables)?;
        }
        let caption = |subject: &str, level: Option<f64>| match level {
            Some(level) => format!("{subject}, with {} intervals", text::percent(level)),
            None => subject.into(),
        };
        let level = view.level.or(stored_level(details));
        let shown = if view.hdi {
            columns::HDI_ESTIMATES
        } else {
            columns::ESTIMATES
        };
        let mut parts = vec![
            Part::new(
                "parameters",
                &caption("Parameters", level),
                estimates.parameters,
                shown,
            ),
            Part::new(
                "derived",
                &caption("Derived quantities", level),
                estimates.derived,
                shown,
            ),
        ];
        if !view.variables.is_empty() {
            return Ok(parts);
        }
        parts.push(Part::new(
            "criteria",
            "Criteria",
            self.table("criteria")?,
            columns::CRITERIA,
        ));
        let forecasts = caption("Forecasts", stored_level(details));
        parts.push(Part::new(
            "forecast",
            &forecasts,
            self.table("forecast")?,
            columns::FORECAST,
        ));
        // Series that are never negative, such as counts, have no losses, so the risk table is left
        // out for them.
        let risk = self.table("risk")?;
        let losses = risk.floats("value_at_risk").unwrap_or_default();
        if losses.iter().any(|&loss| loss > 0.0) {
            parts.push(Part::new(
                "risk",
                "Risk, as positive losses on one period's value",
                risk,
                columns::RISK,
            ));
        }
        Ok(parts)
    }

    /// Returns the sections for a panel of backtests: the scores and, unless the manifest entries
    /// `details` say that risk is not shown, the tests of value at risk and expected shortfall.
    fn parts_of_backtests(&self, details: &Value) -> Result<Vec<Part>> {
        let scores = self.table("scores")?;
        let mut parts = vec![Part::new(
            "scores",
            words::SCORES_CAPTION,
            scores,
            columns::SCORES,
        )];
        if details["shows_risk"] != false {
            let caption = "Tests of value at risk and expected shortfall, as p-values";
            let tests = self.table("risk_tests")?;
            parts.push(Part::new("risk_tests", caption, tests, columns::RISK_TESTS));
        }
        Ok(parts)
    }

    fn parts(&self, view: &View, details: &Value) -> Result<Vec<Part>> {
        match self.product {
            Product::Runs => self.parts_of_runs(view, details),
            Product::Backtests => self.parts_of_backtests(details),
        }
    }

    /// Collects the sections under the panel's title, ready to be rendered as text or as HTML.
    fn overview(&self, parts: Vec<Part>) -> Overview {
        let subject = match self.product {
            Product::Runs => self.model_name(),
            Product::Backtests => "Backtest".into(),
        };
        Overview {
            title: format!("{subject} on a panel of {} series", self.series.len()),
            sections: parts.into_iter().map(|part| part.section).collect(),
            ..Overview::default()
        }
    }

    /// Renders the panel's `report.html`, with the combined tables, the warnings of every series
    /// and links to the pages of the series.
    pub fn page(&self) -> Result<String> {
        let mut overview = self.overview(self.parts(&View::default(), &self.shared_details())?);
        for placed in &self.series {
            let member = &placed.member;
            let verdict = if member.converged {
                None
            } else {
                Some(&member.message)
            };
            for warning in verdict.into_iter().chain(&member.warnings) {
                overview
                    .warnings
                    .push(format!("series `{}`: {warning}", member.name));
            }
        }
        let converged = self.fitted().filter(|placed| placed.member.converged);
        overview.notes.push(format!(
            "Converged: {} of {} series",
            converged.count(),
            self.series.len()
        ));
        for placed in self.fitted_inside() {
            overview.links.push(Link {
                label: placed.member.name.clone(),
                folder: format!("{SERIES_FOLDER}/{}", folder_name(&placed.member.name)),
            });
        }
        Ok(overview.to_html())
    }

    /// Summarises the combined tables and the outcomes of the series. A series that failed does not
    /// give the summary a failing exit code.
    pub fn summary(&self, view: &View, console: &Console) -> Result<Output> {
        let details = self.shared_details();
        let parts = self.parts(view, &details)?;
        let members: Vec<Member> = self
            .series
            .iter()
            .map(|placed| placed.member.clone())
            .collect();
        let closing = format!("Results are in {}.", self.dir.display());
        let mut output = outcome(&members, &closing, console);
        console.remarks(self.stale_warning().as_slice());
        console
            .remarks(export::stale_warning(self.product.kind().contents(), &self.dir).as_slice());
        output.failure = None;
        output.json["dir"] = self.dir.display().to_string().into();
        output.json["level"] = view.level.or(stored_level(&details)).into();
        output.json["converged"] = members.iter().all(|member| member.converged).into();
        for part in &parts {
            output.json[part.key] = part.section.table.json();
        }
        output.text = self.overview(parts).to_text() + &output.text;
        Ok(output)
    }
}
