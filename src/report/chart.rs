//! Line, dot and band charts, drawn as inline SVG with the `plotters` crate.
//!
//! A `Chart` is built up layer by layer and then rendered as an HTML figure. Text from the user,
//! such as a series name, goes only in the escaped caption and legend, and is never drawn in the
//! SVG.

use std::ops::Range;

use plotters::coord::cartesian::Cartesian2d;
use plotters::prelude::*;

use super::axis::Axis;
use super::html::escape;
use tractable_core::series::{TimeKind, Times};
use tractable_core::stats;

use tractable_engine::inference::Problem;

/// The colour of estimates and forecasts.
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
/// The colour of what estimates are compared with, such as a prior, and of highlighted points.
pub const ORANGE: RGBColor = RGBColor(213, 94, 0);
/// The Okabe-Ito palette, whose colours readers with colour blindness can tell apart.
pub const COLOURS: [RGBColor; 7] = [
    BLUE,
    ORANGE,
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
/// The colour of observed data, reference lines and tick labels.
pub const INK: RGBColor = RGBColor(70, 80, 92);
const GRID: RGBColor = RGBColor(230, 234, 238);
const FRAME: RGBColor = RGBColor(170, 179, 190);

/// The size and resolution of a drawing. Sizes are twice the displayed size in pixels, because
/// `plotters` rounds coordinates to integers.
#[derive(Clone, Copy)]
struct Canvas {
    width: u32,
    height: u32,
    /// The number of buckets of consecutive points to which a long series is downsampled: one for
    /// every two or three pixels.
    buckets: usize,
    /// The minimum width of the vertical axis's labels, in characters, so that stacked wide charts
    /// line up.
    least_label: usize,
}

/// The canvas of a chart in a gallery, which shows several charts side by side.
const SMALL: Canvas = Canvas {
    width: 660,
    height: 330,
    buckets: 110,
    least_label: 1,
};
/// The canvas of a full-width chart on a large screen.
const WIDE: Canvas = Canvas {
    width: 2_100,
    height: 480,
    buckets: 700,
    least_label: 6,
};
/// The canvas of a full-width chart on a phone.
const NARROW: Canvas = Canvas {
    width: 720,
    height: 420,
    buckets: 200,
    least_label: 1,
};
/// The width that one tick label of the horizontal axis needs, in canvas units.
const LABEL_WIDTH: u32 = 160;
/// The largest number of points for which a line is drawn thick. A line through more is drawn
/// thinner.
const CROWDED: usize = 300;

/// The radius of a dot in canvas units, which is large enough to be seen on a dense line.
const DOT_RADIUS: u32 = 6;

/// A point in data coordinates. A `y` that is not finite marks a gap.
#[derive(Clone, Copy, PartialEq)]
struct Spot {
    x: f64,
    y: f64,
}

/// Pairs the coordinates `x` and `y` into points.
fn spots(x: &[f64], y: &[f64]) -> Vec<Spot> {
    x.iter().zip(y).map(|(&x, &y)| Spot { x, y }).collect()
}

/// One element of a chart. Layers are drawn in the order in which they were added.
enum Layer {
    /// A line through the points, broken at each gap.
    Line {
        spots: Vec<Spot>,
        colour: RGBColor,
    },
    /// A dot at each point.
    Dots {
        spots: Vec<Spot>,
        colour: RGBColor,
    },
    /// A translucent band between a lower and an upper curve.
    Band {
        lower: Vec<Spot>,
        upper: Vec<Spot>,
        colour: RGBColor,
    },
}

/// The `plotters` context in which layers are drawn.
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

impl Layer {
    /// Returns all the points of the layer, including both edges of a band.
    fn spots(&self) -> impl Iterator<Item = &Spot> + Clone {
        match self {
            Self::Line { spots, .. } | Self::Dots { spots, .. } => spots.iter().chain(&[]),
            Self::Band { lower, upper, .. } => lower.iter().chain(upper),
        }
    }

    /// Draws the layer, downsampled to `bucket_count` buckets. Returns `None` if drawing fails.
    fn draw(&self, plot: &mut Plot, buckets: usize) -> Option<()> {
        let pairs = |spots: &[Spot]| -> Vec<(f64, f64)> {
            spots.iter().map(|spot| (spot.x, spot.y)).collect()
        };
        match self {
            Self::Line { spots, colour } => {
                let style = colour.stroke_width(if spots.len() > CROWDED { 2 } else { 3 });
                for run in thinned(spots, buckets)
                    .split(|spot| !spot.y.is_finite())
                    .filter(|run| !run.is_empty())
                {
                    // A point between two gaps has no line to show it, so it is drawn as a dot.
                    if let [lone] = run {
                        plot.draw_series([Circle::new((lone.x, lone.y), 4, colour.filled())])
                            .ok()?;
                    }
                    plot.draw_series(LineSeries::new(pairs(run), style)).ok()?;
                }
            }
            Self::Dots { spots, colour } => {
                let dot = |spot: Spot| Circle::new((spot.x, spot.y), DOT_RADIUS, colour.filled());
                plot.draw_series(thinned(spots, buckets).into_iter().map(dot))
                    .ok()?;
            }
            Self::Band {
                lower,
                upper,
                colour,
            } => {
                let mut outline = envelope(lower, buckets, f64::min);
                outline.extend(envelope(upper, buckets, f64::max).into_iter().rev());
                plot.draw_series([Polygon::new(pairs(&outline), colour.mix(0.22))])
                    .ok()?;
            }
        }
        Some(())
    }
}

/// The kind of values on a chart's horizontal axis, which determines the ticks.
#[derive(Clone, Copy, PartialEq, Default)]
pub enum Ruler {
    /// Real numbers.
    #[default]
    Numbers,
    /// Integers, such as periods, lags or iterations.
    Whole,
    /// Dates or times, in days since 1 January 1970.
    Dates,
    /// Real numbers under a density or a histogram, for which the vertical axis has no ticks.
    Shape,
}

/// A chart of lines, dots and bands, with a caption and a legend.
#[derive(Default)]
pub struct Chart {
    caption: String,
    ruler: Ruler,
    layers: Vec<Layer>,
    /// The label and the colour of each legend entry.
    keys: Vec<(String, RGBColor)>,
    /// The range of the vertical axis. With `None`, the range covers all the points.
    view: Option<Range<f64>>,
}

/// The positions of a sequence of periods on the horizontal axis.
pub struct Timeline {
    /// The coordinate of each period, in the units that `axis_kind` implies.
    pub x: Vec<f64>,
    pub ruler: Ruler,
}

impl Timeline {
    /// Places the periods at their dates, or at their values if the times are plain numbers.
    pub fn dated(times: &Times) -> Self {
        Self {
            x: times.days(),
            ruler: if times.kind == TimeKind::Number {
                Ruler::Numbers
            } else {
                Ruler::Dates
            },
        }
    }

    /// Places `count` periods at consecutive integers, starting from `first`.
    pub fn counting(first: i32, count: usize) -> Self {
        Self {
            x: (first..).take(count).map(f64::from).collect(),
            ruler: Ruler::Whole,
        }
    }

    /// Places the modelled periods of `problem` at their times, or at 1, 2, … if the data have no
    /// times.
    pub fn of(problem: &Problem) -> Self {
        match problem.times() {
            Some(times) => Self::dated(&times),
            None => Self::counting(1, problem.periods),
        }
    }
}

/// Downsamples a series to the lowest and the highest point of each of `bucket_count` buckets of
/// consecutive points, so that no spike is lost. A short series is returned unchanged.
fn thinned(spots: &[Spot], buckets: usize) -> Vec<Spot> {
    if spots.len() <= 2 * buckets {
        return spots.to_vec();
    }
    let mut kept = Vec::new();
    for bucket in spots.chunks(spots.len().div_ceil(buckets)) {
        let finite = || bucket.iter().copied().filter(|spot| spot.y.is_finite());
        let by_height = |a: &Spot, b: &Spot| a.y.total_cmp(&b.y);
        match finite().min_by(by_height).zip(finite().max_by(by_height)) {
            Some((lowest, highest)) if lowest.x <= highest.x => kept.extend([lowest, highest]),
            Some((lowest, highest)) => kept.extend([highest, lowest]),
            // A bucket without a finite value keeps one point, so that the line still has its gap.
            None => kept.push(bucket[0]),
        }
    }
    kept
}

/// Downsamples one edge of a band to at most 2 × `bucket_count` points, each the extreme of its
/// bucket. `extreme` is `f64::min` for a lower edge and `f64::max` for an upper one.
fn envelope(spots: &[Spot], buckets: usize, outermost: fn(f64, f64) -> f64) -> Vec<Spot> {
    let edge = |bucket: &[Spot]| Spot {
        x: bucket[bucket.len() / 2].x,
        y: bucket.iter().map(|spot| spot.y).fold(f64::NAN, outermost),
    };
    spots
        .chunks(spots.len().div_ceil(2 * buckets).max(1))
        .map(edge)
        .filter(|spot| spot.y.is_finite())
        .collect()
}

/// Returns the range of the finite values, extended at each end by `margin_fraction` of its width.
/// A constant is padded by a tenth of its size. Returns `None` if no value is finite.
fn padded(values: impl Iterator<Item = f64> + Clone, share: f64) -> Option<Range<f64>> {
    let finite = values.filter(|value| value.abs() < 1e300);
    let low = stats::min(finite.clone());
    let high = stats::max(finite);
    let pad = if high - low > 1e-12 * high.abs().max(1e-280) {
        share * (high - low)
    } else {
        0.1 * stats::scale_or_one(high.abs()).max(1e-280)
    };
    (low <= high).then_some(low - pad..high + pad)
}

impl Chart {
    /// Creates a chart with no layers.
    pub fn new(caption: impl Into<String>, ruler: Ruler) -> Self {
        Self {
            caption: caption.into(),
            ruler,
            ..Self::default()
        }
    }

    /// Adds a line, with gaps where `y` is not finite.
    pub fn line(mut self, x: &[f64], y: &[f64], colour: RGBColor) -> Self {
        self.layers.push(Layer::Line {
            spots: spots(x, y),
            colour,
        });
        self
    }

    /// Adds a dot at each point where `y` is finite.
    pub fn dots(mut self, x: &[f64], y: &[f64], colour: RGBColor) -> Self {
        let mut spots = spots(x, y);
        spots.retain(|spot| spot.y.is_finite());
        self.layers.push(Layer::Dots { spots, colour });
        self
    }

    /// Adds a shaded band between `lower` and `upper`.
    pub fn band(mut self, x: &[f64], lower: &[f64], upper: &[f64], colour: RGBColor) -> Self {
        self.layers.push(Layer::Band {
            lower: spots(x, lower),
            upper: spots(x, upper),
            colour,
        });
        self
    }

    /// Adds a histogram whose bins divide `range` equally and have the given `heights`. It is
    /// shaded if `filled` is set, and otherwise only outlined.
    pub fn bins(self, range: Range<f64>, heights: &[f64], colour: RGBColor, filled: bool) -> Self {
        let edge =
            |i: usize| range.start + (range.end - range.start) * i as f64 / heights.len() as f64;
        let (x, y): (Vec<f64>, Vec<f64>) = heights
            .iter()
            .enumerate()
            .flat_map(|(i, &height)| [(edge(i), height), (edge(i + 1), height)])
            .unzip();
        if filled {
            self.band(&x, &vec![0.0; x.len()], &y, colour)
        } else {
            self
        }
        .line(&x, &y, colour)
    }

    /// Adds an entry to the legend, which follows the caption.
    pub fn key(mut self, label: &str, colour: RGBColor) -> Self {
        self.keys.push((label.into(), colour));
        self
    }

    /// Fixes the range of the vertical axis. A range that is empty or not finite is ignored.
    pub fn within(self, view: Range<f64>) -> Self {
        Self {
            view: Some(view)
                .filter(|view| view.start < view.end && (view.end - view.start).is_finite()),
            ..self
        }
    }

    /// Returns the horizontal and the vertical axis, or `None` if the chart has no finite points.
    fn axes(&self, canvas: Canvas) -> Option<[Axis; 2]> {
        let spots = self.layers.iter().flat_map(Layer::spots);
        let across = padded(spots.clone().map(|spot| spot.x), 0.0)?;
        let up = padded(spots.map(|spot| spot.y), 0.04)?;
        let count = (canvas.width / LABEL_WIDTH).min(9) as usize;
        let x = if self.ruler == Ruler::Dates {
            Axis::dates(across, count)
        } else {
            Axis::numbers(across, count, self.ruler == Ruler::Whole)
        };
        let y = Axis::numbers(self.view.clone().unwrap_or(up), 5, false);
        Some([
            x,
            if self.ruler == Ruler::Shape {
                y.without_ticks()
            } else {
                y
            },
        ])
    }

    /// Draws the chart as an SVG element. Returns `None` if there is nothing to draw or drawing
    /// fails.
    fn svg(&self, canvas: Canvas) -> Option<String> {
        let [x, y] = self.axes(canvas)?;
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (canvas.width, canvas.height))
                .into_drawing_area();
            let left = 14 * y.longest_label().max(canvas.least_label) as u32 + 20;
            let mut builder = ChartBuilder::on(&area);
            builder
                .margin_top(14)
                .margin_right(44)
                .x_label_area_size(44)
                .y_label_area_size(left);
            let mut plot = builder.build_cartesian_2d(x, y).ok()?;
            let labels = ("sans-serif", 28).into_font().color(&INK);
            plot.configure_mesh()
                .bold_line_style(GRID.stroke_width(2))
                .axis_style(FRAME.stroke_width(2))
                .label_style(labels)
                .draw()
                .ok()?;
            for layer in &self.layers {
                layer.draw(&mut plot, canvas.buckets)?;
            }
        }
        Some(svg.replacen(
            " xmlns=\"http://www.w3.org/2000/svg\"",
            &format!(" role=\"img\" aria-label=\"{}\"", escape(&self.caption)),
            1,
        ))
    }

    /// Returns an HTML figure with the caption, the legend and `drawing`, or with a note if there
    /// is no drawing.
    fn figure(&self, drawing: Option<String>) -> String {
        let key = |(label, RGBColor(r, g, b)): &(String, RGBColor)| {
            format!(
                "<span class=key><i style=\"background:rgb({r},{g},{b})\"></i>{}</span>",
                escape(label)
            )
        };
        let drawing =
            drawing.unwrap_or_else(|| "<p>Nothing to show: these values are undefined.</p>".into());
        format!(
            "<figure><figcaption>{}{}</figcaption>{drawing}</figure>\n",
            escape(&self.caption),
            self.keys.iter().map(key).collect::<String>()
        )
    }

    /// Renders the chart as a small HTML figure, for a gallery.
    pub fn small(&self) -> String {
        self.figure(self.svg(SMALL))
    }

    /// Renders the chart as a full-width HTML figure. It holds a wide and a narrow drawing, of
    /// which the style sheet shows one, so that the labels stay legible on a phone.
    pub fn wide(&self) -> String {
        let both = self.svg(WIDE).zip(self.svg(NARROW));
        self.figure(both.map(|(wide, narrow)| {
            format!("<div class=wide>{wide}</div><div class=narrow>{narrow}</div>")
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_spikes() {
        let spot = |t| Spot {
            x: f64::from(t),
            y: f64::from(t == 777) - 2.0 * f64::from(t == 50_001),
        };
        let spots: Vec<Spot> = (0..100_000).map(spot).collect();
        let kept = thinned(&spots, 100);
        assert!(kept.len() <= 200 && kept.contains(&spot(777)) && kept.contains(&spot(50_001)));
        assert!(
            envelope(&spots, 100, f64::max)
                .iter()
                .any(|spot| spot.y == 1.0)
        );
    }
}
