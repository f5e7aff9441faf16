//! Times one computation inside the process and prints the result as JSON. `benches/measure.py`
//! runs this program, with one of these command lines:
//!
//! ```text
//! speed likelihood CONFIG [SECTION.KEY=VALUE ...]    one log-likelihood; fix every parameter
//! speed risk HORIZON                                 1% value at risk and shortfall of GJR-GARCH
//! speed inner-loop                                   multiply-adds a second: grid filter and peak
//! ```

use std::hint::black_box;
use std::time::Instant;

use serde_json::json;
use tractable::{Analysis, bench};

/// Returns the median duration of `call` in seconds, over at least seven calls and half a second.
fn median_seconds<T>(mut call: impl FnMut() -> T) -> f64 {
    let timing_start = Instant::now();
    let mut durations = Vec::new();
    while durations.len() < 7 || timing_start.elapsed().as_secs_f64() < 0.5 {
        let call_start = Instant::now();
        black_box(call());
        durations.push(call_start.elapsed().as_secs_f64());
    }
    durations.sort_by(f64::total_cmp);
    durations[durations.len() / 2]
}

/// Runs the benchmark that the arguments name, or `inner-loop` if they name none.
fn main() -> Result<(), Box<dyn std::error::Error>> {
    // `cargo bench` adds the argument `--bench`.
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let result = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["likelihood", config, ref overrides @ ..] => {
            // With every parameter fixed, `log_likelihood` takes an empty list of free values.
            let analysis = Analysis::load(config, overrides)?;
            json!({
                "value": analysis.log_likelihood(&[])?,
                "seconds": median_seconds(|| analysis.log_likelihood(&[])),
            })
        }
        ["risk", horizon] => {
            let horizon = horizon.parse()?;
            // The arguments are omega, alpha, beta and gamma, the next period's variance, the
            // horizon and the tail probability.
            let risk = || bench::exact_risk(black_box([0.25, 0.1, 0.7, 0.2]), 1.05, horizon, 0.01);
            json!({"value": risk()?, "seconds": median_seconds(risk)})
        }
        ["inner-loop"] | [] => {
            let multiply_adds_per_second =
                |run_loop: fn() -> usize| run_loop() as f64 / median_seconds(run_loop);
            json!({"inner": multiply_adds_per_second(bench::inner_loop), "peak": multiply_adds_per_second(bench::peak_loop)})
        }
        _ => return Err("write `likelihood CONFIG`, `risk HORIZON` or `inner-loop`".into()),
    };
    println!("{result}");
    Ok(())
}
