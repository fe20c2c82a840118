//! Every decision, with no I/O and no clock: an input and the time go in, commands come out.

pub mod api;
pub mod io;
