//! Things that users should hear about a job that goes on.

/// One message, by how much it matters.
#[derive(Clone, Debug, PartialEq)]
pub enum Remark {
    /// What was done or chosen on the user's behalf.
    Notice(String),
    /// A reason to doubt the results.
    Warning(String),
}

/// The texts of the notices among `remarks`.
pub fn notices(remarks: &[Remark]) -> Vec<String> {
    let mut texts = Vec::new();
    for remark in remarks {
        if let Remark::Notice(text) = remark {
            texts.push(text.clone());
        }
    }
    texts
}

/// The texts of the warnings among `remarks`.
pub fn warnings(remarks: &[Remark]) -> Vec<String> {
    let mut texts = Vec::new();
    for remark in remarks {
        if let Remark::Warning(text) = remark {
            texts.push(text.clone());
        }
    }
    texts
}
