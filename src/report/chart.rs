//! Line and band charts as inline SVG. Users' text goes in the caption, never in the drawing.

use std::ops::Range;

use plotters::prelude::*;

use super::axis::Axis;
use super::html::escape;
use crate::data::{TimeKind, Times};
use crate::numeric::stats;

/// Okabe and Ito's colours, which stay apart for readers with colour blindness.
pub const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
pub const INK: RGBColor = RGBColor(70, 80, 92);

type Points = Vec<(f64, f64)>;

enum Layer {
    Line(Points, RGBColor),
    /// Its lower and upper edge.
    Band(Points, Points, RGBColor),
}

#[derive(Clone, Copy, PartialEq, Default)]
pub enum Scale {
    #[default]
    Numbers,
    Whole,
    Dates,
    /// Numbers whose height means nothing to the reader, as for a density.
    Shape,
}

#[derive(Default)]
pub struct Chart {
    caption: String,
    scale: Scale,
    layers: Vec<Layer>,
    keys: Vec<(String, RGBColor)>,
    view: Option<Range<f64>>,
}

/// Positions along the horizontal axis: days, or else the periods from `first`.
pub fn positions(times: Option<&Times>, first: i32, count: usize) -> (Vec<f64>, Scale) {
    match times {
        Some(times) => (times.days(), if times.kind == TimeKind::Number { Scale::Numbers } else { Scale::Dates }),
        None => ((first..).take(count).map(f64::from).collect(), Scale::Whole),
    }
}

/// The lowest and the highest point of each of `buckets` stretches, so that no spike is lost.
fn thinned(points: &[(f64, f64)], buckets: usize) -> Points {
    let extremes = |bucket: &[(f64, f64)]| {
        let finite = || bucket.iter().copied().filter(|point| point.1.is_finite());
        let mut ends: Points = finite()
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .into_iter()
            .chain(finite().max_by(|a, b| a.1.total_cmp(&b.1)))
            .collect();
        ends.sort_by(|a, b| a.0.total_cmp(&b.0));
        if ends.is_empty() { bucket[..1].to_vec() } else { ends }
    };
    if points.len() <= 2 * buckets {
        points.to_vec()
    } else {
        points.chunks(points.len().div_ceil(buckets)).flat_map(extremes).collect()
    }
}

/// One edge of a band, at its outermost in each of `buckets` stretches.
fn envelope(points: &[(f64, f64)], buckets: usize, outermost: fn(f64, f64) -> f64) -> Points {
    let edge = |bucket: &[(f64, f64)]| {
        (bucket[bucket.len() / 2].0, bucket.iter().map(|point| point.1).fold(f64::NAN, outermost))
    };
    points.chunks(points.len().div_ceil(2 * buckets).max(1)).map(edge).filter(|point| point.1.is_finite()).collect()
}

fn padded(values: impl Iterator<Item = f64> + Clone, share: f64) -> Option<Range<f64>> {
    let finite = values.filter(|value| value.abs() < 1e300);
    let (low, high) = (stats::min(finite.clone()), stats::max(finite));
    let pad = if high - low > 1e-12 * high.abs().max(1e-280) {
        share * (high - low)
    } else {
        0.1 * stats::scale_or_one(high.abs()).max(1e-280)
    };
    (low <= high).then_some(low - pad..high + pad)
}

impl Chart {
    pub fn new(caption: impl Into<String>, scale: Scale) -> Self {
        Self { caption: caption.into(), scale, ..Self::default() }
    }

    pub fn line(mut self, x: &[f64], y: &[f64], colour: RGBColor) -> Self {
        self.layers.push(Layer::Line(x.iter().copied().zip(y.iter().copied()).collect(), colour));
        self
    }

    pub fn band(mut self, x: &[f64], lower: &[f64], upper: &[f64], colour: RGBColor) -> Self {
        let [lower, upper] = [lower, upper].map(|edge| x.iter().copied().zip(edge.iter().copied()).collect());
        self.layers.push(Layer::Band(lower, upper, colour));
        self
    }

    /// A histogram with equal bins over `range`, filled or as an outline.
    pub fn bins(self, range: Range<f64>, heights: &[f64], colour: RGBColor, filled: bool) -> Self {
        let edge = |i: usize| range.start + (range.end - range.start) * i as f64 / heights.len() as f64;
        let (x, y): (Vec<f64>, Vec<f64>) =
            heights.iter().enumerate().flat_map(|(i, &height)| [(edge(i), height), (edge(i + 1), height)]).unzip();
        if filled { self.band(&x, &vec![0.0; x.len()], &y, colour) } else { self }.line(&x, &y, colour)
    }

    pub fn key(mut self, label: &str, colour: RGBColor) -> Self {
        self.keys.push((label.into(), colour));
        self
    }

    /// Shows only this much of the vertical range.
    pub fn within(self, view: Range<f64>) -> Self {
        Self { view: Some(view).filter(|view| view.start < view.end && (view.end - view.start).is_finite()), ..self }
    }

    /// Sizes are twice those on the screen, since the drawing rounds to whole units.
    fn svg(&self, (width, height): (u32, u32), buckets: usize) -> Option<String> {
        let points = self.layers.iter().flat_map(|layer| match layer {
            Layer::Line(points, _) => points.iter().chain(&[]),
            Layer::Band(lower, upper, _) => lower.iter().chain(upper),
        });
        let (across, up) =
            (padded(points.clone().map(|point| point.0), 0.0)?, padded(points.map(|point| point.1), 0.04)?);
        let count = (width / 160).min(9) as usize;
        let x = if self.scale == Scale::Dates {
            Axis::dates(across, count)
        } else {
            Axis::numbers(across, count, self.scale == Scale::Whole)
        };
        let y = Axis::numbers(self.view.clone().unwrap_or(up), 5, false);
        let y = if self.scale == Scale::Shape { y.without_ticks() } else { y };
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
            let left = 14 * y.longest_label().max(if width > 1_000 { 6 } else { 1 }) as u32 + 20;
            let mut builder = ChartBuilder::on(&area);
            let mut chart = builder
                .margin_top(14)
                .margin_right(44)
                .x_label_area_size(44)
                .y_label_area_size(left)
                .build_cartesian_2d(x, y)
                .ok()?;
            let (faint, labels) = (RGBColor(230, 234, 238).stroke_width(2), ("sans-serif", 28).into_font().color(&INK));
            chart
                .configure_mesh()
                .bold_line_style(faint)
                .axis_style(RGBColor(170, 179, 190).stroke_width(2))
                .label_style(labels)
                .draw()
                .ok()?;
            for layer in &self.layers {
                match layer {
                    Layer::Line(points, colour) => {
                        let style = colour.stroke_width(if points.len() > 300 { 2 } else { 3 });
                        for run in
                            thinned(points, buckets).split(|point| !point.1.is_finite()).filter(|run| !run.is_empty())
                        {
                            let dot = (run.len() == 1).then(|| Circle::new(run[0], 4, colour.filled()));
                            chart.draw_series(dot).ok()?;
                            chart.draw_series(LineSeries::new(run.iter().copied(), style)).ok()?;
                        }
                    }
                    Layer::Band(lower, upper, colour) => {
                        let outline: Points = envelope(lower, buckets, f64::min)
                            .into_iter()
                            .chain(envelope(upper, buckets, f64::max).into_iter().rev())
                            .collect();
                        chart.draw_series([Polygon::new(outline, colour.mix(0.22))]).ok()?;
                    }
                }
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
            format!("<span class=key><i style=\"background:rgb({r},{g},{b})\"></i>{}</span>", escape(label))
        };
        let drawing = drawing.unwrap_or_else(|| "<p>Nothing to show: these values are undefined.</p>".into());
        format!(
            "<figure><figcaption>{}{}</figcaption>{drawing}</figure>\n",
            escape(&self.caption),
            self.keys.iter().map(key).collect::<String>()
        )
    }

    pub fn small(&self) -> String {
        self.figure(self.svg((660, 330), 110))
    }

    /// Drawn twice, so that the labels stay legible on a telephone.
    pub fn wide(&self) -> String {
        let both = self.svg((2_100, 480), 700).zip(self.svg((720, 420), 200));
        self.figure(both.map(|(wide, narrow)| format!("<div class=wide>{wide}</div><div class=narrow>{narrow}</div>")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_spikes() {
        let points: Points =
            (0..100_000).map(|t| (f64::from(t), f64::from(t == 777) - 2.0 * f64::from(t == 50_001))).collect();
        let kept = thinned(&points, 100);
        assert!(kept.len() <= 200 && kept.contains(&(777.0, 1.0)) && kept.contains(&(50_001.0, -2.0)));
        assert!(envelope(&points, 100, f64::max).iter().any(|point| point.1 == 1.0));
    }
}
