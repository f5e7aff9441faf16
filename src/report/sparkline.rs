//! Sparklines: plots without axes that fit in a line of the terminal or in a cell of a table.

use tractable_core::stats;

/// The characters of a terminal sparkline, from the lowest value to the highest.
const BLOCKS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// The width and the height of a sparkline on a page, in pixels.
const SVG_SIZE: [f64; 2] = [120.0, 24.0];
/// The margin inside a sparkline on a page, in pixels, which leaves room for the dot at its end.
const SVG_MARGIN: f64 = 3.0;

/// Maps the values linearly to the range 0 to 1. A constant maps to a half, and a value that is not
/// finite to `None`.
fn relative_heights(values: &[f64]) -> Vec<Option<f64>> {
    let finite = values.iter().copied().filter(|value| value.is_finite());
    let low = stats::min(finite.clone());
    let high = stats::max(finite);
    let height = |value: f64| {
        let relative = (value - low) / (high - low);
        if relative.is_finite() { relative } else { 0.5 }
    };
    values
        .iter()
        .map(|&value| value.is_finite().then(|| height(value)))
        .collect()
}

/// Returns the last `count` of the `values`, or all of them if there are fewer.
pub fn last_values(values: &[f64], count: usize) -> &[f64] {
    &values[values.len().saturating_sub(count)..]
}

/// Returns a character for each value, with a space for a missing one.
pub fn to_characters(values: &[f64]) -> Vec<char> {
    let top = (BLOCKS.len() - 1) as f64;
    let block = |height: f64| BLOCKS[(height * top).round() as usize];
    relative_heights(values)
        .into_iter()
        .map(|height| height.map_or(' ', block))
        .collect()
}

/// Returns an inline SVG line through the values, with a dot on the last. Missing values are
/// bridged. Without any value the result is an empty string.
pub fn to_svg(values: &[f64]) -> String {
    let [width, height] = SVG_SIZE;
    let step = (width - 2.0 * SVG_MARGIN) / (values.len().max(2) - 1) as f64;
    let mut points = String::new();
    let mut dot = String::new();
    for (index, relative) in relative_heights(values).into_iter().enumerate() {
        let Some(relative) = relative else { continue };
        let x = SVG_MARGIN + step * index as f64;
        let y = height - SVG_MARGIN - relative * (height - 2.0 * SVG_MARGIN);
        points += &format!("{x:.0},{y:.0} ");
        dot = format!("<circle cx=\"{x:.0}\" cy=\"{y:.0}\" r=\"2.5\"/>");
    }
    if points.is_empty() {
        return points;
    }
    format!(
        "<svg class=sparkline viewBox=\"0 0 {width} {height}\" aria-hidden=true><polyline \
         points=\"{points}\"/>{dot}</svg>"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_and_constants_are_drawn_without_nan() {
        assert_eq!(
            to_characters(&[0.0, f64::NAN, 7.0, 1.0]),
            ['▁', ' ', '█', '▂']
        );
        assert_eq!(to_characters(&[3.0, 3.0]), ['▅', '▅']);
        assert!(!to_svg(&[f64::MAX, f64::NAN, f64::MIN]).contains("NaN"));
        assert_eq!(to_svg(&[f64::NAN]), "");
    }
}
