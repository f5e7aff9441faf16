//! The answer of a comparison by the deviance information criterion (DIC): which model fits best,
//! and by how much.
//!
//! Its input is `comparison.parquet`, which is sorted by rank with the unranked models last. That of
//! several panels has a `series` column, and a ranking for each series.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::{self, format_decimals};

use super::{Answer, Reliability};
use crate::report::bar_chart::{self, Bar};
use crate::report::picture::Picture;
use crate::report::prose::join_with_and;
use crate::store::DataFrame;

/// The difference in DIC within which a model deserves as much consideration as the best
/// (Spiegelhalter, Best, Carlin and van der Linde 2002).
const NEGLIGIBLE_DIC_DIFFERENCE: f64 = 2.0;
/// The difference in DIC beyond the range of 3 to 7, which the same authors say leaves a model
/// considerably less support.
const CLEAR_DIC_DIFFERENCE: f64 = 7.0;
/// The largest number of models that a sentence names with their numbers of first places.
const MAX_NAMED_MODELS: usize = 3;

/// The number of series on which one model ranks first.
pub struct FirstPlaces {
    pub model: String,
    pub count: usize,
}

/// Counts the first places of each model in `table`, and sorts the models by them. `is_first` says
/// whether a row has the first rank.
pub fn count_first_places(
    table: &DataFrame,
    is_first: impl Fn(usize) -> bool,
) -> Result<Vec<FirstPlaces>> {
    let mut counts: Vec<FirstPlaces> = Vec::new();
    for (row, model) in table.texts("model")?.iter().enumerate() {
        let count = usize::from(is_first(row));
        match counts.iter_mut().find(|places| places.model == *model) {
            Some(places) => places.count += count,
            None => counts.push(FirstPlaces {
                model: model.clone(),
                count,
            }),
        }
    }
    counts.sort_by_key(|places| std::cmp::Reverse(places.count));
    Ok(counts)
}

/// Says on how many series each model ranks first, as in "`a` has the lowest DIC on 3 of 4 series
/// and `b` on 1". `distinction` names what the first model has.
pub fn describe_first_places(counts: &[FirstPlaces], distinction: &str) -> String {
    let total: usize = counts.iter().map(|places| places.count).sum();
    let mut phrases = Vec::new();
    for FirstPlaces { model, count } in counts.iter().take(MAX_NAMED_MODELS) {
        if phrases.is_empty() {
            phrases.push(format!(
                "`{model}` has {distinction} on {count} of {total} series"
            ));
        } else if *count > 0 {
            phrases.push(format!("`{model}` on {count}"));
        }
    }
    join_with_and(&phrases)
}

/// Draws a bar for each model's number of first places.
pub fn first_places_chart(caption: &str, counts: &[FirstPlaces]) -> Picture {
    let bar = |places: &FirstPlaces| Bar {
        label: places.model.clone(),
        length: places.count as f64,
        annotation: places.count.to_string(),
    };
    bar_chart::draw(caption, &counts.iter().map(bar).collect::<Vec<_>>())
}

/// Returns the line on reliability, which names any model that did not converge.
fn reliability(table: &DataFrame, doubt: Option<String>) -> Result<Reliability> {
    let mut unconverged: Vec<&String> = Vec::new();
    for (model, &converged) in table.texts("model")?.iter().zip(table.bools("converged")?) {
        if !converged && !unconverged.contains(&model) {
            unconverged.push(model);
        }
    }
    if !unconverged.is_empty() {
        return Ok(Reliability::failed(format!(
            "Not converged: {}. Do not rely on the ranking until every model has converged.",
            text::format_list(&unconverged)
        )));
    }
    let has_doubt = doubt.is_some();
    let text = format!(
        "Every model converged. {}The ranking is in sample, and `tractable backtest` tests it out of sample.",
        doubt.unwrap_or_default()
    );
    Ok(Reliability::new(has_doubt, text))
}

/// Returns the answer for several panels, whose models are ranked on each series.
fn panel_answer(table: &DataFrame) -> Result<Answer> {
    let ranks = table.floats("rank")?;
    let dics = table.floats("dic")?;
    let counts = count_first_places(table, |row| ranks[row] == 1.0)?;
    // The runner-up of a series is in the row after its best model.
    let clear_leads = (1..table.len())
        .filter(|&row| ranks[row] == 2.0 && dics[row] - dics[row - 1] > CLEAR_DIC_DIFFERENCE)
        .count();
    let sentences = if ranks.contains(&2.0) {
        vec![
            format!("{}.", describe_first_places(&counts, "the lowest DIC")),
            format!(
                "The best model leads by more than {CLEAR_DIC_DIFFERENCE}, a clear margin, on {clear_leads} series."
            ),
        ]
    } else {
        vec!["No series has two models that can be ranked by DIC.".into()]
    };
    Ok(Answer {
        sentences,
        reliability: reliability(table, None)?,
        picture: first_places_chart(
            "The number of series on which each model has the lowest DIC",
            &counts,
        ),
    })
}

/// Returns the sentence that names the best of the `ranked_count` ranked models, and its lead.
fn best_model_sentence(table: &DataFrame, ranked_count: usize) -> Result<String> {
    let models = table.texts("model")?;
    let dics = table.floats("dic")?;
    if ranked_count == 0 {
        return Ok("No model can be ranked by DIC. The notes say why.".into());
    }
    let best = &models[0];
    if ranked_count == 1 {
        return Ok(format!(
            "`{best}` is the only model that can be ranked by DIC."
        ));
    }
    let runner_up = &models[1];
    let lead = dics[1] - dics[0];
    let shown_lead = format_decimals(lead, 1);
    Ok(if lead <= NEGLIGIBLE_DIC_DIFFERENCE {
        format!(
            "`{best}` and `{runner_up}` fit about equally well: their DICs differ by only {shown_lead}."
        )
    } else {
        let margin = if lead > CLEAR_DIC_DIFFERENCE {
            "clear"
        } else {
            "modest"
        };
        format!(
            "`{best}` fits best, by a {margin} margin: its DIC is {shown_lead} below that of `{runner_up}`."
        )
    })
}

/// Returns the answer of a comparison by DIC, from its table.
pub fn answer(table: &DataFrame) -> Result<Answer> {
    if table.column("series").is_ok() {
        return panel_answer(table);
    }
    let models = table.texts("model")?;
    let dics = table.floats("dic")?;
    let ranked_count = stats::non_missing(table.floats("rank")?).len();
    let probabilities = table.floats("probability")?;
    // The marginal likelihood is a second opinion, which depends more on the priors than DIC does.
    let rival = (1..ranked_count).find(|&row| probabilities[row] > 0.5);
    let doubt = rival.map(|row| {
        format!(
            "The marginal likelihood prefers `{}`, with a probability of {}. ",
            models[row],
            format_decimals(probabilities[row], 2)
        )
    });
    let mut bars = Vec::new();
    for row in 0..ranked_count {
        let excess = dics[row] - dics[0];
        bars.push(Bar {
            label: models[row].clone(),
            length: excess,
            annotation: if row == 0 {
                "best".into()
            } else {
                format_decimals(excess, 1)
            },
        });
    }
    Ok(Answer {
        sentences: vec![best_model_sentence(table, ranked_count)?],
        reliability: reliability(table, doubt)?,
        picture: bar_chart::draw(
            "DIC above that of the best model (smaller is better)",
            &bars,
        ),
    })
}

#[cfg(test)]
mod tests {
    use super::super::Grade;
    use super::*;

    fn two_models(dics: [f64; 2], probabilities: [f64; 2], converged: [bool; 2]) -> Answer {
        let table = DataFrame::default()
            .with_floats("rank", [1.0, 2.0])
            .with_texts("model", ["a", "b"])
            .with_floats("dic", dics)
            .with_floats("probability", probabilities)
            .with_bools("converged", converged);
        answer(&table).unwrap()
    }

    #[test]
    fn the_answer_says_how_clear_the_lead_is_and_what_puts_it_in_doubt() {
        let clear = two_models([100.0, 130.0], [1.0, 0.0], [true; 2]);
        assert!(
            clear.sentences[0].starts_with("`a` fits best, by a clear margin: its DIC is 30.0")
        );
        assert_eq!(clear.reliability.grade, Grade::Passed);
        let close = two_models([100.0, 101.0], [0.2, 0.8], [true; 2]);
        assert!(close.sentences[0].contains("about equally well"));
        assert!(close.reliability.text.contains("prefers `b`"));
        let unconverged = two_models([100.0, 130.0], [1.0, f64::NAN], [true, false]);
        assert!(
            unconverged
                .to_html()
                .starts_with("<p id=reliability class=bad>Not converged")
        );
    }
}
