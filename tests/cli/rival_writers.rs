//! Tests of a second job whose output folder is that of a panel or a list of models, while the
//! first job is running or after it has finished.
//!
//! A panel is a data set of many series that are fitted one by one. `--shard i/n` fits part i of a
//! split into n parts.

use std::fs::{self, File};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::support::*;

/// Settings that shorten the tests: one short chain and no state paths.
const QUICK: &str = "[sampler]\nchains = 1\nwarmup = 100\ndraws = 100\n[states]\ndraws = 0";

/// Creates a folder with a file of two series and three configurations of it: `single.toml` for one
/// model, `list.toml` for two models, and `panel.toml` for both series.
fn project() -> Scratch {
    let scratch = Scratch::new();
    let values = noise(80, 5);
    let rows = values
        .chunks(2)
        .map(|pair| format!("{},{}", pair[0], pair[1]));
    scratch.write("y.csv", csv("a,b", rows));
    let one = "[model]\nkind = 'homoscedastic'";
    let two = "[[model]]\nname = 'm'\nkind = 'homoscedastic'\n[[model]]\nname = 'n'\nkind = 'homoscedastic'";
    for (name, y, models) in [
        ("single", "a", one),
        ("list", "a", two),
        ("panel", "*", one),
    ] {
        let text = format!("[data]\npath = 'y.csv'\ny = '{y}'\n{models}\n{QUICK}");
        scratch.write(&format!("{name}.toml"), text);
    }
    scratch
}

/// A child process of the test, which is killed when this value is dropped.
struct Running(Child);

impl Running {
    /// Starts a command with a very long warm-up, and returns once it has created the lock file in
    /// `folder`.
    fn start(scratch: &Scratch, line: &str, folder: &str) -> Self {
        let slow = "--threads 1 --set sampler.warmup=1000000 --set model.kind=lognormal-sv";
        let mut command = scratch.command(&format!("{line} {slow}"));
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

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// The error for a folder `o` that another process has locked.
const BUSY: &[&str] = &["another tractable is writing to o."];

#[test]
fn a_running_panel_keeps_every_other_writer_out() {
    let scratch = project();
    for command in ["run", "backtest"] {
        let running = Running::start(
            &scratch,
            &format!("{command} panel.toml --out o"),
            "o/series/a",
        );
        for rival in [
            "panel.toml",
            "panel.toml --shard 2/2",
            "list.toml",
            "single.toml",
        ] {
            scratch.refused(&format!("{command} {rival} --out o --force"), BUSY);
        }
        assert!(!scratch.path("o/series/b").exists() && !scratch.path("o/m").exists());
        drop(running);
        fs::remove_dir_all(scratch.path("o")).unwrap();
    }
}

#[test]
fn a_list_takes_its_top_folder_before_its_first_model() {
    let scratch = project();
    scratch.write("o/.lock", "");
    let lock = File::open(scratch.path("o/.lock")).unwrap();
    lock.lock().unwrap();
    scratch.refused("run list.toml --out o", BUSY);
    scratch.refused("run list.toml --out o --set data.y=*", BUSY);
    assert!(!scratch.path("o/m").exists());
}

#[test]
fn only_the_other_shards_of_the_same_split_run_beside_a_shard() {
    let scratch = project();
    let running = Running::start(&scratch, "run panel.toml --out o --shard 1/2", "o/series/a");
    for rival in ["--shard 1/2", "--shard 2/3", "--force"] {
        scratch.refused(&format!("run panel.toml --out o {rival}"), BUSY);
    }
    scratch.ok("run panel.toml --out o --shard 2/2");
    drop(running);

    // A different split into shards reuses the series that the earlier split has fitted.
    let fitted = scratch.read("o/series/b/run.json");
    scratch.ok("run panel.toml --out o --shard 1/1 --update");
    assert_eq!(scratch.json("merge o")["fitted"], 2);
    assert_eq!(scratch.read("o/series/b/run.json"), fitted);
}

#[test]
fn results_of_another_kind_are_refused_before_any_fit() {
    let scratch = project();
    for name in ["single", "list", "panel"] {
        scratch.ok(&format!("run {name}.toml --out {name}"));
    }
    for (line, held) in [
        ("run panel.toml --out single --force", "a run"),
        ("run single.toml --out panel --force", "a panel"),
        ("backtest panel.toml --out panel --force", "a panel"),
        ("backtest list.toml --out list --force", "a list of models"),
        ("run list.toml --out single", "a run"),
        ("run single.toml --out list", "a list of models"),
    ] {
        scratch.refused(line, &[&format!("holds {held}, which is kept"), "--out"]);
    }
    assert!(!scratch.path("single/series").exists() && !scratch.path("single/m").exists());
    scratch.write("mine/summary.parquet", "mine");
    scratch.refused(
        "run panel.toml --out mine",
        &["summary.parquet", "Move it away"],
    );
    assert!(!scratch.path("mine/series").exists());

    // A folder may change from one model to a list and back, and its summary is always that of the
    // last job.
    scratch.ok("run list.toml --out single --force");
    assert_eq!(scratch.json("summary single")["models"][1]["name"], "n");
    assert!(!scratch.path("single/draws.parquet").exists());
    scratch.ok("run single.toml --out single --force");
    assert_eq!(scratch.json("summary single")["name"], "homoscedastic");
    scratch.ok("summary single/m");
}
