//! The data and the smoothed states.

use super::MOST;
use crate::error::Result;
use crate::inference::Problem;
use crate::numeric::stats;
use crate::report::chart::{COLOURS, Chart, INK, Scale, positions};
use crate::report::html::{gallery, section};
use crate::store::Frame;
use crate::text::percent;

struct State<'a> {
    name: &'a str,
    /// The median, or the filtered mean where no paths were drawn.
    centre: &'a [f64],
    lower: &'a [f64],
    upper: &'a [f64],
}

impl State<'_> {
    /// A variance is shown as a standard deviation, whose quantiles are its square roots.
    fn chart(&self, x: &[f64], scale: Scale) -> Chart {
        let is_variance = self.name == "variance";
        let [centre, lower, upper] = [self.centre, self.lower, self.upper].map(|values| {
            values.iter().map(|&value| if is_variance { value.sqrt() } else { value }).collect::<Vec<_>>()
        });
        let caption = if is_variance { "volatility (the square root of variance)" } else { self.name };
        Chart::new(caption, scale).band(x, &lower, &upper, COLOURS[0]).line(x, &centre, COLOURS[0])
    }

    /// A vague start gives the first bands a width that would flatten all the rest.
    fn settled_chart(&self, x: &[f64], scale: Scale) -> Chart {
        let edge = |values: &[f64], probability| stats::quantile(&mut stats::present(values), probability);
        let (low, high) =
            (edge(self.lower, 0.06).min(edge(self.centre, 0.02)), edge(self.upper, 0.94).max(edge(self.centre, 0.98)));
        self.chart(x, scale).within(low - 0.15 * (high - low)..high + 0.15 * (high - low))
    }
}

fn split<'a>(table: &'a Frame, periods: usize) -> Result<(Vec<State<'a>>, bool)> {
    let smoothed = table.floats("median")?.iter().any(|value| !value.is_nan());
    let [centre, lower, upper] = [
        table.floats(if smoothed { "median" } else { "filtered_mean" })?,
        table.floats("lower")?,
        table.floats("upper")?,
    ]
    .map(|column| column.chunks(periods));
    let parts = table.texts("state")?.iter().step_by(periods).zip(centre).zip(lower.zip(upper));
    Ok((parts.map(|((name, centre), (lower, upper))| State { name, centre, lower, upper }).collect(), smoothed))
}

/// The leading section, and those on a VAR's coefficients and correlations.
pub fn render(table: &Frame, problem: &Problem, labels: &[String], level: f64) -> Result<(String, String)> {
    let ((states, smoothed), (x, scale)) =
        (split(table, problem.periods)?, positions(problem.times().as_ref(), 1, problem.periods));
    let explanation = match smoothed {
        true => format!("States given all the data: the posterior median, with its {} band.", percent(level)),
        false => {
            "No paths were drawn (states.draws = 0), so these are filtered means, given the data up to each period."
                .into()
        }
    };
    let data =
        |i: usize| Chart::new(&labels[i], scale).line(&x, &problem.data.y[i].values[problem.conditioned()..], INK);
    let named = |start: &'static str| states.iter().filter(move |state| state.name.starts_with(start));
    if problem.kind.multivariate {
        let pairs = named("sd[").enumerate().take(MOST / 2);
        let lead: Vec<String> = pairs
            .clone()
            .map(|(series, _)| data(series).small())
            .chain(pairs.map(|(_, sd)| sd.chart(&x, scale).small()))
            .collect();
        let panel = |title: &str, start: &'static str, chart: &dyn Fn(&State) -> Chart| {
            let figures: Vec<String> = named(start).take(MOST).map(|state| chart(state).small()).collect();
            section(title, &explanation, &gallery(&figures, named(start).count()))
        };
        let rest = panel("Coefficients", "coef[", &|state| state.settled_chart(&x, scale))
            + &panel("Correlations", "correlation[", &|state| state.chart(&x, scale));
        return Ok((section("Data and volatilities", &explanation, &gallery(&lead, 2 * problem.data.y.len())), rest));
    }
    // A state in the units of the data is drawn over them.
    let options = &problem.options;
    let overlaid = match problem.kind.name {
        "dlm" if problem.data.x.is_empty() => "level",
        _ if options.get("family").is_some_and(|family| family == "poisson") => "mu",
        _ => "",
    };
    let is_precision = options.get("family").is_some_and(|family| family != "poisson" && family != "borel-tanner");
    let explanation = explanation
        + if is_precision { " mu is a precision or a hazard, so it is high where the data are small." } else { "" };
    let mut first = data(0);
    if let Some(state) = states.iter().find(|state| state.name == overlaid) {
        first = first
            .band(&x, state.lower, state.upper, COLOURS[0])
            .line(&x, state.centre, COLOURS[0])
            .key("observed", INK)
            .key(overlaid, COLOURS[0]);
    }
    // Without regressors mu only repeats the level.
    let shown = |state: &&State| {
        state.name != overlaid
            && states.iter().all(|other| other.name != "mu" || state.name == "mu" || other.centre != state.centre)
    };
    let others: Vec<&State> = states.iter().filter(shown).collect();
    let charts = others.iter().take(MOST).map(|state| state.chart(&x, scale));
    let rest = if others.len() <= 2 {
        charts.map(|chart| chart.wide()).collect()
    } else {
        gallery(&charts.map(|chart| chart.small()).collect::<Vec<_>>(), others.len())
    };
    Ok((section("Data and states", &explanation, &(first.wide() + &rest)), String::new()))
}
