//! The encoding of the names, labels and strings in a Stata file.
//!
//! Before release 118 (Stata 14) a file is in its writer's code page, and does not say which. Later
//! files should be UTF-8, but keep the bytes of any text that came from an earlier one.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::encoding;

/// The encoding that the `dta` crate is told to read. It gives every byte a character of its own, so
/// no text is refused, and the bytes can be recovered.
pub const RAW: &Encoding = WINDOWS_1252;

/// Decodes the texts that were read as [`RAW`].
#[derive(Clone, Copy)]
pub struct TextDecoder {
    /// The encoding of texts that are not known to be UTF-8.
    pub encoding: &'static Encoding,
    /// Whether the file's release prescribes UTF-8.
    pub is_unicode_release: bool,
}

/// The encoding of a `sample` of a file's raw texts, in which the `wanted` names should appear.
pub fn sniff(sample: &[String], is_unicode_release: bool, wanted: &[&str]) -> &'static Encoding {
    let mut unicode_texts = 0;
    let mut other_texts = Vec::new();
    let mut all_bytes = Vec::new();
    for raw in sample.iter().filter(|raw| !raw.is_ascii()) {
        let (bytes, ..) = RAW.encode(raw);
        let line = [&bytes[..], b"\n"].concat();
        all_bytes.extend(&line);
        if std::str::from_utf8(&bytes).is_ok() {
            unicode_texts += 1;
        } else {
            other_texts.push(line);
        }
    }
    if is_unicode_release {
        return encoding::sniff(&other_texts.concat(), wanted);
    }
    // Other programs write UTF-8 in the old releases, and may cut a label in the middle of a character.
    if unicode_texts > other_texts.len() {
        return UTF_8;
    }
    encoding::sniff(&all_bytes, wanted)
}

impl TextDecoder {
    /// The text that a raw one stands for.
    pub fn decode(self, raw: &str) -> String {
        if raw.is_ascii() {
            return raw.into();
        }
        let (bytes, ..) = RAW.encode(raw);
        match std::str::from_utf8(&bytes) {
            // A file may mix the two: pandas writes long strings in UTF-8 and the rest in Latin-1.
            // Only in the East Asian code pages can a short text be valid UTF-8 by chance.
            Ok(text) if self.is_unicode_release || self.encoding.is_single_byte() => text.into(),
            // A stray text among UTF-8 is taken as Western, as in a text file.
            Err(fault) if self.encoding == UTF_8 && bytes[..fault.valid_up_to()].is_ascii() => {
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
        let unicode = |text: &str| RAW.decode(text.as_bytes()).0.into_owned();
        let mostly_latin = [unicode("São Paulo"), "café".into(), "Zürich".into()];
        let mostly_unicode = [unicode("São Paulo"), "café".into(), unicode("Zürich")];
        for sample in [mostly_latin, mostly_unicode] {
            let decoder = TextDecoder {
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
