//! The summary of a backtest for the terminal.

use tractable_core::error::Result;
use tractable_core::text;

use super::evaluation::{Evaluation, ModelVerdict};
use super::recommendation::Recommendation;
use super::{recommendation_text, risk_tests, scores};
use crate::report::answer::Answer;
use crate::report::prose::sentence;
use crate::report::tables::format_heading;
use crate::report::text_table::TextTable;

/// Formats a table under its caption, after an empty line.
fn captioned(caption: &str, table: &TextTable) -> String {
    format!("\n{}\n{}", text::printable(caption), table.to_text())
}

/// Returns the summary: the answer, the standings, the verdicts, the scores and any tests of risk.
pub fn summary(
    evaluation: &Evaluation,
    answer: &Answer,
    recommendations: &[Recommendation],
    verdicts: &[ModelVerdict],
) -> Result<String> {
    let Evaluation {
        info, tables, unit, ..
    } = *evaluation;
    let mut text = format!("{}\n\n{}", format_heading(&info.title), answer.to_text());
    if let Some((caption, table)) = recommendation_text::table(recommendations) {
        text += &captioned(&caption, &table);
    }
    for ModelVerdict { model, lines } in verdicts {
        text += &format!("\n{}\n", format_heading(model));
        for line in lines {
            text += &format!("  {}\n", text::printable(&sentence(line)));
        }
    }
    text += &captioned(
        scores::CAPTION,
        &scores::score_table(&tables.scores, info.level)?,
    );
    for line in scores::ranking_sentences(&tables.scores, unit)? {
        text += &format!("  {}\n", text::printable(&line));
    }
    if let Some((caption, table)) = scores::baseline_table(&tables.scores)? {
        text += &captioned(&caption, &table);
    }
    if info.shows_risk {
        let table = risk_tests::risk_test_table(&tables.risk_tests, unit)?;
        text += &captioned(risk_tests::CAPTION, &table);
    }
    Ok(text)
}
