//! The picture that accompanies an answer.

/// The picture of an answer, in the two forms in which it is shown. Either may be empty.
#[derive(Default)]
pub struct Picture {
    pub html: String,
    /// Whole lines for the terminal.
    pub text: String,
}
