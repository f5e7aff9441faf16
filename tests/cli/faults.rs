//! Tests of recovery from faults: signals, full disks, concurrent writers and damaged folders.
//!
//! Until it finishes, a run keeps its files in `.unfinished-run` inside its output folder. These
//! include `.intent`, which identifies the job, and `.checkpoint`, from which `--resume` continues.
#![cfg(unix)]

use std::fs;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::support::*;

/// Creates a folder whose run of the model `kind` lasts long enough to be stopped while it samples.
/// Its draws are the same however often it is stopped.
fn long_run(kind: &str) -> Scratch {
    let scratch = Scratch::with_returns(&format!(
        "kind = '{kind}'\n[sampler]\nchains = 2\n[states]\ndraws = 20"
    ));
    scratch.write(
        "y.csv",
        column("y", &returns(if kind == "dlm" { 1_500 } else { 6_000 }, 1)),
    );
    scratch
}

/// Starts a run into `o`, and returns its process once `file` exists in `o/.unfinished-run`.
/// `flags` must be empty or start with a space.
fn started(scratch: &Scratch, flags: &str, file: &str) -> Child {
    writing(
        scratch,
        &format!("run c.toml --out o --threads 1{flags}"),
        &format!("o/.unfinished-run/{file}"),
    )
}

/// Starts a command, and returns its process once `file` exists. Panics if the process ends first
/// or two minutes pass.
fn writing(scratch: &Scratch, line: &str, file: &str) -> Child {
    let mut child = scratch
        .command(line)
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
    }
    child
}

/// Sends the named signal to `child`, and waits for it to end. Returns its exit code, or `None` if
/// the signal killed it.
fn stop(mut child: Child, signal: &str) -> Option<i32> {
    Command::new("sh")
        .args(["-c", &format!("kill -{signal} {}", child.id())])
        .status()
        .unwrap();
    child.wait().unwrap().code()
}

#[test]
fn a_killed_run_resumes_to_the_draws_of_an_unbroken_one() {
    for kind in ["lognormal-sv", "dlm"] {
        let scratch = long_run(kind);
        stop(started(&scratch, "", ".checkpoint"), "KILL");
        assert!(!scratch.path("o/run.json").exists() && !scratch.path("o/draws.parquet").exists());
        scratch.refused("summary o", &["unfinished", "--resume"]);
        scratch.refused("run c.toml --out o --resume --seed 2", &["changed"]);
        scratch.refused(
            "run c.toml --out o --resume --set data.scale=2",
            &["changed"],
        );
        assert_mentions(&scratch.told("run c.toml --out o --resume"), &["resuming"]);
        scratch.ok("run c.toml --out whole");
        for table in ["draws", "state_draws", "criteria"] {
            assert_eq!(
                scratch.table(&format!("o/{table}")),
                scratch.table(&format!("whole/{table}"))
            );
        }
    }
}

#[test]
fn a_killed_backtest_resumes_to_the_forecasts_of_an_unbroken_one() {
    let scratch = long_run("lognormal-sv");
    let line = "backtest c.toml --set backtest.start=5500 --set backtest.window=1500 --set backtest.refit_every=100";
    let child = writing(
        &scratch,
        &format!("{line} --out o --threads 1"),
        "o/.unfinished-backtest/.checkpoint",
    );
    stop(child, "KILL");
    scratch.refused("summary o", &["unfinished", "backtest CONFIG --resume"]);
    assert_mentions(
        &scratch.told(&format!("{line} --out o --resume")),
        &["resuming"],
    );
    scratch.ok(&format!("{line} --out whole"));
    assert_eq!(scratch.table("o/backtest"), scratch.table("whole/backtest"));
}

#[test]
fn an_unfinished_dlm_that_lost_its_paths_starts_again() {
    let scratch = long_run("dlm");
    let child = started(&scratch, "", ".intent");
    let paths = scratch.path("o/.unfinished-run/.paths");
    while fs::metadata(&paths).map_or(0, |about| about.len()) == 0 {
        std::thread::sleep(Duration::from_millis(2));
    }
    assert_eq!(stop(child, "TERM"), Some(130));
    fs::remove_file(paths).unwrap();
    assert_mentions(
        &scratch.told("run c.toml --out o --resume"),
        &["lost its state paths"],
    );
    assert!(
        scratch
            .table("o/state_draws")
            .numbers("variance")
            .iter()
            .all(|&variance| variance > 0.0)
    );
}

#[test]
#[cfg(target_os = "linux")]
fn a_hangup_stops_a_run_unless_it_is_ignored() {
    let scratch =
        Scratch::with_returns("kind = 'garch'\n[sampler]\ndraws = 30000\n[states]\ndraws = 0");
    let hang_up = |start: &str, out: &str| {
        let script = format!(
            "{start} \"$0\" run c.toml --out {out} --threads 1 >/dev/null 2>&1 &
             until test -e {out}/.lock; do sleep 0.01; done; kill -HUP $!; wait $!"
        );
        scratch.shell(&script).status.code()
    };
    assert_eq!(hang_up("nohup", "kept"), Some(0));
    assert_eq!(hang_up("env --default-signal=HUP", "stopped"), Some(130));
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn a_file_system_without_locks_gets_a_notice() {
    let scratch = Scratch::with_returns("kind = 'homoscedastic'");
    scratch.write(
        "no-locks.c",
        "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n",
    );
    let output = scratch.shell(
        "cc -shared -fPIC no-locks.c -o no-locks.so && LD_PRELOAD=./no-locks.so \"$0\" run c.toml \
         --out o",
    );
    assert_mentions(
        &String::from_utf8_lossy(&output.stderr),
        &["notice: this file system has no locks"],
    );
    assert!(output.status.success() && scratch.path("o/run.json").exists());
}

#[test]
fn a_signal_or_a_rival_harms_no_earlier_run() {
    let scratch = long_run("lognormal-sv");
    scratch.ok("run c.toml --out o --set model.kind=homoscedastic");
    let earlier = scratch.json("summary o");
    for signal in ["INT", "TERM"] {
        let child = started(&scratch, " --force", ".intent");
        scratch.refused(
            "run c.toml --out o --force --seed 5",
            &["another tractable is writing"],
        );
        assert_eq!(stop(child, signal), Some(130));
        assert_eq!(scratch.json("summary o"), earlier);
        fs::remove_dir_all(scratch.path("o/.unfinished-run")).unwrap();
    }
}

#[test]
fn a_full_disk_or_an_unwritable_place_is_an_error_with_the_path() {
    let scratch = Scratch::with_returns(FIXED[2]);
    scratch.ok("run c.toml --out o --set states.draws=0");
    let earlier = scratch.json("summary o");
    // A limit on the size of files makes writes fail as a full disk does.
    let output =
        scratch.shell("trap '' XFSZ; ulimit -f 400; exec \"$0\" run c.toml --out o --force");
    assert_eq!(output.status.code(), Some(1));
    assert_mentions(
        &String::from_utf8_lossy(&output.stderr),
        &["cannot write o/", "state_draws.parquet"],
    );
    assert_eq!(scratch.json("summary o"), earlier);
    // The path must be checked before sampling, since this many draws would outlast the tests.
    assert_mentions(
        &scratch
            .exits(
                1,
                "run c.toml --out y.csv/o --set model.fixed={} --set sampler.draws=1000000",
            )
            .1,
        &["cannot write y.csv/o"],
    );
}

#[test]
fn a_closed_pipe_is_not_a_panic() {
    let scratch = Scratch::with_returns(FIXED[2]);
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
fn damaged_and_newer_folders_are_named() {
    let scratch = Scratch::with_returns("kind = 'homoscedastic'");
    scratch.ok("run c.toml --out o");
    let manifest = scratch.text("o/run.json");
    let mut draws = scratch.read("o/draws.parquet");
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
        scratch.refused(command, &["damaged", "draws.parquet"]);
    }
    scratch.write(
        "o/run.json",
        manifest.replace("\"format_version\": 1", "\"format_version\": 99"),
    );
    scratch.refused("summary o", &["newer", "Upgrade"]);
    scratch.write("o/run.json", &manifest[..200]);
    scratch.refused("summary o", &["damaged", "run.json"]);
    scratch.refused(
        "run c.toml --out o --force",
        &["run.json", "move the folder away"],
    );
    scratch.write("o/run.json", manifest);
    fs::remove_file(scratch.path("o/draws.parquet")).unwrap();
    scratch.ok("run c.toml --out o --force");
    scratch.refused("summary nowhere", &["not a finished run"]);
}
