//! `calibrate`: simulation-based calibration of the whole pipeline (Talts et al. 2018).
//!
//! Parameters are drawn from the prior, data from the model, and the posterior is sampled as `run`
//! would. If all of that is right, the rank of each true value among the draws is uniform.

use rand::RngExt;
use rayon::prelude::*;
use serde_json::{Value, json};

use super::{Output, simulate};
use crate::config::{Config, ModelChoice};
use crate::error::{Error, Result, refuse};
use crate::inference::Problem;
use crate::inference::sample::{Sample, Surroundings};
use crate::inference::states::Paths;
use crate::models::Aim;
use crate::numeric::special::gamma_cdf;
use crate::numeric::stats;
use crate::parameter::Space;
use crate::random::{self, Purpose};
use crate::report::{Console, Grid, tables};
use crate::sampler::Plan;
use crate::text;

/// Draws that a true value is ranked among, which gives a hundred possible ranks.
const DRAWS: usize = 99;
/// The chance that a correct program fails, shared out among all the quantities of a model.
const SIZE: f64 = 0.001;

/// The first, middle and last period.
fn checked_periods(periods: usize) -> [usize; 3] {
    [0, periods / 2, periods - 1]
}

fn quantity_names(template: &Problem) -> Vec<String> {
    let states = template
        .model
        .states()
        .into_iter()
        .flat_map(|state| checked_periods(template.periods).map(|t| format!("{state} at t = {}", t + 1)));
    template
        .space
        .free()
        .map(|parameter| parameter.name.clone())
        .chain(template.is_exact().then(|| "log-likelihood".into()))
        .chain(states)
        .collect()
}

/// The ranks of the true values in one simulated data set, and whether its chains converged.
/// `None` if the data are ones that the program refuses, which does not bias the ranks.
fn ranks(template: &Problem, choice: &ModelChoice, plan: Plan, set: usize) -> Result<Option<(Vec<usize>, bool)>> {
    let mut rng = random::stream(plan.seed, Purpose::Simulation, &[set]);
    let theta = template.space.draw(&mut rng);
    let (truth, mut data) = (template.model.simulate(&theta, &mut rng)?, template.data.clone());
    for (series, y) in data.y.iter_mut().zip(&truth.y) {
        series.values.truncate(template.conditioned());
        series.values =
            series.values.iter().map(|y| if y.is_nan() { 0.0 } else { *y }).chain(y.iter().copied()).collect();
    }
    let usable = truth.y.iter().flatten().all(|y| y.abs() < 1e60);
    let Some(mut problem) = Problem::new(choice, data, Aim::Fit).ok().filter(|_| usable) else { return Ok(None) };
    problem.space = Space::with_priors(
        problem.space.parameters,
        template.space.parameters.iter().map(|known| (known.prior.clone(), known.fixed)),
    );

    let plan = Plan { seed: rng.random(), ..plan };
    let paths = Paths::new(&problem, DRAWS, plan.total(), None)?;
    let around =
        Surroundings { folder: None, tick: &|_, _, _| {}, paths: (&paths.draws, &paths.records), notice: &|_| {} };
    let sample = match Sample::draw(&problem, plan, &around) {
        Err(Error::NoPosterior(_)) => return Ok(None),
        other => other?,
    };
    paths.draw(&sample.draws, None)?;
    let quantities = |theta: &[f64], states: &[f64]| -> Vec<f64> {
        let likelihood =
            problem.exact("calibrate").ok().map(|exact| exact.log_likelihood(theta).unwrap_or(f64::NEG_INFINITY));
        let states =
            states.chunks(problem.periods).flat_map(|state| checked_periods(problem.periods).map(|t| state[t]));
        problem.space.indices().map(|index| theta[index]).chain(likelihood).chain(states).collect()
    };
    let (wanted, mut states) = (quantities(&theta, &truth.states), truth.states.clone());
    let mut counts = vec![(0, 0); wanted.len()];
    for (path, &draw) in paths.draws.iter().enumerate() {
        paths.records.get(path, 0, &mut states)?;
        for ((below, tied), (value, wanted)) in
            counts.iter_mut().zip(quantities(&sample.draws.theta(&problem, draw), &states).iter().zip(&wanted))
        {
            *below += usize::from(value < wanted);
            *tied += usize::from(value == wanted);
        }
    }
    let converged = sample.verdict(&problem, &sample.draws.summaries(&problem, 0.95), 0.95).converged;
    Ok(Some((counts.into_iter().map(|(below, tied)| below + rng.random_range(0..=tied)).collect(), converged)))
}

/// Neyman's smooth test of uniformity, on the first four Legendre polynomials: bias, spread, skew and tails.
fn p_value(ranks: impl Iterator<Item = usize> + Clone) -> f64 {
    let places = ranks.map(|rank| 2.0 * (rank as f64 + 0.5) / (DRAWS + 1) as f64 - 1.0);
    let legendre: [fn(f64) -> f64; 4] = [
        |x| x,
        |x| 1.5 * x * x - 0.5,
        |x| 2.5 * x.powi(3) - 1.5 * x,
        |x| (35.0 * x.powi(4) - 30.0 * x * x + 3.0) / 8.0,
    ];
    let component = |(polynomial, order): (&fn(f64) -> f64, u8)| {
        f64::from(2 * order + 1) * places.clone().map(polynomial).sum::<f64>().powi(2)
    };
    1.0 - gamma_cdf(2.0, legendre.iter().zip(1..).map(component).sum::<f64>() / places.clone().count() as f64 / 2.0)
}

fn calibrate(config: &Config, choice: &ModelChoice, sets: usize, console: &Console) -> Result<Value> {
    let template = simulate::template(config, choice, console)?;
    if let Some(key) = choice.kind.from_data.iter().find(|key| choice.section.raw(key).is_none()) {
        return Err(choice
            .section
            .error(key, "its default depends on the data, which calibration simulates. Give it a value"));
    }
    // Each fit takes the template's defaults, not ones that follow its own data.
    let mut fixed_choice = choice.clone();
    template
        .options
        .iter()
        .filter(|(key, _)| *key != "priors")
        .for_each(|(key, value)| fixed_choice.section.set(key, value.clone()));
    let bar = console.counter(&choice.name, sets);
    let each = |set| ranks(&template, &fixed_choice, config.plan, set).inspect(|_| bar.advance());
    let results: Vec<(Vec<usize>, bool)> =
        (0..sets).into_par_iter().map(each).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    if results.len() < sets.div_ceil(2) {
        return Err(Error::Input(format!(
            "most data sets drawn from the priors of `{}` overflow or are refused. Choose tighter priors",
            choice.name
        )));
    }
    let names = quantity_names(&template);
    let p_values: Vec<f64> = (0..names.len()).map(|i| p_value(results.iter().map(move |result| result.0[i]))).collect();
    let least = stats::min(p_values.iter().copied());
    Ok(json!({
        "name": choice.name, "sets": results.len(), "unconverged": results.iter().filter(|result| !result.1).count(), "quantities": names.len(),
        "least_p_value": least, "worst": names[p_values.iter().position(|&p| p == least).unwrap_or(0)],
        "calibrated": least * names.len() as f64 >= SIZE, "p_values": names.iter().cloned().zip(p_values).collect::<Value>(),
    }))
}

pub fn run(config: &Config, sets: usize, console: &Console) -> Result<Output> {
    if config.plan.total() < DRAWS || sets < 20 {
        refuse!("calibration needs at least {DRAWS} kept draws and 20 data sets. Raise sampler.draws or --sets");
    }
    let models: Vec<Value> =
        config.models.iter().map(|choice| calibrate(config, choice, sets, console)).collect::<Result<_>>()?;
    let mut grid = Grid::new(
        ["model", "worst quantity", "its p-value", "quantities", "data sets", "not converged", "calibrated"],
        2,
    );
    for model in &models {
        let words = ["name", "worst"].map(|key| model[key].as_str().unwrap_or_default().to_string());
        let least = text::significant(model["least_p_value"].as_f64().unwrap_or(f64::NAN), 2);
        grid.push(
            words
                .into_iter()
                .chain([least])
                .chain(["quantities", "sets", "unconverged", "calibrated"].map(|key| model[key].to_string())),
        );
    }
    let text = format!(
        "{}\n\n{}\nA model fails if its least p-value is below {SIZE} over its number of quantities.\n",
        tables::heading("Simulation-based calibration"),
        grid.to_text()
    );
    let failure = models.iter().any(|model| model["calibrated"] == false).then_some(1);
    Ok(Output { failure, ..Output::new(text, json!({"models": models})) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_test_accepts_uniform_ranks_and_rejects_narrow_or_shifted_posteriors() {
        let mut rng = random::seeded(16);
        let mut p = |mean: f64, sd: f64| {
            let rank =
                |_| (crate::numeric::special::normal_cdf((random::normal(&mut rng) - mean) / sd) * 99.999) as usize;
            p_value((0..200).map(rank).collect::<Vec<_>>().into_iter())
        };
        crate::testing::assert_mean((0..300).map(|_| p(0.0, 1.0)).collect::<Vec<_>>(), 0.5, "p-value");
        assert!(p(0.5, 1.0) < 1e-5 && p(0.0, 0.6) < 1e-5);
    }
}
