//! Forecast fans, the risk table and impulse responses.

use crate::error::Result;
use crate::inference::Problem;
use crate::io::store::Frame;
use crate::report::chart::{BLUE, COLOURS, Chart, INK, Ruler, Timeline};
use crate::report::html::{MOST_FIGURES, gallery, paragraph, section};
use crate::report::tables;
use crate::text::percent;

/// A fan has this many past periods for each that is forecast, and at least `LEAST_PAST`.
const PAST_PER_AHEAD: usize = 4;
const LEAST_PAST: usize = 40;

/// One chart for each series: its recent past, and the forecast from its last value on.
fn fans(table: &Frame, problem: &Problem, labels: &[String]) -> Result<Vec<Chart>> {
    let data = &problem.data;
    let series = data.y.len();
    let horizon = table.len() / series;
    let recent = data
        .len()
        .saturating_sub((PAST_PER_AHEAD * horizon).max(LEAST_PAST))..data.len();
    // Without future dates, the axis counts periods from the origin.
    let mut past = Timeline::counting(1 - recent.len() as i32, recent.len());
    let mut ahead = Timeline::counting(1, horizon).x;
    if let (Some(future), Some(own)) = (table.times("time")?, &data.time) {
        past = Timeline::dated(&own.select(&recent.clone().collect::<Vec<_>>()));
        ahead = future.days().into_iter().step_by(series).collect();
    }
    let x = [&past.x[past.x.len() - 1..], &ahead].concat();
    let mut charts = Vec::new();
    for (i, own) in data.y.iter().enumerate().take(MOST_FIGURES) {
        let from_last = |name: &str| -> Result<Vec<f64>> {
            let forecasts = table.floats(name)?.iter().skip(i).step_by(series);
            Ok(own
                .values
                .last()
                .into_iter()
                .chain(forecasts)
                .copied()
                .collect())
        };
        let caption = if past.ruler == Ruler::Whole {
            format!("{}, by periods from the origin", labels[i])
        } else {
            labels[i].clone()
        };
        let chart = Chart::new(caption, past.ruler).line(&past.x, &own.values[recent.clone()], INK);
        charts.push(
            chart
                .band(&x, &from_last("lower")?, &from_last("upper")?, BLUE)
                .line(&x, &from_last("median")?, BLUE),
        );
    }
    Ok(charts)
}

/// The section on the forecast, from `forecast.parquet` and `risk.parquet`.
pub fn forecast(
    table: &Frame,
    risk: &Frame,
    problem: &Problem,
    labels: &[String],
    level: f64,
) -> Result<String> {
    let mut content = match &fans(table, problem, labels)?[..] {
        [only] => only.wide(),
        several => gallery(
            &several.iter().map(Chart::small).collect::<Vec<_>>(),
            problem.data.y.len(),
        ),
    };
    content += &tables::forecast(table, level)?.to_html();
    if tables::shows_risk(problem) {
        content +=
            &(paragraph(&format!("{}.", tables::RISK_CAPTION)) + &tables::risk(risk)?.to_html());
    }
    Ok(section(
        "Forecast",
        &format!(
            "The predictive median and its {} band, with the uncertainty of the parameters.",
            percent(level)
        ),
        &content,
    ))
}

/// One chart for each shock and series, with a colour for each date.
pub fn responses(table: &Frame, problem: &Problem, level: f64) -> Result<String> {
    let steps = table
        .integers("horizon")?
        .iter()
        .copied()
        .max()
        .unwrap_or(0) as usize
        + 1;
    let pairs = problem.data.y.len().pow(2);
    let x = Timeline::counting(0, steps).x;
    let chart = |pair: usize| {
        let shock = &table.texts("shock")?[pair * steps];
        let series = &table.texts("series")?[pair * steps];
        let mut chart = Chart::new(format!("{series} after a shock to {shock}"), Ruler::Whole)
            .line(&x, &vec![0.0; steps], INK);
        for (first, &colour) in (pair * steps..table.len())
            .step_by(pairs * steps)
            .zip(&COLOURS)
        {
            let part = |name: &str| {
                table
                    .floats(name)
                    .map(|column| &column[first..first + steps])
            };
            let mut date = table.column("time")?.text(first);
            if date.is_empty() {
                date = format!("t = {}", table.integers("t")?[first]);
            }
            chart = chart
                .band(&x, part("lower")?, part("upper")?, colour)
                .line(&x, part("median")?, colour)
                .key(&date, colour);
        }
        Ok(chart.small())
    };
    let figures: Vec<String> = (0..pairs.min(MOST_FIGURES).min(table.len() / steps))
        .map(chart)
        .collect::<Result<_>>()?;
    let explanation = format!(
        "By periods after a shock of one standard deviation, identified by Cholesky in the order \
         shown: the median and its {} band.",
        percent(level)
    );
    Ok(section(
        "Impulse responses",
        &explanation,
        &gallery(&figures, pairs),
    ))
}
