//! The `dunlin` command once more, since cargo builds only a package's own binaries for its tests.

fn main() -> std::process::ExitCode {
    dunlin_cli::internal::main()
}
