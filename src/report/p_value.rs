//! The formatting of p-values, which are never rounded onto or across a significance level.

use tractable_core::text::format_significant;

/// The p-value below which a backtest's test rejects.
pub const SIGNIFICANCE_LEVEL: f64 = 0.05;
/// The significance levels with which readers customarily compare a p-value.
const CUSTOMARY_LEVELS: [f64; 4] = [0.001, 0.01, SIGNIFICANCE_LEVEL, 0.1];

/// Formats a p-value to two significant digits, or to as many more as keep it on its own side of
/// every customary level. So 0.0504 is not shown as 0.050.
pub fn format_p_value(p: f64) -> String {
    if p < CUSTOMARY_LEVELS[0] {
        return "<0.001".into();
    }
    // Seventeen digits always give the number back exactly, so the loop ends by then.
    let mut digits = 2;
    loop {
        let text = format_significant(p, digits);
        let rounded: f64 = text.parse().unwrap_or(p);
        let keeps_side = |level: &f64| rounded.partial_cmp(level) == p.partial_cmp(level);
        if CUSTOMARY_LEVELS.iter().all(keeps_side) || digits == 17 {
            return text;
        }
        digits += 1;
    }
}

/// Formats a p-value for a sentence, as in `(p = 0.031)`.
pub fn format_p_value_in_brackets(p: f64) -> String {
    match format_p_value(p).strip_prefix('<') {
        Some(bound) => format!("(p < {bound})"),
        None => format!("(p = {})", format_p_value(p)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_p_value_is_rounded_onto_or_across_a_level() {
        for level in &CUSTOMARY_LEVELS[1..] {
            for exponent in 1..12 {
                for sign in [-1.0, 1.0] {
                    let p = level * (1.0 + sign * 0.3f64.powi(exponent));
                    let shown: f64 = format_p_value(p).parse().unwrap();
                    assert!(sign * (shown - level) > 0.0, "{p} is shown as {shown}");
                }
            }
        }
        assert_eq!(format_p_value(0.0504), "0.0504");
        assert_eq!(format_p_value(0.3141), "0.31");
        assert_eq!(format_p_value(f64::NAN), "-");
        assert_eq!(format_p_value_in_brackets(0.000_999), "(p < 0.001)");
    }
}
