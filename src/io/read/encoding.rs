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

/// A whole small file as text, with its lines ending in `\n`.
pub fn decode(bytes: &[u8]) -> String {
    decode_as(sniff(bytes, &[]), bytes)
}

/// The same in a given encoding.
pub fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> String {
    let (text, ..) = encoding.decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
