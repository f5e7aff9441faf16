//! Conversion of results that have a value in each period to tables: states, residuals and impulse
//! responses. `docs/output.md` lists the columns.

use crate::store::Sink;
use crate::store::frame::{Frame, Values};
use crate::store::parquet::Writer;
use tractable_core::error::Result;
use tractable_engine::inference::paths::{PathGroup, Paths};
use tractable_engine::inference::posterior::summary::Band;
use tractable_engine::inference::responses::{DatedResponses, ResponsePlan};
use tractable_engine::inference::{Fit, Observer, Problem};
use tractable_engine::models::OneStep;

/// Adds the columns `t` and `time` for the modelled `periods`. The indices in `periods` count from
/// zero, and `t` counts from one.
pub fn periods(
    frame: Frame,
    problem: &Problem,
    periods: impl Iterator<Item = usize> + Clone,
) -> Frame {
    frame
        .with_integers("t", periods.clone().map(|t| t + 1))
        .with_times("time", problem.times().as_ref(), periods)
}

/// Returns the table `residuals.parquet`, with a row for each period and series.
pub fn residuals(problem: &Problem, one_step: &OneStep) -> Frame {
    let labels: Vec<String> = problem.data.y.iter().map(|series| series.label()).collect();
    let rows = 0..one_step.residuals.len();
    let values = one_step.residuals.iter().map(|residual| {
        [
            residual.log_predictive,
            residual.pit,
            residual.pearson,
            residual.deviance,
        ]
    });
    periods(
        Frame::default(),
        problem,
        rows.clone().map(|row| row / labels.len()),
    )
    .with_texts("series", rows.map(|row| &labels[row % labels.len()]))
    .with_rows(["log_predictive", "pit", "pearson", "deviance"], values)
}

/// Returns the table `states.parquet`, with a row for each state and period. `smoothed` and
/// `filtered` hold the posterior summaries by state and then by period, and `filter_output`
/// supplies the filtered means.
pub fn states(problem: &Problem, bands: &[Band], filtered: &[Band], one_step: OneStep) -> Frame {
    let names = problem.state_names();
    let shown = problem.filtered_periods();
    let rows = 0..filtered.len();
    // A constant state has one smoothed summary, which is repeated for every period.
    let repeats = filtered.len() / bands.len().max(1);
    let frame =
        Frame::default().with_texts("state", rows.clone().map(|row| &names[row / shown.len()]));
    periods(
        frame,
        problem,
        rows.clone().map(|row| shown[row % shown.len()]),
    )
    .with_rows(Band::NAMES, rows.map(|row| bands[row / repeats].values()))
    .with_floats("filtered_mean", one_step.filtered)
    .with_rows(
        ["filtered_sd", "filtered_lower", "filtered_upper"],
        filtered
            .iter()
            .map(|band| [band.sd, band.lower, band.upper]),
    )
}

/// Returns the rows of `state_draws.parquet` for one `group` of paths: a row for each path and
/// period, and a column for each of the states `names`.
fn path_rows(fit: &Fit, names: &[String], group: &PathGroup) -> Frame {
    let held = fit.problem.path_periods();
    let periods = held.len();
    let draws = group
        .owners
        .iter()
        .flat_map(|&draw| std::iter::repeat_n(draw, periods));
    let mut frame = Frame::of_draws(draws, fit.plan.draws).with_integers(
        "t",
        group.owners.iter().flat_map(|_| held.start + 1..=held.end),
    );
    for (state, name) in names.iter().enumerate() {
        let mut column = Vec::with_capacity(group.owners.len() * periods);
        for path in group.values.chunks(names.len() * periods) {
            column.extend_from_slice(&path[state * periods..][..periods]);
        }
        frame.push(name, Values::Float(column));
    }
    frame
}

/// Draws the state paths, and writes them to `state_draws.parquet` one group at a time, as they are
/// drawn.
pub fn write_paths(
    folder: &dyn Sink,
    fit: &Fit,
    paths: &Paths,
    observer: &dyn Observer,
) -> Result<()> {
    if paths.owners.is_empty() {
        return Ok(());
    }
    let names = fit.problem.state_names();
    let columns = path_rows(
        fit,
        &names,
        &PathGroup {
            number: 0,
            owners: &[],
            values: &[],
        },
    );
    let (mut writer, encoder) = Writer::create(folder.create("state_draws.parquet")?, &columns)?;
    paths.stream(
        fit,
        observer,
        |group| encoder.encode(group.number, path_rows(fit, &names, &group)),
        |rows| writer.append(rows),
    )?;
    writer.finish()
}

/// Returns the table `responses.parquet`: the impulse responses and the shares of the forecast
/// error variance, with a row for each date, shock, series and horizon.
pub fn responses(problem: &Problem, plan: &ResponsePlan, dates: &[DatedResponses]) -> Frame {
    let shocks = plan.shock_names();
    let label = |series: usize| problem.data.y[series].label();
    let mut whole = Frame::default();
    for date in dates {
        let rows = || date.responses.iter();
        let frame = periods(Frame::default(), problem, rows().map(|_| date.period))
            .with_texts("shock", rows().map(|row| shocks[row.shock]))
            .with_texts("series", rows().map(|row| label(row.series)))
            .with_integers("horizon", rows().map(|row| row.horizon))
            .with_rows(Band::NAMES, rows().map(|row| row.impulse.values()))
            .with_rows(
                [
                    "share_mean",
                    "share_sd",
                    "share_median",
                    "share_lower",
                    "share_upper",
                ],
                rows().map(|row| row.share.values()),
            )
            .with_floats("explosive_share", rows().map(|_| date.explosive_share));
        whole.append(frame);
    }
    whole
}
