//! Forecast fans, the risk table and impulse responses.

use super::MOST;
use crate::error::Result;
use crate::inference::Problem;
use crate::report::chart::{COLOURS, Chart, INK, Scale, positions};
use crate::report::html::{gallery, paragraph, section};
use crate::report::tables;
use crate::store::Frame;
use crate::text::percent;

pub fn forecast(table: &Frame, risk: &Frame, problem: &Problem, labels: &[String], level: f64) -> Result<String> {
    let (data, series) = (&problem.data, problem.data.y.len());
    let horizon = table.len() / series;
    let recent = data.len().saturating_sub((4 * horizon).max(40))..data.len();
    // Without future dates, the axis counts periods from the origin.
    let times = table.times("time")?.zip(data.time.as_ref());
    let (past, scale) = positions(
        times.as_ref().map(|(_, own)| own.select(&recent.clone().collect::<Vec<_>>())).as_ref(),
        1 - recent.len() as i32,
        recent.len(),
    );
    let ahead = times.map_or_else(
        || positions(None, 1, horizon).0,
        |(future, _)| future.days().into_iter().step_by(series).collect(),
    );
    let fan = |(i, own): (usize, &crate::data::Series)| {
        let x = [&past[past.len() - 1..], &ahead].concat();
        let from_last = |name: &str| {
            Ok::<Vec<f64>, crate::error::Error>(
                [own.values[data.len() - 1]]
                    .into_iter()
                    .chain(table.floats(name)?.iter().skip(i).step_by(series).copied())
                    .collect(),
            )
        };
        let caption = if scale == Scale::Whole {
            format!("{}, by periods from the origin", labels[i])
        } else {
            labels[i].clone()
        };
        let chart = Chart::new(caption, scale).line(&past, &own.values[recent.clone()], INK);
        let chart = chart.band(&x, &from_last("lower")?, &from_last("upper")?, COLOURS[0]).line(
            &x,
            &from_last("median")?,
            COLOURS[0],
        );
        Ok(if series == 1 { chart.wide() } else { chart.small() })
    };
    let fans: Vec<String> = data.y.iter().enumerate().take(MOST).map(fan).collect::<Result<_>>()?;
    let mut content =
        if series == 1 { fans.concat() } else { gallery(&fans, series) } + &tables::forecast(table, level)?.to_html();
    if tables::shows_risk(problem) {
        content += &(paragraph(&format!("{}.", tables::RISK_CAPTION)) + &tables::risk(risk)?.to_html());
    }
    Ok(section(
        "Forecast",
        &format!("The predictive median and its {} band, with the uncertainty of the parameters.", percent(level)),
        &content,
    ))
}

/// One chart for each shock and series, with a colour for each date.
pub fn responses(table: &Frame, problem: &Problem, level: f64) -> Result<String> {
    let steps = table.integers("horizon")?.iter().copied().max().unwrap_or(0) as usize + 1;
    let (pairs, x) = (problem.data.y.len().pow(2), positions(None, 0, steps).0);
    let chart = |pair: usize| {
        let (shock, series) = (&table.texts("shock")?[pair * steps], &table.texts("series")?[pair * steps]);
        let mut chart =
            Chart::new(format!("{series} after a shock to {shock}"), Scale::Whole).line(&x, &vec![0.0; steps], INK);
        for (first, &colour) in (pair * steps..table.len()).step_by(pairs * steps).zip(&COLOURS) {
            let part = |name: &str| table.floats(name).map(|column| &column[first..first + steps]);
            let date = Some(table.column("time")?.text(first))
                .filter(|date| !date.is_empty())
                .unwrap_or(format!("t = {}", table.integers("t")?[first]));
            chart = chart
                .band(&x, part("lower")?, part("upper")?, colour)
                .line(&x, part("median")?, colour)
                .key(&date, colour);
        }
        Ok(chart.small())
    };
    let figures: Vec<String> = (0..pairs.min(MOST).min(table.len() / steps)).map(chart).collect::<Result<_>>()?;
    let explanation = format!(
        "By periods after a shock of one standard deviation, identified by Cholesky in the order shown: the median and its {} band.",
        percent(level)
    );
    Ok(section("Impulse responses", &explanation, &gallery(&figures, pairs)))
}
