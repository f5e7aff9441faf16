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
fn seconds<T>(mut call: impl FnMut() -> T) -> f64 {
    let began = Instant::now();
    let mut times = Vec::new();
    while times.len() < 7 || began.elapsed().as_secs_f64() < 0.5 {
        let start = Instant::now();
        black_box(call());
        times.push(start.elapsed().as_secs_f64());
    }
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

/// Runs the benchmark that the arguments name, or `inner-loop` if they name none.
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let result = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["likelihood", config, ref overrides @ ..] => {
            let analysis = Analysis::load(config, overrides)?;
            json!({
                "value": analysis.log_likelihood(&[])?,
                "seconds": seconds(|| analysis.log_likelihood(&[])),
            })
        }
        ["risk", horizon] => {
            let horizon = horizon.parse()?;
            // The arguments are omega, alpha, beta and gamma, the next period's variance, the
            // horizon and the tail probability.
            let risk = || bench::exact_risk(black_box([0.25, 0.1, 0.7, 0.2]), 1.05, horizon, 0.01);
            json!({"value": risk()?, "seconds": seconds(risk)})
        }
        ["inner-loop"] | [] => {
            let rate = |run: fn() -> usize| run() as f64 / seconds(run);
            json!({"inner": rate(bench::inner_loop), "peak": rate(bench::peak_loop)})
        }
        _ => return Err("write `likelihood CONFIG`, `risk HORIZON` or `inner-loop`".into()),
    };
    println!("{result}");
    Ok(())
}
