//! The tables and lines that the terminal and the pages share.

use anstyle::{AnsiColor, Style};
use serde_json::{Map, Value};

use super::Grid;
use crate::error::Result;
use crate::inference::Problem;
use crate::parameter::Parameter;
use crate::posterior::verdict::Verdict;
use crate::store::{Frame, RunInfo};
use crate::text::{self, decimals, percent, significant};

pub fn heading(title: &str) -> String {
    let style = Style::new().bold();
    format!("{style}{}{style:#}", text::printable(title))
}

pub fn verdict(verdict: &Verdict) -> String {
    let style =
        Style::new().bold().fg_color(Some(if verdict.converged { AnsiColor::Green } else { AnsiColor::Red }.into()));
    format!("{style}{}{style:#}", text::printable(&verdict.message))
}

/// Each series' name, with what was done to its column.
pub fn labels(info: &RunInfo) -> Vec<String> {
    let data = info.configuration.get("data").unwrap_or(&Value::Null);
    let label = |name: &String| {
        let own = |table: &Map<String, Value>| {
            table.iter().find(|entry| text::folded(entry.0) == text::folded(name)).map(|entry| entry.1.clone())
        };
        let written = data["transform"].as_object().map_or(Some(data["transform"].clone()), own).unwrap_or_default();
        let listed = written.as_array().map_or(std::slice::from_ref(&written), Vec::as_slice);
        let mut steps: Vec<String> =
            listed.iter().filter_map(Value::as_str).filter(|&step| step != "none").map(String::from).collect();
        steps.extend(
            data["scale"].as_f64().filter(|&scale| scale != 1.0).map(|scale| format!("times {}", text::exact(scale))),
        );
        steps.extend(info.data.squared.then(|| "squared".into()));
        if steps.is_empty() { name.clone() } else { format!("{name} ({})", steps.join(", ")) }
    };
    info.data.y.iter().map(label).collect()
}

pub fn title(info: &RunInfo, problem: &Problem) -> String {
    let span = problem
        .times()
        .map_or(String::new(), |times| format!(", {} to {}", times.format(0), times.format(problem.periods - 1)));
    let family = problem.options.get("family").and_then(Value::as_str).filter(|_| info.name == info.kind);
    let name = family.map_or(info.name.clone(), |family| format!("{family} {}", info.name));
    format!("{name} of {}: {}{span}", labels(info).join(", "), text::count(info.observations, "observation"))
}

/// What the table of estimates leaves unsaid, a line each.
pub fn footnotes(derived: &Frame, problem: &Problem) -> Result<Vec<String>> {
    let infinite = derived.floats("mean")?.iter().any(|mean| !mean.is_finite());
    let dash = infinite
        .then(|| "A dash marks a figure that is infinite, because the quantity is infinite in some draws.".into());
    Ok(dash.into_iter().chain(fixed(problem)).collect())
}

/// The cells of a row under the given float columns.
fn cells(frame: &Frame, row: usize, names: &[&str], format: impl Fn(f64) -> String) -> Result<Vec<String>> {
    names.iter().map(|name| Ok(format(frame.floats(name)?[row]))).collect()
}

fn four_digits(value: f64) -> String {
    significant(value, 4)
}

fn tails(level: f64) -> [String; 2] {
    [percent((1.0 - level) / 2.0), percent((1.0 + level) / 2.0)]
}

pub fn estimates(parameters: &Frame, derived: &Frame, level: f64, hdi: bool) -> Result<Grid> {
    let [lower, upper] =
        if hdi { ["low", "high"].map(|end| format!("{} HDI {end}", percent(level))) } else { tails(level) };
    let mut grid = Grid::new(["", "mean", "sd", &lower, "median", &upper, "R-hat", "bulk ESS", "tail ESS"], 1);
    let columns = if hdi {
        ["mean", "sd", "hdi_lower", "median", "hdi_upper"]
    } else {
        ["mean", "sd", "lower", "median", "upper"]
    };
    for (frame, is_derived) in [(parameters, false), (derived, true)] {
        if is_derived && frame.len() > 0 && parameters.len() > 0 {
            grid.push([]);
        }
        for (row, name) in frame.texts("variable")?.iter().enumerate() {
            let diagnostics = [
                cells(frame, row, &["rhat"], |value| decimals(value, 3))?,
                cells(frame, row, &["ess_bulk", "ess_tail"], |value| decimals(value, 0))?,
            ];
            grid.push(
                [
                    vec![name.clone()],
                    cells(frame, row, &columns, four_digits)?,
                    if is_derived { Vec::new() } else { diagnostics.concat() },
                ]
                .concat(),
            );
        }
    }
    Ok(grid)
}

pub fn fixed(problem: &Problem) -> Option<String> {
    let value = |parameter: &Parameter| {
        Some(format!("{} = {}", text::printable(&parameter.name), text::exact(parameter.fixed?)))
    };
    let values: Vec<String> = problem.space.parameters.iter().filter_map(value).collect();
    (!values.is_empty()).then(|| format!("Fixed: {}", values.join(", ")))
}

pub fn criteria(criteria: &Frame, info: &RunInfo) -> Result<Vec<String>> {
    let value = |name: &str, places: usize| {
        Ok::<_, crate::error::Error>(decimals(criteria.floats(name)?.first().copied().unwrap_or(f64::NAN), places))
    };
    let dic = format!("DIC {} (p_d {}, p_v {})", value("dic", 1)?, value("p_d", 1)?, value("p_v", 1)?);
    Ok(match info.conditional_deviance {
        true => vec![format!(
            "Conditional {dic}: it takes the latent scales as given, so do not compare it with other models' DIC"
        )],
        false => vec![
            dic,
            format!(
                "log marginal likelihood {} (Monte Carlo error {})",
                value("log_marginal_likelihood", 2)?,
                value("log_marginal_likelihood_se", 3)?
            ),
        ],
    })
}

pub fn priors(parameters: &[Parameter]) -> Grid {
    let mut grid = Grid::new(["parameter", "range", "prior"], 3);
    for parameter in parameters {
        let prior =
            parameter.fixed.map_or_else(|| parameter.prior.brief(), |value| format!("fixed at {}", text::exact(value)));
        grid.push([parameter.name.clone(), parameter.range.to_string(), prior]);
    }
    grid
}

pub fn maximum(frame: &Frame, level: f64) -> Result<Grid> {
    let columns: Vec<&str> = ["estimate", "se", "lower", "upper", "se_sandwich"]
        .into_iter()
        .filter(|name| frame.floats(name).is_ok())
        .collect();
    let [lower, upper] = tails(level);
    let mut grid =
        Grid::new(["", "estimate", "se", &lower, &upper, "sandwich se"].into_iter().take(1 + columns.len()), 1);
    for (row, name) in frame.texts("variable")?.iter().enumerate() {
        grid.push([vec![name.clone()], cells(frame, row, &columns, four_digits)?].concat());
    }
    Ok(grid)
}

pub fn comparison(frame: &Frame) -> Result<Grid> {
    let mut grid =
        Grid::new(["rank", "model", "DIC", "p_d", "max log-lik", "AIC", "BIC", "log marginal lik", "probability"], 2);
    for (row, name) in frame.texts("model")?.iter().enumerate() {
        let columns = ["dic", "p_d", "max_log_likelihood", "aic", "bic", "log_marginal_likelihood"];
        let rank = cells(frame, row, &["rank"], |value| decimals(value, 0))?;
        grid.push(
            [
                rank,
                vec![name.clone()],
                cells(frame, row, &columns, |value| decimals(value, 2))?,
                cells(frame, row, &["probability"], |value| decimals(value, 3))?,
            ]
            .concat(),
        );
    }
    Ok(grid)
}

/// A forecast table at a few round horizons. `row` gives the cells after those that say which row it is.
fn by_horizon(frame: &Frame, header: &[&str], row: impl Fn(usize) -> Result<Vec<String>>) -> Result<Grid> {
    let (horizons, series) = (frame.integers("horizon")?, frame.texts("series")?);
    let (dated, several) = (frame.times("time")?.is_some(), series.iter().any(|name| *name != series[0]));
    let labels: Vec<&str> = [("horizon", true), ("time", dated), ("series", several)]
        .into_iter()
        .filter_map(|(name, shown)| shown.then_some(name))
        .collect();
    let mut grid = Grid::new(labels.iter().chain(header).copied(), labels.len());
    let last = horizons.last().copied().unwrap_or(0);
    for (at, _) in
        horizons.iter().enumerate().filter(|&(_, h)| last <= 5 || *h == last || [1, 2, 5, 10, 20, 60, 250].contains(h))
    {
        grid.push(
            [labels.iter().map(|name| Ok(frame.column(name)?.text(at))).collect::<Result<_>>()?, row(at)?].concat(),
        );
    }
    Ok(grid)
}

pub fn forecast(frame: &Frame, level: f64) -> Result<Grid> {
    let [lower, upper] = tails(level);
    by_horizon(frame, &["mean", "sd", &lower, "median", &upper], |row| {
        cells(frame, row, &["mean", "sd", "lower", "median", "upper"], four_digits)
    })
}

pub fn risk(frame: &Frame) -> Result<Grid> {
    let header = ["level", "VaR", "its interval", "shortfall", "its interval", "summed VaR", "summed shortfall"];
    by_horizon(frame, &header, |row| {
        let measure = |name: &str| {
            let ends = cells(frame, row, &[&format!("{name}_lower"), &format!("{name}_upper")], |value| {
                significant(value, 3)
            })?;
            Ok::<_, crate::error::Error>(
                [
                    cells(frame, row, &[name], four_digits)?,
                    vec![if ends[0] == ends[1] { "-".into() } else { ends.join(" to ") }],
                ]
                .concat(),
            )
        };
        let summed = cells(frame, row, &["cumulative_value_at_risk", "cumulative_expected_shortfall"], four_digits)?;
        Ok([cells(frame, row, &["level"], percent)?, measure("value_at_risk")?, measure("expected_shortfall")?, summed]
            .concat())
    })
}

/// Losses mean little for series that are never negative, so their risk table is written but not shown.
pub fn shows_risk(problem: &Problem) -> bool {
    problem.data.y.len() == 1 && problem.data.y[0].values.iter().any(|&y| y < 0.0)
}

pub const RISK_CAPTION: &str = "Risk, as positive losses on one period's value and on the sum up to it";

pub fn forecast_text(forecast: &Frame, risk: &Frame, problem: &Problem, level: f64) -> Result<String> {
    let mut text = format!(
        "\n{}\n{}",
        heading(&format!("Forecast from {}", forecast.column("origin")?.text(0))),
        self::forecast(forecast, level)?.to_text()
    );
    if shows_risk(problem) {
        text += &format!("\n{}\n{}", heading(RISK_CAPTION), self::risk(risk)?.to_text());
    }
    Ok(text)
}
