//! The pipeline and the controller together, in memory, on virtual time.

mod forwarding;
mod support;
