//! The `tractable` executable, which hands over to the library's command line.

fn main() -> std::process::ExitCode {
    tractable::command_line()
}
