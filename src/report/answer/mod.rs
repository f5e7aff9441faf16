//! The opening of every page and terminal summary: the result in words, one line on whether to trust
//! it, and one picture.
//!
//! `fitted_model` makes the answer of a run or a maximum likelihood fit, and `ranking` that of a
//! comparison. Backtests and panels have theirs in `report::backtest` and `report::panel`.

pub mod current_state;
pub mod fitted_model;
pub mod forecast;
pub mod in_sample_check;
mod intervention;
pub mod last_observation;
pub mod ranking;
mod trend;

use anstyle::{AnsiColor, Style};
use tractable_core::text;

use super::html;
use super::picture::Picture;

/// How far a result can be trusted.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Grade {
    /// Every check passed.
    Passed,
    /// The computation is sound, but a check of the model failed or there are warnings.
    Doubtful,
    /// The computation did not converge.
    Failed,
}

/// The line that says whether to trust a result, and why.
pub struct Reliability {
    pub grade: Grade,
    /// One or more full sentences.
    pub text: String,
    /// The sentences of `text` that were added as reasons for doubt.
    doubts: Vec<String>,
}

impl Reliability {
    /// Returns a line whose grade is `Doubtful` if `has_doubts`, and otherwise `Passed`.
    pub fn new(has_doubts: bool, text: String) -> Self {
        let grade = if has_doubts {
            Grade::Doubtful
        } else {
            Grade::Passed
        };
        Self {
            grade,
            text,
            doubts: Vec::new(),
        }
    }

    /// Returns the line for a computation that did not converge.
    pub fn failed(text: String) -> Self {
        Self {
            grade: Grade::Failed,
            doubts: Vec::new(),
            text,
        }
    }

    /// Adds a sentence that counts the warnings, if there are any. They make a result doubtful.
    pub fn with_warnings(mut self, count: usize) -> Self {
        if count > 0 {
            let warnings = if count == 1 {
                "warning".into()
            } else {
                format!("{count} warnings")
            };
            self.add_doubt(&format!("Read the {warnings}."));
        }
        self
    }

    /// Adds a sentence that gives a reason for doubt, and lowers a passing grade.
    pub fn add_doubt(&mut self, sentence: &str) {
        self.text += &format!(" {sentence}");
        self.doubts.push(sentence.into());
        if self.grade == Grade::Passed {
            self.grade = Grade::Doubtful;
        }
    }

    /// Returns the line for the terminal, in green, yellow or red.
    pub fn to_text(&self) -> String {
        let colour = match self.grade {
            Grade::Passed => AnsiColor::Green,
            Grade::Doubtful => AnsiColor::Yellow,
            Grade::Failed => AnsiColor::Red,
        };
        let style = Style::new().fg_color(Some(colour.into()));
        format!("{style}{}{style:#}\n", text::printable(&self.text))
    }

    /// Returns the line as a paragraph with a green, yellow or red background.
    pub fn to_html(&self) -> String {
        let class = match self.grade {
            Grade::Passed => "good",
            Grade::Doubtful => "warnings",
            Grade::Failed => "bad",
        };
        format!(
            "<p id=reliability class={class}>{}</p>",
            html::with_code(&self.text)
        )
    }
}

/// A result as a reader first sees it.
pub struct Answer {
    /// The result in full sentences, in the units and dates of the data. Names are in backticks.
    pub sentences: Vec<String>,
    pub reliability: Reliability,
    pub picture: Picture,
}

/// Formats sentences for the terminal, in bold and one to a line.
pub fn format_sentences(sentences: &[String]) -> String {
    let style = Style::new().bold();
    let line = |sentence: &String| format!("{style}{}{style:#}\n", text::printable(sentence));
    sentences.iter().map(line).collect()
}

impl Answer {
    /// Adds to the answer of a ranking that of its best model, which is called `name`. Any doubt about
    /// that model is added to the line on reliability.
    pub fn append_best_model(&mut self, name: &str, best: Self) {
        let mut sentences = best.sentences;
        if let Some(opening) = sentences.first_mut() {
            let mut characters = opening.chars();
            let first: String = characters
                .next()
                .into_iter()
                .flat_map(char::to_lowercase)
                .collect();
            *opening = format!("Under `{name}`, {first}{}", characters.as_str());
        }
        self.sentences.extend(sentences);
        if !best.reliability.doubts.is_empty() {
            let doubts = best.reliability.doubts.join(" ");
            self.reliability
                .add_doubt(&format!("The page of `{name}` adds: {doubts}"));
        }
        self.picture.html += &best.picture.html;
    }

    /// Orders the rendered result and line on reliability. A failure to converge comes first.
    fn in_reading_order(&self, result: String, reliability: String) -> [String; 2] {
        if self.reliability.grade == Grade::Failed {
            [reliability, result]
        } else {
            [result, reliability]
        }
    }

    /// Returns the answer for the terminal.
    pub fn to_text(&self) -> String {
        let mut text = self
            .in_reading_order(
                format_sentences(&self.sentences),
                self.reliability.to_text(),
            )
            .concat();
        if !self.picture.text.is_empty() {
            text += &format!("\n{}", self.picture.text);
        }
        text
    }

    /// Returns the sentences as HTML, with a paragraph for each.
    pub fn sentences_html(&self) -> String {
        let paragraph = |sentence: &String| format!("<p>{}</p>", html::with_code(sentence));
        format!(
            "<div id=answer>{}</div>",
            self.sentences.iter().map(paragraph).collect::<String>()
        )
    }

    /// Returns the picture in the element that identifies it on a page.
    pub fn picture_html(&self) -> String {
        format!("<div id=picture>{}</div>\n", self.picture.html)
    }

    /// Returns the answer for a page.
    pub fn to_html(&self) -> String {
        self.in_reading_order(self.sentences_html(), self.reliability.to_html())
            .concat()
            + &self.picture_html()
    }

    /// Returns the sentences and the line on reliability as one text, for JSON output.
    pub fn to_plain_text(&self) -> String {
        self.in_reading_order(self.sentences.join(" "), self.reliability.text.clone())
            .join(" ")
    }
}
