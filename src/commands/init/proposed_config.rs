//! The configuration that `init` proposes, as a list of `key = value` lines and questions for the
//! user, and its rendering as commented TOML.

use serde_json::Value;
use tractable_core::text;

use crate::config;

/// The width, in characters, to which comments are wrapped.
const MAX_LINE_WIDTH: usize = 100;
/// The width, in characters, to which an assignment is padded before a comment on the same line.
const COMMENT_COLUMN: usize = 32;

/// One `key = value` line of the configuration.
pub struct ConfigLine {
    /// The name of the table that the line belongs to, such as `data`.
    pub table: &'static str,
    /// The index of the line's table in an array of tables such as `[[model]]`, or `None` for a
    /// plain table.
    pub table_index: Option<usize>,
    pub key: String,
    pub value: Value,
    /// The reason for the setting, which is written as a TOML comment unless it is empty.
    pub comment: String,
}

impl ConfigLine {
    /// Creates a line of a plain table. An empty `comment` is not written.
    pub fn new(table: &'static str, key: &str, value: Value, comment: impl Into<String>) -> Self {
        Self {
            table,
            table_index: None,
            key: key.into(),
            value,
            comment: comment.into(),
        }
    }

    /// Formats the line as TOML, without its comment.
    fn assignment(&self) -> String {
        let value = toml::Value::try_from(&self.value)
            .map(|value| value.to_string())
            .unwrap_or_default();
        format!("{} = {value}", self.key)
    }

    /// Formats the line with its comment beside it, or above it if the two would not fit in
    /// `MAX_LINE_WIDTH`.
    fn render(&self) -> String {
        let assignment = self.assignment();
        if self.comment.is_empty() {
            return assignment + "\n";
        }
        let comment = text::printable(&self.comment);
        let single_line = format!("{assignment:<COMMENT_COLUMN$} # {comment}");
        if single_line.chars().count() <= MAX_LINE_WIDTH {
            single_line + "\n"
        } else {
            format!("{}{assignment}\n", wrapped_comment(&comment))
        }
    }
}

/// A configuration that `init` is building and has not yet written.
#[derive(Default)]
pub struct ProposedConfig {
    pub lines: Vec<ConfigLine>,
    /// Questions about choices that the data do not settle. Each states the answer that was
    /// assumed, and how to give another.
    pub questions: Vec<String>,
}

/// Formats `text` as TOML comment lines, wrapped at `MAX_LINE_WIDTH`.
fn wrapped_comment(text: &str) -> String {
    let mut comment = String::new();
    let mut line = String::from("#");
    for word in text::printable(text).split_whitespace() {
        if line != "#" && line.chars().count() + 1 + word.chars().count() > MAX_LINE_WIDTH {
            comment += &format!("{line}\n");
            line = String::from("#");
        }
        line += &format!(" {word}");
    }
    comment + &line + "\n"
}

impl ProposedConfig {
    /// Adds a line to the `[data]` table.
    pub fn add_data_line(&mut self, key: &str, value: Value, comment: impl Into<String>) {
        self.lines
            .push(ConfigLine::new("data", key, value, comment));
    }

    /// Adds a question for the user. The configuration itself uses the more likely answer.
    pub fn add_question(&mut self, question: String) {
        self.questions.push(question);
    }

    /// Returns whether some line sets this `key` of `table`.
    pub fn has_key(&self, table: &str, key: &str) -> bool {
        (self.lines.iter()).any(|line| line.table == table && line.key == key)
    }

    /// Returns whether some line sets this `key` of `[data]`.
    pub fn has_data_key(&self, key: &str) -> bool {
        self.has_key("data", key)
    }

    /// Applies the user's settings, given as a JSON object of tables. A setting replaces the
    /// proposed line for its key, or is appended if there is none. A proposed line that already has
    /// the user's value keeps its comment.
    pub fn apply_user_settings(&mut self, user_tables: &Value) {
        for table in config::TABLES {
            for (key, value) in user_tables[table].as_object().into_iter().flatten() {
                let user_line = ConfigLine::new(table, key, value.clone(), "");
                let is_same_key = |line: &&mut ConfigLine| line.table == table && line.key == *key;
                match self.lines.iter_mut().find(is_same_key) {
                    Some(line) if line.value != *value => *line = user_line,
                    Some(_) => {}
                    None => self.lines.push(user_line),
                }
            }
        }
    }

    /// Returns whether some line belongs to `table`.
    pub fn has_table(&self, table: &str) -> bool {
        self.lines.iter().any(|line| line.table == table)
    }

    /// Formats the lines of one table under its header, which is repeated for each entry of an
    /// array of tables.
    fn render_table(&self, table: &str) -> String {
        let mut text = String::new();
        // The outer `None` means that no header has been written yet. The lines of one entry of an
        // array of tables must be consecutive.
        let mut current_table_index = None;
        for line in self.lines.iter().filter(|line| line.table == table) {
            if current_table_index.replace(line.table_index) != Some(line.table_index) {
                text += &match line.table_index {
                    Some(_) => format!("\n[[{table}]]\n"),
                    None => format!("\n[{table}]\n"),
                };
            }
            text += &line.render();
        }
        text
    }

    fn render_questions(&self) -> String {
        let mut text = String::new();
        for question in &self.questions {
            text += "\n";
            text += &wrapped_comment(&format!("QUESTION: {question}"));
        }
        text
    }

    /// Returns the text of the configuration file. `file_name` is what the file will be called, and
    /// appears in the example commands.
    pub fn render(&self, file_name: &str) -> String {
        let file_name = text::printable(file_name);
        let mut text = format!(
            "# Run this with:  tractable run {file_name}\n\
             # To test its forecasts out of sample:  tractable backtest {file_name}\n\
             # To see the default priors and how the data are read:  tractable check {file_name}\n"
        );
        for table in config::TABLES {
            text += &self.render_table(table);
            if table == "data" {
                text += &self.render_questions();
            }
        }
        if !self.has_table("forecast") {
            text += "\n# [forecast]\n# horizon = 10\n";
        }
        text
    }
}
