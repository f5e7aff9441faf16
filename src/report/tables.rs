//! The tables and lines that the terminal and the pages share.

use anstyle::{AnsiColor, Style};
use serde_json::Value;

use super::grid::Grid;
use crate::config::data::of_column;
use crate::store::{Frame, RunInfo};
use tractable_core::error::Result;
use tractable_core::text::{self, decimals, percent, significant};
use tractable_engine::inference::Problem;
use tractable_engine::inference::posterior::verdict::Verdict;
use tractable_engine::models::written;
use tractable_engine::parameter::Parameter;

/// The horizons that are shown besides the last: days, weeks, a month, a quarter and a year of
/// trading.
const ROUND_HORIZONS: [i32; 7] = [1, 2, 5, 10, 20, 60, 250];
/// A forecast this short is shown whole.
const SHORT_HORIZON: i32 = 5;

/// In bold.
pub fn heading(title: &str) -> String {
    let style = Style::new().bold();
    format!("{style}{}{style:#}", text::printable(title))
}

/// In green or in red.
pub fn verdict(verdict: &Verdict) -> String {
    let style = Style::new().bold().fg_color(Some(
        if verdict.converged {
            AnsiColor::Green
        } else {
            AnsiColor::Red
        }
        .into(),
    ));
    format!("{style}{}{style:#}", text::printable(&verdict.message))
}

/// Each series' name, with what was done to its column.
pub fn labels(info: &RunInfo) -> Vec<String> {
    let data = info.configuration.get("data").unwrap_or(&Value::Null);
    let label = |name: &String| {
        let mut steps = of_column(&data["transform"], name)
            .and_then(|value| written::texts(value).ok())
            .unwrap_or_default();
        steps.retain(|step| step != "none");
        if let Some(scale) = of_column(&data["scale"], name).and_then(Value::as_f64)
            && scale != 1.0
        {
            steps.push(format!("times {}", text::exact(scale)));
        }
        if info.data.squared {
            steps.push("squared".into());
        }
        if steps.is_empty() {
            name.clone()
        } else {
            format!("{name} ({})", steps.join(", "))
        }
    };
    info.data.y.iter().map(label).collect()
}

/// The model, the data and their span.
pub fn title(info: &RunInfo, problem: &Problem) -> String {
    let span = problem.times().map_or(String::new(), |times| {
        format!(
            ", {} to {}",
            times.format(0),
            times.format(problem.periods - 1)
        )
    });
    let name = match problem.model.variant() {
        Some(variant) if info.name == info.kind => format!("{variant} {}", info.name),
        _ => info.name.clone(),
    };
    format!(
        "{name} of {}: {}{span}",
        labels(info).join(", "),
        text::count(info.observations, "observation")
    )
}

/// A derived quantity with none gets a footnote in the place of its row.
fn has_mean(derived: &Frame, row: usize) -> Result<bool> {
    Ok(derived.floats("mean")?[row].is_finite())
}

/// What the table of estimates leaves unsaid, a line each.
pub fn footnotes(derived: &Frame, problem: &Problem) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    let medians = derived.floats("median")?;
    for (row, name) in derived.texts("variable")?.iter().enumerate() {
        if has_mean(derived, row)? {
            continue;
        }
        let name = text::printable(name);
        lines.push(if medians[row].is_finite() {
            format!(
                "{name} has a median of {}, and no mean: it is infinite in some draws.",
                four_digits(medians[row])
            )
        } else {
            format!("{name} is infinite in most draws.")
        });
    }
    lines.extend(fixed(problem));
    Ok(lines)
}

/// The cells of a row under the given float columns.
pub(super) fn cells(
    frame: &Frame,
    row: usize,
    names: &[&str],
    format: impl Fn(f64) -> String,
) -> Result<Vec<String>> {
    names
        .iter()
        .map(|name| Ok(format(frame.floats(name)?[row])))
        .collect()
}

/// As estimates are shown.
pub(super) fn four_digits(value: f64) -> String {
    significant(value, 4)
}

/// What the ends of an interval are called.
pub(super) fn tails(level: f64) -> [String; 2] {
    [percent((1.0 - level) / 2.0), percent((1.0 + level) / 2.0)]
}

/// The free parameters with their diagnostics, and below them the derived quantities.
pub fn estimates(parameters: &Frame, derived: &Frame, level: f64, hdi: bool) -> Result<Grid> {
    let [lower, upper] = if hdi {
        ["low", "high"].map(|end| format!("{} HDI {end}", percent(level)))
    } else {
        tails(level)
    };
    let mut grid = Grid::new(
        [
            "", "mean", "sd", &lower, "median", &upper, "R-hat", "bulk ESS", "tail ESS",
        ],
        1,
    );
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
            if is_derived && !has_mean(frame, row)? {
                continue;
            }
            let mut line = vec![name.clone()];
            line.extend(cells(frame, row, &columns, four_digits)?);
            if !is_derived {
                line.extend(cells(frame, row, &["rhat"], |value| decimals(value, 3))?);
                line.extend(cells(frame, row, &["ess_bulk", "ess_tail"], |value| {
                    decimals(value, 0)
                })?);
            }
            grid.push(line);
        }
    }
    Ok(grid)
}

/// A line on the parameters that are held, if there are any.
pub fn fixed(problem: &Problem) -> Option<String> {
    let value = |parameter: &Parameter| {
        Some(format!(
            "{} = {}",
            text::printable(&parameter.name),
            text::exact(parameter.fixed?)
        ))
    };
    let values: Vec<String> = problem.space.parameters.iter().filter_map(value).collect();
    if values.is_empty() {
        None
    } else {
        Some(format!("Fixed: {}", values.join(", ")))
    }
}

/// A line for the DIC, and one for any marginal likelihood.
pub fn criteria(criteria: &Frame, info: &RunInfo) -> Result<Vec<String>> {
    let value =
        |name: &str, places: usize| criteria.float(name).map(|value| decimals(value, places));
    let dic = format!(
        "DIC {} (p_d {}, p_v {})",
        value("dic", 1)?,
        value("p_d", 1)?,
        value("p_v", 1)?
    );
    if info.conditional_deviance {
        return Ok(vec![format!(
            "Conditional {dic}: it takes the latent scales as given, so do not compare it with \
             other models' DIC"
        )]);
    }
    let evidence = format!(
        "log marginal likelihood {} (Monte Carlo error {})",
        value("log_marginal_likelihood", 2)?,
        value("log_marginal_likelihood_se", 3)?
    );
    Ok(vec![dic, evidence])
}

/// Each parameter with its range, and its prior or its value.
pub fn priors(parameters: &[Parameter]) -> Grid {
    let mut grid = Grid::new(["parameter", "range", "prior"], 3);
    for parameter in parameters {
        let prior = parameter.fixed.map_or_else(
            || parameter.describe_prior(),
            |value| format!("fixed at {}", text::exact(value)),
        );
        grid.push([parameter.name.clone(), parameter.range.to_string(), prior]);
    }
    grid
}

/// Maximum likelihood estimates.
pub fn maximum(frame: &Frame, level: f64) -> Result<Grid> {
    let columns: Vec<&str> = ["estimate", "se", "lower", "upper", "se_sandwich"]
        .into_iter()
        .filter(|name| frame.floats(name).is_ok())
        .collect();
    let [lower, upper] = tails(level);
    let mut grid = Grid::new(
        ["", "estimate", "se", &lower, &upper, "sandwich se"]
            .into_iter()
            .take(1 + columns.len()),
        1,
    );
    for (row, name) in frame.texts("variable")?.iter().enumerate() {
        grid.push(
            [
                vec![name.clone()],
                cells(frame, row, &columns, four_digits)?,
            ]
            .concat(),
        );
    }
    Ok(grid)
}

/// Models side by side.
pub fn comparison(frame: &Frame) -> Result<Grid> {
    let mut grid = Grid::new(
        [
            "rank",
            "model",
            "DIC",
            "p_d",
            "max log-lik",
            "AIC",
            "BIC",
            "log marginal lik",
            "probability",
        ],
        2,
    );
    for (row, name) in frame.texts("model")?.iter().enumerate() {
        let columns = [
            "dic",
            "p_d",
            "max_log_likelihood",
            "aic",
            "bic",
            "log_marginal_likelihood",
        ];
        let mut line = cells(frame, row, &["rank"], |value| decimals(value, 0))?;
        line.push(name.clone());
        line.extend(cells(frame, row, &columns, |value| decimals(value, 2))?);
        line.extend(cells(frame, row, &["probability"], |value| {
            decimals(value, 3)
        })?);
        grid.push(line);
    }
    Ok(grid)
}

/// A forecast table at a few round horizons. `row` gives the cells after those that say which row
/// it is.
fn by_horizon(
    frame: &Frame,
    header: &[&str],
    row: impl Fn(usize) -> Result<Vec<String>>,
) -> Result<Grid> {
    let horizons = frame.integers("horizon")?;
    let series = frame.texts("series")?;
    let mut labels = vec!["horizon"];
    if frame.times("time")?.is_some() {
        labels.push("time");
    }
    if series.iter().any(|name| *name != series[0]) {
        labels.push("series");
    }
    let mut grid = Grid::new(labels.iter().chain(header).copied(), labels.len());
    let last = horizons.last().copied().unwrap_or(0);
    for (at, horizon) in horizons.iter().enumerate() {
        if last <= SHORT_HORIZON || *horizon == last || ROUND_HORIZONS.contains(horizon) {
            let which: Vec<String> = labels
                .iter()
                .map(|name| Ok(frame.column(name)?.text(at)))
                .collect::<Result<_>>()?;
            grid.push([which, row(at)?].concat());
        }
    }
    Ok(grid)
}

/// The predictive means and intervals.
pub fn forecast(frame: &Frame, level: f64) -> Result<Grid> {
    let [lower, upper] = tails(level);
    by_horizon(frame, &["mean", "sd", &lower, "median", &upper], |row| {
        cells(
            frame,
            row,
            &["mean", "sd", "lower", "median", "upper"],
            four_digits,
        )
    })
}

/// Both risk measures, single with their intervals and summed without.
pub fn risk(frame: &Frame) -> Result<Grid> {
    let header = [
        "level",
        "VaR",
        "its interval",
        "shortfall",
        "its interval",
        "summed VaR",
        "summed shortfall",
    ];
    by_horizon(frame, &header, |row| {
        let mut line = cells(frame, row, &["level"], percent)?;
        for name in ["value_at_risk", "expected_shortfall"] {
            let lower = significant(frame.floats(&format!("{name}_lower"))?[row], 3);
            let upper = significant(frame.floats(&format!("{name}_upper"))?[row], 3);
            line.extend(cells(frame, row, &[name], four_digits)?);
            line.push(if lower == upper {
                "-".into()
            } else {
                format!("{lower} to {upper}")
            });
        }
        line.extend(cells(
            frame,
            row,
            &["cumulative_value_at_risk", "cumulative_expected_shortfall"],
            four_digits,
        )?);
        Ok(line)
    })
}

/// Losses mean little for series that are never negative, so their risk table is written but not
/// shown.
pub fn shows_risk(problem: &Problem) -> bool {
    let has_losses = problem.data.y[0].values.iter().any(|&y| y < 0.0);
    problem.data.y.len() == 1 && (has_losses || problem.observations == 0)
}

/// What stands over the risk table.
pub const RISK_CAPTION: &str =
    "Risk, as positive losses on one period's value and on the sum up to it";

/// What stands over the forecast of the file's own columns.
pub const LEVELS_CAPTION: &str = "The same on the scale of the file";

/// Whether that forecast says more than the one of the modelled series.
pub fn shows_levels(problem: &Problem) -> bool {
    let mut ways = problem
        .data
        .y
        .iter()
        .filter_map(|series| series.way_back.as_ref());
    ways.any(|way| !way.is_linear())
}

/// The tables of a forecast, for the terminal.
pub fn forecast_text(
    forecast: &Frame,
    levels: Option<&Frame>,
    risk: &Frame,
    problem: &Problem,
    level: f64,
) -> Result<String> {
    let mut text = format!(
        "\n{}\n{}",
        heading(&format!(
            "Forecast from {}",
            forecast.column("origin")?.text(0)
        )),
        self::forecast(forecast, level)?.to_text()
    );
    if let Some(levels) = levels.filter(|_| shows_levels(problem)) {
        text += &format!(
            "\n{}\n{}",
            heading(LEVELS_CAPTION),
            self::forecast(levels, level)?.to_text()
        );
    }
    if shows_risk(problem) {
        text += &format!(
            "\n{}\n{}",
            heading(RISK_CAPTION),
            self::risk(risk)?.to_text()
        );
    }
    Ok(text)
}
