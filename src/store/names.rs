//! File names made from users' text.

use super::manifest::digest;

/// With its hash, such a name leaves room in the 260 characters of a path on Windows.
const LONGEST_NAME: usize = 48;
/// Hexadecimal digits of the hash: a million series collide less than once in 500.
const HASH_DIGITS: usize = 12;

/// Letters, digits, `-` and `_`, with anything else as a single `-`.
pub fn plain_name(text: &str, keep: fn(&char) -> bool) -> String {
    let words = text
        .split(|c: char| !(keep(&c) || c == '_'))
        .filter(|word| !word.is_empty());
    words
        .collect::<Vec<_>>()
        .join("-")
        .chars()
        .take(LONGEST_NAME)
        .collect()
}

/// A folder name that stays inside its parent, and that no other text gets on any file system.
///
/// Plain lower-case names stand as they are. Any other gains `.` and a hash, which plain ones lack.
pub fn folder_name(text: &str) -> String {
    let plain = plain_name(text, char::is_ascii_alphanumeric);
    let stem = plain.to_lowercase();
    let is_windows_device = ["con", "prn", "aux", "nul", "com", "lpt"]
        .contains(&stem.trim_end_matches(|c: char| c.is_ascii_digit()));
    let hash = &digest(text.as_bytes())[..HASH_DIGITS];
    if plain.is_empty() || is_windows_device {
        format!("_{plain}.{hash}")
    } else if plain == text && plain == stem {
        plain
    } else {
        format!("{plain}.{hash}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_names_stay_inside_and_apart() {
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
        assert!(folders.iter().all(|name| name.len() < 70
            && !name.starts_with('.')
            && !name.contains(['/', '\\', ':'])));
        assert_eq!(folder_name("gjr-t"), "gjr-t");
    }
}
