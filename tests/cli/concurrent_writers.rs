//! Tests of a second job whose output folder is that of a panel or a list of models, while the
//! first job is running or after it has finished.
//!
//! A panel is a data set of many series that are fitted one by one. `--shard i/n` fits part i of a
//! split into n parts. A list is several `[[model]]` tables in one configuration.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::support::*;

/// Settings that shorten the tests: one short chain and no state paths.
const QUICK_SAMPLER: &str = "[sampler]\nchains = 1\nwarmup = 100\ndraws = 100\n[states]\ndraws = 0";

/// Creates a folder with a file of two series and three configurations of it: `single.toml` for one
/// model, `list.toml` for two models, and `panel.toml` for both series.
fn scratch_with_three_configs() -> ScratchDir {
    let scratch = ScratchDir::new();
    let values = normal_noise(80, 5);
    let rows = values
        .chunks(2)
        .map(|pair| format!("{},{}", pair[0], pair[1]));
    scratch.write("y.csv", csv_text("a,b", rows));
    let one_model = "[model]\nkind = 'homoscedastic'";
    let two_models = "[[model]]\nname = 'm'\nkind = 'homoscedastic'\n[[model]]\nname = 'n'\nkind = 'homoscedastic'";
    for (name, y, models) in [
        ("single", "a", one_model),
        ("list", "a", two_models),
        ("panel", "*", one_model),
    ] {
        let text = format!("[data]\npath = 'y.csv'\ny = '{y}'\n{models}\n{QUICK_SAMPLER}");
        scratch.write(&format!("{name}.toml"), text);
    }
    scratch
}

/// A child process of the test, which is killed when this value is dropped.
struct RunningJob(Child);

impl RunningJob {
    /// Starts a command with a very long warm-up, and returns once it has created the lock file in
    /// `folder`.
    fn start(scratch: &ScratchDir, command_line: &str, folder: &str) -> Self {
        let slow_flags = "--threads 1 --set sampler.warmup=1000000 --set model.kind=lognormal-sv";
        let mut command = scratch.command(&format!("{command_line} {slow_flags}"));
        let mut job = Self(
            command
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        let deadline = Instant::now() + Duration::from_secs(120);
        while !scratch.path(folder).join(".lock").exists() {
            assert!(job.0.try_wait().unwrap().is_none() && Instant::now() < deadline);
            std::thread::sleep(Duration::from_millis(2));
        }
        job
    }
}

impl Drop for RunningJob {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// The error for a folder `o` that another process has locked.
const FOLDER_BUSY_ERROR: &[&str] = &["another tractable is writing to o."];

#[test]
fn a_running_panel_keeps_every_other_writer_out() {
    let scratch = scratch_with_three_configs();
    for command in ["run", "backtest"] {
        let running = RunningJob::start(
            &scratch,
            &format!("{command} panel.toml --out o"),
            "o/series/a",
        );
        for second_job in [
            "panel.toml",
            "panel.toml --shard 2/2",
            "list.toml",
            "single.toml",
        ] {
            scratch.assert_input_error(
                &format!("{command} {second_job} --out o --force"),
                FOLDER_BUSY_ERROR,
            );
        }
        assert!(!scratch.path("o/series/b").exists() && !scratch.path("o/m").exists());
        drop(running);
        fs::remove_dir_all(scratch.path("o")).unwrap();
    }
}

#[test]
fn a_list_locks_its_top_folder_before_its_first_model() {
    let scratch = scratch_with_three_configs();
    scratch.write("o/.lock", "");
    let lock = File::open(scratch.path("o/.lock")).unwrap();
    lock.lock().unwrap();
    scratch.assert_input_error("run list.toml --out o", FOLDER_BUSY_ERROR);
    scratch.assert_input_error("run list.toml --out o --set data.y=*", FOLDER_BUSY_ERROR);
    assert!(!scratch.path("o/m").exists());
}

#[test]
fn only_the_other_shards_of_the_same_split_run_beside_a_shard() {
    let scratch = scratch_with_three_configs();
    let running = RunningJob::start(&scratch, "run panel.toml --out o --shard 1/2", "o/series/a");
    for second_job_flags in ["--shard 1/2", "--shard 2/3", "--force"] {
        scratch.assert_input_error(
            &format!("run panel.toml --out o {second_job_flags}"),
            FOLDER_BUSY_ERROR,
        );
    }
    scratch.run_ok("run panel.toml --out o --shard 2/2");
    drop(running);

    // A different split into shards reuses the series that the earlier split has fitted.
    let fitted = scratch.read_bytes("o/series/b/run.json");
    scratch.run_ok("run panel.toml --out o --shard 1/1 --update");
    assert_eq!(scratch.run_json("merge o")["fitted"], 2);
    assert_eq!(scratch.read_bytes("o/series/b/run.json"), fitted);
}

#[test]
fn results_of_another_kind_are_refused_before_any_fit() {
    let scratch = scratch_with_three_configs();
    for name in ["single", "list", "panel"] {
        scratch.run_ok(&format!("run {name}.toml --out {name}"));
    }
    for (command_line, existing_kind) in [
        ("run panel.toml --out single --force", "a run"),
        ("run single.toml --out panel --force", "a panel"),
        ("backtest panel.toml --out panel --force", "a panel"),
        ("backtest list.toml --out list --force", "a list of models"),
        ("run list.toml --out single", "a run"),
        ("run single.toml --out list", "a list of models"),
    ] {
        scratch.assert_input_error(
            command_line,
            &[&format!("holds {existing_kind}, which is kept"), "--out"],
        );
    }
    assert!(!scratch.path("single/series").exists() && !scratch.path("single/m").exists());
    scratch.write("mine/summary.parquet", "mine");
    scratch.assert_input_error(
        "run panel.toml --out mine",
        &["summary.parquet", "Move that file away"],
    );
    assert!(!scratch.path("mine/series").exists());

    // A folder may change from one model to a list and back, and its summary is always that of the
    // last job.
    scratch.run_ok("run list.toml --out single --force");
    assert_eq!(scratch.run_json("summary single")["models"][1]["name"], "n");
    assert!(!scratch.path("single/draws.parquet").exists());
    scratch.run_ok("run single.toml --out single --force");
    assert_eq!(scratch.run_json("summary single")["name"], "homoscedastic");
    scratch.run_ok("summary single/m");
}
