//! Tests of jobs under a memory limit. A job that would need more memory than the process may have
//! must be refused, and must not abort.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `FIXED_MODELS[2]` is a log-normal stochastic volatility model with every parameter
//! fixed. Exit code 2 means invalid input.
#![cfg(target_os = "linux")]

use crate::support::*;

#[test]
fn a_job_that_would_exceed_the_limit_is_refused_with_the_key_to_lower() {
    let scratch = ScratchDir::with_returns(FIXED_MODELS[2]);
    let cases = [
        (
            "--set forecast.horizon=1 --set forecast.simulations=190000000",
            "forecast.simulations",
        ),
        (
            "--set forecast.horizon=2500 --set forecast.draws=4000",
            "forecast.draws",
        ),
        ("--set sampler.draws=9000000", "sampler.draws"),
    ];
    // `ulimit -v` counts units of 1,024 bytes, so this limit is 3.1 GB.
    for (flags, key) in cases {
        let output = scratch.run_shell(&format!(
            "ulimit -v 3000000; exec \"$0\" run c.toml --out o --threads 2 {flags}"
        ));
        assert_eq!(output.status.code(), Some(2), "{flags}");
        assert_contains_all(
            &String::from_utf8_lossy(&output.stderr),
            &["of memory", "3.1 GB", key],
        );
    }
}

/// If these rows were held in memory as one JSON document, they would exceed the limit of 100 MB.
#[test]
fn simulated_rows_are_streamed() {
    let scratch = ScratchDir::with_returns(FIXED_MODELS[2]);
    let output = scratch.run_shell(
        "ulimit -d 100000; \"$0\" simulate c.toml --periods 300000 --json --threads 1 | tail -n 6",
    );
    assert_contains_all(
        &String::from_utf8_lossy(&output.stdout),
        &["\"t\": 300000", "]\n}"],
    );
    assert_eq!(
        scratch.run_json("simulate c.toml --periods 3")["rows"][2]["t"],
        3
    );
}
