//! The sections of a run's page that plot the data and the latent states.
//!
//! A smoothed estimate is conditional on all the data, and a filtered one on the data up to its
//! period. Smoothed medians and bands are plotted where the run drew state paths. The rows of
//! `states.parquet` are ordered by state and then by period.

use crate::report::chart::{BLUE, Chart, INK, Timeline};
use crate::report::html::{MOST_FIGURES, gallery, section};
use crate::store::Frame;
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::percent;
use tractable_engine::inference::Problem;
use tractable_engine::models::{Role, State};

/// The fraction of each edge of a band that may lie outside a trimmed chart. A diffuse initial
/// state makes the first intervals so wide that they would flatten the rest.
const UNSEEN_EDGE: f64 = 0.06;
/// The fraction of the centre line that may lie outside a trimmed chart, on each side.
const UNSEEN_CENTRE: f64 = 0.02;
/// The margin that is added above and below a trimmed range, as a fraction of that range.
const MARGIN: f64 = 0.15;
/// The largest number of states that each get a full-width chart. More are shown in a gallery.
const MOST_WIDE: usize = 2;

/// The point estimate and the interval of one state in each plotted period.
struct Course<'a> {
    state: State,
    /// The smoothed median, or the filtered mean if no paths were drawn or the states are constant.
    centre: &'a [f64],
    lower: &'a [f64],
    upper: &'a [f64],
}

impl Course<'_> {
    /// Returns a chart of the estimate and its band. A variance is plotted as a standard deviation,
    /// by taking the square roots of its quantiles.
    fn chart(&self, Timeline { x, ruler }: &Timeline) -> Chart {
        let is_variance = self.state.role == Role::Variance;
        let shown = |values: &[f64]| -> Vec<f64> {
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
        Chart::new(caption, *ruler)
            .band(x, &shown(self.lower), &shown(self.upper), BLUE)
            .line(x, &shown(self.centre), BLUE)
    }

    /// Returns a chart of the estimate and its band, whose vertical range leaves out the most
    /// extreme values, such as the wide intervals of the first periods.
    fn settled_chart(&self, timeline: &Timeline) -> Chart {
        let edge =
            |values: &[f64], probability| stats::quantile(&mut stats::present(values), probability);
        let low = edge(self.lower, UNSEEN_EDGE).min(edge(self.centre, UNSEEN_CENTRE));
        let high = edge(self.upper, 1.0 - UNSEEN_EDGE).max(edge(self.centre, 1.0 - UNSEEN_CENTRE));
        self.chart(timeline)
            .within(low - MARGIN * (high - low)..high + MARGIN * (high - low))
    }
}

/// The HTML of the sections that show states, in two parts that go to different places on the page.
pub struct Sections {
    /// The section with the data and the main states, which is the first with charts.
    pub lead: String,
    /// The sections with a vector autoregression's coefficients and correlations, which come
    /// further down. It is empty for other models.
    pub autoregression: String,
}

/// The inputs from which the sections of states are rendered.
struct Gallery<'a> {
    problem: &'a Problem,
    /// The label of each observed series.
    labels: &'a [String],
    /// The positions of the periods for which the states are stored.
    timeline: Timeline,
    courses: Vec<Course<'a>>,
    /// The paragraph that tells the reader which estimates are plotted.
    explanation: String,
}

impl Gallery<'_> {
    /// Returns a chart of the observed series with index `series`, over the modelled periods.
    fn data(&self, series: usize) -> Chart {
        let values = &self.problem.data.y[series].values[self.problem.conditioned()..];
        let Timeline { x, ruler } = Timeline::of(self.problem);
        Chart::new(&self.labels[series], ruler).line(&x, values, INK)
    }

    /// Returns the summaries of the states that have the given role.
    fn playing(&self, role: Role) -> impl Iterator<Item = &Course<'_>> {
        self.courses
            .iter()
            .filter(move |course| course.state.role == role)
    }

    /// Returns a section with a small chart for each state that has the given role.
    fn section_on(&self, title: &str, role: Role, chart: impl Fn(&Course) -> Chart) -> String {
        let figures: Vec<String> = self
            .playing(role)
            .take(MOST_FIGURES)
            .map(|course| chart(course).small())
            .collect();
        section(
            title,
            &self.explanation,
            &gallery(&figures, self.playing(role).count()),
        )
    }

    /// Returns the sections of a multivariate model: the data with their volatilities, the
    /// coefficients, and the correlations.
    fn of_several_series(&self) -> Sections {
        let series = self.problem.data.y.len();
        let shown = series.min(MOST_FIGURES / 2);
        let mut figures: Vec<String> = (0..shown).map(|series| self.data(series).small()).collect();
        figures.extend(
            self.playing(Role::Volatility)
                .take(shown)
                .map(|course| course.chart(&self.timeline).small()),
        );
        let coefficients = self.section_on("Coefficients", Role::Coefficient, |course| {
            course.settled_chart(&self.timeline)
        });
        let correlations = self.section_on("Correlations", Role::Correlation, |course| {
            course.chart(&self.timeline)
        });
        Sections {
            lead: section(
                "Data and volatilities",
                &self.explanation,
                &gallery(&figures, 2 * series),
            ),
            autoregression: coefficients + &correlations,
        }
    }

    /// Returns the section of a univariate model: the data, overlaid with any state that is in
    /// their units, and then a chart for each other state.
    fn of_one_series(&self) -> Sections {
        let x = &self.timeline.x;
        let mut first = self.data(0);
        if let Some(signal) = self.playing(Role::Signal).next() {
            first = first
                .band(x, signal.lower, signal.upper, BLUE)
                .line(x, signal.centre, BLUE)
                .key("observed", INK)
                .key(&signal.state.name, BLUE);
        }
        let others: Vec<&Course> = self
            .courses
            .iter()
            .filter(|course| !matches!(course.state.role, Role::Signal | Role::Copy))
            .collect();
        let charts = others
            .iter()
            .take(MOST_FIGURES)
            .map(|course| course.chart(&self.timeline));
        let rest = if others.len() <= MOST_WIDE {
            charts.map(|chart| chart.wide()).collect()
        } else {
            gallery(
                &charts.map(|chart| chart.small()).collect::<Vec<_>>(),
                others.len(),
            )
        };
        Sections {
            lead: section(
                "Data and states",
                &self.explanation,
                &(first.wide() + &rest),
            ),
            autoregression: String::new(),
        }
    }
}

/// Returns the sections of states. `table` is `states.parquet`, `labels` names the observed series,
/// and `level` is the probability of the bands.
pub fn render(table: &Frame, problem: &Problem, labels: &[String], level: f64) -> Result<Sections> {
    let smoothed = table.floats("median")?.iter().any(|value| !value.is_nan());
    let shown = problem.filtered_periods();
    let by_state = |name: &str| table.floats(name).map(|column| column.chunks(shown.len()));
    // A constant state's smoothed interval equals its last filtered one, so the filtered sequence
    // is plotted instead.
    let is_constant = problem.has_constant_states();
    let centres = by_state(if smoothed && !is_constant {
        "median"
    } else {
        "filtered_mean"
    })?;
    let prefix = if is_constant { "filtered_" } else { "" };
    let edges = by_state(&format!("{prefix}lower"))?.zip(by_state(&format!("{prefix}upper"))?);
    let mut courses = Vec::new();
    for ((state, centre), (lower, upper)) in
        problem.model.states().into_iter().zip(centres).zip(edges)
    {
        courses.push(Course {
            state,
            centre,
            lower,
            upper,
        });
    }
    let mut explanation = if smoothed && is_constant {
        format!(
            "The states are constant. These are their means given the data up to each period, with {} bands, so the \
             right end is the posterior.",
            percent(level)
        )
    } else if smoothed {
        format!(
            "States given all the data: the posterior median, with its {} band.",
            percent(level)
        )
    } else {
        "No paths were drawn (states.draws = 0), so these are filtered means, given the data up to \
         each period."
            .into()
    };
    if let Some(note) = problem.model.states_note() {
        explanation += &format!(" {note}");
    }
    let mut timeline = Timeline::of(problem);
    timeline.x = shown.iter().map(|&period| timeline.x[period]).collect();
    let gallery = Gallery {
        problem,
        labels,
        timeline,
        courses,
        explanation,
    };
    Ok(if problem.kind.multivariate {
        gallery.of_several_series()
    } else {
        gallery.of_one_series()
    })
}
