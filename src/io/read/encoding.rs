//! Which encoding a text file is in.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::text;

/// The encoding of a file that starts with `head`.
///
/// A legacy code page cannot be told from the bytes, so the one in which a `wanted` column name
/// appears is taken, and otherwise Windows-1252.
pub fn sniff(head: &[u8], wanted: &[&str]) -> &'static Encoding {
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return encoding;
    }
    let zeros = |offset: usize| {
        head.iter()
            .skip(offset)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > head.len() / 4 && even < odd / 4 => return UTF_16LE,
        (even, odd) if even > head.len() / 4 && odd < even / 4 => return UTF_16BE,
        _ => {}
    }
    // A character cut off by the end of the sample is no fault.
    if std::str::from_utf8(head)
        .err()
        .is_none_or(|fault| fault.error_len().is_none())
    {
        return UTF_8;
    }
    let labels = [
        "windows-1252",
        "windows-1250",
        "windows-1251",
        "windows-1253",
        "windows-1254",
        "macintosh",
        "shift_jis",
        "gbk",
        "big5",
        "euc-kr",
    ];
    let shows_names = |encoding: &&'static Encoding| {
        let decoded = text::folded(&decode_as(encoding, head));
        wanted
            .iter()
            .filter(|name| !name.is_ascii())
            .all(|name| decoded.contains(&text::folded(name)))
    };
    labels
        .iter()
        .filter_map(|label| Encoding::for_label(label.as_bytes()))
        .find(shows_names)
        .unwrap_or(WINDOWS_1252)
}

/// Whether text that was decoded as Windows-1252 reads as a Western language. Other alphabets come
/// out as long runs of accented letters, or with stray signs.
fn looks_western(line: &str) -> bool {
    let is_usual =
        |c: char| c.is_ascii() || ('À'..='ÿ').contains(&c) || "€£°ºªµ²³§–—‘’“”Œœ\u{a0}".contains(c);
    let longest_run = line
        .split(|c: char| c.is_ascii() || c == '\u{a0}')
        .map(|run| run.chars().count())
        .max();
    line.chars().all(is_usual) && longest_run.unwrap_or(0) <= 2
}

/// A line without its comment.
fn before_comment(line: &str) -> &str {
    let mut open = None;
    for (at, c) in line.char_indices() {
        match (open, c) {
            (None, '#') => return &line[..at],
            (None, '"' | '\'') => open = Some(c),
            (Some(quote), c) if c == quote => open = None,
            _ => {}
        }
    }
    line
}

/// A configuration as text, with its lines ending in `\n`, or the number of a line that cannot be decoded
/// with confidence.
///
/// A line that is not Unicode is taken as Windows-1252 where a wrong guess would do no harm: in a comment,
/// or in a Western name that the data must have too.
pub fn decode_configuration(bytes: &[u8]) -> Result<String, usize> {
    let encoding = sniff(bytes, &[]);
    if encoding == UTF_16LE || encoding == UTF_16BE {
        let text = decode_as(encoding, bytes);
        return match text
            .lines()
            .position(|line| before_comment(line).contains('\u{fffd}'))
        {
            Some(at) => Err(at + 1),
            None => Ok(text),
        };
    }
    let mut text = String::new();
    for (at, bytes) in bytes.split_inclusive(|&byte| byte == b'\n').enumerate() {
        if std::str::from_utf8(bytes).is_ok() {
            text += &decode_as(UTF_8, bytes);
            continue;
        }
        let line = decode_as(WINDOWS_1252, bytes);
        let setting = before_comment(&line);
        let key = setting.split('=').next().unwrap_or_default().trim();
        let names_output = key.ends_with("name") || key.ends_with("dir");
        if !setting.is_ascii() && (names_output || !looks_western(setting)) {
            return Err(at + 1);
        }
        text += &line;
    }
    Ok(text)
}

/// Bytes as text in a given encoding, with its lines ending in `\n`.
pub fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> String {
    let (text, ..) = encoding.decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
