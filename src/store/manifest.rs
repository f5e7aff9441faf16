//! The manifest: the JSON file that marks an output folder as complete, and lists its files with
//! their sizes and checksums.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};
use tractable_core::error::{Error, Result};

/// The version of the folder format. It is increased only when older programs could misread a
/// folder, and every older format stays readable.
pub const FORMAT_VERSION: u64 = 1;
/// The size of the largest file that gets a checksum, in bytes. Larger files are checked by their
/// size alone.
const MAX_CHECKSUM_BYTES: u64 = 4 << 20;

/// The number of characters in the result of `digest`.
pub const DIGEST_LENGTH: usize = 64;

/// Returns the SHA-256 hash of `bytes` in hexadecimal.
pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// Returns the fields of the struct `info` as a JSON object, for `Manifest::details`.
pub fn to_details(info: &impl Serialize) -> Map<String, Value> {
    match serde_json::json!(info) {
        Value::Object(details) => details,
        _ => Map::new(),
    }
}

/// The size and checksum by which a manifest recognises one file.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ManifestEntry {
    bytes: u64,
    /// The file's SHA-256 hash, unless the file is larger than `MAX_CHECKSUM_BYTES`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sha256: Option<String>,
}

impl ManifestEntry {
    /// Returns whether the file at `path` has this entry's size and, if one is recorded, its
    /// checksum.
    pub fn matches(&self, path: &Path) -> std::io::Result<bool> {
        let actual = Self::from_file(path)?;
        Ok(actual.bytes == self.bytes && (self.sha256.is_none() || actual.sha256 == self.sha256))
    }

    /// Computes the entry of the file at `path`.
    pub fn from_file(path: &Path) -> std::io::Result<Self> {
        let bytes = std::fs::metadata(path)?.len();
        let sha256 = if bytes <= MAX_CHECKSUM_BYTES {
            Some(digest(&std::fs::read(path)?))
        } else {
            None
        };
        Ok(Self { bytes, sha256 })
    }
}

/// The contents of a manifest file.
#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    pub format_version: u64,
    /// The version of the program that wrote the folder.
    pub version: String,
    /// A hash of everything that determines the results, such as the configuration and the data.
    pub fingerprint: String,
    /// The fields that are specific to the kind of output.
    #[serde(flatten)]
    pub details: Map<String, Value>,
    /// The entry of each file in the folder, by file name.
    pub files: BTreeMap<String, ManifestEntry>,
}

/// The outcome of trying to read a manifest.
pub enum ManifestStatus {
    /// There is no such file.
    Missing,
    Valid(Manifest),
    /// The manifest has a newer format than this program reads. The fields are its format version
    /// and, as far as they can be read, its files.
    NewerFormat(u64, BTreeMap<String, ManifestEntry>),
    /// The file cannot be read or parsed, for the given reason.
    Damaged(String),
    /// The file is JSON without a fingerprint, so some other program probably wrote it.
    Foreign,
}

/// Returns whether `name` is a file name that is not hidden and has no folder part, so that it
/// stays inside the output folder.
fn is_plain_file_name(name: &str) -> bool {
    !name.starts_with('.')
        && Path::new(name)
            .file_name()
            .is_some_and(|file_name| file_name == name)
}

/// Reads the manifest at `path`, and classifies what is there.
pub fn read_status(path: &Path) -> ManifestStatus {
    let value: Value = match std::fs::read(path).map(|bytes| serde_json::from_slice(&bytes)) {
        Err(_) if !path.exists() => return ManifestStatus::Missing,
        Err(cause) => return ManifestStatus::Damaged(cause.to_string()),
        Ok(Err(cause)) => return ManifestStatus::Damaged(cause.to_string()),
        Ok(Ok(value)) => value,
    };
    let listed = || {
        let mut files =
            BTreeMap::<String, ManifestEntry>::deserialize(&value["files"]).unwrap_or_default();
        files.retain(|name, _| is_plain_file_name(name));
        files
    };
    match value["format_version"].as_u64() {
        _ if !value["fingerprint"].is_string() => ManifestStatus::Foreign,
        Some(version) if version > FORMAT_VERSION => ManifestStatus::NewerFormat(version, listed()),
        _ => match Manifest::deserialize(&value) {
            Ok(manifest) if manifest.files.keys().all(|name| is_plain_file_name(name)) => {
                ManifestStatus::Valid(manifest)
            }
            Ok(_) => ManifestStatus::Damaged("it lists files outside its folder".into()),
            Err(cause) => ManifestStatus::Damaged(cause.to_string()),
        },
    }
}

impl ManifestStatus {
    /// Returns the manifest if it is valid, and otherwise an error that says why the folder cannot
    /// be used. `path` is the manifest's path.
    pub fn into_manifest(self, path: &Path) -> Result<Manifest> {
        let file = path.display();
        let folder = path.parent().unwrap_or(path).display();
        Err(Error::Input(match self {
            Self::Valid(manifest) => return Ok(manifest),
            Self::Missing => {
                format!(
                    "{folder} is not a finished run: {file} is missing. Name the folder that \
                     `tractable run` wrote"
                )
            }
            Self::NewerFormat(version, _) => {
                format!(
                    "{folder} was written by a newer tractable (format {version}; this one reads \
                     up to {FORMAT_VERSION}). Upgrade tractable"
                )
            }
            Self::Damaged(cause) => {
                format!(
                    "{file} is damaged, or was not written by tractable: it cannot be read \
                     ({cause}). Without that file nothing in {folder} can safely be replaced, so \
                     move the folder away, or choose another"
                )
            }
            Self::Foreign => {
                format!(
                    "{file} is damaged, or was not written by tractable. Move it away, or choose \
                     another folder"
                )
            }
        }))
    }
}

impl Manifest {
    /// Returns an error if a listed file for which `must_match` is true is missing from `dir` or
    /// has changed.
    pub fn verify(&self, dir: &Path, must_match: impl Fn(&str) -> bool) -> Result<()> {
        for (name, entry) in self.files.iter().filter(|(name, _)| must_match(name)) {
            let reason = match entry.matches(&dir.join(name)) {
                Ok(true) => continue,
                Ok(false) => {
                    "has changed since it was written. Restore it, or remove it and".into()
                }
                Err(cause) => format!("cannot be read ({cause}). Restore it, or"),
            };
            return Err(Error::Input(format!(
                "{} is damaged: {name} {reason} run again with --force",
                dir.display()
            )));
        }
        Ok(())
    }
}
