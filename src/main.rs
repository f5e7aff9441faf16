fn main() -> std::process::ExitCode {
    tractable::command_line()
}
