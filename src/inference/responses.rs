//! Impulse responses and variance shares of a VAR at chosen dates, with credible bands.

use rayon::prelude::*;

use super::Problem;
use super::states::Paths;
use crate::data::{TimeKind, read_bound};
use crate::error::Result;
use crate::limits;
use crate::models::tvp_var::Layout;
use crate::posterior::summary::Band;
use crate::remark::Remark;
use crate::settings::Section;
use crate::store::Frame;
use crate::text::{self, folded};

/// The `[responses]` table, checked against the data.
pub struct ResponsePlan {
    layout: Layout,
    periods: Vec<usize>,
    horizon: usize,
    order: Vec<usize>,
}

/// The last modelled period at or before a written time; without a time column, `t` itself.
fn period_of(problem: &Problem, written: &str) -> std::result::Result<usize, String> {
    let Some(times) = problem.times() else {
        let t = written.parse::<usize>().ok().filter(|t| (1..=problem.periods).contains(t));
        return t.map(|t| t - 1).ok_or(format!(
            "the data have no time column, so write periods from 1 to {}, or set data.time",
            problem.periods
        ));
    };
    let (first, last) = (times.format(0), times.format(problem.periods - 1));
    let (start, end) =
        read_bound(written, times.kind).ok_or(format!("`{written}` is not a time. Write it as \"{last}\""))?;
    let step = if times.kind == TimeKind::Number || problem.periods < 2 {
        0.0
    } else {
        times.values[problem.periods - 1] - times.values[problem.periods - 2]
    };
    let inside = start == times.values[problem.periods - 1] || start < times.values[problem.periods - 1] + step;
    let found = times.values.iter().rposition(|&time| time <= end).filter(|_| inside);
    found.ok_or(format!("`{written}` is outside the modelled periods. Choose a time from {first} to {last}"))
}

impl ResponsePlan {
    /// `None` unless the model is a VAR and there are paths.
    pub fn new(section: &Section, problem: &Problem, paths: usize, strict: bool) -> Result<Option<Self>> {
        let Some(layout) = problem.model.autoregression().filter(|_| paths > 0) else {
            return match section.keys().next().filter(|_| strict) {
                Some(key) => Err(section
                    .error(key, "responses need kind = \"tvp-var\" and states.draws above zero. Remove [responses]")),
                None => Ok(None),
            };
        };
        let dates = section.texts("dates")?.unwrap_or_default();
        let mut periods: Vec<usize> = dates
            .iter()
            .map(|date| period_of(problem, date).map_err(|problem| section.error("dates", problem)))
            .collect::<Result<_>>()?;
        periods.extend(dates.is_empty().then_some(problem.periods - 1));
        periods.sort_unstable();
        periods.dedup();
        let names = section.texts("order")?.unwrap_or_else(|| layout.labels.clone());
        let order: Vec<usize> =
            names.iter().filter_map(|name| layout.labels.iter().position(|label| *label == folded(name))).collect();
        if names.len() != layout.series || (0..layout.series).any(|series| !order.contains(&series)) {
            return Err(section.error("order", format!("name each of {} once", text::list(&layout.labels))));
        }
        let horizon = section.whole("horizon", 0..=limits::HORIZON)?.unwrap_or(20);
        let remedy = "Lower responses.horizon, states.draws or the number of dates";
        if (horizon + 1) * layout.series.pow(2) * paths.max(20 * periods.len()) > limits::FORECAST_VALUES / 2 {
            return Err(section.error("horizon", format!("the responses would not fit in memory. {remedy}")));
        }
        // Two matrices for each path and step, and a row of the table for each entry and date.
        let entries = layout.series.pow(2);
        let bytes = (horizon + 1) * (paths * (16 * entries + 150) + periods.len() * entries * 400);
        crate::memory::require(bytes as f64, "the responses", remedy)?;
        Ok(Some(Self { layout, periods, horizon, order }))
    }

    /// `responses.parquet`, and a word on the explosive draws at each date.
    pub fn compute(&self, problem: &Problem, paths: &Paths, level: f64) -> Result<(Frame, Vec<Remark>)> {
        let (k, steps, mut whole, mut remarks) = (self.layout.series, self.horizon + 1, Frame::default(), Vec::new());
        for &period in &self.periods {
            let each = |path| {
                paths.at(path, period).map(|states| {
                    (self.layout.responses(&states, &self.order, self.horizon), self.layout.is_explosive(&states))
                })
            };
            let draws: Vec<_> = (0..paths.draws.len()).into_par_iter().map(each).collect::<Result<_>>()?;
            let explosive = draws.iter().filter(|draw| draw.1).count() as f64 / draws.len() as f64;
            let cells: Vec<(usize, usize, usize)> =
                (0..k * k * steps).map(|cell| (self.order[cell / steps / k], cell / steps % k, cell % steps)).collect();
            let bands = |shares: bool| -> Vec<[f64; 5]> {
                let band = |&(shock, series, step): &(usize, usize, usize)| {
                    let mut values: Vec<f64> = draws
                        .iter()
                        .map(|(draw, _)| (if shares { &draw.shares } else { &draw.impulses })[step][(series, shock)])
                        .collect();
                    Band::of(&mut values, level).values()
                };
                cells.par_iter().map(band).collect()
            };
            let frame = problem
                .with_periods(Frame::default(), cells.iter().map(|_| period))
                .with_texts("shock", cells.iter().map(|cell| &self.layout.labels[cell.0]))
                .with_texts("series", cells.iter().map(|cell| &self.layout.labels[cell.1]))
                .with_integers("horizon", cells.iter().map(|cell| cell.2))
                .with_rows(Band::NAMES, bands(false))
                .with_rows(["share_mean", "share_sd", "share_median", "share_lower", "share_upper"], bands(true))
                .with_floats("explosive_share", cells.iter().map(|_| explosive));
            let date = problem.period_name(period);
            remarks.push(Remark::Notice(format!(
                "at {date}, {:.1}% of the draws are locally explosive; the responses include them",
                100.0 * explosive
            )));
            whole.append(frame);
        }
        Ok((whole, remarks))
    }
}
