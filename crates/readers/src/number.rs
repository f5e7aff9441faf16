//! Numbers as people write them: decimal commas, grouping, currencies, percents and accounting
//! signs.

/// A number without its trimmings. `digits` holds only digits, marks and any exponent.
struct Bare {
    negative: bool,
    digits: String,
    multiplier: f64,
}

fn strip_currency(text: &str) -> &str {
    const SIGNS: &str = "$€£¥₹₩₽₺₪₫฿¢";
    const CODES: [&str; 20] = [
        "US$", "R$", "A$", "C$", "HK$", "NZ$", "USD", "EUR", "GBP", "JPY", "CHF", "BRL", "CAD",
        "AUD", "CNY", "INR", "SEK", "kr", "zł", "Kč",
    ];
    // Each of those starts or ends the text with something other than a digit.
    if text.starts_with(|c: char| c.is_ascii_digit())
        && text.ends_with(|c: char| c.is_ascii_digit())
    {
        return text;
    }
    let text = CODES
        .iter()
        .find_map(|code| text.strip_prefix(code).or_else(|| text.strip_suffix(code)))
        .unwrap_or(text);
    text.trim_matches(|c: char| SIGNS.contains(c) || c.is_whitespace())
}

fn strip(text: &str) -> Option<Bare> {
    let minus = ['-', '\u{2212}', '\u{2013}', '\u{2010}', '\u{2011}'];
    // Excel marks a number stored as text with an apostrophe.
    let text = strip_currency(text.trim_start_matches('\'').trim_end_matches('%'));
    let bracketed = text
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    let signed = bracketed
        .or_else(|| text.strip_prefix(minus))
        .or_else(|| text.strip_suffix(minus));
    let text = strip_currency(
        signed
            .or_else(|| text.strip_prefix('+'))
            .unwrap_or(text)
            .trim_end_matches('%'),
    );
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
    Some(Bare {
        negative: signed.is_some(),
        digits: text.chars().map(plain).collect::<Option<_>>()?,
        multiplier,
    })
}

impl Bare {
    fn value(&self, decimal: char) -> Option<f64> {
        let (mantissa, exponent) = self.digits.split_once('e').unwrap_or((&self.digits, "0"));
        let (whole, fraction) = mantissa.split_once(decimal).unwrap_or((mantissa, ""));
        let groups: Vec<&str> = whole
            .split([' ', if decimal == '.' { ',' } else { '.' }])
            .collect();
        let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let grouped = match groups[..] {
            // Groups of two before the last are the Indian way.
            [first, ref middle @ .., last] => {
                let even = |size: usize| middle.iter().all(|group| group.len() == size);
                (1..=3).contains(&first.len())
                    && !first.starts_with('0')
                    && last.len() == 3
                    && (even(3) || even(2))
            }
            _ => true,
        };
        if !(grouped && groups.iter().all(|group| digits(group)) && digits(fraction))
            || whole.len() + fraction.len() == 0
        {
            return None;
        }
        let size: f64 = format!("0{}.{fraction}0e{exponent}", groups.concat())
            .parse()
            .ok()?;
        Some(size * self.multiplier * if self.negative { -1.0 } else { 1.0 })
    }
}

/// A value, and the flag that a statistical agency put after it.
pub struct Flagged<'a> {
    pub value: &'a str,
    pub flag: &'a str,
}

/// Takes apart `7.4 b`, `7.4 (p)` or `7.4*`. Letters that could be a unit, as in `7.4 m`, are no flag.
pub fn split_flag(text: &str) -> Option<Flagged<'_>> {
    let starred = text.trim_end_matches(['*', '†']);
    let start = if starred.len() < text.len() {
        starred.len()
    } else if text.ends_with([')', ']']) {
        text.rfind(['(', '['])?
    } else if text.ends_with(|c: char| c.is_ascii_alphabetic()) {
        text.rfind(char::is_whitespace)?
    } else {
        return None;
    };
    let value = text[..start].trim_end();
    let flag = text[start..].trim_start();
    let letters = flag.trim_matches(['(', ')', '[', ']']);
    let is_flag = if flag.starts_with(['*', '†']) {
        true
    } else if letters.len() < flag.len() {
        letters.len() == 1 && letters.chars().all(|c| c.is_ascii_alphabetic())
    } else {
        let is_known = |c: char| "bcdefinprsuz".contains(c);
        ["E", "F", "P", "R"].contains(&flag)
            || (flag.len() <= 3 && flag != "bn" && flag.chars().all(is_known))
    };
    (is_flag && !value.is_empty()).then_some(Flagged { value, flag })
}

/// The value of `text` under a decimal mark. It may be infinite.
pub fn parse(text: &str, decimal: char) -> Option<f64> {
    // Without a digit, Rust would take "inf" and "nan" for numbers.
    if decimal == '.'
        && text.bytes().any(|byte| byte.is_ascii_digit())
        && let Ok(value) = text.parse()
    {
        return Some(value);
    }
    let bare = |text: &str| strip(text)?.value(decimal);
    bare(text).or_else(|| bare(split_flag(text)?.value))
}

/// Whether `text` is a number under either mark.
pub fn is_number(text: &str) -> bool {
    parse(text, '.').is_some() || parse(text, ',').is_some()
}

/// The mark under which alone `text` is a number.
pub fn demanded_mark(text: &str) -> Option<char> {
    if !text.contains(['.', ',']) {
        return None;
    }
    match (parse(text, '.'), parse(text, ',')) {
        (Some(_), None) => Some('.'),
        (None, Some(_)) => Some(','),
        _ => None,
    }
}
