//! Line, dot and band charts, drawn as inline SVG with the `plotters` crate.
//!
//! A `Chart` is built up layer by layer and then rendered as an HTML figure. Text from the user,
//! such as a series name, goes only in the escaped caption and legend, and is never drawn in the
//! SVG.

use std::ops::Range;

use plotters::coord::cartesian::Cartesian2d;
use plotters::prelude::*;
use tractable_core::series::{TimeKind, Times};
use tractable_core::stats;
use tractable_engine::inference::Problem;

use super::axis::Axis;
use super::html::{escape, gallery};

/// The colour of estimates and forecasts.
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
/// The colour of what estimates are compared with, such as a prior, and of highlighted points.
pub const ORANGE: RGBColor = RGBColor(213, 94, 0);
/// The Okabe-Ito palette, whose colours readers with colour blindness can tell apart.
pub const PALETTE: [RGBColor; 7] = [
    BLUE,
    ORANGE,
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
/// The colour of observed data, reference lines and tick labels.
pub const DARK_GREY: RGBColor = RGBColor(70, 80, 92);
const GRID_LINE_COLOUR: RGBColor = RGBColor(230, 234, 238);
const AXIS_COLOUR: RGBColor = RGBColor(170, 179, 190);

/// The size and resolution of a drawing. Sizes are twice the displayed size in pixels, because
/// `plotters` rounds coordinates to integers.
#[derive(Clone, Copy)]
struct Canvas {
    width: u32,
    height: u32,
    /// The number of buckets of consecutive points to which a long series is downsampled: one for
    /// every two or three pixels.
    bucket_count: usize,
    /// The minimum width of the vertical axis's labels, in characters, so that stacked wide charts
    /// line up.
    min_label_length: usize,
}

/// The canvas of a chart in a gallery, which shows several charts side by side.
const SMALL_CANVAS: Canvas = Canvas {
    width: 660,
    height: 330,
    bucket_count: 110,
    min_label_length: 1,
};
/// The canvas of a full-width chart on a large screen.
const WIDE_CANVAS: Canvas = Canvas {
    width: 2_100,
    height: 480,
    bucket_count: 700,
    min_label_length: 6,
};
/// The canvas of a full-width chart on a phone.
const NARROW_CANVAS: Canvas = Canvas {
    width: 720,
    height: 420,
    bucket_count: 200,
    min_label_length: 1,
};
/// The width that one tick label of the horizontal axis needs, in canvas units.
const X_LABEL_WIDTH: u32 = 160;
/// The largest number of points for which a line is drawn thick. A line through more is drawn
/// thinner.
const MAX_THICK_LINE_POINTS: usize = 300;

/// The radius of a dot in canvas units, which is large enough to be seen on a dense line.
const DOT_RADIUS: u32 = 6;

/// A point in data coordinates. A `y` that is not finite marks a gap.
#[derive(Clone, Copy, PartialEq)]
struct ChartPoint {
    x: f64,
    y: f64,
}

/// Pairs the coordinates `x` and `y` into points.
fn zip_points(x: &[f64], y: &[f64]) -> Vec<ChartPoint> {
    x.iter()
        .zip(y)
        .map(|(&x, &y)| ChartPoint { x, y })
        .collect()
}

/// One element of a chart. Layers are drawn in the order in which they were added.
enum ChartLayer {
    /// A line through the points, broken at each gap.
    Line {
        points: Vec<ChartPoint>,
        colour: RGBColor,
    },
    /// A dot at each point.
    Dots {
        points: Vec<ChartPoint>,
        colour: RGBColor,
    },
    /// A translucent band between a lower and an upper curve.
    Band {
        lower: Vec<ChartPoint>,
        upper: Vec<ChartPoint>,
        colour: RGBColor,
    },
}

/// The `plotters` context in which layers are drawn.
type PlotContext<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

impl ChartLayer {
    /// Returns all the points of the layer, including both edges of a band.
    fn points(&self) -> impl Iterator<Item = &ChartPoint> + Clone {
        match self {
            Self::Line { points, .. } | Self::Dots { points, .. } => points.iter().chain(&[]),
            Self::Band { lower, upper, .. } => lower.iter().chain(upper),
        }
    }

    /// Draws the layer, downsampled to `bucket_count` buckets. Returns `None` if drawing fails.
    fn draw(&self, plot: &mut PlotContext, bucket_count: usize) -> Option<()> {
        let to_pairs = |points: &[ChartPoint]| -> Vec<(f64, f64)> {
            points.iter().map(|point| (point.x, point.y)).collect()
        };
        match self {
            Self::Line { points, colour } => {
                let style = colour.stroke_width(if points.len() > MAX_THICK_LINE_POINTS {
                    2
                } else {
                    3
                });
                for segment in downsample(points, bucket_count)
                    .split(|point| !point.y.is_finite())
                    .filter(|segment| !segment.is_empty())
                {
                    // A point between two gaps has no line to show it, so it is drawn as a dot.
                    if let [isolated_point] = segment {
                        plot.draw_series([Circle::new(
                            (isolated_point.x, isolated_point.y),
                            4,
                            colour.filled(),
                        )])
                        .ok()?;
                    }
                    plot.draw_series(LineSeries::new(to_pairs(segment), style))
                        .ok()?;
                }
            }
            Self::Dots { points, colour } => {
                let dot = |point: ChartPoint| {
                    Circle::new((point.x, point.y), DOT_RADIUS, colour.filled())
                };
                plot.draw_series(downsample(points, bucket_count).into_iter().map(dot))
                    .ok()?;
            }
            Self::Band {
                lower,
                upper,
                colour,
            } => {
                let mut outline = downsample_band_edge(lower, bucket_count, f64::min);
                outline.extend(
                    downsample_band_edge(upper, bucket_count, f64::max)
                        .into_iter()
                        .rev(),
                );
                plot.draw_series([Polygon::new(to_pairs(&outline), colour.mix(0.22))])
                    .ok()?;
            }
        }
        Some(())
    }
}

/// The kind of values on a chart's horizontal axis, which determines the ticks.
#[derive(Clone, Copy, PartialEq, Default)]
pub enum AxisKind {
    /// Real numbers.
    #[default]
    Real,
    /// Integers, such as periods, lags or iterations.
    Integer,
    /// Dates or times, in days since 1 January 1970.
    Date,
    /// Real numbers under a density or a histogram, for which the vertical axis has no ticks.
    Density,
}

/// A chart of lines, dots and bands, with a caption and a legend.
#[derive(Default)]
pub struct Chart {
    caption: String,
    axis_kind: AxisKind,
    layers: Vec<ChartLayer>,
    /// The label and the colour of each legend entry.
    legend: Vec<(String, RGBColor)>,
    /// The range of the vertical axis. With `None`, the range covers all the points.
    y_range: Option<Range<f64>>,
}

/// The positions of a sequence of periods on the horizontal axis.
pub struct Timeline {
    /// The coordinate of each period, in the units that `axis_kind` implies.
    pub x: Vec<f64>,
    pub axis_kind: AxisKind,
}

impl Timeline {
    /// Places the periods at their dates, or at their values if the times are plain numbers.
    pub fn from_times(times: &Times) -> Self {
        Self {
            x: times.days(),
            axis_kind: if times.kind == TimeKind::Number {
                AxisKind::Real
            } else {
                AxisKind::Date
            },
        }
    }

    /// Places `count` periods at consecutive integers, starting from `first`.
    pub fn consecutive(first: i32, count: usize) -> Self {
        Self {
            x: (first..).take(count).map(f64::from).collect(),
            axis_kind: AxisKind::Integer,
        }
    }

    /// Places the modelled periods of `problem` at their times, or at 1, 2, … if the data have no
    /// times.
    pub fn for_problem(problem: &Problem) -> Self {
        match problem.times() {
            Some(times) => Self::from_times(&times),
            None => Self::consecutive(1, problem.periods),
        }
    }
}

/// Downsamples a series to the lowest and the highest point of each of `bucket_count` buckets of
/// consecutive points, so that no spike is lost. A short series is returned unchanged.
fn downsample(points: &[ChartPoint], bucket_count: usize) -> Vec<ChartPoint> {
    if points.len() <= 2 * bucket_count {
        return points.to_vec();
    }
    let mut kept = Vec::new();
    for bucket in points.chunks(points.len().div_ceil(bucket_count)) {
        let finite = || bucket.iter().copied().filter(|point| point.y.is_finite());
        let by_y = |a: &ChartPoint, b: &ChartPoint| a.y.total_cmp(&b.y);
        match finite().min_by(by_y).zip(finite().max_by(by_y)) {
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
fn downsample_band_edge(
    points: &[ChartPoint],
    bucket_count: usize,
    extreme: fn(f64, f64) -> f64,
) -> Vec<ChartPoint> {
    let edge_point = |bucket: &[ChartPoint]| ChartPoint {
        x: bucket[bucket.len() / 2].x,
        y: bucket.iter().map(|point| point.y).fold(f64::NAN, extreme),
    };
    points
        .chunks(points.len().div_ceil(2 * bucket_count).max(1))
        .map(edge_point)
        .filter(|point| point.y.is_finite())
        .collect()
}

/// Returns the range of the finite values, extended at each end by `margin_fraction` of its width.
/// A constant is padded by a tenth of its size. Returns `None` if no value is finite.
fn padded_range(
    values: impl Iterator<Item = f64> + Clone,
    margin_fraction: f64,
) -> Option<Range<f64>> {
    // Values near the largest `f64` are dropped too, so that the range's width cannot overflow.
    let finite = values.filter(|value| value.abs() < 1e300);
    let low = stats::min(finite.clone());
    let high = stats::max(finite);
    // Values that differ only by rounding error count as a constant.
    let padding = if high - low > 1e-12 * high.abs().max(1e-280) {
        margin_fraction * (high - low)
    } else {
        0.1 * stats::scale_or_one(high.abs()).max(1e-280)
    };
    (low <= high).then_some(low - padding..high + padding)
}

impl Chart {
    /// Creates a chart with no layers.
    pub fn new(caption: impl Into<String>, axis_kind: AxisKind) -> Self {
        Self {
            caption: caption.into(),
            axis_kind,
            ..Self::default()
        }
    }

    /// Adds a line, with gaps where `y` is not finite.
    pub fn line(mut self, x: &[f64], y: &[f64], colour: RGBColor) -> Self {
        self.layers.push(ChartLayer::Line {
            points: zip_points(x, y),
            colour,
        });
        self
    }

    /// Adds a vertical line at `x`, which spans the values of the layers that have been added so far.
    pub fn vertical_line(self, x: f64, colour: RGBColor) -> Self {
        let points = self.layers.iter().flat_map(ChartLayer::points);
        match padded_range(points.map(|point| point.y), 0.0) {
            Some(range) => self.line(&[x, x], &[range.start, range.end], colour),
            None => self,
        }
    }

    /// Adds a dot at each point where `y` is finite.
    pub fn dots(mut self, x: &[f64], y: &[f64], colour: RGBColor) -> Self {
        let mut points = zip_points(x, y);
        points.retain(|point| point.y.is_finite());
        self.layers.push(ChartLayer::Dots { points, colour });
        self
    }

    /// Adds a shaded band between `lower` and `upper`.
    pub fn band(mut self, x: &[f64], lower: &[f64], upper: &[f64], colour: RGBColor) -> Self {
        self.layers.push(ChartLayer::Band {
            lower: zip_points(x, lower),
            upper: zip_points(x, upper),
            colour,
        });
        self
    }

    /// Adds a histogram whose bins divide `range` equally and have the given `heights`. It is
    /// shaded if `filled` is set, and otherwise only outlined.
    pub fn histogram(
        self,
        range: Range<f64>,
        heights: &[f64],
        colour: RGBColor,
        filled: bool,
    ) -> Self {
        let bin_edge =
            |i: usize| range.start + (range.end - range.start) * i as f64 / heights.len() as f64;
        let (x, y): (Vec<f64>, Vec<f64>) = heights
            .iter()
            .enumerate()
            .flat_map(|(i, &height)| [(bin_edge(i), height), (bin_edge(i + 1), height)])
            .unzip();
        if filled {
            self.band(&x, &vec![0.0; x.len()], &y, colour)
        } else {
            self
        }
        .line(&x, &y, colour)
    }

    /// Adds an entry to the legend, which follows the caption.
    pub fn legend_entry(mut self, label: &str, colour: RGBColor) -> Self {
        self.legend.push((label.into(), colour));
        self
    }

    /// Fixes the range of the vertical axis. A range that is empty or not finite is ignored.
    pub fn with_y_range(self, y_range: Range<f64>) -> Self {
        Self {
            y_range: Some(y_range).filter(|y_range| {
                y_range.start < y_range.end && (y_range.end - y_range.start).is_finite()
            }),
            ..self
        }
    }

    /// Returns the horizontal and the vertical axis, or `None` if the chart has no finite points.
    fn axes(&self, canvas: Canvas) -> Option<[Axis; 2]> {
        let points = self.layers.iter().flat_map(ChartLayer::points);
        let x_range = padded_range(points.clone().map(|point| point.x), 0.0)?;
        let data_y_range = padded_range(points.map(|point| point.y), 0.04)?;
        let max_ticks = (canvas.width / X_LABEL_WIDTH).min(9) as usize;
        let x = if self.axis_kind == AxisKind::Date {
            Axis::dates(x_range, max_ticks)
        } else {
            Axis::numeric(x_range, max_ticks, self.axis_kind == AxisKind::Integer)
        };
        let y = Axis::numeric(self.y_range.clone().unwrap_or(data_y_range), 5, false);
        Some([
            x,
            if self.axis_kind == AxisKind::Density {
                y.without_ticks()
            } else {
                y
            },
        ])
    }

    /// Draws the chart as an SVG element. Returns `None` if there is nothing to draw or drawing
    /// fails.
    fn to_svg(&self, canvas: Canvas) -> Option<String> {
        let [x, y] = self.axes(canvas)?;
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (canvas.width, canvas.height))
                .into_drawing_area();
            // Each character gets 14 canvas units, which is half the size of the labels' font.
            let y_label_width = 14 * y.max_label_length().max(canvas.min_label_length) as u32 + 20;
            let mut builder = ChartBuilder::on(&area);
            builder
                .margin_top(14)
                .margin_right(44)
                .x_label_area_size(44)
                .y_label_area_size(y_label_width);
            let mut plot = builder.build_cartesian_2d(x, y).ok()?;
            let label_style = ("sans-serif", 28).into_font().color(&DARK_GREY);
            plot.configure_mesh()
                .bold_line_style(GRID_LINE_COLOUR.stroke_width(2))
                .axis_style(AXIS_COLOUR.stroke_width(2))
                .label_style(label_style)
                .draw()
                .ok()?;
            for layer in &self.layers {
                layer.draw(&mut plot, canvas.bucket_count)?;
            }
        }
        // Inline SVG needs no namespace, so its place is taken by a label for screen readers.
        Some(svg.replacen(
            " xmlns=\"http://www.w3.org/2000/svg\"",
            &format!(" role=\"img\" aria-label=\"{}\"", escape(&self.caption)),
            1,
        ))
    }

    /// Returns an HTML figure with the caption, the legend and `drawing`, or with a note if there
    /// is no drawing.
    fn wrap_in_figure(&self, drawing: Option<String>) -> String {
        let legend_html = |(label, RGBColor(r, g, b)): &(String, RGBColor)| {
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
            self.legend.iter().map(legend_html).collect::<String>()
        )
    }

    /// Renders the chart as a small HTML figure, for a gallery.
    pub fn to_small_figure(&self) -> String {
        self.wrap_in_figure(self.to_svg(SMALL_CANVAS))
    }

    /// Renders the chart as a full-width HTML figure. It holds a wide and a narrow drawing, of
    /// which the style sheet shows one, so that the labels stay legible on a phone.
    pub fn to_wide_figure(&self) -> String {
        let drawings = self.to_svg(WIDE_CANVAS).zip(self.to_svg(NARROW_CANVAS));
        self.wrap_in_figure(drawings.map(|(wide, narrow)| {
            format!("<div class=wide>{wide}</div><div class=narrow>{narrow}</div>")
        }))
    }
}

/// Renders a single chart at full width, or several as a gallery of the first of `total`.
pub fn one_or_gallery(charts: &[Chart], total: usize) -> String {
    match charts {
        [only] => only.to_wide_figure(),
        several => gallery(
            &several
                .iter()
                .map(Chart::to_small_figure)
                .collect::<Vec<_>>(),
            total,
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn downsampling_keeps_spikes() {
        let point = |t| ChartPoint {
            x: f64::from(t),
            y: f64::from(t == 777) - 2.0 * f64::from(t == 50_001),
        };
        let points: Vec<ChartPoint> = (0..100_000).map(point).collect();
        let kept = downsample(&points, 100);
        assert!(kept.len() <= 200 && kept.contains(&point(777)) && kept.contains(&point(50_001)));
        assert!(
            downsample_band_edge(&points, 100, f64::max)
                .iter()
                .any(|point| point.y == 1.0)
        );
    }
}
