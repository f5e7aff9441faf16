//! Safe file and folder names made from text that users supply, such as the names of models and
//! series.

use super::manifest::digest;

/// The maximum length of a name in characters, before any hash is added. With its hash, it leaves
/// room within the 260 characters that Windows allows for a path.
const MAX_NAME_CHARS: usize = 48;
/// The number of hexadecimal digits in the hash of a name. Among a million series, the chance of a
/// collision is less than 1 in 500.
const HASH_DIGITS: usize = 12;

/// Returns `text` with only underscores and the characters that `keep` accepts. Each run of other
/// characters becomes one `-`, or is dropped at either end. The result is cut to `MAX_NAME_CHARS`
/// characters.
pub fn slugify(text: &str, keep: fn(&char) -> bool) -> String {
    let words = text
        .split(|c: char| !(keep(&c) || c == '_'))
        .filter(|word| !word.is_empty());
    words
        .collect::<Vec<_>>()
        .join("-")
        .chars()
        .take(MAX_NAME_CHARS)
        .collect()
}

/// Returns a folder name for `text` that stays inside its parent folder. Different texts get
/// different names, even on a file system that ignores case.
///
/// A text that is already a safe lower-case name is unchanged. Any other gets a `.` and a hash
/// appended, and an unchanged name never contains a `.`.
pub fn folder_name(text: &str) -> String {
    let slug = slugify(text, char::is_ascii_alphanumeric);
    let lower_case = slug.to_lowercase();
    let is_windows_device = ["con", "prn", "aux", "nul", "com", "lpt"]
        .contains(&lower_case.trim_end_matches(|c: char| c.is_ascii_digit()));
    let hash = &digest(text.as_bytes())[..HASH_DIGITS];
    if slug.is_empty() || is_windows_device {
        format!("_{slug}.{hash}")
    } else if slug == text && slug == lower_case {
        slug
    } else {
        format!("{slug}.{hash}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unsafe_names_stay_inside_the_parent_and_distinct() {
        let names = [
            "..",
            ".",
            "",
            "../x",
            "/etc",
            "a/b",
            "a-b",
            "a b",
            "A-B",
            "nul",
            "é",
            "è",
            "C:\\x",
            &"x".repeat(400),
            &"x".repeat(401),
        ];
        let folders: std::collections::HashSet<String> = names
            .iter()
            .map(|name| folder_name(name).to_lowercase())
            .collect();
        assert_eq!(folders.len(), names.len());
        // A name has at most `MAX_NAME_CHARS` + `HASH_DIGITS` characters and two separators.
        assert!(folders.iter().all(|name| name.len() < 70
            && !name.starts_with('.')
            && !name.contains(['/', '\\', ':'])));
        assert_eq!(folder_name("gjr-t"), "gjr-t");
    }
}
