//! The list of the tables of a configuration, with the description of each key.

use tractable_engine::models::options::{Description, Options};

use super::backtest::BacktestOptions;
use super::data_options::{DataOptions, HarmonicsOptions};
use super::forecast::ForecastOptions;
use super::model::CommonModelOptions;
use super::responses::ResponseOptions;
use super::run_options::{OutputOptions, SamplerOptions, SimulateOptions, StateOptions};

/// The name of a table with fixed keys, and the function that describes those keys.
struct TableDeclaration {
    name: &'static str,
    describe: fn() -> Vec<Description>,
}

/// Returns the declaration of the table `name`, whose keys are the fields of `T`.
const fn declare<T: Options>(name: &'static str) -> TableDeclaration {
    TableDeclaration {
        name,
        describe: T::describe,
    }
}

/// The top-level tables, in the order in which they are written out.
const TOP_LEVEL_TABLES: &[TableDeclaration] = &[
    declare::<DataOptions>("data"),
    declare::<CommonModelOptions>("model"),
    declare::<SamplerOptions>("sampler"),
    declare::<StateOptions>("states"),
    declare::<ForecastOptions>("forecast"),
    declare::<ResponseOptions>("responses"),
    declare::<BacktestOptions>("backtest"),
    declare::<SimulateOptions>("simulate"),
    declare::<OutputOptions>("output"),
];
/// The tables with fixed keys that are inside another table.
const NESTED_TABLES: &[TableDeclaration] = &[declare::<HarmonicsOptions>("data.harmonics")];

/// The names of the top-level tables, in the order in which they are written out.
pub const TABLES: [&str; TOP_LEVEL_TABLES.len()] = {
    let mut names = [""; TOP_LEVEL_TABLES.len()];
    let mut i = 0;
    while i < names.len() {
        names[i] = TOP_LEVEL_TABLES[i].name;
        i += 1;
    }
    names
};

/// The documentation of one table with fixed keys.
pub struct TableDescription {
    /// The name of the table, which has a dot if the table is nested, as in `data.harmonics`.
    pub name: &'static str,
    /// The description of each key, in the order in which users see them.
    pub keys: Vec<Description>,
}

/// Describes every table that has fixed keys. For `[model]` it gives the keys that every kind
/// takes, and `Kind::options` describes the rest.
pub fn describe_tables() -> Vec<TableDescription> {
    TOP_LEVEL_TABLES
        .iter()
        .chain(NESTED_TABLES)
        .map(|table| TableDescription {
            name: table.name,
            keys: (table.describe)(),
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use tractable_engine::models::KINDS;

    use super::*;

    /// Returns whether one of these `pages` of the manual names `key` as code.
    fn is_documented(key: &str, pages: &[&str]) -> bool {
        pages.iter().any(|page| {
            let text = std::fs::read_to_string(format!("docs/{page}.md")).unwrap();
            // The manual shows `data.harmonics.period` only with a value.
            text.contains(&format!("`{key}`")) || (key == "period" && text.contains("`period = "))
        })
    }

    #[test]
    fn the_manual_lists_every_key() {
        for table in describe_tables() {
            // The page on the configuration refers to other pages for the keys of three tables.
            let pages: &[&str] = match table.name {
                "data" => &["configuration", "data-files"],
                "forecast" => &["forecasting"],
                "backtest" => &["backtests"],
                _ => &["configuration"],
            };
            for Description { key, .. } in table.keys {
                assert!(is_documented(key, pages), "{}.{key}", table.name);
            }
        }
        for kind in KINDS {
            for Description { key, .. } in (kind.options.describe)() {
                assert!(is_documented(key, &["options"]), "{}: {key}", kind.name);
            }
        }
    }
}
