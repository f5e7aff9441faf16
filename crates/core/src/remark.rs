//! Notices and warnings: messages for the user that do not stop the job.

/// A message for the user, classified by its severity.
#[derive(Clone, Debug, PartialEq)]
pub enum Remark {
    /// A statement of what the program did or chose on the user's behalf.
    Notice(String),
    /// A statement of why the results may be unreliable.
    Warning(String),
}

impl Remark {
    fn is_warning(&self) -> bool {
        matches!(self, Self::Warning(_))
    }

    fn to_text(&self) -> String {
        let (Self::Notice(text) | Self::Warning(text)) = self;
        text.clone()
    }
}

/// Returns the text of each notice in `remarks`, in order.
pub fn notices(remarks: &[Remark]) -> Vec<String> {
    let notices = remarks.iter().filter(|remark| !remark.is_warning());
    notices.map(Remark::to_text).collect()
}

/// Returns the text of each warning in `remarks`, in order.
pub fn warnings(remarks: &[Remark]) -> Vec<String> {
    let warnings = remarks.iter().filter(|remark| remark.is_warning());
    warnings.map(Remark::to_text).collect()
}
