//! The `init` command, which writes a commented configuration that runs on a given data file.
//!
//! The command reads a sample of the file, classifies its columns, and proposes transforms,
//! seasonal terms, models and a forecast. The user's flags override any of these. The proposal is
//! checked against the data before it is written, and an existing file is never overwritten.

mod calendar;
mod choices;
mod classify;
mod columns;
mod content;
mod document;
mod model;
mod propose;
mod season;
mod spacing;
mod statistics;
mod storage;
mod transform;
mod vocabulary;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use self::choices::Choices;
use self::document::{Line, Proposal};
use self::propose::propose;
use super::job::Job;
use super::output::Output;
use super::panel;
use crate::config::{self, Config, Source};
use crate::report::Console;
use crate::store::plain_name;
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_engine::models;
use tractable_readers::{Request, Survey};

/// The name that error messages give the proposed configuration, which has no file yet.
const PROPOSAL: &str = "the proposed configuration";

/// Returns the default path of the configuration: the stem of the data file's name with `.toml`,
/// reduced to characters that need no quoting in a shell.
fn default_target(file: &Path) -> PathBuf {
    let stem = plain_name(
        &file.file_stem().unwrap_or_default().to_string_lossy(),
        |c| c.is_alphanumeric() || *c == '-',
    );
    match stem.trim_start_matches('-') {
        "" => "data.toml".into(),
        stem => format!("{stem}.toml").into(),
    }
}

/// Returns the `data.path` line. It gives the path of `file` as the user wrote it if `config_path`
/// is a bare file name, and as an absolute path otherwise.
fn path_line(file: &Path, target: &Path) -> Result<Line> {
    let is_here = target
        .parent()
        .is_none_or(|parent| parent.as_os_str().is_empty());
    let path = if is_here {
        file.to_path_buf()
    } else {
        std::path::absolute(file).map_err(|cause| error::reading(file, cause))?
    };
    let Some(path) = path.to_str() else {
        refuse!(
            "the name of {} is not Unicode, so a configuration cannot hold it. Rename the file",
            file.display()
        )
    };
    Ok(Line::new("data", "path", json!(path), ""))
}

/// Renders the proposal and parses it, as the other commands will when they read it from
/// `config_path`.
fn parsed(proposal: &Proposal, target: &Path) -> Result<Config> {
    Config::new(Source::parse(&proposal.render(""), PROPOSAL)?, target)
}

/// If the proposed model is a VAR, adds the options that its transformed series suggest and that
/// are not yet set. `heavy_tailed` says for each series whether large shocks are a normal part of
/// it rather than outliers.
fn advise_system(proposal: &mut Proposal, heavy_tailed: &[bool], target: &Path) -> Result<()> {
    let config = parsed(proposal, target)?;
    let model = &config.models[0];
    if !model.kind.multivariate || config.panel.is_some() {
        return Ok(());
    }
    let job = Job::all(&config, "init")?.remove(0);
    let chosen_lags = model
        .section
        .raw("lags")
        .map(|_| model.specification.lags());
    let is_minnesota = job
        .problem
        .model
        .autoregression()
        .is_some_and(|system| system.is_minnesota());
    for suggestion in models::suggestions_for_system(&job.problem.data, chosen_lags, heavy_tailed) {
        if model.section.raw(suggestion.key).is_none()
            && (is_minnesota || suggestion.key != "own_lag")
        {
            proposal.lines.push(Line::new(
                "model",
                suggestion.key,
                suggestion.value,
                suggestion.comment,
            ));
        }
    }
    Ok(())
}

/// The jobs that a proposed configuration would run.
struct Fits {
    /// One job for each model. For a panel, this is the job of the first model on the first series
    /// that can be fitted.
    jobs: Vec<Job>,
    /// The number of series in a panel, or 1 for a single data set.
    series: usize,
    /// The notices and warnings to show the user.
    remarks: Vec<Remark>,
}

/// Reads the data and builds the models, as `check` does, so that `init` does not write a
/// configuration that fails to load. For a panel, series that cannot be fitted give a warning.
fn checked(config: &Config) -> Result<Fits> {
    if config.panel.is_none() {
        let jobs = Job::all(config, "init")?;
        return Ok(Fits {
            remarks: jobs[0].all_remarks(),
            jobs,
            series: 1,
        });
    }
    let inspection = panel::inspect(config, &config.models[0])?;
    let mut remarks = inspection.first.all_remarks();
    if let Some((name, reason)) = inspection.refused.first_key_value() {
        remarks.push(Remark::Warning(format!(
            "{} of the {} series cannot be fitted with these settings, and `run` will fit only the \
             others. `tractable check` lists them. The first is {}: {reason}",
            inspection.refused.len(),
            inspection.count,
            text::quoted(name)
        )));
    }
    Ok(Fits {
        jobs: vec![inspection.first],
        series: inspection.count,
        remarks,
    })
}

/// Returns the error for a configuration file that already exists.
fn exists(target: &Path) -> Error {
    Error::Input(format!(
        "{} exists, and is never overwritten. Remove it, or choose another name with --out",
        target.display()
    ))
}

/// Writes `text` to a new file at `config_path`. An existing file is never overwritten, and the new
/// file is removed if writing fails.
fn create(target: &Path, text: &str) -> Result<()> {
    let mut file = match std::fs::OpenOptions::new()
        .write(true)
        .create_new(true)
        .open(target)
    {
        Ok(file) => file,
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => return Err(exists(target)),
        Err(cause) => return Err(error::writing(target, cause)),
    };
    if let Err(cause) = file.write_all(text.as_bytes()) {
        let _ = std::fs::remove_file(target);
        return Err(error::writing(target, cause));
    }
    Ok(())
}

/// Reads a sample of the data file's columns. `selects_all_columns` says whether `y` is `"*"`.
///
/// `--y` splits its value at commas, but a label such as `M,PC,BE` contains them. So if reading
/// fails, the names are joined and tried as one label, which on success is recorded in
/// `user_tables`.
fn survey(request: Request, takes_all: bool, chosen: &mut Value) -> Result<Survey> {
    let fault = match Survey::of(&request, takes_all) {
        Ok(survey) => return Ok(survey),
        Err(fault) => fault,
    };
    for separator in [",", ", "].into_iter().filter(|_| request.y.len() > 1) {
        let label = request.y.join(separator);
        if let Ok(survey) = Survey::of(
            &Request {
                y: vec![label.clone()],
                ..request.clone()
            },
            false,
        ) {
            chosen["data"]["y"] = label.into();
            return Ok(survey);
        }
    }
    match fault {
        Error::Input(message) if message.contains("data.") => {
            refuse!("{message}. `init` takes any such key as --set 'data.KEY=VALUE'")
        }
        other => Err(other),
    }
}

/// Proposes a configuration for the data in `file`, and writes it to `out` or to the default path.
/// `assignments` are the user's own settings, each of the form `section.key=value`.
pub fn run(
    file: &Path,
    out: Option<&Path>,
    assignments: &[String],
    console: &Console,
) -> Result<Output> {
    let target = out.map_or_else(|| default_target(file), Path::to_path_buf);
    if target.symlink_metadata().is_ok() {
        return Err(exists(&target));
    }
    let path_line = path_line(file, &target)?;

    let mut source = Source::recorded(Default::default(), "tractable init".into());
    source.set_all(assignments)?;
    let root = source.into_root();
    root.allow(&config::TABLES)?;
    let data = root.table("data")?;
    let request = Request {
        path: file.into(),
        ..config::data::request(&data, Path::new(""))?
    };
    let mut chosen = Value::Object(root.values().clone());
    let survey = survey(request, config::data::takes_all(&data), &mut chosen)?;
    let proposed = propose(&survey, Choices::new(chosen));
    let mut proposal = proposed.proposal;
    if !proposal.has_data("path") {
        proposal.lines.insert(0, path_line);
    }
    advise_system(&mut proposal, &proposed.heavy_tailed, &target)?;

    let config = parsed(&proposal, &target)?;
    let mut fits = checked(&config)?;
    if config.paths.is_none() {
        proposal
            .lines
            .extend(storage::limit_paths(&mut fits.jobs, fits.series));
    }
    let written = proposal.render(&target.file_name().unwrap_or_default().to_string_lossy());
    console.remarks(&fits.remarks);
    create(&target, &written)?;

    let indented: String = written
        .lines()
        .map(|line| format!("  {line}").trim_end().to_string() + "\n")
        .collect();
    let models: Vec<_> = config.models.iter().map(|model| &model.name).collect();
    let json = json!({
        "path": target.display().to_string(),
        "configuration": fits.jobs[0].resolved(),
        "models": models,
        "questions": proposal.questions,
    });
    Ok(Output::new(
        format!("Wrote {}:\n\n{indented}", target.display()),
        json,
    ))
}
