//! The `models` command, which lists each kind of model with its equations, options, parameters and
//! default priors.

use serde_json::{Value, json};

use super::output::Output;
use crate::report::{Grid, tables};
use tractable_core::error::{Error, Result, refuse};
use tractable_core::series::{Dataset, Series};
use tractable_core::text;
use tractable_engine::models::{self, Aim, KINDS, Kind, Model};
use tractable_engine::parameter::Parameter;

/// Builds a model of this `kind` with the given `options`, so that its parameters and default
/// priors can be listed. The data have only missing observations, and one regressor whose sample
/// variance is 1.
fn example(kind: &Kind, options: &Value) -> Result<Box<dyn Model>> {
    let mut data = Dataset::of("example", vec![Series::new("y", vec![f64::NAN; 8])]);
    let size = (7.0f64 / 8.0).sqrt();
    data.x.push(Series::new("x", [size, -size].repeat(4)));
    let built = (kind.options.read)(options)
        .and_then(|specification| specification.build(&data, Aim::Simulate));
    Ok(built
        .map_err(|refusal| {
            Error::Failure(format!(
                "{} refuses its own example: {refusal:?}",
                kind.name
            ))
        })?
        .model)
}

/// Describes one kind of model, as text and as JSON.
fn describe(kind: &Kind) -> Result<Output> {
    let showcase: Value = serde_json::from_str(kind.showcase).unwrap_or_default();
    let model = example(kind, &showcase)?;
    let options = (kind.options.describe)();
    let mut grid = Grid::new(["option", "meaning"], 2);
    for option in &options {
        grid.push([option.key.into(), option.text()]);
    }
    let shown: Vec<String> = showcase
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, value)| format!("{key} = {value}"))
        .collect();
    let equations: String = kind
        .equations
        .lines()
        .map(|line| format!("    {line}\n"))
        .collect();
    let text = format!(
        "{}: {}\n\n{equations}\n{}\nWith {} and one regressor:\n{}",
        tables::heading(kind.name),
        kind.summary,
        grid.to_text(),
        shown.join(", "),
        tables::priors(&model.parameters()).to_text()
    );
    let parameter = |parameter: &Parameter| {
        json!({
            "name": parameter.name,
            "range": parameter.range.to_string(),
            "prior": parameter.describe_prior(),
        })
    };
    let json = json!({
        "kind": kind.name,
        "summary": kind.summary,
        "equations": kind.equations,
        "options": options.iter().map(|option| (option.key, option.text())).collect::<Value>(),
        "parameters": model.parameters().iter().map(parameter).collect::<Value>(),
        "states": model.states().into_iter().map(|state| state.name).collect::<Value>(),
    });
    Ok(Output::new(text, json))
}

/// Describes every kind of model, or only the one called `kind_name`.
pub fn run(only: Option<&str>) -> Result<Output> {
    let kinds = match only {
        None => KINDS.to_vec(),
        Some(name) => match models::find(name) {
            Some(kind) => vec![kind],
            None => refuse!(
                "there is no model `{name}`. {}",
                text::choices(name, &models::names())
            ),
        },
    };
    let mut text = "Default priors follow the scale of the data; they are shown here for data of \
                    scale one.\nIn the volatility models, e_t is y_t less intercept + sum of \
                    ar[i] y_{t-i} + sum of coef[name] x_t.\n"
        .to_string();
    let mut described = Vec::new();
    for kind in kinds {
        let output = describe(kind)?;
        text += &format!("\n{}", output.text);
        described.push(output.json);
    }
    Ok(Output::new(text, json!({"models": described})))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The page of the manual that lists the options of every kind of model.
    const REFERENCE: &str = "docs/options.md";

    /// Generates the text of `docs/options.md` from the definitions of the options.
    fn reference() -> String {
        let mut page = "# Model options\n\nThe keys that each kind takes under `[model]`. \
                        `tractable models` prints the same, with\nthe parameters and their \
                        default priors.\n"
            .to_string();
        for kind in KINDS {
            page += &format!("\n## `{}`\n\n| key | meaning |\n| --- | --- |\n", kind.name);
            for option in (kind.options.describe)() {
                page += &format!("| `{}` | {} |\n", option.key, option.text());
            }
        }
        page
    }

    #[test]
    fn the_reference_is_what_the_options_say_of_themselves() {
        if std::env::var_os("WRITE_REFERENCE").is_some() {
            std::fs::write(REFERENCE, reference()).unwrap();
        }
        let written = std::fs::read_to_string(REFERENCE).unwrap();
        assert_eq!(
            written.replace('\r', ""),
            reference(),
            "run the tests with WRITE_REFERENCE=1"
        );
    }
}
