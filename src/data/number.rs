//! Numbers as people write them: decimal commas, grouping, currencies, percents and accounting signs.

use super::cell::Cell;

/// A number without its trimmings. `digits` holds only digits, marks and any exponent.
struct Bare {
    negative: bool,
    digits: String,
    multiplier: f64,
}

fn strip_currency(text: &str) -> &str {
    const SIGNS: &str = "$€£¥₹₩₽₺₪₫฿¢";
    const CODES: [&str; 20] = [
        "US$", "R$", "A$", "C$", "HK$", "NZ$", "USD", "EUR", "GBP", "JPY", "CHF", "BRL", "CAD", "AUD", "CNY", "INR",
        "SEK", "kr", "zł", "Kč",
    ];
    let text =
        CODES.iter().find_map(|code| text.strip_prefix(code).or_else(|| text.strip_suffix(code))).unwrap_or(text);
    text.trim_matches(|c: char| SIGNS.contains(c) || c.is_whitespace())
}

fn strip(text: &str) -> Option<Bare> {
    let minus = ['-', '\u{2212}', '\u{2013}', '\u{2010}', '\u{2011}'];
    // Excel marks a number stored as text with an apostrophe.
    let text = strip_currency(text.trim_start_matches('\'').trim_end_matches('%'));
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    let signed = bracketed.or_else(|| text.strip_prefix(minus)).or_else(|| text.strip_suffix(minus));
    let text = strip_currency(signed.or_else(|| text.strip_prefix('+')).unwrap_or(text).trim_end_matches('%'));
    let scaled = [('K', 1e3), ('k', 1e3), ('M', 1e6), ('B', 1e9), ('T', 1e12)]
        .iter()
        .find_map(|&(letter, by)| Some((text.strip_suffix(letter)?, by)));
    let (text, multiplier) = scaled.unwrap_or((text, 1.0));
    let plain = |c: char| match c {
        '0'..='9' | '.' | ',' | '+' => Some(c),
        'e' | 'E' => Some('e'),
        c if minus.contains(&c) => Some('-'),
        c if c.is_whitespace() || matches!(c, '\'' | '’' | '_') => Some(' '),
        _ => None,
    };
    Some(Bare { negative: signed.is_some(), digits: text.chars().map(plain).collect::<Option<_>>()?, multiplier })
}

impl Bare {
    fn value(&self, decimal: char) -> Option<f64> {
        let (mantissa, exponent) = self.digits.split_once('e').unwrap_or((&self.digits, "0"));
        let (whole, fraction) = mantissa.split_once(decimal).unwrap_or((mantissa, ""));
        let groups: Vec<&str> = whole.split([' ', if decimal == '.' { ',' } else { '.' }]).collect();
        let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let grouped = match groups[..] {
            // Groups of two before the last are the Indian way.
            [first, ref middle @ .., last] => {
                let even = |size: usize| middle.iter().all(|group| group.len() == size);
                (1..=3).contains(&first.len()) && !first.starts_with('0') && last.len() == 3 && (even(3) || even(2))
            }
            _ => true,
        };
        if !(grouped && groups.iter().all(|group| digits(group)) && digits(fraction))
            || whole.len() + fraction.len() == 0
        {
            return None;
        }
        let size: f64 = format!("0{}.{fraction}0e{exponent}", groups.concat()).parse().ok()?;
        Some(size * self.multiplier * if self.negative { -1.0 } else { 1.0 })
    }
}

/// The value of `text` under a decimal mark. It may be infinite.
fn parse(text: &str, decimal: char) -> Option<f64> {
    let simple = decimal == '.' && text.bytes().any(|byte| byte.is_ascii_digit());
    simple.then(|| text.parse().ok()).flatten().or_else(|| strip(text)?.value(decimal))
}

pub fn is_number(text: &str) -> bool {
    parse(text, '.').is_some() || parse(text, ',').is_some()
}

/// The mark under which alone `text` is a number.
fn demands(text: &str) -> Option<char> {
    match (parse(text, '.'), text.contains(['.', ',']).then(|| parse(text, ','))?) {
        (Some(_), None) => Some('.'),
        (None, Some(_)) => Some(','),
        _ => None,
    }
}

/// What the rest of a file says about its decimal mark.
#[derive(Clone, Copy, Default)]
pub struct Hint {
    mark: Option<char>,
    delimiter: Option<u8>,
}

impl Hint {
    pub fn new<'a>(texts: impl Iterator<Item = &'a str>, delimiter: Option<u8>) -> Self {
        // A date such as 01.2020 says nothing about numbers.
        let marks: Vec<char> = texts.filter(|text| super::stamp::parse(text).is_none()).filter_map(demands).collect();
        Self { mark: marks.first().copied().filter(|first| marks.iter().all(|mark| mark == first)), delimiter }
    }
}

/// The position of a cell that cannot be read, and what is wrong with it.
pub type Fault = (usize, String);

/// The decimal mark of a column, or the first cell that could be read either way.
fn decide(texts: &[(usize, &str)], hint: Hint) -> Result<char, Fault> {
    // The first few settle it; a later cell that disagrees is refused when it is read.
    let marks: Vec<char> = texts.iter().filter_map(|(_, text)| demands(text)).take(101).collect();
    if !marks.is_empty() {
        return Ok(if 2 * marks.iter().filter(|&&mark| mark == ',').count() > marks.len() { ',' } else { '.' });
    }
    let Some(&(at, text)) = texts.iter().find(|(_, text)| text.contains(['.', ',']) && is_number(text)) else {
        return Ok('.');
    };
    // Whole numbers of three digits beside 1,234 show that the mark groups thousands.
    let hundreds = texts
        .iter()
        .any(|(_, text)| !text.contains(['.', ',']) && parse(text, '.').is_some_and(|value| value.abs() >= 100.0));
    let small =
        texts.iter().all(|(_, text)| !text.contains('.') || parse(text, '.').is_none_or(|value| value.abs() < 100.0));
    match (hint.mark, text.contains(','), hint.delimiter) {
        (Some(mark), ..) => Ok(mark),
        (_, true, Some(b',')) if hundreds => Ok('.'),
        (_, false, delimiter) if delimiter != Some(b';') && !(hundreds && small) => Ok('.'),
        _ => Err((
            at,
            "its mark could be a decimal mark or a thousands separator. Set data.decimal to \".\" or \",\"".into(),
        )),
    }
}

/// A column's values, NaN where missing, and its decimal mark.
pub fn read_column(
    cells: &[&Cell],
    decimal: Option<char>,
    hint: Hint,
    missing: &[String],
) -> Result<(Vec<f64>, char), Fault> {
    let is_missing = |cell: &Cell| cell.is_missing() || (!missing.is_empty() && missing.contains(&cell.to_string()));
    let mut texts = Vec::new();
    for (at, cell) in cells.iter().enumerate().filter(|(_, cell)| !is_missing(cell)) {
        if let Cell::Text(text) = cell {
            texts.push((at, text.as_str()));
        }
    }
    let mark = decimal.map_or_else(|| decide(&texts, hint), Ok)?;
    let percents = texts.iter().filter(|(_, text)| text.contains('%')).count();
    let read = |(at, &cell): (usize, &&Cell)| {
        let problem = match cell {
            cell if is_missing(cell) => return Ok(f64::NAN),
            Cell::Number(value) => return Ok(*value),
            Cell::Text(text) => match parse(text, mark) {
                Some(value) if percents > 0 && !text.contains('%') && value != 0.0 => {
                    "other values of the column have a percent sign. Write them all in one way"
                }
                Some(value) if value.is_finite() => return Ok(value),
                _ if is_number(text) && parse(text, mark).is_none() => {
                    "its decimal mark differs from that of the column. Mend it, or set data.decimal"
                }
                _ if text.parse::<f64>().is_ok() || text.contains('∞') => {
                    "that is infinite. Mend it, or list it under data.missing"
                }
                _ => "that is not a number. Mend it, or if it marks a missing value, list it under data.missing",
            },
            _ => "that is a date, not a number. Check the column's name and format",
        };
        Err((at, problem.to_string()))
    };
    let mut values: Vec<f64> = cells.iter().enumerate().map(read).collect::<Result<_, _>>()?;
    for code in missing.iter().filter_map(|code| code.parse::<f64>().ok()) {
        values.iter_mut().filter(|value| **value == code).for_each(|value| *value = f64::NAN);
    }
    Ok((values, mark))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(texts: &[&str], delimiter: u8) -> Result<Vec<f64>, Fault> {
        let cells: Vec<Cell> = texts.iter().map(|text| Cell::text(text)).collect();
        Ok(read_column(&cells.iter().collect::<Vec<_>>(), None, Hint { mark: None, delimiter: Some(delimiter) }, &[])?
            .0)
    }

    #[test]
    fn trimmings_are_read() {
        let texts = [
            "$1,234.50",
            "−2.5",
            "(3.25)",
            "4.5-",
            "-€6",
            "1 234.5",
            "1'000",
            "2.5K",
            "1E-3",
            "12,34,567",
            "+.5",
            "7 EUR",
        ];
        assert_eq!(
            read(&texts, b',').unwrap(),
            [1234.5, -2.5, -3.25, -4.5, -6.0, 1234.5, 1e3, 2500.0, 1e-3, 1234567.0, 0.5, 7.0]
        );
        assert_eq!(read(&["1.234,5 %", "-0,24%", "1.000%"], b';').unwrap(), [1234.5, -0.24, 1e3]);
    }

    #[test]
    fn doubt_is_refused() {
        assert!(read(&["1,234", "2,345"], b';').unwrap_err().1.contains("data.decimal"));
        assert!(read(&["987", "1.012"], b'\t').unwrap_err().1.contains("data.decimal"));
        assert_eq!(read(&["987", "1,012"], b',').unwrap(), [987.0, 1012.0]);
        assert_eq!(read(&["1.5", "2.5", "3,5"], b';').unwrap_err().0, 2);
        for bad in ["1.2.3", "12 34", "--1", "1e", "e5", "$", "inf", "1e999", "2020-01-01", "1-2"] {
            assert_eq!(read(&["1.5", bad], b',').unwrap_err().0, 1, "{bad}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::property_config())]

        #[test]
        fn written_numbers_read_back(cents in -99_999_999_999i64..99_999_999_999, style in 0..5usize, sign in 0..3usize) {
            let (group, mark) = [("", '.'), (",", '.'), (".", ','), ("\u{a0}", ','), ("'", '.')][style];
            let whole = (cents.abs() / 100).to_string();
            let groups: Vec<&str> = whole.as_bytes().rchunks(3).rev().map(|group| std::str::from_utf8(group).unwrap()).collect();
            let size = format!("{}{mark}{:02}", groups.join(group), cents.abs() % 100);
            let text = if cents >= 0 { size } else { [format!("-{size}"), format!("\u{2212}£{size}"), format!("({size})")][sign].clone() };
            prop_assert_eq!(read(&[&text], b';'), Ok(vec![cents as f64 / 100.0]));
        }

        #[test]
        fn any_text_is_a_finite_number_or_a_fault(text in "[-+0-9.,eE%$()' −K€a]{1,9}") {
            if let Ok(values) = read(&[&text], b',') {
                prop_assert!(values[0].is_finite() || Cell::text(&text).is_missing());
            }
        }
    }
}
