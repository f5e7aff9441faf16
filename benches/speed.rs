//! Times one computation inside the process and prints the result as JSON. `benches/measure.py`
//! drives it.
//!
//! ```text
//! speed likelihood CONFIG [SECTION.KEY=VALUE ...]    every parameter fixed
//! speed risk HORIZON
//! speed inner-loop
//! ```

use std::hint::black_box;
use std::time::Instant;

use serde_json::json;
use tractable::{Analysis, bench};

/// The median time of one call, over about half a second.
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
