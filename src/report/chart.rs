//! Line and band charts as inline SVG. Users' text goes in the caption, never in the drawing.

use std::ops::Range;

use plotters::coord::cartesian::Cartesian2d;
use plotters::prelude::*;

use super::axis::Axis;
use super::html::escape;
use tractable_core::series::{TimeKind, Times};
use tractable_core::stats;

use tractable_engine::inference::Problem;

/// The colour of estimates.
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
/// The colour of what they are held against.
pub const ORANGE: RGBColor = RGBColor(213, 94, 0);
/// Okabe and Ito's colours, which stay apart for readers with colour blindness.
pub const COLOURS: [RGBColor; 7] = [
    BLUE,
    ORANGE,
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
/// The colour of data and of labels.
pub const INK: RGBColor = RGBColor(70, 80, 92);
const GRID: RGBColor = RGBColor(230, 234, 238);
const FRAME: RGBColor = RGBColor(170, 179, 190);

/// The size of a drawing. It is twice that on the screen, since the drawing rounds to whole units.
#[derive(Clone, Copy)]
struct Canvas {
    width: u32,
    height: u32,
    /// Stretches into which a long line is thinned: one for every two or three pixels.
    buckets: usize,
    /// Characters of room for the labels on the left, so that wide charts line up under one
    /// another.
    least_label: usize,
}

const SMALL: Canvas = Canvas {
    width: 660,
    height: 330,
    buckets: 110,
    least_label: 1,
};
const WIDE: Canvas = Canvas {
    width: 2_100,
    height: 480,
    buckets: 700,
    least_label: 6,
};
const NARROW: Canvas = Canvas {
    width: 720,
    height: 420,
    buckets: 200,
    least_label: 1,
};
/// The width that one label of the horizontal axis needs.
const LABEL_WIDTH: u32 = 160;
/// A line through more points than this is drawn thinner.
const CROWDED: usize = 300;

/// Large enough to be seen on a crowded line.
const DOT_RADIUS: u32 = 6;

#[derive(Clone, Copy, PartialEq)]
struct Spot {
    x: f64,
    y: f64,
}

fn spots(x: &[f64], y: &[f64]) -> Vec<Spot> {
    x.iter().zip(y).map(|(&x, &y)| Spot { x, y }).collect()
}

enum Layer {
    Line {
        spots: Vec<Spot>,
        colour: RGBColor,
    },
    Dots {
        spots: Vec<Spot>,
        colour: RGBColor,
    },
    Band {
        lower: Vec<Spot>,
        upper: Vec<Spot>,
        colour: RGBColor,
    },
}

type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

impl Layer {
    fn spots(&self) -> impl Iterator<Item = &Spot> + Clone {
        match self {
            Self::Line { spots, .. } | Self::Dots { spots, .. } => spots.iter().chain(&[]),
            Self::Band { lower, upper, .. } => lower.iter().chain(upper),
        }
    }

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

/// What the horizontal axis counts.
#[derive(Clone, Copy, PartialEq, Default)]
pub enum Ruler {
    #[default]
    Numbers,
    Whole,
    Dates,
    /// Numbers whose height means nothing to the reader, as for a density.
    Shape,
}

/// Lines and bands under a caption.
#[derive(Default)]
pub struct Chart {
    caption: String,
    ruler: Ruler,
    layers: Vec<Layer>,
    keys: Vec<(String, RGBColor)>,
    view: Option<Range<f64>>,
}

/// Where periods stand along the horizontal axis.
pub struct Timeline {
    pub x: Vec<f64>,
    pub ruler: Ruler,
}

impl Timeline {
    /// At their times.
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

    /// At the whole numbers from `first`.
    pub fn counting(first: i32, count: usize) -> Self {
        Self {
            x: (first..).take(count).map(f64::from).collect(),
            ruler: Ruler::Whole,
        }
    }

    /// That of the modelled periods.
    pub fn of(problem: &Problem) -> Self {
        match problem.times() {
            Some(times) => Self::dated(&times),
            None => Self::counting(1, problem.periods),
        }
    }
}

/// The lowest and the highest point of each of `buckets` stretches, so that no spike is lost.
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
            // The gap stays a gap.
            None => kept.push(bucket[0]),
        }
    }
    kept
}

/// One edge of a band, at its outermost in each of `buckets` stretches.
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

/// The range of the values with a `share` of it added at both ends. A constant gets a tenth of
/// itself.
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
    /// Empty.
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

    /// Marks the points at which `y` is finite.
    pub fn dots(mut self, x: &[f64], y: &[f64], colour: RGBColor) -> Self {
        let mut spots = spots(x, y);
        spots.retain(|spot| spot.y.is_finite());
        self.layers.push(Layer::Dots { spots, colour });
        self
    }

    /// Adds a shaded band.
    pub fn band(mut self, x: &[f64], lower: &[f64], upper: &[f64], colour: RGBColor) -> Self {
        self.layers.push(Layer::Band {
            lower: spots(x, lower),
            upper: spots(x, upper),
            colour,
        });
        self
    }

    /// A histogram with equal bins over `range`, filled or as an outline.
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

    /// Says in the caption what a colour stands for.
    pub fn key(mut self, label: &str, colour: RGBColor) -> Self {
        self.keys.push((label.into(), colour));
        self
    }

    /// Shows only this much of the vertical range.
    pub fn within(self, view: Range<f64>) -> Self {
        Self {
            view: Some(view)
                .filter(|view| view.start < view.end && (view.end - view.start).is_finite()),
            ..self
        }
    }

    /// The horizontal and the vertical axis. `None` if there is nothing to show.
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

    /// As a figure for a gallery.
    pub fn small(&self) -> String {
        self.figure(self.svg(SMALL))
    }

    /// Drawn twice, so that the labels stay legible on a telephone.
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
