//! A progress bar on standard error, where that is a terminal.

use std::{
    cell::{Cell, RefCell},
    io::{self, IsTerminal, Write},
};

const WIDTH: u64 = 30;
const ERASE_LINE: &str = "\r\x1b[K";

pub struct ProgressBar {
    title: &'static str,
    done: Cell<u64>,
    length: Cell<u64>,
    message: RefCell<String>,
}

impl ProgressBar {
    pub fn new(title: &'static str) -> Self {
        Self { title, done: Cell::new(0), length: Cell::new(0), message: RefCell::default() }
    }

    pub fn set_length(&self, length: u64) {
        self.length.set(length);
        self.inc(0);
    }

    pub fn set_message(&self, message: impl Into<String>) {
        self.message.replace(message.into());
        self.inc(0);
    }

    pub fn inc(&self, steps: u64) {
        self.set_position(self.done.get() + steps);
    }

    pub fn set_position(&self, done: u64) {
        self.done.set(done);
        let filled = WIDTH * done / self.length.get().max(1);
        let cells: String = (0..WIDTH).map(|cell| if cell < filled { '█' } else { '░' }).collect();
        show(&format!("{:16}{cells} {}", self.title, self.message.borrow()));
    }
}

impl Drop for ProgressBar {
    fn drop(&mut self) {
        show("");
    }
}

fn show(line: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "{ERASE_LINE}{line}");
    }
}
