//! The name of a table's column, with its aliases and what the file's metadata say about it.

/// The name and the metadata of one column.
#[derive(Clone, Debug)]
pub struct Heading {
    pub name: String,
    /// The other names by which the user may refer to the column, such as its cells in the other
    /// header rows.
    pub aliases: Vec<String>,
    /// Whether the file marks the column as the index of a data frame.
    pub is_index: bool,
    /// Whether the file marks the column as a count of periods whose dates it does not give, as
    /// Stata's business calendars do.
    pub counts_periods: bool,
}

impl Heading {
    /// Creates a heading with a name and no aliases.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            aliases: Vec::new(),
            is_index: false,
            counts_periods: false,
        }
    }
}
