//! The `models` command, which lists each kind of model with its equations, options, parameters and
//! default priors.

use serde_json::{Value, json};
use tractable_core::error::{Error, Result, refuse};
use tractable_core::series::{Dataset, Series};
use tractable_core::text;
use tractable_engine::models::{self, BuildPurpose, KINDS, Kind, Model};
use tractable_engine::parameter::Parameter;

use super::output::Output;
use crate::report::{TextTable, tables};

/// Builds a model of this `kind` with the given `options`, so that its parameters and default
/// priors can be listed. The data have only missing observations, and, if the kind takes any, one
/// regressor whose sample variance is 1.
fn example_model(kind: &Kind, options: &Value) -> Result<Box<dyn Model>> {
    let mut data = Dataset::from_series("example", vec![Series::new("y", vec![f64::NAN; 8])]);
    if kind.capabilities.regressors {
        // Eight values of ±a have a sample variance of 8a² / 7.
        let amplitude = (7.0f64 / 8.0).sqrt();
        data.x
            .push(Series::new("x", [amplitude, -amplitude].repeat(4)));
    }
    let built = (kind.options.read)(options)
        .and_then(|specification| specification.build(&data, BuildPurpose::Simulate));
    Ok(built
        .map_err(|error| {
            Error::Failure(format!(
                "{} cannot be built from its own example options: {error:?}",
                kind.name
            ))
        })?
        .model)
}

/// Describes one kind of model, as text and as JSON.
fn describe_kind(kind: &Kind) -> Result<Output> {
    let example_options: Value = serde_json::from_str(kind.example_options).unwrap_or_default();
    let model = example_model(kind, &example_options)?;
    let options = (kind.options.describe)();
    // Both columns are text, and are aligned left.
    let mut option_table = TextTable::new(["option", "meaning"], 2);
    for option in &options {
        option_table.push_row([option.key.into(), option.text()]);
    }
    let example_settings: Vec<String> = example_options
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, value)| format!("{key} = {value}"))
        .collect();
    let mut example = Vec::new();
    if !example_settings.is_empty() {
        example.push(example_settings.join(", "));
    }
    if kind.capabilities.regressors {
        example.push("one regressor".into());
    }
    if example.is_empty() {
        example.push("the default options".into());
    }
    let equations: String = kind
        .equations
        .lines()
        .map(|line| format!("    {line}\n"))
        .collect();
    let text = format!(
        "{}: {}\n\n{equations}\n{}\nWith {}:\n{}",
        tables::format_heading(kind.name),
        kind.summary,
        option_table.to_text(),
        example.join(" and "),
        tables::prior_table(&model.parameters()).to_text()
    );
    let parameter_json = |parameter: &Parameter| {
        json!({
            "name": parameter.name,
            "meaning": parameter.meaning,
            "range": parameter.range.to_string(),
            "prior": parameter.describe_prior(),
        })
    };
    let json = json!({
        "kind": kind.name,
        "summary": kind.summary,
        "equations": kind.equations,
        "options": options.iter().map(|option| (option.key, option.text())).collect::<Value>(),
        "parameters": model.parameters().iter().map(parameter_json).collect::<Value>(),
        "states": model.states().into_iter().map(|state| state.name).collect::<Value>(),
    });
    Ok(Output::new(text, json))
}

/// Describes every kind of model, or only the one called `kind_name`.
pub fn run(kind_name: Option<&str>) -> Result<Output> {
    let kinds = match kind_name {
        None => KINDS.to_vec(),
        Some(name) => match models::find_kind(name) {
            Some(kind) => vec![kind],
            None => refuse!(
                "there is no model `{name}`. {}",
                text::suggest_choices(name, &models::kind_names())
            ),
        },
    };
    let mut text =
        "Default priors adapt to the scale of the data; they are shown here for data with a scale \
         of one.\n\
         In the volatility models, e_t is the residual of the mean equation:\n\
         e_t = y_t - intercept - sum of ar[i] y_{t-i} - sum of coef[name] x_t.\n"
            .to_string();
    let mut descriptions = Vec::new();
    for kind in kinds {
        let output = describe_kind(kind)?;
        text += &format!("\n{}", output.text);
        descriptions.push(output.json);
    }
    Ok(Output::new(text, json!({"models": descriptions})))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The page of the manual that lists the options of every kind of model.
    const OPTIONS_PAGE_PATH: &str = "docs/options.md";

    /// Generates the text of `docs/options.md` from the definitions of the options.
    fn render_options_page() -> String {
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
    fn the_reference_page_matches_the_option_definitions() {
        if std::env::var_os("WRITE_REFERENCE").is_some() {
            std::fs::write(OPTIONS_PAGE_PATH, render_options_page()).unwrap();
        }
        let on_disk = std::fs::read_to_string(OPTIONS_PAGE_PATH).unwrap();
        assert_eq!(
            on_disk.replace('\r', ""),
            render_options_page(),
            "run the tests with WRITE_REFERENCE=1"
        );
    }
}
