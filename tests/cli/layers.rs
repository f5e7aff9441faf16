//! The rules of `docs/architecture.md` that the compiler cannot enforce, checked on the source.
//!
//! The compiler keeps the crates apart. These tests order the modules within a crate, keep input
//! and output out of the statistical code, and keep knowledge of particular kinds inside `models`.
//! A kind is a type of model, such as `garch`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::support::ScratchDir;

/// The source folder of the engine.
const ENGINE: &str = "crates/engine/src";
/// The engine's modules. Each may use only those before it.
const ENGINE_LAYERS: [&str; 5] = ["numeric", "parameter", "filter", "models", "inference"];
/// The root crate's modules. Each may use only those before it.
const ROOT_LAYERS: [&str; 9] = [
    "exit_code",
    "config",
    "store",
    "report",
    "commands",
    "cli",
    "api",
    "binding",
    "bench",
];
/// The standard modules and macros that reach files, the terminal or the process. The manifests of
/// the crates keep out the libraries that do.
const INPUT_AND_OUTPUT: [&str; 9] = [
    "fs::",
    "io::",
    "path::Path",
    "process::exit",
    "process::Command",
    "print!",
    "println!",
    "dbg!",
    "AtomicBool",
];
/// Words that belong to one kind of model, and so must not be part of a name above `models`.
const WORDS_OF_ONE_KIND: [&str; 8] = [
    "minnesota",
    "garch",
    "dlm",
    "tvp",
    "gamma_beta",
    "latent_ar",
    "homoscedastic",
    "local_scale",
];

/// Returns every source file under `path`, or the file of that name, without its comments and its
/// tests.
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

/// Returns the sources of a folder or module, given its path from the top of the repository.
fn module(path: &str) -> BTreeMap<PathBuf, String> {
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join(path))
}

/// Returns the first name of each path that follows `prefix`, inside braces too.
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

/// Returns the first sign that `code` knows which kind of model it has: one of the `kind_names` in
/// quotes, a word that belongs to one kind, or a comparison of a kind's name. The examples in the
/// command line's help may name kinds.
fn knowledge_of_a_kind(code: &str, kind_names: &[&str]) -> Option<String> {
    let lines = code.lines().filter(|line| !line.contains("after_help"));
    let code = lines.collect::<Vec<_>>().join(" ").replace('\\', "");
    for name in kind_names {
        if code.contains(&format!("\"{name}\"")) {
            return Some(name.to_string());
        }
    }
    let lowercase = code.to_lowercase();
    for word in WORDS_OF_ONE_KIND {
        if lowercase.contains(word) {
            return Some(word.into());
        }
    }
    let without_spaces: String = code.split_whitespace().collect();
    ["==", "!=", ".starts_with", ".ends_with", ".contains"]
        .map(|comparison| format!("kind.name{comparison}"))
        .into_iter()
        .find(|comparison| without_spaces.contains(comparison))
}

#[test]
fn the_statistical_crates_know_no_files_or_terminal() {
    for (file, code) in [ENGINE, "crates/core/src"].into_iter().flat_map(module) {
        // The messages about a file that cannot be read or written take its path and an I/O error.
        if file.ends_with("error.rs") {
            continue;
        }
        for word in INPUT_AND_OUTPUT {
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
    for (folder, layers) in [(ENGINE, &ENGINE_LAYERS[..]), ("src", &ROOT_LAYERS[..])] {
        let mut unplaced = module(folder);
        for (position, layer) in layers.iter().enumerate() {
            for (file, code) in module(&format!("{folder}/{layer}")) {
                unplaced.remove(&file);
                let used = named_after("crate::", &code);
                for later in &layers[position + 1..] {
                    assert!(!used.contains(later), "{} uses {later}", file.display());
                }
            }
        }
        for file in unplaced.keys() {
            assert!(
                file.ends_with("lib.rs") || file.ends_with("main.rs"),
                "{} is in no layer",
                file.display()
            );
        }
    }
}

#[test]
fn no_file_imports_itself_by_way_of_its_neighbours() {
    let all: BTreeMap<PathBuf, String> = ["src", "crates"].into_iter().flat_map(module).collect();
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
            "{} is in a cycle of imports",
            start.display()
        );
    }
}

#[test]
fn nothing_above_the_models_knows_which_kind_it_has() {
    let listed = ScratchDir::new().run_json("models");
    let kind_names: Vec<&str> = listed["models"]
        .as_array()
        .unwrap()
        .iter()
        .map(|model| model["kind"].as_str().unwrap())
        .collect();
    for (file, code) in ["src", "crates/engine/src/inference"]
        .into_iter()
        .flat_map(module)
    {
        assert_eq!(
            knowledge_of_a_kind(&code, &kind_names),
            None,
            "{}",
            file.display()
        );
    }
}

#[test]
fn each_way_of_knowing_a_kind_is_seen() {
    let kind_names = ["var", "local-scale"];
    for code in [
        r#"if name == "local-scale" {"#,
        r#"refuse!("only the kind \"var\" takes conditions")"#,
        "if model.is_minnesota() {",
        "let is_tvp_var = true;",
        "problem.kind.name\n    == other",
    ] {
        assert!(knowledge_of_a_kind(code, &kind_names).is_some(), "{code}");
    }
    for code in ["kind.capabilities.multivariate", r#"let title = "VaR";"#] {
        assert_eq!(knowledge_of_a_kind(code, &kind_names), None, "{code}");
    }
}
