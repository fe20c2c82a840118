//! Progress on standard error, where that is a terminal.

use std::{
    io::{self, IsTerminal},
    sync::{LazyLock, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use nix::sys::signal::{SigSet, SigmaskHow};

/// Whatever is done sooner shows nothing.
const PATIENCE: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(120);

static DISPLAY: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);
static SPINNER: LazyLock<ProgressBar> =
    LazyLock::new(|| styled(ProgressBar::hidden(), "{spinner} {elapsed:>3} {wide_msg}"));

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// A bar, for work whose steps can be counted. It goes when it is dropped.
pub fn bar(title: &'static str) -> ProgressBar {
    DISPLAY.add(styled(ProgressBar::hidden(), "{prefix:16} {bar:24} {wide_msg}").with_prefix(title))
}

/// Says what the command is waiting for.
pub fn say(message: impl Into<String>) {
    SPINNER.set_message(message.into());
}

/// Takes the display off the terminal while something else is printed.
pub fn aside<T>(print: impl FnOnce() -> T) -> T {
    DISPLAY.suspend(print)
}

/// Shows a spinner from a second after it is made until it is dropped.
pub struct Spinner(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Spinner {
    pub fn start(message: &str) -> Self {
        if !io::stderr().is_terminal() {
            return Self(None);
        }
        say(message);
        let (running, stopped) = mpsc::channel();
        let spin = move || {
            let goes_on =
                |pause| stopped.recv_timeout(pause) == Err(mpsc::RecvTimeoutError::Timeout);
            if goes_on(PATIENCE) {
                let spinner = DISPLAY.add(SPINNER.clone());
                while goes_on(TICK) {
                    spinner.tick();
                }
                spinner.finish_and_clear();
            }
        };
        // The thread must take no signal, since a command may hold some back to clean up first.
        let Ok(mask) = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK) else {
            return Self(None);
        };
        let thread = thread::Builder::new().spawn(spin);
        let _ = mask.thread_set_mask();
        Self(thread.ok().map(|thread| (running, thread)))
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}
