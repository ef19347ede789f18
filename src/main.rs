//! The `memring` command.

fn main() -> std::process::ExitCode {
    memring::main()
}
