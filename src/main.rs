//! The `veilsum` command.

fn main() -> std::process::ExitCode {
    veilsum::cli::main(std::env::args_os()).into()
}
