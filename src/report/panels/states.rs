//! The data and the smoothed states.

use crate::report::chart::{BLUE, Chart, INK, Timeline};
use crate::report::html::{MOST_FIGURES, gallery, section};
use crate::store::Frame;
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::percent;
use tractable_engine::inference::Problem;
use tractable_engine::models::{Role, State};

/// A vague start gives the first bands a width that would flatten all the rest. So the view leaves
/// out this share of a band's edge and of its centre line, and then adds a margin.
const UNSEEN_EDGE: f64 = 0.06;
const UNSEEN_CENTRE: f64 = 0.02;
const MARGIN: f64 = 0.15;
/// Up to this many states get the whole width of the page each.
const MOST_WIDE: usize = 2;

/// One state over all the periods.
struct Course<'a> {
    state: State,
    /// The median, or the filtered mean where no paths were drawn.
    centre: &'a [f64],
    lower: &'a [f64],
    upper: &'a [f64],
}

impl Course<'_> {
    /// A variance is shown as a standard deviation, whose quantiles are its square roots.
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

    /// The same without the wide start.
    fn settled_chart(&self, timeline: &Timeline) -> Chart {
        let edge =
            |values: &[f64], probability| stats::quantile(&mut stats::present(values), probability);
        let low = edge(self.lower, UNSEEN_EDGE).min(edge(self.centre, UNSEEN_CENTRE));
        let high = edge(self.upper, 1.0 - UNSEEN_EDGE).max(edge(self.centre, 1.0 - UNSEEN_CENTRE));
        self.chart(timeline)
            .within(low - MARGIN * (high - low)..high + MARGIN * (high - low))
    }
}

/// The parts of a page that show states.
pub struct Sections {
    pub lead: String,
    /// On a VAR's coefficients and correlations, which come further down.
    pub autoregression: String,
}

struct Gallery<'a> {
    problem: &'a Problem,
    labels: &'a [String],
    timeline: Timeline,
    courses: Vec<Course<'a>>,
    explanation: String,
}

impl Gallery<'_> {
    fn data(&self, series: usize) -> Chart {
        let values = &self.problem.data.y[series].values[self.problem.conditioned()..];
        let Timeline { x, ruler } = Timeline::of(self.problem);
        Chart::new(&self.labels[series], ruler).line(&x, values, INK)
    }

    fn playing(&self, role: Role) -> impl Iterator<Item = &Course<'_>> {
        self.courses
            .iter()
            .filter(move |course| course.state.role == role)
    }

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

/// The sections, from `states.parquet`.
pub fn render(table: &Frame, problem: &Problem, labels: &[String], level: f64) -> Result<Sections> {
    let smoothed = table.floats("median")?.iter().any(|value| !value.is_nan());
    let shown = problem.filtered_periods();
    let by_state = |name: &str| table.floats(name).map(|column| column.chunks(shown.len()));
    // The smoothed band of a constant state is the last of its filtered ones.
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
