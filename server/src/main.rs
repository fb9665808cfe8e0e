//! The `wane-server` binary.

fn main() -> std::process::ExitCode {
    wane_server::main(std::env::args_os())
}
