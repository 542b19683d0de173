//! The `veilsum` command.

/// Parts are large and short-lived; the system allocator would fault each one's pages in afresh.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    veilsum::cli::main(std::env::args_os()).into()
}
