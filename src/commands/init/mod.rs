//! The `init` command, which writes a commented configuration that runs on a given data file.
//!
//! The command reads a sample of the file, classifies its columns, and proposes transforms,
//! seasonal terms, models and a forecast. The user's flags override any of these. The proposal is
//! checked against the data before it is written, and an existing file is never overwritten.
//!
//! A *job* is one model with its data and settings, ready to fit. A *panel* is a data set of many
//! series that are fitted one by one. A *remark* is a notice or a warning for the user.

mod backtest_settings;
mod calendar_settings;
mod classify;
mod column_content;
mod column_selection;
mod column_statistics;
mod model_selection;
mod propose;
mod proposed_config;
mod row_spacing;
mod seasonality;
mod state_path_limit;
mod transform_selection;
mod user_settings;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_readers::{FileCache, FileProfile, Request};

use self::propose::propose;
use self::proposed_config::{ConfigLine, ProposedConfig};
use self::user_settings::InitUserSettings;
use super::job::Job;
use super::output::Output;
use super::panel;
use crate::config::{self, Config, ConfigSource};
use crate::report::Console;
use crate::store::slugify;

/// The name that error messages give the proposed configuration, which has no file yet.
const PROPOSAL_SOURCE_NAME: &str = "the proposed configuration";

/// Returns the default path of the configuration: the stem of the data file's name with `.toml`,
/// reduced to characters that need no quoting in a shell.
fn default_config_path(file: &Path) -> PathBuf {
    let stem = slugify(
        &file.file_stem().unwrap_or_default().to_string_lossy(),
        |c| c.is_alphanumeric() || *c == '-',
    );
    match stem.trim_start_matches('-') {
        "" => "data.toml".into(),
        stem => format!("{stem}.toml").into(),
    }
}

/// Returns the `data.path` line. It gives the path of `file` as the user wrote it if `config_path`
/// is a bare file name, and as an absolute path otherwise. The line has no comment.
fn data_path_line(file: &Path, config_path: &Path) -> Result<ConfigLine> {
    let is_in_working_folder = config_path
        .parent()
        .is_none_or(|parent| parent.as_os_str().is_empty());
    let path = if is_in_working_folder {
        file.to_path_buf()
    } else {
        std::path::absolute(file).map_err(|cause| error::cannot_read(file, cause))?
    };
    let Some(path) = path.to_str() else {
        refuse!(
            "the name of {} is not valid Unicode, so it cannot be written in a configuration. \
             Rename the file",
            file.display()
        )
    };
    Ok(ConfigLine::new("data", "path", json!(path), ""))
}

/// Renders the proposal and parses it, as the other commands will when they read it from
/// `config_path`. The configuration reads its data through `cache`.
fn parse_proposal(
    proposal: &ProposedConfig,
    config_path: &Path,
    cache: &FileCache,
) -> Result<Config> {
    let mut config = Config::new(
        // The file name appears only in comments, so it is left empty here.
        ConfigSource::parse(&proposal.render(""), PROPOSAL_SOURCE_NAME)?,
        config_path,
    )?;
    config.request.options.cache = Some(cache.clone());
    Ok(config)
}

/// If the proposed model is a VAR, adds the options that its transformed series suggest and that
/// are not yet set. `heavy_tailed` says for each series whether large shocks are a normal part of
/// it rather than outliers.
fn add_var_options(
    proposal: &mut ProposedConfig,
    heavy_tailed: &[bool],
    config_path: &Path,
    cache: &FileCache,
) -> Result<()> {
    let config = parse_proposal(proposal, config_path, cache)?;
    let model = &config.models[0];
    if !model.kind.capabilities.multivariate || config.panel.is_some() {
        return Ok(());
    }
    let job = Job::for_all_models(&config, "init")?.remove(0);
    let chosen_lags = model
        .section
        .raw("lags")
        .map(|_| model.specification.lags());

    for suggestion in
        model
            .specification
            .recommend_for_system(&job.problem.data, chosen_lags, heavy_tailed)
    {
        if model.section.raw(suggestion.key).is_none() {
            proposal.lines.push(ConfigLine::new(
                "model",
                suggestion.key,
                suggestion.value,
                suggestion.comment,
            ));
        }
    }
    Ok(())
}

/// The jobs that a proposed configuration would run.
struct ProposedJobs {
    /// One job for each model. For a panel, this is the job of the first model on the first series
    /// that can be fitted.
    jobs: Vec<Job>,
    /// The number of series in a panel, or 1 for a single data set.
    series_count: usize,
    /// The notices and warnings to show the user.
    remarks: Vec<Remark>,
}

/// Reads the data and builds the models, as `check` does, so that `init` does not write a
/// configuration that fails to load. For a panel, series that cannot be fitted give a warning.
fn build_jobs(config: &Config) -> Result<ProposedJobs> {
    if config.panel.is_none() {
        let jobs = Job::for_all_models(config, "init")?;
        return Ok(ProposedJobs {
            remarks: jobs[0].all_remarks(),
            jobs,
            series_count: 1,
        });
    }
    let inspection = panel::inspect(config, &config.models[0])?;
    let mut remarks = inspection.first_job.all_remarks();
    if let Some((name, reason)) = inspection.errors.first_key_value() {
        remarks.push(Remark::Warning(format!(
            "{} of the {} series cannot be fitted with these settings, and `run` will fit only the \
             others. `tractable check` lists them. The first is {}: {reason}",
            inspection.errors.len(),
            inspection.series_count,
            text::quoted(name)
        )));
    }
    Ok(ProposedJobs {
        jobs: vec![inspection.first_job],
        series_count: inspection.series_count,
        remarks,
    })
}

/// Returns the error for a configuration file that already exists.
fn file_exists_error(config_path: &Path) -> Error {
    Error::Input(format!(
        "{} already exists, and `init` never overwrites a file. Remove it, or choose another name \
         with --out",
        config_path.display()
    ))
}

/// Writes `text` to a new file at `config_path`. An existing file is never overwritten, and the new
/// file is removed if writing fails.
fn write_new_file(config_path: &Path, text: &str) -> Result<()> {
    let mut file = match std::fs::OpenOptions::new()
        .write(true)
        .create_new(true)
        .open(config_path)
    {
        Ok(file) => file,
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
            return Err(file_exists_error(config_path));
        }
        Err(cause) => return Err(error::cannot_write(config_path, cause)),
    };
    if let Err(cause) = file.write_all(text.as_bytes()) {
        let _ = std::fs::remove_file(config_path);
        return Err(error::cannot_write(config_path, cause));
    }
    Ok(())
}

/// Reads a sample of the data file's columns. `selects_all_columns` says whether `y` is `"*"`.
///
/// `--y` splits its value at commas, but a label such as `M,PC,BE` contains them. So if reading
/// fails, the names are joined and tried as one label, which on success is recorded in
/// `user_tables`.
fn profile_file(
    request: Request,
    selects_all_columns: bool,
    user_tables: &mut Value,
) -> Result<FileProfile> {
    let error = match FileProfile::from_request(&request, selects_all_columns) {
        Ok(file_profile) => return Ok(file_profile),
        Err(error) => error,
    };
    for separator in [",", ", "].into_iter().filter(|_| request.y.len() > 1) {
        let label = request.y.join(separator);
        if let Ok(file_profile) = FileProfile::from_request(
            &Request {
                y: vec![label.clone()],
                ..request.clone()
            },
            false,
        ) {
            user_tables["data"]["y"] = label.into();
            return Ok(file_profile);
        }
    }
    match error {
        // The reader's remedy names a key of `[data]`, but there is no file to edit yet.
        Error::Input(message) if message.contains("data.") => {
            refuse!("{message}. To give `init` such a key, use --set 'data.KEY=VALUE'")
        }
        other => Err(other),
    }
}

/// Proposes a configuration for the data in `file`, and writes it to `out` or to the default path.
/// `assignments` are the user's own settings, each of the form `section.key=value`.
pub fn run(
    file: &Path,
    out: Option<&Path>,
    assignments: &[String],
    console: &Console,
) -> Result<Output> {
    run_with_cache(file, out, assignments, console, &FileCache::default())
}

/// Does the work of `run`. The profile of the file and every trial of the proposal read the data
/// through `cache`, so that they need not each decode the file.
fn run_with_cache(
    file: &Path,
    out: Option<&Path>,
    assignments: &[String],
    console: &Console,
    cache: &FileCache,
) -> Result<Output> {
    let config_path = out.map_or_else(|| default_config_path(file), Path::to_path_buf);
    if config_path.symlink_metadata().is_ok() {
        return Err(file_exists_error(&config_path));
    }
    let path_line = data_path_line(file, &config_path)?;

    let mut source = ConfigSource::from_values(Default::default(), "tractable init".into());
    source.set_all(assignments)?;
    let root = source.into_root();
    root.validate_keys(&config::TABLES)?;
    let data = root.table("data")?;
    let mut request = Request {
        path: file.into(),
        // With an empty folder, relative paths start from the working folder.
        ..config::data::read_request(&data, Path::new(""))?
    };
    request.options.cache = Some(cache.clone());
    let mut user_tables = Value::Object(root.values().clone());
    let file_profile = profile_file(
        request,
        config::data::selects_all_columns(&data),
        &mut user_tables,
    )?;
    let proposed = propose(&file_profile, InitUserSettings::new(user_tables));
    let mut proposal = proposed.proposal;
    if !proposal.has_data_key("path") {
        proposal.lines.insert(0, path_line);
    }
    add_var_options(&mut proposal, &proposed.heavy_tailed, &config_path, cache)?;

    let config = parse_proposal(&proposal, &config_path, cache)?;
    let mut proposed_jobs = build_jobs(&config)?;
    let first_job = &proposed_jobs.jobs[0];
    backtest_settings::add_lines(
        &mut proposal,
        &proposed.backtest,
        first_job,
        config.panel.is_some(),
    );
    if config.state_draws.is_none() {
        proposal.lines.extend(state_path_limit::limit_state_paths(
            &mut proposed_jobs.jobs,
            proposed_jobs.series_count,
        ));
    }
    let config_text = proposal.render(
        &config_path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy(),
    );
    console.remarks(&proposed_jobs.remarks);
    write_new_file(&config_path, &config_text)?;

    let indented: String = config_text
        .lines()
        .map(|line| format!("  {line}").trim_end().to_string() + "\n")
        .collect();
    let models: Vec<_> = config.models.iter().map(|model| &model.name).collect();
    let json = json!({
        "path": config_path.display().to_string(),
        "configuration": proposed_jobs.jobs[0].resolved_configuration(),
        "models": models,
        "questions": proposal.questions,
    });
    Ok(Output::new(
        format!("Wrote {}:\n\n{indented}", config_path.display()),
        json,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Asserts that `init` reads a file with these `contents` only through the cache. The file is
    /// emptied after a first run has filled the cache, so any step that opened it would fail.
    fn assert_decodes_once(contents: &[u8], assignments: &[String]) {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("data");
        let config_path = folder.path().join("c.toml");
        let cache = FileCache::default();
        let propose_text = || {
            let console = Console::silent();
            run_with_cache(&file, Some(&config_path), assignments, &console, &cache).unwrap();
            let text = std::fs::read_to_string(&config_path).unwrap();
            std::fs::remove_file(&config_path).unwrap();
            text
        };
        std::fs::write(&file, contents).unwrap();
        let from_file = propose_text();
        std::fs::write(&file, "").unwrap();
        assert_eq!(propose_text(), from_file);
    }

    #[test]
    fn a_text_file_is_decoded_once() {
        assert_decodes_once(include_bytes!("../../../data/nile.csv"), &[]);
        let us_macro = include_bytes!("../../../data/us-macro.csv");
        assert_decodes_once(us_macro, &["model.kind=var".into()]);
        assert_decodes_once(us_macro, &["data.y=*".into()]);
    }

    #[test]
    fn a_workbook_is_decoded_once() {
        let mut workbook = rust_xlsxwriter::Workbook::new();
        // The first sheet holds no data, so the reader has to search for the right one.
        workbook.add_worksheet().write(0, 0, "Notes").unwrap();
        let sheet = workbook.add_worksheet();
        sheet.write_row(0, 0, ["year", "flow"]).unwrap();
        for row in 1..=60 {
            sheet.write(row, 0, 1950 + row).unwrap();
            sheet
                .write(row, 1, 10.5 + f64::from(row * row % 17))
                .unwrap();
        }
        assert_decodes_once(&workbook.save_to_buffer().unwrap(), &[]);
    }
}
