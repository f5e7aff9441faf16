//! Formats the stored tables of a run as the tables and lines of text that both the terminal and
//! the HTML pages show.
//!
//! A `DataFrame` holds one stored table, such as `summary.parquet`. An argument called `level` is
//! the probability of an interval, such as 0.95. A derived quantity is a function of the
//! parameters, such as a half-life.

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

/// The horizons at which a long forecast is shown, besides its last. In trading days they are one
/// and two days, one and two weeks, a month, a quarter and a year.
const ROUND_HORIZONS: [i32; 7] = [1, 2, 5, 10, 20, 60, 250];
/// The longest forecast that is shown at every horizon.
const SHORT_HORIZON: i32 = 5;

/// Returns `title` in bold, for the terminal.
pub fn heading(title: &str) -> String {
    let style = Style::new().bold();
    format!("{style}{}{style:#}", text::printable(title))
}

/// Returns the convergence verdict for the terminal: green if the chains converged, and otherwise
/// red.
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

/// Returns a label for each modelled series: its name and any transformations of it, as in `price
/// (log-return, times 100)`.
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

/// Returns the title of a run, which gives the model, the series, the number of observations and
/// the first and last dates.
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

/// Returns whether the derived quantity in `row` has a finite posterior mean. A quantity without
/// one gets a footnote instead of a row in the table of estimates.
fn has_mean(derived: &Frame, row: usize) -> Result<bool> {
    Ok(derived.floats("mean")?[row].is_finite())
}

/// Returns the footnotes to the table of estimates: a line for each derived quantity without a
/// finite mean, and a line that lists any fixed parameters.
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

/// Formats the values in one `row` of the named floating-point columns.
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

/// Formats a value to four significant digits, the precision at which estimates are shown.
pub(super) fn four_digits(value: f64) -> String {
    significant(value, 4)
}

/// Returns the column headings for the ends of an equal-tailed interval, such as `2.5%` and `97.5%`
/// for a `level` of 0.95.
pub(super) fn tails(level: f64) -> [String; 2] {
    [percent((1.0 - level) / 2.0), percent((1.0 + level) / 2.0)]
}

/// Returns the posterior summaries of the free parameters, with R-hat and effective sample sizes,
/// followed by those of the derived quantities. The intervals are highest-density ones if `hdi` is
/// set, and otherwise equal-tailed.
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

/// Returns a line that lists the fixed parameters and their values, or `None` if none is fixed.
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

/// Returns a line for the deviance information criterion (DIC) and a line for the log marginal
/// likelihood. If the deviance is conditional on latent scales, there is only the DIC line, with a
/// caveat.
///
/// `p_d` and `p_v` are two estimates of the effective number of parameters.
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

/// Returns a table of each parameter's range and its prior or fixed value.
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

/// Returns the table of maximum likelihood estimates, with standard errors, confidence intervals
/// and any sandwich standard errors.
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

/// Returns the ranking of models, with their information criteria, log marginal likelihoods and
/// posterior probabilities.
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

/// Returns a table of the rows of `frame` at the displayed horizons. Each row starts with its
/// horizon, any time, and its series if there are several. `value_cells` gives the remaining cells
/// from the row's index, and `header` gives their headings.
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

/// Returns the table of predictive means, standard deviations, medians and intervals.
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

/// Returns the table of value at risk and expected shortfall. It gives them for a single period,
/// with their intervals, and for the sum of the periods up to the horizon, without intervals.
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

/// Returns whether the risk table is shown, which it is for a single series that has a negative
/// value or no observations. Losses mean little for a series that is never negative, so its table
/// is only written to the folder.
pub fn shows_risk(problem: &Problem) -> bool {
    let has_losses = problem.data.y[0].values.iter().any(|&y| y < 0.0);
    problem.data.y.len() == 1 && (has_losses || problem.observations == 0)
}

/// The caption of the risk table.
pub const RISK_CAPTION: &str =
    "Risk, as positive losses on one period's value and on the sum up to it";

/// The caption of the level forecast, which is the forecast on the scale of the data file, before
/// any transformation.
pub const LEVELS_CAPTION: &str = "The same on the scale of the file";

/// Returns whether the level forecast is shown. It adds information only if the inverse transform
/// of some series does more than scale and shift.
pub fn shows_levels(problem: &Problem) -> bool {
    let mut ways = problem
        .data
        .y
        .iter()
        .filter_map(|series| series.way_back.as_ref());
    ways.any(|way| !way.is_linear())
}

/// Returns the terminal output of a forecast: the predictive table and, where they are shown, the
/// level forecast and the risk table.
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
