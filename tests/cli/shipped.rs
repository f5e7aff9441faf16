//! What the project ships: its configurations, and run folders in every released format.

use std::fs;

use crate::support::*;

fn files_in(folder: &str) -> Vec<String> {
    let entries = fs::read_dir(format!("{}/{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn every_configuration_converges() {
    let names: Vec<String> = files_in("configs").into_iter().filter(|name| name.ends_with(".toml")).collect();
    assert!(names.len() >= 9);
    for name in names {
        let scratch = Scratch::new();
        scratch.ok(&format!("run ROOT/configs/{name} --out o --strict"));
        let page = fs::metadata(scratch.path("o/report.html")).map_or(0, |about| about.len());
        assert!(page < 2_000_000, "{name} has a page of {page} bytes");
    }
}

/// A small part of the study in docs/validation.md.
#[test]
fn the_pipeline_is_calibrated_for_every_kind() {
    for name in files_in("configs/calibration") {
        let flags = "--sets 24 --set simulate.periods=25 --set sampler.chains=2 --set sampler.warmup=200 --set sampler.draws=250";
        let models = &Scratch::new().json(&format!("calibrate ROOT/configs/calibration/{name} {flags}"))["models"];
        assert!(
            models
                .as_array()
                .unwrap()
                .iter()
                .all(|model| model["calibrated"] == true && model["sets"].as_u64() >= Some(20)),
            "{models}"
        );
    }
}

/// `tests/formats` holds folders as released versions wrote them. They are never written again.
#[test]
fn run_folders_of_every_released_format_open_whole() {
    assert!(!files_in("tests/formats").is_empty());
    for name in files_in("tests/formats") {
        let scratch = Scratch::new();
        for file in files_in(&format!("tests/formats/{name}")) {
            scratch.write(
                &format!("o/{file}"),
                fs::read(format!("{}/tests/formats/{name}/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap(),
            );
        }
        let (summary, stored) = (scratch.json("summary o"), scratch.table("o/summary"));
        for (variable, mean) in stored.texts("variable").iter().zip(stored.numbers("mean")) {
            assert_close(summary["parameters"][variable]["mean"].clone(), mean, 1e-12);
        }
        for command in ["report o", "export o", "compare o o", "forecast o --horizon 2"] {
            scratch.ok(command);
        }
    }
}
