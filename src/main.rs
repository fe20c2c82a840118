fn main() -> std::process::ExitCode {
    secap::cli::main()
}
