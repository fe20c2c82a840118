//! The pipeline and the controller together: in memory on virtual time, except in `real`.

mod approval;
mod attacks;
mod auth;
mod capture_formats;
mod captures;
mod dhcp;
mod forwarding;
mod fuzz;
mod guard;
mod invariants;
mod modes;
mod moves;
mod ordinary;
mod owners;
mod papers;
mod real;
mod real_links;
mod restarts;
mod retiming;
mod round_trip;
mod rules;
mod second_ways;
mod simulation;
mod support;
mod variance;
mod vlans;
