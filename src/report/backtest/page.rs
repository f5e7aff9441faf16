//! Renders `report.html` for a backtest, from its stored tables.
//!
//! A forecast is made at an origin, the last period whose data it uses, for a target period
//! `horizon` steps later. A breach is an outcome below minus the value at risk (VaR). The
//! probability integral transform (PIT) is the predictive distribution function at the outcome.

use super::words;
use crate::report::chart::{BLUE, Chart, INK, ORANGE, Ruler, Timeline};
use crate::report::comparison::{self, Curve};
use crate::report::html::{self, MOST_FIGURES, escape, gallery, list, paragraph, section};
use crate::report::panels::histogram::pit_chart;
use crate::store::{BacktestInfo, BacktestTables, Frame, Group};
use tractable_core::error::Result;
use tractable_core::text::percent;

/// The maximum number of full-width charts in one section.
const MOST_WIDE: usize = 12;

/// The forecasts of one series by one model at one horizon, over all origins.
struct Track {
    /// The names of the model and the series.
    caption: String,
    horizon: i32,
    /// The rows of the backtest's table, one for each origin.
    rows: Frame,
}

/// Splits a table of forecasts by horizon, then by model, then by series.
fn tracks(table: &Frame) -> Result<Vec<Track>> {
    let mut tracks = Vec::new();
    for of_horizon in table.groups("horizon")? {
        for of_model in of_horizon.rows.groups("model")? {
            for Group { key, rows } in of_model.rows.groups("series")? {
                tracks.push(Track {
                    caption: format!("{}, {key}", of_model.key),
                    horizon: rows.integers("horizon")?[0],
                    rows,
                });
            }
        }
    }
    Ok(tracks)
}

/// Places the rows at the times in `time_column` or, if it has none, at the integers in
/// `index_column`.
fn timeline(rows: &Frame, times: &str, numbers: &str) -> Result<Timeline> {
    if let Ok(Some(times)) = rows.times(times) {
        return Ok(Timeline::dated(&times));
    }
    Ok(Timeline {
        x: rows
            .integers(numbers)?
            .iter()
            .copied()
            .map(f64::from)
            .collect(),
        ruler: Ruler::Whole,
    })
}

/// Places each forecast at its target period.
fn targets(rows: &Frame) -> Result<Timeline> {
    timeline(rows, "time", "t")
}

/// Renders a full-width chart for each of the first `MAX_WIDE_CHARTS` items, with a note if more
/// are left out.
fn stacked<T>(items: &[T], chart: impl Fn(&T) -> Result<String>) -> Result<String> {
    let charts: String = items
        .iter()
        .take(MOST_WIDE)
        .map(chart)
        .collect::<Result<_>>()?;
    if items.len() <= MOST_WIDE {
        return Ok(charts);
    }
    Ok(charts
        + &paragraph(&format!(
            "The first {MOST_WIDE} of {} are shown; the Parquet files hold them all.",
            items.len()
        )))
}

/// Returns a chart of the outcomes against minus the VaR at tail probability `level`, with the
/// breaches marked. Beyond one step, both refer to the sum of the returns over the horizon, which
/// is what a holder loses.
fn risk_chart(track: &Track, level: f64) -> Result<String> {
    let rows = &track.rows;
    let Timeline { x, ruler } = targets(rows)?;
    let observed = rows.floats("cumulative_observed")?;
    let limits: Vec<f64> = rows
        .floats("cumulative_value_at_risk")?
        .iter()
        .map(|risk| -risk)
        .collect();
    let breaches: Vec<f64> = observed
        .iter()
        .zip(&limits)
        .map(|(&y, &limit)| if y < limit { y } else { f64::NAN })
        .collect();
    let caption = match track.horizon {
        1 => track.caption.clone(),
        horizon => format!("{}, summed over {horizon} periods", track.caption),
    };
    let chart = Chart::new(caption, ruler)
        .line(&x, observed, INK)
        .line(&x, &limits, BLUE)
        .dots(&x, &breaches, ORANGE)
        .key(&format!("{} VaR", percent(level)), BLUE)
        .key("breach", ORANGE);
    Ok(chart.wide())
}

/// Returns the section of VaR charts, at the lowest tail probability in `backtest_risk.parquet`.
fn risk(table: &Frame) -> Result<String> {
    let levels = table.floats("level")?;
    let Some(&lowest) = levels.first() else {
        return Ok(String::new());
    };
    let tracks = tracks(&table.filtered(|row| levels[row] == lowest))?;
    Ok(section(
        "Returns against value at risk",
        "Each value at risk was forecast from the data before it. It is drawn as a return, below zero.",
        &stacked(&tracks, |track| risk_chart(track, lowest))?,
    ))
}

/// Returns a chart of the outcomes against the predictive median and interval, with those outside
/// the interval marked.
fn interval_chart(track: &Track) -> Result<String> {
    let rows = &track.rows;
    let Timeline { x, ruler } = targets(rows)?;
    let observed = rows.floats("observed")?;
    let lower = rows.floats("lower")?;
    let upper = rows.floats("upper")?;
    let outside = |row: usize| observed[row] < lower[row] || observed[row] > upper[row];
    let misses: Vec<f64> = (0..rows.len())
        .map(|row| {
            if outside(row) {
                observed[row]
            } else {
                f64::NAN
            }
        })
        .collect();
    let chart = Chart::new(
        format!("{}, horizon {}", track.caption, track.horizon),
        ruler,
    )
    .band(&x, lower, upper, BLUE)
    .line(&x, rows.floats("median")?, BLUE)
    .line(&x, observed, INK)
    .dots(&x, &misses, ORANGE)
    .key("forecast", BLUE)
    .key("observed", INK)
    .key("outside the interval", ORANGE);
    Ok(chart.wide())
}

/// Returns the charts of cumulative log scores relative to the best model, for each series and
/// horizon that has more than one model.
fn races(tables: &BacktestTables) -> Result<Vec<String>> {
    let mut charts = Vec::new();
    for (ranked, forecast) in tables
        .scores
        .groups("horizon")?
        .iter()
        .zip(tables.forecasts.groups("horizon")?)
    {
        for of_series in forecast.rows.groups("series")? {
            let models = of_series.rows.groups("model")?;
            let series = ranked.rows.texts("series")?;
            let mut curves = Vec::new();
            // The scores list the models by rank, so the best model comes first.
            for name in ranked
                .rows
                .filtered(|row| series[row] == of_series.key)
                .texts("model")?
            {
                if let Some(own) = models.iter().find(|own| own.key == *name) {
                    curves.push(Curve {
                        name: name.clone(),
                        values: own.rows.floats("log_score")?.to_vec(),
                    });
                }
            }
            if curves.len() > 1 {
                let about = format!("{}, horizon {}: against", of_series.key, forecast.key);
                charts.push(comparison::charts(
                    &about,
                    &curves,
                    targets(&models[0].rows)?,
                ));
            }
        }
    }
    Ok(charts)
}

/// Returns the section with a PIT histogram for each sequence of forecasts.
fn pit_histograms(tracks: &[Track]) -> Result<String> {
    let mut figures = Vec::new();
    for Track {
        caption,
        horizon,
        rows,
    } in tracks.iter().take(MOST_FIGURES)
    {
        figures
            .push(pit_chart(format!("{caption}, horizon {horizon}"), rows.floats("pit")?).small());
    }
    Ok(section(
        "PIT histograms",
        "Where each outcome fell in its forecast's distribution. Sound forecasts give level bars, mostly within the grey band; beyond one step they overlap, and stray further. High ends mean intervals that are too narrow, and a slope means a bias.",
        &gallery(&figures, tracks.len()),
    ))
}

/// Returns the section that plots each parameter's posterior mean and interval of probability
/// `level` against the origin.
fn parameters(table: &Frame, level: f64) -> Result<String> {
    let mut figures = Vec::new();
    let mut total = 0;
    for of_model in table.groups("model")? {
        for Group { key, rows } in of_model.rows.groups("parameter")? {
            total += 1;
            if figures.len() < MOST_FIGURES {
                let Timeline { x, ruler } = timeline(&rows, "origin", "origin")?;
                let chart = Chart::new(format!("{}: {key}", of_model.key), ruler)
                    .band(&x, rows.floats("lower")?, rows.floats("upper")?, BLUE)
                    .line(&x, rows.floats("mean")?, BLUE);
                figures.push(chart.small());
            }
        }
    }
    let explanation = format!(
        "The posterior mean and {} interval at each origin, given the data up to it.",
        percent(level)
    );
    Ok(section(
        "Parameters through time",
        &explanation,
        &gallery(&figures, total),
    ))
}

/// Returns the top of the page: the warnings, the scores, the verdicts and, where they are shown,
/// the tests of risk.
fn overview(info: &BacktestInfo, tables: &BacktestTables) -> Result<String> {
    let mut html = list("bad", &info.no_posterior) + &list("warnings", &info.warnings);
    html += &paragraph(&format!("{}.", words::SCORES_CAPTION));
    html += &words::scores(&tables.scores, info.level)?.to_html();
    let mut verdicts = String::new();
    for verdict in words::verdicts(info, tables)? {
        verdicts += &format!(
            "<h3>{}</h3>{}",
            escape(&verdict.model),
            list("notes", &verdict.lines)
        );
    }
    html += &section("Verdicts", "", &verdicts);
    if info.shows_risk {
        let explanation = format!("{}.", words::TESTS_CAPTION);
        html += &section(
            "Tests of risk",
            &explanation,
            &words::risk_tests(&tables.risk_tests)?.to_html(),
        );
    }
    Ok(html)
}

/// Returns the whole page. It plots the outcomes against the VaR if the backtest shows risk, and
/// otherwise against the predictive intervals.
pub fn render(info: &BacktestInfo, tables: &BacktestTables) -> Result<String> {
    let tracks = tracks(&tables.forecasts)?;
    let outcomes = if info.shows_risk {
        risk(&tables.risk)?
    } else {
        let explanation = format!(
            "The median and the {} interval of each forecast, from the data before it.",
            percent(info.level)
        );
        section(
            "Forecasts against outcomes",
            &explanation,
            &stacked(&tracks, interval_chart)?,
        )
    };
    let written = toml::to_string(&info.configuration).unwrap_or_default();
    let body = [
        overview(info, tables)?,
        outcomes,
        section(
            "Cumulative log score against the best model",
            "A line falls in the periods that its model forecast worse.",
            &stacked(&races(tables)?, |charts| Ok(charts.clone()))?,
        ),
        pit_histograms(&tracks)?,
        parameters(&tables.parameters, info.level)?,
        section(
            "Configuration",
            "As resolved, with every default. Priors and starting laws follow the data before the start.",
            &format!(
                "{}<pre>{}</pre>",
                list("notes", &info.notices),
                escape(&written)
            ),
        ),
    ];
    Ok(html::page(&info.title, &body.concat()))
}
