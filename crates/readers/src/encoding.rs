//! Sniffs (infers from the bytes) the character encoding of a data file or a configuration file.
//!
//! A code page is a legacy encoding that is not Unicode, such as Windows-1252 or Shift JIS.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    BIG5, EUC_JP, EUC_KR, Encoding, GBK, MACINTOSH, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE,
    WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1253, WINDOWS_1254,
};
use tractable_core::text;

/// The code pages that are tried, in this order, when searching a file for a name that the user
/// gave.
const CODE_PAGES: [&Encoding; 11] = [
    WINDOWS_1252,
    WINDOWS_1250,
    WINDOWS_1251,
    WINDOWS_1253,
    WINDOWS_1254,
    MACINTOSH,
    SHIFT_JIS,
    GBK,
    BIG5,
    EUC_KR,
    EUC_JP,
];
/// Common headings of a time column, separated by spaces, for each code page that they identify.
/// They are needed because a header of a few characters is too short for letter frequencies. Each
/// heading has four bytes or more, so text in another code page hardly ever spells one by chance.
const TIME_HEADINGS: [(&Encoding, &str); 5] = [
    (GBK, "日期 时间 年份 月份 年月 季度"),
    (BIG5, "日期 時間 年份 月份 年月 年度"),
    (SHIFT_JIS, "日付 日時 年月 年度 時点"),
    (EUC_KR, "날짜 일자 시점 연도 년도 기간"),
    (WINDOWS_1251, "Дата дата ДАТА Период"),
];
/// The number of bytes of non-ASCII fields from which letter frequencies are taken. The result is
/// stable after a few hundred bytes.
const DETECTOR_SAMPLE_BYTES: usize = 8 << 10;

/// Infers the encoding of a file that starts with the bytes `head`.
///
/// If the file is not Unicode, the result is the first encoding in which all the non-ASCII
/// `expected_texts`, such as column names, appear. If there are no such texts, or no encoding shows
/// them all, the code page is guessed from the bytes alone.
pub fn sniff(head: &[u8], expected_texts: &[&str]) -> &'static Encoding {
    if let Some(encoding) = detect_unicode(head) {
        return encoding;
    }
    let guess = guess_code_page(head);
    let names: Vec<String> = expected_texts
        .iter()
        .filter(|name| !name.is_ascii())
        .map(|name| text::normalise_name(name))
        .collect();
    if names.is_empty() {
        return guess;
    }
    for encoding in [guess].into_iter().chain(CODE_PAGES).chain([UTF_8]) {
        let decoded = text::normalise_name(&decode_as(encoding, head));
        if names.iter().all(|name| decoded.contains(name)) {
            return encoding;
        }
    }
    guess
}

/// Returns UTF-8 or UTF-16 if a file that starts with `head` is in one of them. UTF-16 without a
/// byte order mark is recognised by its zero bytes.
fn detect_unicode(head: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return Some(encoding);
    }
    let count_zero_bytes = |offset: usize| {
        head.iter()
            .skip(offset)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    // In UTF-16 an ASCII character has a zero high byte, which is at an odd offset in little-endian
    // order. More than half of the characters must have one.
    match (count_zero_bytes(0), count_zero_bytes(1)) {
        (even, odd) if odd > head.len() / 4 && even < odd / 4 => return Some(UTF_16LE),
        (even, odd) if even > head.len() / 4 && odd < even / 4 => return Some(UTF_16BE),
        _ => {}
    }
    match std::str::from_utf8(head) {
        Err(error) if error.error_len().is_some() => None,
        // A character that is cut off by the end of the sample does not make the text invalid.
        _ => Some(UTF_8),
    }
}

/// Returns the distinct fields of `head` that are not ASCII, one on each line. Splitting the raw
/// bytes is safe, because none of the separators is ever the second byte of a character.
fn non_ascii_fields(head: &[u8]) -> Vec<u8> {
    let mut seen = std::collections::HashSet::new();
    let mut fields = Vec::new();
    for field in head.split(|byte| b",;\t\r\n\"".contains(byte)) {
        if fields.len() >= DETECTOR_SAMPLE_BYTES {
            break;
        }
        if !field.is_ascii() && seen.insert(field) {
            fields.extend(field.iter().take(DETECTOR_SAMPLE_BYTES));
            fields.push(b'\n');
        }
    }
    fields
}

/// Returns the most likely code page of `head`. It tries known headings of a time column, then a
/// test for Western text, and then letter frequencies.
fn guess_code_page(head: &[u8]) -> &'static Encoding {
    let fields = non_ascii_fields(head);
    for (encoding, headings) in TIME_HEADINGS {
        let decoded = decode_as(encoding, &fields);
        if headings.split(' ').any(|word| decoded.contains(word)) {
            return encoding;
        }
    }
    // Given only a few accents or currency signs, the letter-frequency detector often chooses a
    // related but wrong code page.
    if has_only_western_words(&decode_as(WINDOWS_1252, &fields)) {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&fields, true);
    detector.guess(None, Utf8Detection::Deny)
}

/// Returns whether every word of a text that was decoded as Windows-1252 could be in a Western
/// language. An East Asian character decodes to two accented letters or signs with no ASCII letter
/// beside them.
fn has_only_western_words(decoded: &str) -> bool {
    let is_western = |word: &str| {
        let word = word.trim_matches(|c: char| "«»„‚‹›…•·©®™‰±¼½¾¥¢´¿¡".contains(c));
        let accents = word.chars().filter(|c| ('À'..='ÿ').contains(c)).count();
        let has_plain_letter = word.contains(|c: char| c.is_ascii_alphabetic());
        let is_only_dashes = word.chars().all(|c| c == '–' || c == '—');
        is_only_dashes || (looks_western(word) && (accents < 2 || has_plain_letter))
    };
    decoded.split_whitespace().all(is_western)
}

/// Returns whether a text that was decoded as Windows-1252 looks like a Western language. Other
/// alphabets decode to long runs of accented letters, or contain unusual symbols.
fn looks_western(line: &str) -> bool {
    let is_western_character =
        |c: char| c.is_ascii() || ('À'..='ÿ').contains(&c) || "€£°ºªµ²³§–—‘’“”Œœ\u{a0}".contains(c);
    let longest_run = line
        .split(|c: char| c.is_ascii() || c == '\u{a0}')
        .map(|run| run.chars().count())
        .max();
    line.chars().all(is_western_character) && longest_run.unwrap_or(0) <= 2
}

/// Returns a line of TOML without its `#` comment. A `#` inside quotes does not start a comment.
fn strip_comment(line: &str) -> &str {
    let mut open_quote = None;
    for (index, c) in line.char_indices() {
        match (open_quote, c) {
            (None, '#') => return &line[..index],
            (None, '"' | '\'') => open_quote = Some(c),
            (Some(quote), c) if c == quote => open_quote = None,
            _ => {}
        }
    }
    line
}

/// Decodes a configuration file to text whose lines end in `\n`. The error is the number, counted
/// from one, of a line that cannot be decoded with confidence.
///
/// A line that is not Unicode is read as Windows-1252 only where a wrong guess would do no harm: in
/// a comment, or in a Western name that must also appear in the data. Keys that end in `name` or
/// `dir` name the output, so they are never guessed.
pub fn decode_configuration(bytes: &[u8]) -> Result<String, usize> {
    if let Some(encoding) = detect_unicode(bytes).filter(|&encoding| encoding != UTF_8) {
        let text = decode_as(encoding, bytes);
        return match text
            .lines()
            .position(|line| strip_comment(line).contains('\u{fffd}'))
        {
            Some(index) => Err(index + 1),
            None => Ok(text),
        };
    }
    let mut text = String::new();
    for (index, bytes) in bytes.split_inclusive(|&byte| byte == b'\n').enumerate() {
        if std::str::from_utf8(bytes).is_ok() {
            text += &decode_as(UTF_8, bytes);
            continue;
        }
        let line = decode_as(WINDOWS_1252, bytes);
        let setting = strip_comment(&line);
        let key = setting.split('=').next().unwrap_or_default().trim();
        let names_output = key.ends_with("name") || key.ends_with("dir");
        if !setting.is_ascii() && (names_output || !looks_western(setting)) {
            return Err(index + 1);
        }
        text += &line;
    }
    Ok(text)
}

/// Decodes `bytes` in the given `encoding`, and converts every line ending to `\n`.
pub fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> String {
    let (text, ..) = encoding.decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns those of the `headers`, which are separated by `|`, that are decoded wrongly after
    /// being written in `encoding` and sniffed without any expected names.
    fn misdecoded_headers(encoding: &'static Encoding, headers: &str) -> Vec<String> {
        let mut wrong = Vec::new();
        for header in headers.split('|') {
            let table = format!("{header}\n2020-01-02,100.5\n");
            let (bytes, _, unmappable) = encoding.encode(&table);
            assert!(!unmappable, "{header}");
            let guess = sniff(&bytes, &[]);
            if decode_as(guess, &bytes) != table {
                wrong.push(format!("{header} as {}", guess.name()));
            }
        }
        wrong
    }

    #[test]
    fn a_header_shows_its_code_page() {
        let wrong = [
            misdecoded_headers(
                GBK,
                "日期,开盘,收盘,最高,最低|时间,值|date,收盘价,成交量|指标名称,国内生产总值",
            ),
            misdecoded_headers(
                BIG5,
                "日期,開盤,收盤|date,收盤價,成交量|期間,消費者物價指數",
            ),
            misdecoded_headers(
                SHIFT_JIS,
                "日付,始値,終値|date,終値,出来高|期間,消費者物価指数",
            ),
            misdecoded_headers(
                EUC_KR,
                "날짜,시가,종가|date,종가,거래량|구분,소비자물가지수",
            ),
            misdecoded_headers(
                WINDOWS_1251,
                "Дата,Цена|Дата,y|Год,ВВП|date,Цена закрытия|Месяц;Курс доллара",
            ),
            misdecoded_headers(WINDOWS_1250, "Data,Otwarcie,Najwyższy,Najniższy,Zamknięcie"),
            misdecoded_headers(WINDOWS_1253, "Ημερομηνία,Τιμή"),
        ];
        assert_eq!(wrong.concat(), [""; 0]);
    }

    #[test]
    fn western_headers_stay_western() {
        let headers = "Data,Preço|Año,Índice|date,£|date,€/m²|Datum,Größe|Päivä,Määrä|år,Beløb|\
            Data,Variação,Último|mois,« Clôture »|date,°C,‰|© Banque,été|1\u{a0}234,5\u{a0}€|———,¥|\
            Mês,Nº|Tímabil,Vísitala neysluverðs|date,à|date,É|Città,±½";
        assert_eq!(misdecoded_headers(WINDOWS_1252, headers), [""; 0]);
    }

    #[test]
    fn a_named_column_overrides_the_guess() {
        // The byte of `ę` is `ê` in Windows-1252, so the header alone passes for Western text.
        let (bytes, ..) = WINDOWS_1250.encode("Data,Zamknięcie\n");
        assert_eq!(sniff(&bytes, &[]), WINDOWS_1252);
        assert_eq!(sniff(&bytes, &["zamknięcie"]), WINDOWS_1250);
    }
}
