//! The rules of `docs/architecture.md`, checked on the source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::support::ScratchDir;

/// The engine's modules. Each may use only those before it.
const ENGINE: [&str; 10] = [
    "error",
    "limits",
    "remark",
    "text",
    "numeric",
    "series",
    "parameter",
    "filter",
    "models",
    "inference",
];
/// The rest, likewise.
const SHELL: [&str; 7] = ["io", "report", "commands", "cli", "api", "binding", "bench"];
/// The standard modules, crates and macros that reach files, formats, the terminal or the process.
const OUTSIDE: [&str; 20] = [
    "fs::",
    "io::",
    "path::Path",
    "process::exit",
    "process::Command",
    "toml::",
    "arrow_",
    "parquet::",
    "csv::",
    "calamine",
    "tempfile",
    "clap",
    "indicatif",
    "anstream",
    "anstyle",
    "signal_hook",
    "print!",
    "println!",
    "dbg!",
    "AtomicBool",
];

/// Every source file under `path`, or the file of that name, without its comments and its tests.
fn sources(path: &Path) -> BTreeMap<PathBuf, String> {
    let mut found = BTreeMap::new();
    if path.is_dir() {
        for entry in path.read_dir().unwrap() {
            found.extend(sources(&entry.unwrap().path()));
        }
        return found;
    }
    let file = path.with_extension(path.extension().unwrap_or("rs".as_ref()));
    let name = file.to_string_lossy();
    if name.ends_with(".rs") && !name.ends_with("tests.rs") {
        let text = std::fs::read_to_string(&file).unwrap();
        let lines = text.lines().take_while(|line| *line != "mod tests {");
        let code: Vec<&str> = lines
            .filter(|line| !line.trim_start().starts_with("//"))
            .collect();
        found.insert(file, code.join("\n"));
    }
    found
}

fn module(name: &str) -> BTreeMap<PathBuf, String> {
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name))
}

/// The first name of each path that follows `prefix`, inside braces too.
fn named_after<'a>(prefix: &str, code: &'a str) -> BTreeSet<&'a str> {
    let first_name = |path: &'a str| {
        path.trim_start()
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
            .unwrap()
    };
    let mut names = BTreeSet::new();
    for rest in code.split(prefix).skip(1) {
        match rest.strip_prefix('{') {
            Some(list) => names.extend(list.split('}').next().unwrap().split(',').map(first_name)),
            None => names.extend([first_name(rest)]),
        }
    }
    names
}

#[test]
fn the_engine_knows_no_files_formats_or_terminal() {
    for (file, code) in ENGINE.into_iter().flat_map(module) {
        for word in OUTSIDE {
            let starts_a_name =
                |(at, _): (usize, &str)| !code[..at].ends_with(char::is_alphanumeric);
            assert!(
                !code.match_indices(word).any(starts_a_name),
                "{} uses {word}",
                file.display()
            );
        }
    }
}

#[test]
fn every_module_is_in_a_layer_and_uses_only_earlier_ones() {
    let layers = [&ENGINE[..], &SHELL].concat();
    let placed: usize = layers.iter().map(|layer| module(layer).len()).sum();
    assert_eq!(
        placed + ["lib.rs", "main.rs", "testing.rs"].len(),
        module("").len()
    );
    for (position, layer) in layers.iter().enumerate() {
        for (file, code) in module(layer) {
            let used = named_after("crate::", &code);
            for later in &layers[position + 1..] {
                assert!(!used.contains(later), "{} uses {later}", file.display());
            }
        }
    }
}

#[test]
fn no_file_imports_itself_by_way_of_its_neighbours() {
    let all = module("");
    let neighbours = |file: &Path| -> Vec<PathBuf> {
        let named = named_after("super::", &all[file]);
        let files = named
            .into_iter()
            .map(|name| file.with_file_name(format!("{name}.rs")));
        files
            .filter(|other| all.contains_key(other) && !file.ends_with("mod.rs"))
            .collect()
    };
    for start in all.keys() {
        let mut reached = BTreeSet::new();
        let mut waiting = neighbours(start);
        while let Some(file) = waiting.pop() {
            if reached.insert(file.clone()) {
                waiting.extend(neighbours(&file));
            }
        }
        assert!(
            !reached.contains(start),
            "{} is on a circle",
            start.display()
        );
    }
}

#[test]
fn nothing_above_the_models_knows_a_kind_by_name() {
    let listed = ScratchDir::new().run_json("models");
    for (file, code) in SHELL.into_iter().chain(["inference"]).flat_map(module) {
        for model in listed["models"].as_array().unwrap() {
            let quoted = model["kind"].to_string();
            assert!(!code.contains(&quoted), "{} names {quoted}", file.display());
        }
    }
}
