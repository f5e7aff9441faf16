//! Notices and warnings: messages for the user that do not stop the job.

/// A message for the user, classified by its severity.
#[derive(Clone, Debug, PartialEq)]
pub enum Remark {
    /// A statement of what the program did or chose on the user's behalf.
    Notice(String),
    /// A statement of why the results may be unreliable.
    Warning(String),
}

/// Returns the text of each notice in `remarks`, in order.
pub fn notices(remarks: &[Remark]) -> Vec<String> {
    let mut texts = Vec::new();
    for remark in remarks {
        if let Remark::Notice(text) = remark {
            texts.push(text.clone());
        }
    }
    texts
}

/// Returns the text of each warning in `remarks`, in order.
pub fn warnings(remarks: &[Remark]) -> Vec<String> {
    let mut texts = Vec::new();
    for remark in remarks {
        if let Remark::Warning(text) = remark {
            texts.push(text.clone());
        }
    }
    texts
}
