//! The proposed configuration as lines and questions, and its text.

use serde_json::Value;

use crate::config;
use tractable_core::text;

/// Comments are wrapped to this many characters.
const WIDTH: usize = 100;
/// A comment beside a line starts in this column.
const COMMENT_COLUMN: usize = 32;

/// One `key = value` line of the configuration.
pub struct Line {
    pub table: &'static str,
    /// The position of its table, where there is a list of tables such as `[[model]]`.
    pub entry: Option<usize>,
    pub key: String,
    pub value: Value,
    pub comment: String,
}

impl Line {
    /// An empty `comment` is left out.
    pub fn new(table: &'static str, key: &str, value: Value, comment: impl Into<String>) -> Self {
        Self {
            table,
            entry: None,
            key: key.into(),
            value,
            comment: comment.into(),
        }
    }

    fn assignment(&self) -> String {
        let value = toml::Value::try_from(&self.value)
            .map(|value| value.to_string())
            .unwrap_or_default();
        format!("{} = {value}", self.key)
    }

    /// The line with its comment beside it, or above it where there is no room.
    fn render(&self) -> String {
        let assignment = self.assignment();
        if self.comment.is_empty() {
            return assignment + "\n";
        }
        let comment = text::printable(&self.comment);
        let beside = format!("{assignment:<COMMENT_COLUMN$} # {comment}");
        if beside.chars().count() <= WIDTH {
            beside + "\n"
        } else {
            format!("{}{assignment}\n", wrapped_comment(&comment))
        }
    }
}

/// A configuration that has not been written yet.
#[derive(Default)]
pub struct Proposal {
    pub lines: Vec<Line>,
    /// What the file does not settle. Each gives the answer that was assumed, and how to give another.
    pub questions: Vec<String>,
    /// The keys of the `[backtest]` table that is written as a comment.
    pub backtest: Vec<Line>,
}

/// `text` as whole lines of comment.
fn wrapped_comment(text: &str) -> String {
    let mut comment = String::new();
    let mut line = String::from("#");
    for word in text::printable(text).split_whitespace() {
        if line != "#" && line.chars().count() + 1 + word.chars().count() > WIDTH {
            comment += &format!("{line}\n");
            line = String::from("#");
        }
        line += &format!(" {word}");
    }
    comment + &line + "\n"
}

/// A line that takes effect once the user removes the `#`.
fn commented_out(line: &Line) -> String {
    // TOML writes a text with a line break in it over several lines.
    let assignment = line.assignment();
    assignment
        .lines()
        .map(|part| format!("# {part}\n"))
        .collect()
}

impl Proposal {
    /// Adds a line to `[data]`.
    pub fn set_data(&mut self, key: &str, value: Value, comment: impl Into<String>) {
        self.lines.push(Line::new("data", key, value, comment));
    }

    /// Adds a question. The configuration runs on the likelier answer.
    pub fn ask(&mut self, question: String) {
        self.questions.push(question);
    }

    /// Whether a line sets this key of `[data]`.
    pub fn has_data(&self, key: &str) -> bool {
        (self.lines.iter()).any(|line| line.table == "data" && line.key == key)
    }

    /// Puts the user's choices in the place of the proposed lines, and after them where there are none.
    pub fn overrule(&mut self, chosen: &Value) {
        for table in config::TABLES {
            for (key, value) in chosen[table].as_object().into_iter().flatten() {
                let choice = Line::new(table, key, value.clone(), "");
                let is_same_key = |line: &&mut Line| line.table == table && line.key == *key;
                match self.lines.iter_mut().find(is_same_key) {
                    Some(line) if line.value != *value => *line = choice,
                    Some(_) => {}
                    None => self.lines.push(choice),
                }
            }
        }
    }

    fn has_table(&self, table: &str) -> bool {
        self.lines.iter().any(|line| line.table == table)
    }

    fn render_table(&self, table: &str) -> String {
        let mut text = String::new();
        let mut open_entry = None;
        for line in self.lines.iter().filter(|line| line.table == table) {
            if open_entry.replace(line.entry) != Some(line.entry) {
                text += &match line.entry {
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

    /// The text of the file. `name` is what the file will be called.
    pub fn render(&self, name: &str) -> String {
        let name = text::printable(name);
        let mut text = format!(
            "# Run this with:  tractable run {name}\n# See how the data are read, and the default \
             priors, with:  tractable check {name}\n"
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
        if !self.has_table("backtest") {
            text += &format!(
                "\n# To test the forecasts out of sample:  tractable backtest {name}\n# [backtest]\n"
            );
            text.extend(self.backtest.iter().map(commented_out));
        }
        text
    }
}
