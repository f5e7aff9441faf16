//! Sniffs and decodes the character encoding of the names, labels and strings in a Stata file.
//!
//! Before release 118 of the format (Stata 14), a file is in the code page of the computer that
//! wrote it, and does not say which. Later files should be UTF-8, but keep the bytes of any text
//! that came from an earlier file. So all texts are first read raw, with one character for each
//! byte, and decoded here.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::encoding;

/// The encoding in which the `dta` crate is told to read. It maps every byte to a distinct
/// character, so no text is rejected and the original bytes can be recovered.
pub const RAW_ENCODING: &Encoding = WINDOWS_1252;

/// A decoder of the raw texts that were read in `RAW_ENCODING`.
#[derive(Clone, Copy)]
pub struct StataTextDecoder {
    /// The encoding of the texts that are not known to be UTF-8.
    pub encoding: &'static Encoding,
    /// Whether the file's release prescribes UTF-8.
    pub is_unicode_release: bool,
}

/// Infers the encoding from a `sample` of a file's raw texts, among which the `expected_texts`
/// should appear.
pub fn sniff(
    sample: &[String],
    is_unicode_release: bool,
    expected_texts: &[&str],
) -> &'static Encoding {
    let mut utf8_count = 0;
    let mut non_utf8_texts = Vec::new();
    let mut all_bytes = Vec::new();
    for raw in sample.iter().filter(|raw| !raw.is_ascii()) {
        let (bytes, ..) = RAW_ENCODING.encode(raw);
        let line = [&bytes[..], b"\n"].concat();
        all_bytes.extend(&line);
        if std::str::from_utf8(&bytes).is_ok() {
            utf8_count += 1;
        } else {
            non_utf8_texts.push(line);
        }
    }
    // Valid UTF-8 is decoded as such in these releases, so only the other texts need an encoding.
    if is_unicode_release {
        return encoding::sniff(&non_utf8_texts.concat(), expected_texts);
    }
    // Other programs write UTF-8 in the old releases, and may truncate a label in the middle of a
    // character, so a majority of valid texts is enough.
    if utf8_count > non_utf8_texts.len() {
        return UTF_8;
    }
    encoding::sniff(&all_bytes, expected_texts)
}

impl StataTextDecoder {
    /// Recovers the bytes of a `raw` text, and decodes them.
    pub fn decode(self, raw: &str) -> String {
        if raw.is_ascii() {
            return raw.into();
        }
        let (bytes, ..) = RAW_ENCODING.encode(raw);
        match std::str::from_utf8(&bytes) {
            // A file may mix UTF-8 with a code page: pandas writes long strings in UTF-8 and the
            // rest in Latin-1. Only in the East Asian code pages can a short text be valid UTF-8 by
            // chance.
            Ok(text) if self.is_unicode_release || self.encoding.is_single_byte() => text.into(),
            // In a UTF-8 file, a text that is invalid from its first non-ASCII byte is read as
            // Windows-1252, as it would be in a text file.
            Err(error) if self.encoding == UTF_8 && bytes[..error.valid_up_to()].is_ascii() => {
                raw.into()
            }
            _ => {
                let (text, _) = self.encoding.decode_without_bom_handling(&bytes);
                text.into_owned()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_release_may_mix_utf_8_and_latin_1() {
        // `unicode` gives the raw form of a text that was stored in UTF-8. A plain literal is
        // already the raw form of one that was stored in Latin-1.
        let unicode = |text: &str| RAW_ENCODING.decode(text.as_bytes()).0.into_owned();
        let mostly_latin = [unicode("São Paulo"), "café".into(), "Zürich".into()];
        let mostly_unicode = [unicode("São Paulo"), "café".into(), unicode("Zürich")];
        for sample in [mostly_latin, mostly_unicode] {
            let decoder = StataTextDecoder {
                encoding: sniff(&sample, false, &[]),
                is_unicode_release: false,
            };
            assert_eq!(
                sample.map(|raw| decoder.decode(&raw)),
                ["São Paulo", "café", "Zürich"]
            );
        }
    }
}
