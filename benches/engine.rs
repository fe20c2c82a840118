//! What the embedded engine spends on a frame of `secap.p4`, with no I/O, by the number of hosts.

mod network;

use std::{hint::black_box, iter::Cycle, time::Duration, vec};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use network::Source;
use nix::time::ClockId;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use secap::{config::CPU_PORT, pipeline, softswitch::Device};

/// Each is made as it is needed. Stored whole, they would push the tables out of the cache.
const FRAMES: usize = 1 << 14;
const PORTS: u32 = 48;
const SIZES: [u32; 2] = [100, 10_000];
const TURNS: usize = 21;

/// A switch with its hosts, and the senders and receivers of its frames.
struct Workload {
    device: Device,
    pairs: Cycle<vec::IntoIter<(u16, u16)>>,
}

fn port_of(host: u32) -> u16 {
    ((host - 1) % PORTS + 1) as u16
}

impl Workload {
    fn new(source: Source, hosts: u32) -> Self {
        let mut device = Device::new(CPU_PORT);
        device.set_pipeline(&pipeline::forwarding_config()).unwrap();
        for update in network::updates(source, hosts, port_of) {
            device.write(&update).unwrap();
        }

        // A bound host has its port to itself. The destination is any host on another port.
        let senders = if source == Source::BoundHost { PORTS } else { hosts };
        let mut rng = StdRng::seed_from_u64(1);
        let pairs: Vec<_> =
            std::iter::repeat_with(|| (rng.random_range(1..=senders), rng.random_range(1..=hosts)))
                .filter(|&(from, to)| port_of(from) != port_of(to))
                .map(|(from, to)| (from as u16, to as u16))
                .take(FRAMES)
                .collect();
        Self { device, pairs: pairs.into_iter().cycle() }
    }

    fn forward(&mut self, frames: usize) -> Duration {
        let (start, mut forwarded) = (cpu_time(), 0);
        for (from, to) in self.pairs.by_ref().take(frames) {
            let frame = network::frame(from.into(), to.into());
            self.device.receive(port_of(from.into()), &frame, Duration::ZERO, &mut |output| {
                black_box(output);
                forwarded += 1;
            });
        }
        assert_eq!(forwarded, frames, "each frame must leave once");
        cpu_time() - start
    }
}

fn frame_cost(criterion: &mut Criterion) {
    for source in [Source::BoundHost, Source::Link, Source::MultiHostPort] {
        let mut workloads = SIZES.map(|hosts| Workload::new(source, hosts));
        let mut group = criterion.benchmark_group(format!("{source:?}"));
        for (hosts, workload) in SIZES.into_iter().zip(&mut workloads) {
            group.bench_function(BenchmarkId::new("hosts", hosts), |bencher| {
                bencher.iter_custom(|count| workload.forward(count as usize));
            });
        }

        // Criterion measures one size after the other, and a machine's speed drifts meanwhile.
        let mut growths = [(); TURNS].map(|()| {
            let [small, large] = workloads.each_mut().map(|workload| {
                workload.forward(FRAMES);
                workload.forward(4 * FRAMES)
            });
            100.0 * (large.div_duration_f64(small) - 1.0)
        });
        growths.sort_by(f64::total_cmp);
        println!("{source:?}: growth {:.0}%, the median of {TURNS} turns\n", growths[TURNS / 2]);
    }
}

/// Unlike the wall clock, it stands still while others have the core.
fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap().into()
}

criterion_group!(benches, frame_cost);
criterion_main!(benches);
