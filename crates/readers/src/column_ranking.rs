//! Ranks the columns of a file by how likely each is to be the series that the user wants to model.
//!
//! The ranking goes by name, and prefers a closing price. If no name helps, the close may be
//! recognised from the values of a price bar: four columns that hold each period's open, high, low
//! and close (OHLC).

use tractable_core::series::Series;

use super::column_names::{contains_term, unaccented_words};

/// The terms for a closing price, without accents. In these lists a term matches whole words, and a
/// `*` stands for further letters (see `contains_term`).
const CLOSE_TERMS: &str = "close, closing, adjclose, schluss, schlusskurs, schlusspreis, cierre, fechamento, cloture, \
    chiusura, slot, slotkoers, zamkniecie, kapanıs, stangning*, закрыти*, 收盘, 收盤, 收市, 終値, 引値, 종가";
/// The terms that mark a closing price as adjusted for splits and dividends.
const ADJUSTED_TERMS: &str = "adj, adjclose, adjusted, bereinigt*, angepasst*, ajust*, aggiustat*, rettificat*, \
    скорр*, корр*, 复权, 復權, 调整, 調整, 修正, 수정, 조정";
/// The terms that mark a column as something other than the close itself, such as its time or the
/// previous day's close.
const NOT_CLOSE_TERMS: &str = "prev, previous, pre, prior, time, date, change, chg, vortag*, anterior, veille, precedent*, \
    пред*, 前收, 昨收, 前日, 전일, 时间, 時間, 不复权, 未复权";
/// The complete names of likely series other than a close, separated by commas, the likeliest
/// first.
const LIKELY_SERIES_NAMES: &str = "price, last, px last, last price, zuletzt, letzter, kurs, ultimo, dernier, cours, precio, preco, \
    цена, посл, 最新价, 現在値, 현재가, settle, 结算价, return, returns, ret, cases, new cases, count, duration, \
    value, valor, obs value, index, prc";

/// The ratio of gaps below which the open and the close can be told apart. The gap from a close to
/// the next open is less than this fraction of the gap from an open to the next close, which spans
/// two sessions.
const MAX_OVERNIGHT_GAP_RATIO: f64 = 0.8;

/// The rank of a column's name as that of the series to model. An earlier variant is more likely.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum ColumnNameRank {
    /// The name of a closing price that is adjusted for splits and dividends.
    AdjustedClose,
    /// A name that is a single word for the close.
    PlainClose,
    /// A longer name for the close, such as `SPY.Close` or `Цена закрытия`.
    Close,
    /// Another likely name, with its index in `LIKELY_SERIES_NAMES`.
    Likely(usize),
}

/// Returns the rank of a column's name, or `None` if the name suggests nothing.
pub fn rank_name(name: &str) -> Option<ColumnNameRank> {
    let words = unaccented_words(name);
    let has_digit = name.contains(|c: char| c.is_ascii_digit());
    // R's quantmod calls the adjusted close `SPY.Adjusted`, but `seasonally adjusted` is not a
    // price.
    let is_only_adjusted = words.len() <= 2
        && words.last().is_some_and(|word| word == "adjusted")
        && !contains_term(name, "season*, not");
    if is_only_adjusted {
        return Some(ColumnNameRank::AdjustedClose);
    }
    if contains_term(name, CLOSE_TERMS) && !contains_term(name, NOT_CLOSE_TERMS) {
        return Some(if contains_term(name, ADJUSTED_TERMS) {
            ColumnNameRank::AdjustedClose
        } else if words.len() == 1 && !has_digit {
            ColumnNameRank::PlainClose
        } else {
            ColumnNameRank::Close
        });
    }
    let normalised = words.join(" ");
    let position = LIKELY_SERIES_NAMES
        .split(',')
        .position(|likely| likely.trim() == normalised);
    position.filter(|_| !has_digit).map(ColumnNameRank::Likely)
}

/// Returns the index of the column whose name ranks best, or `None` if no name has a rank.
pub fn best_by_name<'a>(columns: impl Iterator<Item = &'a Series>) -> Option<usize> {
    let ranked = columns
        .enumerate()
        .filter_map(|(index, column)| Some((rank_name(&column.name)?, index)));
    ranked.min().map(|(_, index)| index)
}

/// Returns the index of the close among four columns, if their values behave as an open, a high, a
/// low and a close in any order.
fn find_close_in_bar(bar: &[&Series; 4]) -> Option<usize> {
    let is_never_below = |upper: usize, lower: usize| {
        let mut pairs = bar[upper].values.iter().zip(&bar[lower].values);
        !pairs.any(|(upper, lower)| upper < lower)
    };
    let high = (0..4).find(|&high| (0..4).all(|other| is_never_below(high, other)))?;
    let low = (0..4).find(|&low| (0..4).all(|other| is_never_below(other, low)))?;
    let between: Vec<usize> = (0..4)
        .filter(|&index| index != high && index != low)
        .collect();
    let [first, second] = between[..] else {
        return None;
    };
    // The yields of four maturities also have a highest and a lowest column, but only an open and a
    // close cross each other.
    if is_never_below(first, second) || is_never_below(second, first) {
        return None;
    }
    // Each period opens near the previous close, so the right assignment has the smaller total gap.
    let overnight_gaps = |open: usize, close: usize| -> f64 {
        let pairs = bar[open].values.iter().skip(1).zip(&bar[close].values);
        let gaps = pairs.map(|(open, close)| (open - close).abs());
        gaps.filter(|gap| !gap.is_nan()).sum()
    };
    // If the gaps do not decide, the usual order of open, high, low and close is accepted.
    if overnight_gaps(second, first) < MAX_OVERNIGHT_GAP_RATIO * overnight_gaps(first, second) {
        Some(first)
    } else if overnight_gaps(first, second)
        < MAX_OVERNIGHT_GAP_RATIO * overnight_gaps(second, first)
        || [first, high, low, second] == [0, 1, 2, 3]
    {
        Some(second)
    } else {
        None
    }
}

/// Returns the index of the close in the first four adjacent `columns` that behave as a price bar.
pub fn find_close_by_values(columns: &[&Series]) -> Option<usize> {
    let mut bars = columns.array_windows().enumerate();
    bars.find_map(|(start, bar)| Some(start + find_close_in_bar(bar)?))
}
