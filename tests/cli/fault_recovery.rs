//! Tests of recovery from faults: signals, full disks, concurrent writers and damaged folders.
//!
//! Until it finishes, a run keeps its files in `.unfinished-run` inside its output folder. These
//! include `.intent`, which identifies the job, and `.checkpoint`, from which `--resume` continues.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `FIXED_MODELS[2]` is a log-normal stochastic volatility model with every parameter
//! fixed. Exit code 1 means a failure to write, and 130 means a stop by a signal.
#![cfg(unix)]

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::support::*;

/// Creates a folder whose run of the model `kind` lasts long enough to be stopped while it samples.
/// Its draws are the same however often it is stopped.
fn scratch_with_long_run(kind: &str) -> ScratchDir {
    let scratch = ScratchDir::with_returns(&format!(
        "kind = '{kind}'\n[sampler]\nchains = 2\n[states]\ndraws = 20"
    ));
    scratch.write(
        "y.csv",
        single_column_csv(
            "y",
            &simulated_returns(if kind == "dlm" { 1_500 } else { 6_000 }, 1),
        ),
    );
    scratch
}

/// Starts a run into `o`, and returns its process once `file` exists in `o/.unfinished-run`.
/// `flags` must be empty or start with a space.
fn spawn_run_until_written(scratch: &ScratchDir, flags: &str, file: &str) -> Child {
    spawn_until_written(
        scratch,
        &format!("run c.toml --out o --threads 1{flags}"),
        &format!("o/.unfinished-run/{file}"),
    )
}

/// Starts a command, and returns its process once `file` exists. Panics if the process ends first
/// or two minutes pass.
fn spawn_until_written(scratch: &ScratchDir, command_line: &str, file: &str) -> Child {
    let mut child = scratch
        .command(command_line)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let deadline = Instant::now() + Duration::from_secs(120);
    while !scratch.path(file).exists() {
        assert!(
            child.try_wait().unwrap().is_none() && Instant::now() < deadline,
            "the run never wrote {file}"
        );
        std::thread::sleep(Duration::from_millis(2));
        // A checkpoint is due only after a second, and a fast processor would finish sampling sooner.
        // Pausing the process lets that time pass while little of the work is done.
        if file.ends_with(".checkpoint") {
            send_signal(&child, "STOP");
            std::thread::sleep(Duration::from_millis(20));
            send_signal(&child, "CONT");
        }
    }
    child
}

/// Sends the named signal to `child`.
fn send_signal(child: &Child, signal: &str) {
    Command::new("sh")
        .args(["-c", &format!("kill -{signal} {}", child.id())])
        .status()
        .unwrap();
}

/// Sends the named signal to `child`, and waits for it to end. Returns its exit code, or `None` if
/// the signal killed it.
fn signal_and_wait(mut child: Child, signal: &str) -> Option<i32> {
    send_signal(&child, signal);
    child.wait().unwrap().code()
}

#[test]
fn a_killed_run_resumes_to_the_draws_of_an_uninterrupted_one() {
    for kind in ["lognormal-sv", "dlm"] {
        let scratch = scratch_with_long_run(kind);
        signal_and_wait(spawn_run_until_written(&scratch, "", ".checkpoint"), "KILL");
        assert!(!scratch.path("o/run.json").exists() && !scratch.path("o/draws.parquet").exists());
        scratch.assert_input_error("summary o", &["unfinished", "--resume"]);
        scratch.assert_input_error("run c.toml --out o --resume --seed 2", &["changed"]);
        scratch.assert_input_error(
            "run c.toml --out o --resume --set data.scale=2",
            &["changed"],
        );
        assert_contains_all(
            &scratch.run_stderr("run c.toml --out o --resume"),
            &["resuming"],
        );
        scratch.run_ok("run c.toml --out whole");
        for table in ["draws", "state_draws", "criteria"] {
            assert_eq!(
                scratch.read_table(&format!("o/{table}")),
                scratch.read_table(&format!("whole/{table}"))
            );
        }
    }
}

#[test]
fn a_killed_backtest_resumes_to_the_forecasts_of_an_uninterrupted_one() {
    let scratch = scratch_with_long_run("lognormal-sv");
    let command_line = "backtest c.toml --set backtest.start=5500 --set backtest.window=1500 --set backtest.refit_every=100";
    let child = spawn_until_written(
        &scratch,
        &format!("{command_line} --out o --threads 1"),
        "o/.unfinished-backtest/.checkpoint",
    );
    signal_and_wait(child, "KILL");
    scratch.assert_input_error("summary o", &["unfinished", "backtest CONFIG --resume"]);
    assert_contains_all(
        &scratch.run_stderr(&format!("{command_line} --out o --resume")),
        &["resuming"],
    );
    scratch.run_ok(&format!("{command_line} --out whole"));
    assert_eq!(
        scratch.read_table("o/backtest"),
        scratch.read_table("whole/backtest")
    );
}

#[test]
fn an_unfinished_dlm_that_lost_its_paths_starts_again() {
    let scratch = scratch_with_long_run("dlm");
    let child = spawn_run_until_written(&scratch, "", ".intent");
    // A `dlm` writes its state paths to this file while it samples, so it cannot resume without it.
    let paths = scratch.path("o/.unfinished-run/.paths");
    while fs::metadata(&paths).map_or(0, |metadata| metadata.len()) == 0 {
        std::thread::sleep(Duration::from_millis(2));
    }
    assert_eq!(signal_and_wait(child, "TERM"), Some(130));
    fs::remove_file(paths).unwrap();
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out o --resume"),
        &["lost its state paths"],
    );
    assert!(
        scratch
            .read_table("o/state_draws")
            .floats("variance")
            .iter()
            .all(|&variance| variance > 0.0)
    );
}

#[test]
#[cfg(target_os = "linux")]
fn a_hangup_stops_a_run_unless_it_is_ignored() {
    let scratch =
        ScratchDir::with_returns("kind = 'garch'\n[sampler]\ndraws = 30000\n[states]\ndraws = 0");
    // `launcher` starts the program with SIGHUP ignored (`nohup`) or at its default action (`env`).
    let exit_code_after_hangup = |launcher: &str, out: &str| {
        let script = format!(
            "{launcher} \"$0\" run c.toml --out {out} --threads 1 >/dev/null 2>&1 &
             until test -e {out}/.lock; do sleep 0.01; done; kill -HUP $!; wait $!"
        );
        scratch.run_shell(&script).status.code()
    };
    assert_eq!(exit_code_after_hangup("nohup", "kept"), Some(0));
    assert_eq!(
        exit_code_after_hangup("env --default-signal=HUP", "stopped"),
        Some(130)
    );
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn a_file_system_without_locks_gets_a_notice() {
    let scratch = ScratchDir::with_returns("kind = 'homoscedastic'");
    // Preloading this library makes every `flock` fail, as it does on a file system without locks.
    scratch.write(
        "no-locks.c",
        "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n",
    );
    let output = scratch.run_shell(
        "cc -shared -fPIC no-locks.c -o no-locks.so && LD_PRELOAD=./no-locks.so \"$0\" run c.toml \
         --out o",
    );
    assert_contains_all(
        &String::from_utf8_lossy(&output.stderr),
        &["notice: this file system does not support locks"],
    );
    assert!(output.status.success() && scratch.path("o/run.json").exists());
}

#[test]
fn a_signal_or_a_concurrent_writer_harms_no_earlier_run() {
    let scratch = scratch_with_long_run("lognormal-sv");
    scratch.run_ok("run c.toml --out o --set model.kind=homoscedastic");
    let earlier = scratch.run_json("summary o");
    for signal in ["INT", "TERM"] {
        let child = spawn_run_until_written(&scratch, " --force", ".intent");
        scratch.assert_input_error(
            "run c.toml --out o --force --seed 5",
            &["another tractable is writing"],
        );
        assert_eq!(signal_and_wait(child, signal), Some(130));
        assert_eq!(scratch.run_json("summary o"), earlier);
        fs::remove_dir_all(scratch.path("o/.unfinished-run")).unwrap();
    }
}

#[test]
fn a_full_disk_or_an_unwritable_place_is_an_error_with_the_path() {
    let scratch = ScratchDir::with_returns(FIXED_MODELS[2]);
    scratch.run_ok("run c.toml --out o --set states.draws=0");
    let earlier = scratch.run_json("summary o");
    // A limit on the size of files makes writes fail as a full disk does.
    let output =
        scratch.run_shell("trap '' XFSZ; ulimit -f 400; exec \"$0\" run c.toml --out o --force");
    assert_eq!(output.status.code(), Some(1));
    assert_contains_all(
        &String::from_utf8_lossy(&output.stderr),
        &["cannot write o/", "state_draws.parquet"],
    );
    assert_eq!(scratch.run_json("summary o"), earlier);
    // The path must be checked before sampling, since this many draws would outlast the tests.
    assert_contains_all(
        &scratch
            .run_expecting(
                1,
                "run c.toml --out y.csv/o --set model.fixed={} --set sampler.draws=1000000",
            )
            .1,
        &["cannot write y.csv/o"],
    );
}

#[test]
fn a_long_job_writes_its_progress_and_time_left_to_a_log() {
    let scratch = scratch_with_long_run("dlm");
    let mut child = scratch
        .command("run c.toml --out o --threads 1 --set sampler.warmup=1000000")
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    let progress = lines.find(|line| line.as_ref().unwrap().ends_with(" left"));
    signal_and_wait(child, "KILL");
    assert_contains_all(
        &progress.unwrap().unwrap(),
        &["progress: warm-up ", ", about "],
    );
}

#[test]
fn a_closed_pipe_is_not_a_panic() {
    let scratch = ScratchDir::with_returns(FIXED_MODELS[2]);
    let mut child = scratch
        .command("simulate c.toml --periods 100000")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[test]
fn damaged_folders_and_newer_formats_are_refused() {
    let scratch = ScratchDir::with_returns("kind = 'homoscedastic'");
    scratch.run_ok("run c.toml --out o");
    let manifest = scratch.read_text("o/run.json");
    let mut draws = scratch.read_bytes("o/draws.parquet");
    // One flipped bit keeps the file's size, so only its checksum in `run.json` shows the damage.
    draws[20_000] ^= 1;
    scratch.write("o/draws.parquet", draws);
    for command in [
        "summary o",
        "report o",
        "forecast o",
        "export o",
        "compare o o",
        "run c.toml --out o",
    ] {
        scratch.assert_input_error(command, &["damaged", "draws.parquet"]);
    }
    scratch.write(
        "o/run.json",
        manifest.replace("\"format_version\": 1", "\"format_version\": 99"),
    );
    scratch.assert_input_error("summary o", &["newer", "Upgrade"]);
    scratch.write("o/run.json", &manifest[..200]);
    scratch.assert_input_error("summary o", &["damaged", "run.json"]);
    scratch.assert_input_error(
        "run c.toml --out o --force",
        &["run.json", "move the folder away"],
    );
    scratch.write("o/run.json", manifest);
    fs::remove_file(scratch.path("o/draws.parquet")).unwrap();
    scratch.run_ok("run c.toml --out o --force");
    scratch.assert_input_error("summary nowhere", &["not a finished run"]);
}
