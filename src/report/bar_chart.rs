//! A chart of labelled horizontal bars, for the terminal and for a page. It shows how far each
//! model of a comparison is from the best.

use tractable_core::stats;

use super::html::escape;
use super::picture::Picture;
use super::text_table::TextTable;

/// The largest number of bars. More would not fit on the first screen of a phone.
const MAX_BARS: usize = 6;
/// The length of the longest bar in the terminal, in characters.
const TERMINAL_WIDTH: f64 = 30.0;

/// One bar, with the text on either side of it.
pub struct Bar {
    pub label: String,
    /// The length, in any units. A length that is not finite fills the chart.
    pub length: f64,
    /// The text that follows the bar, which is usually its length.
    pub annotation: String,
}

/// Draws the first `MAX_BARS` of the `bars`. Fewer than two bars give an empty picture.
pub fn draw(caption: &str, bars: &[Bar]) -> Picture {
    let mut caption = caption.to_string();
    if bars.len() > MAX_BARS {
        caption += &format!(", for the best {MAX_BARS} of {}", bars.len());
    }
    let bars = &bars[..bars.len().min(MAX_BARS)];
    if bars.len() < 2 {
        return Picture::default();
    }
    let lengths = bars.iter().map(|bar| bar.length);
    let longest = stats::scale_or_one(stats::max(lengths.filter(|length| length.is_finite())));
    let mut rows = String::new();
    let mut table = TextTable::new([""; 2], 2);
    for bar in bars {
        let share = if bar.length.is_finite() {
            bar.length / longest
        } else {
            1.0
        };
        // The longest bar takes three quarters of its row, which leaves room for its annotation.
        rows += &format!(
            "<span>{}</span><span><i style=\"width:{:.1}%\"></i>{}</span>",
            escape(&bar.label),
            75.0 * share,
            escape(&bar.annotation)
        );
        let blocks = "█".repeat((TERMINAL_WIDTH * share).round() as usize);
        table.push_row([bar.label.clone(), format!("|{blocks} {}", bar.annotation)]);
    }
    Picture {
        html: format!(
            "<figure><figcaption>{}</figcaption><div class=bars>{rows}</div></figure>\n",
            escape(&caption)
        ),
        text: format!("{caption}\n{}", table.to_text()),
    }
}
