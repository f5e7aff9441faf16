//! The sections of a run's page that plot the data and the latent states.
//!
//! A smoothed estimate is conditional on all the data, and a filtered one on the data up to its
//! period. Smoothed medians and bands are plotted where the run drew state paths. The rows of
//! `states.parquet` are ordered by state and then by period.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::format_percent;
use tractable_engine::inference::Problem;
use tractable_engine::models::{State, StateRole};

use crate::report::chart::{BLUE, Chart, DARK_GREY, Timeline};
use crate::report::html::{MAX_FIGURES, gallery, section};
use crate::store::DataFrame;

/// The fraction of each edge of a band that may lie outside a trimmed chart. A diffuse initial
/// state makes the first intervals so wide that they would flatten the rest.
const BAND_TRIM_FRACTION: f64 = 0.06;
/// The fraction of the centre line that may lie outside a trimmed chart, on each side.
const CENTRE_TRIM_FRACTION: f64 = 0.02;
/// The margin that is added above and below a trimmed range, as a fraction of that range.
const MARGIN_FRACTION: f64 = 0.15;
/// The largest number of states that each get a full-width chart. More are shown in a gallery.
const MAX_WIDE_CHARTS: usize = 2;

/// The point estimate and the interval of one state in each plotted period.
struct StateSummarySeries<'a> {
    state: State,
    /// The smoothed median, or the filtered mean if no paths were drawn or the states are constant.
    centre: &'a [f64],
    lower: &'a [f64],
    upper: &'a [f64],
}

impl StateSummarySeries<'_> {
    /// Returns a chart of the estimate and its band. A variance is plotted as a standard deviation,
    /// by taking the square roots of its quantiles.
    fn chart(&self, Timeline { x, axis_kind }: &Timeline) -> Chart {
        let is_variance = self.state.role == StateRole::Variance;
        let to_plot_scale = |values: &[f64]| -> Vec<f64> {
            values
                .iter()
                .map(|&value| if is_variance { value.sqrt() } else { value })
                .collect()
        };
        let name = &self.state.name;
        let caption = if is_variance {
            format!("volatility (the square root of {name})")
        } else {
            name.clone()
        };
        Chart::new(caption, *axis_kind)
            .band(
                x,
                &to_plot_scale(self.lower),
                &to_plot_scale(self.upper),
                BLUE,
            )
            .line(x, &to_plot_scale(self.centre), BLUE)
    }

    /// Returns a chart of the estimate and its band, whose vertical range leaves out the most
    /// extreme values, such as the wide intervals of the first periods.
    fn trimmed_chart(&self, timeline: &Timeline) -> Chart {
        let quantile = |values: &[f64], probability| {
            stats::quantile(&mut stats::non_missing(values), probability)
        };
        let low = quantile(self.lower, BAND_TRIM_FRACTION)
            .min(quantile(self.centre, CENTRE_TRIM_FRACTION));
        let high = quantile(self.upper, 1.0 - BAND_TRIM_FRACTION)
            .max(quantile(self.centre, 1.0 - CENTRE_TRIM_FRACTION));
        self.chart(timeline).with_y_range(
            low - MARGIN_FRACTION * (high - low)..high + MARGIN_FRACTION * (high - low),
        )
    }
}

/// The HTML of the sections that show states, in two parts that go to different places on the page.
pub struct StateSections {
    /// The section with the data and the main states, which is the first with charts.
    pub data_and_states: String,
    /// The sections with a vector autoregression's coefficients and correlations, which come
    /// further down. It is empty for other models.
    pub var_states: String,
}

/// The inputs from which the sections of states are rendered.
struct StatePlotter<'a> {
    problem: &'a Problem,
    /// The label of each observed series.
    labels: &'a [String],
    /// The positions of the periods for which the states are stored.
    timeline: Timeline,
    summaries: Vec<StateSummarySeries<'a>>,
    /// The paragraph that tells the reader which estimates are plotted.
    explanation: String,
    /// The index of the state that the top of the page has shown, which is not plotted again.
    shown_state: Option<usize>,
}

impl StatePlotter<'_> {
    /// Returns a chart of the observed series with index `series`, over the modelled periods.
    fn data_chart(&self, series: usize) -> Chart {
        // The first rows of the data serve only as lags, and are not modelled.
        let values = &self.problem.data.y[series].values[self.problem.conditioning_rows()..];
        let Timeline { x, axis_kind } = Timeline::for_problem(self.problem);
        Chart::new(&self.labels[series], axis_kind).line(&x, values, DARK_GREY)
    }

    /// Returns the summaries of the states that have the given role.
    fn with_role(&self, role: StateRole) -> impl Iterator<Item = &StateSummarySeries<'_>> {
        self.summaries
            .iter()
            .filter(move |summary| summary.state.role == role)
    }

    /// Returns a section with a small chart for each state that has the given role.
    fn role_section(
        &self,
        title: &str,
        role: StateRole,
        chart: impl Fn(&StateSummarySeries) -> Chart,
    ) -> String {
        let figures: Vec<String> = self
            .with_role(role)
            .take(MAX_FIGURES)
            .map(|summary| chart(summary).to_small_figure())
            .collect();
        section(
            title,
            &self.explanation,
            &gallery(&figures, self.with_role(role).count()),
        )
    }

    /// Returns the sections of a multivariate model: the data with their volatilities, the
    /// coefficients, and the correlations.
    fn multivariate_sections(&self) -> StateSections {
        let series_count = self.problem.data.y.len();
        let plotted_count = series_count.min(MAX_FIGURES / 2);
        let mut figures: Vec<String> = (0..plotted_count)
            .map(|series| self.data_chart(series).to_small_figure())
            .collect();
        figures.extend(
            self.with_role(StateRole::Volatility)
                .take(plotted_count)
                .map(|summary| summary.chart(&self.timeline).to_small_figure()),
        );
        let coefficients = self.role_section("Coefficients", StateRole::Coefficient, |summary| {
            summary.trimmed_chart(&self.timeline)
        });
        let correlations = self.role_section("Correlations", StateRole::Correlation, |summary| {
            summary.chart(&self.timeline)
        });
        StateSections {
            data_and_states: section(
                "Data and volatilities",
                &self.explanation,
                &gallery(&figures, 2 * series_count),
            ),
            var_states: coefficients + &correlations,
        }
    }

    /// Returns the section of a univariate model: the data, overlaid with any state that is in
    /// their units, and then a chart for each other state.
    fn univariate_sections(&self) -> StateSections {
        let x = &self.timeline.x;
        let mut main_chart = self.data_chart(0);
        if let Some(signal) = self.with_role(StateRole::Signal).next() {
            main_chart = main_chart
                .band(x, signal.lower, signal.upper, BLUE)
                .line(x, signal.centre, BLUE)
                .legend_entry("observed", DARK_GREY)
                .legend_entry(&signal.state.name, BLUE);
        }
        let shown_role = self
            .shown_state
            .map(|index| self.summaries[index].state.role);
        let main_figure = if shown_role == Some(StateRole::Signal) {
            String::new()
        } else {
            main_chart.to_wide_figure()
        };
        let mut other_states = Vec::new();
        for (index, summary) in self.summaries.iter().enumerate() {
            let is_plotted_elsewhere = Some(index) == self.shown_state
                || matches!(summary.state.role, StateRole::Signal | StateRole::Duplicate);
            if !is_plotted_elsewhere {
                other_states.push(summary);
            }
        }
        let charts = other_states
            .iter()
            .take(MAX_FIGURES)
            .map(|summary| summary.chart(&self.timeline));
        let state_figures = if other_states.len() <= MAX_WIDE_CHARTS {
            charts.map(|chart| chart.to_wide_figure()).collect()
        } else {
            gallery(
                &charts
                    .map(|chart| chart.to_small_figure())
                    .collect::<Vec<_>>(),
                other_states.len(),
            )
        };
        StateSections {
            data_and_states: section(
                "Data and states",
                &self.explanation,
                &(main_figure + &state_figures),
            ),
            var_states: String::new(),
        }
    }
}

/// Returns the sections of states. `table` is `states.parquet`, `labels` names the observed series,
/// and `level` is the probability of the bands. `shown_state` is the index of any state that the top
/// of the page has plotted already.
pub fn render(
    table: &DataFrame,
    problem: &Problem,
    labels: &[String],
    level: f64,
    shown_state: Option<usize>,
) -> Result<StateSections> {
    // The smoothed columns are NaN if the run drew no state paths.
    let has_paths = table.floats("median")?.iter().any(|value| !value.is_nan());
    // The table holds every period, except that a model with constant states may store fewer.
    let stored_periods = problem.filtered_periods();
    let by_state = |name: &str| {
        table
            .floats(name)
            .map(|column| column.chunks(stored_periods.len()))
    };
    // A constant state's smoothed interval equals its last filtered one, so the filtered sequence
    // is plotted instead.
    let is_constant = problem.has_constant_states();
    let centres = by_state(if has_paths && !is_constant {
        "median"
    } else {
        "filtered_mean"
    })?;
    let prefix = if is_constant { "filtered_" } else { "" };
    let intervals = by_state(&format!("{prefix}lower"))?.zip(by_state(&format!("{prefix}upper"))?);
    let mut summaries = Vec::new();
    for ((state, centre), (lower, upper)) in problem
        .model
        .states()
        .into_iter()
        .zip(centres)
        .zip(intervals)
    {
        summaries.push(StateSummarySeries {
            state,
            centre,
            lower,
            upper,
        });
    }
    let mut explanation = if has_paths && is_constant {
        format!(
            "The states are constant. These are their means given the data up to each period, with {} bands, so the \
             right end is the posterior.",
            format_percent(level)
        )
    } else if has_paths {
        format!(
            "States given all the data: the posterior median, with its {} band.",
            format_percent(level)
        )
    } else if summaries.is_empty() {
        "This model has no latent states.".into()
    } else if !problem.can_draw_states() {
        "This model has no smoother, so these are filtered means, given the data up to each period."
            .into()
    } else {
        "No paths were drawn (states.draws = 0), so these are filtered means, given the data up to \
         each period."
            .into()
    };
    for StateSummarySeries { state, .. } in &summaries {
        if state.role == StateRole::Precision {
            explanation += &format!(
                " {} is a precision or a hazard, so it is high where the data are small.",
                state.name
            );
        }
    }
    let mut timeline = Timeline::for_problem(problem);
    timeline.x = stored_periods
        .iter()
        .map(|&period| timeline.x[period])
        .collect();
    let plotter = StatePlotter {
        problem,
        labels,
        timeline,
        summaries,
        explanation,
        shown_state,
    };
    Ok(if problem.kind.capabilities.multivariate {
        plotter.multivariate_sections()
    } else {
        plotter.univariate_sections()
    })
}
