//! `check`: how the data were read, the priors and the size of the output, without sampling.

use serde_json::{Map, Value, json};

use super::{Job, Output, panel};
use crate::config::Config;
use crate::data::Series;
use crate::error::Result;
use crate::numeric::stats;
use crate::remark;
use crate::report::{Console, Grid, tables};
use crate::text::{self, significant};

fn describe(series: &Series, role: &str) -> Value {
    let present = stats::present(&series.values);
    json!({
        "name": series.name, "role": role, "missing": series.values.len() - present.len(), "first": present.first(), "last": present.last(),
        "mean": stats::mean(&present), "sd": stats::variance(&present).sqrt(),
        "min": stats::min(present.iter().copied()), "max": stats::max(present.iter().copied()),
    })
}

fn check(job: &Job, copies: usize, console: &Console) -> Result<Output> {
    job.require_feasible()?;
    console.remarks(&job.all_remarks());
    let (problem, data, plan) = (&job.problem, &job.problem.data, job.config.plan);
    let roles = [("y", &data.y[..]), ("x", &data.x), ("exposure", data.exposure.as_slice())];
    let columns: Vec<Value> =
        roles.into_iter().flat_map(|(role, all)| all.iter().map(move |series| describe(series, role))).collect();
    let mut grid = Grid::new(["column", "role", "missing", "first", "last", "mean", "sd", "min", "max"], 2);
    for column in &columns {
        let words = ["name", "role"].map(|key| column[key].as_str().unwrap_or_default().to_string());
        let numbers = ["first", "last", "mean", "sd", "min", "max"]
            .map(|key| significant(column[key].as_f64().unwrap_or(f64::NAN), 5));
        grid.push(words.into_iter().chain([column["missing"].to_string()]).chain(numbers));
    }
    let span = data.time.as_ref().map(|time| [time.format(0), time.format(data.len() - 1)]);
    let bytes = job.output_bytes() * copies as f64;

    let mut text = format!("{}\n", tables::heading(&format!("Data: {}", data.source)));
    let dates = span.as_ref().map_or("no time column".into(), |[first, last]| format!("{first} to {last}"));
    text += &format!(
        "{} after any transform, {dates}; {} in the likelihood\n\n{}",
        text::count(data.len(), "row"),
        problem.observations,
        grid.to_text()
    );
    text += &format!("\n{}\n", tables::heading("Read with these settings, which [data] can override"));
    text.extend(job.guesses.iter().map(|(key, value)| {
        format!("  {key} = {}\n", if key.ends_with("_row") { value.clone() } else { format!("{value:?}") })
    }));
    text += &format!(
        "\n{}\n{}",
        tables::heading(&format!("Model: {}", problem.name)),
        tables::priors(&problem.space.parameters).to_text()
    );
    text += &format!(
        "\n{} of {} warm-up and {} kept draws, and {}: about {} of output\n",
        text::count(plan.chains, "chain"),
        plan.warmup,
        plan.draws,
        text::count(job.paths, "state path"),
        text::bytes(bytes)
    );
    let (notices, warnings) = remark::split(&job.all_remarks());
    let guesses: Map<String, Value> =
        job.guesses.iter().map(|(key, value)| (key.to_string(), value.as_str().into())).collect();
    let json = json!({
        "name": problem.name, "rows": data.len(), "observations": problem.observations, "span": span, "columns": columns, "guesses": guesses,
        "configuration": job.resolved(), "output_bytes": bytes.round(), "notices": notices, "warnings": warnings,
    });
    Ok(Output::new(text, json))
}

pub fn run(config: &Config, console: &Console) -> Result<Output> {
    if config.panel.is_none() {
        return Ok(Output::of_models(
            config,
            Job::all(config, "check")?.iter().map(|job| check(job, 1, console)).collect::<Result<_>>()?,
        ));
    }
    let each = |choice| {
        let panel::Inspection { first, count, refused, suspect } = panel::inspect(config, choice)?;
        for (name, warnings) in &suspect {
            panel::warn(console, name, warnings);
        }
        let mut output = check(&first, count - refused.len(), console)?;
        output.json["series_warnings"] = suspect.into_iter().collect();
        let lines: String =
            refused.iter().map(|(name, message)| format!("  {}: {message}\n", text::excerpt(name))).collect();
        output.text = format!(
            "A panel of {count} series, of which {} cannot be fitted.\n{lines}\nThe first that can:\n\n{}",
            refused.len(),
            output.text
        );
        (output.json["series"], output.json["refused"]) = (count.into(), refused.iter().cloned().collect());
        Ok(Output { failure: (!refused.is_empty()).then_some(2), ..output })
    };
    Ok(Output::of_models(config, config.models.iter().map(each).collect::<Result<_>>()?))
}
