//! What the embedded engine spends on a frame of `secap.p4`, with no I/O, by the number of hosts.

mod network;

use std::{hint::black_box, time::Duration};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use network::Source;
use nix::time::ClockId;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use secap::{config::CPU_PORT, pipeline, softswitch::Device};

/// Each is made as it is needed. Stored whole, they would push the tables out of the cache.
const FRAMES: usize = 1 << 14;
const PORTS: u32 = 48;

fn frame_cost(criterion: &mut Criterion) {
    for source in [Source::BoundHost, Source::Link, Source::MultiHostPort] {
        let mut group = criterion.benchmark_group(format!("{source:?}"));
        for hosts in [100, 10_000] {
            let port_of = |host: u32| ((host - 1) % PORTS + 1) as u16;
            let mut device = Device::new(CPU_PORT);
            device.set_pipeline(&pipeline::forwarding_config()).unwrap();
            for update in network::updates(source, hosts, port_of) {
                device.write(&update).unwrap();
            }

            // A bound host has its port to itself. The destination is any host on another port.
            let senders = if source == Source::BoundHost { PORTS } else { hosts };
            let mut rng = StdRng::seed_from_u64(1);
            let pairs: Vec<_> = std::iter::repeat_with(|| {
                (rng.random_range(1..=senders), rng.random_range(1..=hosts))
            })
            .filter(|&(from, to)| port_of(from) != port_of(to))
            .map(|(from, to)| (from as u16, to as u16))
            .take(FRAMES)
            .collect();

            let (mut pairs, mut unforwarded) = (pairs.iter().cycle(), 0i64);
            group.bench_function(BenchmarkId::new("hosts", hosts), |bencher| {
                bencher.iter_custom(|count| {
                    let start = cpu_time();
                    for &(from, to) in pairs.by_ref().take(count as usize) {
                        let (port, frame) =
                            (port_of(from.into()), network::frame(from.into(), to.into()));
                        unforwarded += 1;
                        device.receive(port, &frame, Duration::ZERO, &mut |output| {
                            black_box(output);
                            unforwarded -= 1;
                        });
                    }
                    cpu_time() - start
                });
            });
            assert_eq!(unforwarded, 0, "each frame must leave once");
        }
    }
}

/// Unlike the wall clock, it stands still while others have the core.
fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap().into()
}

criterion_group!(benches, frame_cost);
criterion_main!(benches);
