//! `init`: a commented configuration that runs on a given file.

mod propose;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use self::propose::{Line, propose};
use super::job::Job;
use super::output::Output;
use super::panel;
use crate::error::{Error, Result, refuse};
use crate::io::config::{self, Config, Source};
use crate::io::read::{Request, Survey};
use crate::io::store::plain_name;
use crate::report::Console;
use crate::{models, text};

/// What a message calls the text that has not been written yet.
const PROPOSAL: &str = "the proposed configuration";

/// The file's text. `name` is what it will be called.
fn render(lines: &[Line], name: &str) -> String {
    let mut text = format!(
        "# Run this with:  tractable run {name}\n# See how the data are read, and the default \
         priors, with:  tractable check {name}\n"
    );
    let has = |table: &str| lines.iter().any(|line| line.table == table);
    for table in config::TABLES.into_iter().filter(|table| has(table)) {
        let mut open = None;
        for line in lines.iter().filter(|line| line.table == table) {
            if open.replace(line.entry) != Some(line.entry) {
                text += &match line.entry {
                    Some(_) => format!("\n[[{table}]]\n"),
                    None => format!("\n[{table}]\n"),
                };
            }
            let value = toml::Value::try_from(&line.value)
                .map(|value| value.to_string())
                .unwrap_or_default();
            let entry = format!("{} = {value}", line.key);
            text += &if line.comment.is_empty() {
                entry + "\n"
            } else {
                format!("{entry:<32} # {}\n", text::printable(&line.comment))
            };
        }
    }
    if !has("forecast") {
        text += "\n# [forecast]\n# horizon = 10\n";
    }
    if !has("backtest") {
        text += &format!(
            "\n# To test the forecasts out of sample:  tractable backtest {name}\n# [backtest]\n# horizons = \
         [1, 10]\n# risk_levels = [0.01, 0.05]\n"
        );
    }
    text
}

/// The data's name with `.toml`, in a form that needs no quoting in a shell.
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

/// The data file as a configuration at `target` has to name it.
fn path_line(file: &Path, target: &Path) -> Result<Line> {
    let is_here = target
        .parent()
        .is_none_or(|parent| parent.as_os_str().is_empty());
    let path = if is_here {
        file.to_path_buf()
    } else {
        std::path::absolute(file).map_err(|cause| Error::reading(file, cause))?
    };
    let Some(path) = path.to_str() else {
        refuse!(
            "the name of {} is not Unicode, so a configuration cannot hold it. Rename the file",
            file.display()
        )
    };
    Ok(Line::new("data", "path", json!(path), ""))
}

/// Puts the user's choices in the place of the proposal's, and after them where it has none.
fn overrule(lines: &mut Vec<Line>, chosen: &Value) {
    for table in config::TABLES {
        for (key, value) in chosen[table].as_object().into_iter().flatten() {
            let own = Line::new(table, key, value.clone(), "");
            match lines
                .iter_mut()
                .find(|line| line.table == table && line.key == *key)
            {
                Some(line) if line.value != *value => *line = own,
                Some(_) => {}
                None => lines.push(own),
            }
        }
    }
}

/// For a VAR, adds what its transformed series suggest and the user has not set.
fn advise_system(lines: &mut Vec<Line>, target: &Path) -> Result<()> {
    let config = Config::new(Source::parse(&render(lines, ""), PROPOSAL)?, target)?;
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
    for suggestion in models::suggestions_for_system(&job.problem.data, chosen_lags) {
        if model.section.raw(suggestion.key).is_none()
            && (is_minnesota || suggestion.key != "own_lag")
        {
            lines.push(Line::new(
                "model",
                suggestion.key,
                suggestion.value,
                suggestion.comment,
            ));
        }
    }
    Ok(())
}

fn exists(target: &Path) -> Error {
    Error::Input(format!(
        "{} exists, and is never overwritten. Remove it, or choose another name with --out",
        target.display()
    ))
}

fn create(target: &Path, text: &str) -> Result<()> {
    let mut file = match std::fs::OpenOptions::new()
        .write(true)
        .create_new(true)
        .open(target)
    {
        Ok(file) => file,
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => return Err(exists(target)),
        Err(cause) => return Err(Error::writing(target, cause)),
    };
    if let Err(cause) = file.write_all(text.as_bytes()) {
        let _ = std::fs::remove_file(target);
        return Err(Error::writing(target, cause));
    }
    Ok(())
}

/// Looks over the file. Names that `--y` has split at their commas may be one label, such as `M,PC,BE`.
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

/// `assignments` are the user's choices, each as `section.key=value`.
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
    let mut lines = vec![path_line(file, &target)?];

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
    lines.extend(propose(&survey, &chosen));
    overrule(&mut lines, &chosen);
    advise_system(&mut lines, &target)?;

    // Nothing is written that would not run.
    let written = render(
        &lines,
        &target.file_name().unwrap_or_default().to_string_lossy(),
    );
    let config = Config::new(Source::parse(&written, PROPOSAL)?, &target)?;
    let job = match config.panel {
        Some(_) => panel::inspect(&config, &config.models[0])?.first,
        None => Job::all(&config, "init")?.remove(0),
    };
    console.remarks(&job.all_remarks());
    create(&target, &written)?;

    let indented: String = written
        .lines()
        .map(|line| format!("  {line}").trim_end().to_string() + "\n")
        .collect();
    let json = json!({"path": target.display().to_string(), "configuration": job.resolved(), "models": config.models.iter().map(|model| &model.name).collect::<Vec<_>>()});
    Ok(Output::new(
        format!("Wrote {}:\n\n{indented}", target.display()),
        json,
    ))
}
