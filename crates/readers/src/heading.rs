//! What a column is called.

/// A column's name, and the other header cells above it.
#[derive(Clone, Debug)]
pub struct Heading {
    pub name: String,
    pub aliases: Vec<String>,
    /// Whether the file says that it was a data frame's index.
    pub is_index: bool,
    /// Whether the file says that its numbers count periods whose dates it does not give.
    pub counts_periods: bool,
}

impl Heading {
    /// With no other names.
    pub fn called(name: &str) -> Self {
        Self {
            name: name.into(),
            aliases: Vec::new(),
            is_index: false,
            counts_periods: false,
        }
    }
}
