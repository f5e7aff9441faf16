//! Signals, full disks, rival processes and damaged folders.
#![cfg(unix)]

use std::fs;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::support::*;

/// Long enough to be stopped while it samples, and the same draws however often that happens.
fn long_run(kind: &str) -> Scratch {
    let scratch = Scratch::with_returns(&format!("kind = '{kind}'\n[sampler]\nchains = 2\n[states]\ndraws = 20"));
    scratch.write("y.csv", column("y", &returns(if kind == "dlm" { 1_500 } else { 6_000 }, 1)));
    scratch
}

/// Starts a run and returns once it has written `file` among its unfinished ones.
fn started(scratch: &Scratch, flags: &str, file: &str) -> Child {
    let mut child = scratch
        .command(&format!("run c.toml --out o --threads 1{flags}"))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let deadline = Instant::now() + Duration::from_secs(120);
    while !scratch.path(&format!("o/.unfinished-run/{file}")).exists() {
        assert!(child.try_wait().unwrap().is_none() && Instant::now() < deadline, "the run never wrote {file}");
        std::thread::sleep(Duration::from_millis(2));
    }
    child
}

fn stop(mut child: Child, signal: &str) -> Option<i32> {
    Command::new("sh").args(["-c", &format!("kill -{signal} {}", child.id())]).status().unwrap();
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
        scratch.refused("run c.toml --out o --resume --set data.scale=2", &["changed"]);
        assert_mentions(&scratch.exits(0, "run c.toml --out o --resume").1, &["resuming"]);
        scratch.ok("run c.toml --out whole");
        for table in ["draws", "state_draws", "criteria"] {
            assert_eq!(scratch.table(&format!("o/{table}")), scratch.table(&format!("whole/{table}")));
        }
    }
}

#[test]
fn a_signal_or_a_rival_harms_no_earlier_run() {
    let scratch = long_run("lognormal-sv");
    scratch.ok("run c.toml --out o --set model.kind=homoscedastic");
    let earlier = scratch.json("summary o");
    for signal in ["INT", "TERM"] {
        let child = started(&scratch, " --force", ".intent");
        scratch.refused("run c.toml --out o --force --seed 5", &["another tractable is writing"]);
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
    // A limit on the size of files fails writes as a full disk does.
    let script =
        format!("trap '' XFSZ; ulimit -f 400; exec '{}' run c.toml --out o --force", env!("CARGO_BIN_EXE_tractable"));
    let output = Command::new("sh").args(["-c", &script]).current_dir(scratch.path("")).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_mentions(&String::from_utf8_lossy(&output.stderr), &["cannot write o/", "state_draws.parquet"]);
    assert_eq!(scratch.json("summary o"), earlier);
    // Sampling this many draws would outlast the tests.
    assert_mentions(
        &scratch.exits(1, "run c.toml --out y.csv/o --set model.fixed={} --set sampler.draws=4000000").1,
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
    let (manifest, mut draws) = (scratch.text("o/run.json"), scratch.read("o/draws.parquet"));
    draws[20_000] ^= 1;
    scratch.write("o/draws.parquet", draws);
    for command in ["summary o", "report o", "forecast o", "export o", "compare o o", "run c.toml --out o"] {
        scratch.refused(command, &["damaged", "draws.parquet"]);
    }
    scratch.write("o/run.json", manifest.replace("\"format_version\": 1", "\"format_version\": 99"));
    scratch.refused("summary o", &["newer", "Upgrade"]);
    scratch.write("o/run.json", &manifest[..200]);
    scratch.refused("summary o", &["damaged", "run.json"]);
    scratch.ok("run c.toml --out o --force");
    scratch.refused("summary nowhere", &["not a finished run"]);
}
