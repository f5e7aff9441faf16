//! Things that users should hear about a job that goes on.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Remark {
    /// What was done or chosen on the user's behalf.
    Notice(String),
    /// A reason to doubt the results.
    Warning(String),
}

/// The texts of the notices, and those of the warnings.
pub fn split(remarks: &[Remark]) -> (Vec<String>, Vec<String>) {
    let (mut notices, mut warnings) = (Vec::new(), Vec::new());
    for remark in remarks {
        match remark {
            Remark::Notice(text) => notices.push(text.clone()),
            Remark::Warning(text) => warnings.push(text.clone()),
        }
    }
    (notices, warnings)
}
