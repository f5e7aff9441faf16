//! `models`: the kinds with their equations, options, parameters and default priors.

use serde_json::{Value, json};

use super::Output;
use crate::data::{Dataset, Series};
use crate::error::{Result, refuse};
use crate::models::{Aim, KINDS, Kind};
use crate::report::{Grid, tables};
use crate::settings::Section;
use crate::text;

/// Options under which a kind shows its optional parameters too.
fn showcase(kind: &Kind) -> Value {
    let all =
        json!({"lags": 1, "asymmetric": true, "errors": "t", "family": "poisson", "trend": "slope", "seasonal": 4});
    kind.all_options().filter_map(|(key, _)| Some((key, all.get(key)?.clone()))).collect()
}

fn describe(kind: &Kind) -> Result<Output> {
    let mut data = Dataset::of("example", vec![Series::new("y", vec![f64::NAN; 8])]);
    data.x.push(Series::new("x", [1.0, -1.0].repeat(4).iter().map(|sign| sign * (7.0f64 / 8.0).sqrt()).collect()));
    let options = showcase(kind);
    let model = (kind.build)(&Section::built("example", options.clone()), &data, Aim::Simulate)?;
    let mut grid = Grid::new(["option", "meaning"], 2);
    kind.all_options().for_each(|(key, meaning)| grid.push([key.into(), meaning.into()]));
    let shown: Vec<String> =
        options.as_object().into_iter().flatten().map(|(key, value)| format!("{key} = {value}")).collect();
    let equations: String = kind.equations.lines().map(|line| format!("    {line}\n")).collect();
    let text = format!(
        "{}: {}\n\n{equations}\n{}\nWith {} and one regressor:\n{}",
        tables::heading(kind.name),
        kind.summary,
        grid.to_text(),
        shown.join(", "),
        tables::priors(&model.parameters()).to_text()
    );
    let parameter = |parameter: &crate::parameter::Parameter| json!({"name": parameter.name, "range": parameter.range.to_string(), "prior": parameter.prior.brief()});
    let json = json!({
        "kind": kind.name, "summary": kind.summary, "equations": kind.equations, "options": kind.all_options().collect::<Value>(),
        "parameters": model.parameters().iter().map(parameter).collect::<Value>(), "states": model.states(),
    });
    Ok(Output::new(text, json))
}

pub fn run(only: Option<&str>) -> Result<Output> {
    let outputs: Vec<Output> = KINDS
        .iter()
        .filter(|kind| only.is_none_or(|only| only == kind.name))
        .map(|kind| describe(kind))
        .collect::<Result<_>>()?;
    if let (Some(only), []) = (only, &outputs[..]) {
        refuse!("there is no model `{only}`. {}", text::choices(only, &KINDS.map(|kind| kind.name)));
    }
    let mut text = "Default priors follow the scale of the data; they are shown here for data of scale one.\n\
                    In the volatility models, e_t is y_t less intercept + sum of ar[i] y_{t-i} + sum of coef[name] x_t.\n"
        .to_string();
    text.extend(outputs.iter().map(|output| format!("\n{}", output.text)));
    Ok(Output::new(text, json!({"models": outputs.into_iter().map(|output| output.json).collect::<Value>()})))
}
