//! `init`: a commented configuration that runs on a given file.

mod propose;

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use self::propose::Nature;
use super::{Job, Output, panel};
use crate::config::{self, Config, Source};
use crate::data::{self, Survey, TimeKind};
use crate::error::{Error, Result, refuse};
use crate::numeric::stats;
use crate::report::Console;
use crate::store::plain_name;
use crate::text;

/// One line of the file: its table, key, value and comment.
type Line = (&'static str, String, Value, String);

/// The proposal, given what the user has already decided in `chosen`.
fn propose(survey: &Survey, chosen: &Value) -> Vec<Line> {
    let (times, (data, model)) = (survey.times.as_ref(), (&chosen["data"], &chosen["model"]));
    let days = times
        .filter(|times| times.kind != TimeKind::Number)
        .map(|times| stats::median(&times.days().windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>()));
    let frequent = days.map_or(survey.columns[0].values.len() > 1_000, |days| days < 10.0);
    let picked = match (data["y"].is_null(), model["kind"].as_str()) {
        (false, _) | (_, Some("tvp-var")) => (0..survey.columns.len()).collect(),
        (_, kind) => propose::choose(&survey.columns, frequent || kind.is_some() || survey.by.is_some()),
    };
    let columns: Vec<_> =
        picked.iter().map(|&i| (&survey.columns[i].name, Nature::of(&survey.columns[i], frequent))).collect();
    let (nature, several) = (columns[0].1, columns.len() > 1);
    let others: Vec<&String> = survey
        .columns
        .iter()
        .map(|column| &column.name)
        .filter(|name| columns.iter().all(|own| own.0 != *name))
        .take(6)
        .collect();
    let returns = if frequent { "log-return" } else { "percent-change" };
    let differenced = nature == Nature::Prices
        || data.get("transform").is_some_and(|transform| transform != "none" && transform != "log");
    let kind = model["kind"].as_str().unwrap_or(match nature {
        _ if model.get("family").is_some() => "gamma-beta",
        _ if several && !frequent => "tvp-var",
        Nature::Counts | Nature::Durations if !differenced => "gamma-beta",
        _ => "inverse-gamma-sv",
    });

    let mut lines: Vec<Line> = Vec::new();
    let mut line = |table, key: &str, value: Value, comment: String| lines.push((table, key.into(), value, comment));
    let also = if others.is_empty() { String::new() } else { format!("the file also has {}", text::list(&others)) };
    line(
        "data",
        "y",
        if several { json!(columns.iter().map(|column| column.0).collect::<Vec<_>>()) } else { json!(columns[0].0) },
        also,
    );
    if let Some((name, times)) = survey.time.as_ref().zip(times) {
        line(
            "data",
            "time",
            json!(name),
            format!("{} to {}; from and to select a part", times.format(0), times.format(times.values.len() - 1)),
        );
    }
    survey.by.iter().for_each(|by| line("data", "by", json!(by), "one fit for each of these".into()));
    let prices: Value = columns
        .iter()
        .filter(|column| column.1 == Nature::Prices && kind != "dlm")
        .map(|column| (column.0.clone(), returns))
        .collect();
    match prices.as_object().map_or(0, |prices| prices.len()) {
        0 => {}
        count => line(
            "data",
            "transform",
            if count == columns.len() { json!(returns) } else { prices },
            format!("the values look like {}", Nature::Prices.describe()),
        ),
    }
    let reading = if kind == "tvp-var" {
        "several series that move together"
    } else if differenced {
        "returns"
    } else {
        nature.describe()
    };
    line("model", "kind", json!(kind), format!("for {reading}; `tractable models` lists the others"));
    let seasonal_lags = if days.is_some_and(|days| (80.0..100.0).contains(&days)) { 4 } else { 2 };
    match kind {
        "gamma-beta" => {
            let family = match nature {
                Nature::Counts if !differenced => "poisson",
                Nature::Durations if !differenced => "weibull",
                _ => "normal",
            };
            line("model", "family", json!(family), String::new());
        }
        "tvp-var" => line("model", "lags", json!(2), String::new()),
        "dlm" => {}
        _ if nature == Nature::Persistent && !differenced || (nature == Nature::Prices && !frequent) => {
            line("model", "lags", json!(seasonal_lags), "past values in the mean".into())
        }
        _ => {}
    }
    lines
}

fn render(lines: &[Line], name: &str) -> String {
    let mut text = format!(
        "# Run this with:  tractable run {name}\n# See how the data are read, and the default priors, with:  tractable check {name}\n"
    );
    let mut tables = vec!["data", "model"];
    tables.extend(config::TABLES.iter().skip(2).filter(|table| lines.iter().any(|line| line.0 == **table)));
    for table in tables {
        text += &format!("\n[{table}]\n");
        for (_, key, value, comment) in lines.iter().filter(|line| line.0 == table) {
            let value = toml::Value::try_from(value).map(|value| value.to_string()).unwrap_or_default();
            let entry = format!("{key} = {value}");
            text += &if comment.is_empty() {
                entry + "\n"
            } else {
                format!("{entry:<32} # {}\n", text::printable(comment))
            };
        }
    }
    if lines.iter().all(|line| line.0 != "forecast") {
        text += "\n# [forecast]\n# horizon = 10\n";
    }
    text
}

/// `assignments` are the user's choices, each as `section.key=value`.
pub fn run(file: &Path, out: Option<&Path>, assignments: &[String], console: &Console) -> Result<Output> {
    let stem =
        plain_name(&file.file_stem().unwrap_or_default().to_string_lossy(), |c| c.is_alphanumeric() || *c == '-');
    let target = out.map_or_else(
        || {
            PathBuf::from(format!(
                "{}.toml",
                Some(stem.trim_start_matches('-')).filter(|stem| !stem.is_empty()).unwrap_or("data")
            ))
        },
        Path::to_path_buf,
    );
    let exists = || {
        Error::Input(format!(
            "{} exists, and is never overwritten. Remove it, or choose another name with --out",
            target.display()
        ))
    };
    if target.symlink_metadata().is_ok() {
        return Err(exists());
    }
    let beside = target.parent().is_none_or(|parent| parent.as_os_str().is_empty());
    let path = if beside {
        file.to_path_buf()
    } else {
        std::path::absolute(file).map_err(|cause| Error::reading(file, cause))?
    };
    let Some(path) = path.to_str() else {
        refuse!("the name of {} is not Unicode, so a configuration cannot hold it. Rename the file", file.display())
    };

    let mut source = Source::recorded(Default::default(), "tractable init".into());
    assignments.iter().try_for_each(|assignment| source.set(assignment))?;
    let (chosen, root) = (Value::Object(source.values().clone()), source.into_root());
    root.allow(&config::TABLES)?;
    let section = root.table("data")?;
    let survey = Survey::of(
        &data::Request { path: file.into(), ..config::data::request(&section, Path::new(""))? },
        section.text("by")?.as_deref(),
    )?;

    let mut lines: Vec<Line> =
        [vec![("data", "path".into(), json!(path), String::new())], propose(&survey, &chosen)].concat();
    for table in config::TABLES {
        for (key, value) in chosen[table].as_object().into_iter().flatten() {
            match lines.iter_mut().find(|line| line.0 == table && line.1 == *key) {
                Some(line) if line.2 != *value => (line.2, line.3) = (value.clone(), String::new()),
                Some(_) => {}
                None => lines.push((table, key.clone(), value.clone(), String::new())),
            }
        }
    }
    let written = render(&lines, &target.file_name().unwrap_or_default().to_string_lossy());
    let config = Config::new(Source::parse(&written, "the proposed configuration")?, &target)?;
    let job = if config.panel.is_some() {
        panel::inspect(&config, &config.models[0])?.first
    } else {
        Job::all(&config, "init")?.remove(0)
    };
    console.remarks(&job.all_remarks());

    let created = std::fs::OpenOptions::new().write(true).create_new(true).open(&target);
    let mut file = created.map_err(|cause| {
        if cause.kind() == std::io::ErrorKind::AlreadyExists { exists() } else { Error::writing(&target, cause) }
    })?;
    file.write_all(written.as_bytes())
        .map_err(|cause| Error::writing(&target, cause))
        .inspect_err(|_| drop(std::fs::remove_file(&target)))?;
    let text = format!(
        "Wrote {}:\n\n{}",
        target.display(),
        written.lines().map(|line| format!("  {line}").trim_end().to_string() + "\n").collect::<String>()
    );
    Ok(Output::new(text, json!({"path": target.display().to_string(), "configuration": job.resolved()})))
}
