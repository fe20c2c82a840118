//! Pipelines that replace another on switches that keep running.

use std::{
    fs::File,
    thread,
    time::{Duration, UNIX_EPOCH},
};

use nix::sched::{CloneFlags, setns};
use secap::{
    p4rt::{
        self, Client, Event, Session,
        v1::{
            ForwardingPipelineConfig, SetForwardingPipelineConfigRequest, Update,
            forwarding_pipeline_config::Cookie, p4_runtime_client::P4RuntimeClient,
            set_forwarding_pipeline_config_request::Action, update::Type,
        },
    },
    pipeline::{self, Cause, Report, Slot},
    testbed::{Network, Testbed, Wait},
};
use tonic::transport::Endpoint;

use crate::{
    bed::{Bed, until},
    traffic::{numbered_broadcast, numbers_received},
};

crate::on_each_target! { "needs root and ping":
    our_push_leaves_no_group_or_session,
    what_another_clients_push_leaves_is_cleared,
}

/// Kills the controller, and runs `work` as the primary of each switch in turn.
fn in_the_controllers_place(
    network: &mut Testbed,
    mut work: impl AsyncFnMut(&mut Testbed, &str, Seat) + Send,
) {
    let controller = network.controller().unwrap().overview().unwrap().pid;
    let namespace = File::open(format!("/proc/{controller}/ns/net")).unwrap();
    let (config, dir) = (network.topology().config.clone(), network.dir().to_owned());
    network.kill("controller").unwrap();
    let visit = || {
        setns(&namespace, CloneFlags::CLONE_NEWNET).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let mut network = Testbed::open(&dir).unwrap();
        for (name, switch) in &config.switches {
            let seat = runtime.block_on(Seat::take(secap::daemon::target(&config, switch)));
            runtime.block_on(work(&mut network, name.as_str(), seat));
        }
    };
    thread::scope(|scope| scope.spawn(visit).join().unwrap());
}

/// The primary's place on one switch.
struct Seat {
    target: p4rt::Target,
    election_id: u128,
    client: Client,
    session: Session,
}

impl Seat {
    /// Bids above any controller that has run so far.
    async fn take(target: p4rt::Target) -> Self {
        let election_id = UNIX_EPOCH.elapsed().unwrap().as_nanos() << 64;
        let client = Client::connect(&target).await.unwrap();
        let session = client.arbitrate(election_id).await.unwrap();
        Self { target, election_id, client, session }
    }

    /// Pushes as a client that knows nothing of BMv2's leftovers would.
    async fn push_plainly(&self) {
        let cookie = Some(Cookie { cookie: 1 });
        let request = SetForwardingPipelineConfigRequest {
            device_id: self.target.device_id,
            election_id: Some(self.election_id.into()),
            action: Action::VerifyAndCommit.into(),
            config: Some(ForwardingPipelineConfig { cookie, ..pipeline::forwarding_config() }),
            ..Default::default()
        };
        let endpoint = Endpoint::new(format!("http://{}", self.target.address)).unwrap();
        let mut stub = P4RuntimeClient::new(endpoint.connect().await.unwrap());
        stub.set_forwarding_pipeline_config(request).await.unwrap();
    }
}

/// How many copies of one broadcast from h1 reach h2, h3 and h4.
pub fn copies(network: &mut Testbed) -> [usize; 3] {
    const HOSTS: [&str; 3] = ["h2", "h3", "h4"];
    let h1 = network.topology().host("h1").unwrap().mac;
    HOSTS.iter().for_each(|host| network.tap(host).unwrap());
    network.send("h1", &numbered_broadcast(h1, 1)).unwrap();
    // Every copy is ahead of the broadcasts that follow it.
    let mut heard = HOSTS.map(|_| Vec::new());
    let followed = network.wait_until(Duration::from_secs(45), |network| {
        network.send("h1", &numbered_broadcast(h1, 2))?;
        for (heard, host) in heard.iter_mut().zip(HOSTS) {
            heard.extend(numbers_received(network, host));
        }
        Ok(heard[..2].iter().all(|numbers| numbers.contains(&2)))
    });
    assert!(followed.unwrap(), "{heard:?}");
    heard.map(|numbers| numbers.iter().filter(|&&number| number == 1).count())
}

/// How many reports x3's first frame causes. This ends the controller.
fn reports(network: &mut Testbed) -> usize {
    let mut count = 0;
    in_the_controllers_place(network, async |network, switch, mut seat| {
        if switch != "s3" {
            return;
        }
        let x3 = network.topology().host("x3").unwrap().mac;
        network.tap("h3").unwrap();
        network.send("x3", &numbered_broadcast(x3, 3)).unwrap();
        until("the frame has passed", || numbers_received(network, "h3").contains(&3));
        // The answer to this queues behind every report of that frame.
        seat.session.writer().send(pipeline::exchange(1, 0, &Default::default()));
        loop {
            let event = tokio::time::timeout(Duration::from_secs(45), seat.session.next());
            let Event::Packet(packet) = event.await.unwrap().unwrap() else { continue };
            match Report::read(&packet).unwrap() {
                Report { cause: Cause::Registers, .. } => break,
                report => count += usize::from(report.mac == x3),
            }
        }
    });
    count
}

/// Has `push` replace each pipeline of a working network, and then starts the controller again.
fn nothing_is_doubled_after(target: &str, push: impl AsyncFn(Seat) + Sync) {
    let bed = Bed::up(target, "paper");
    ["h2", "h3", "h4"].iter().for_each(|host| bed.await_ping(host, "10.0.0.1"));
    until("every host is known", || bed.json("hosts").as_array().unwrap().len() == 4);
    let mut network = bed.open();
    network.settle().unwrap();
    assert_eq!(copies(&mut network), [1, 1, 1]);

    in_the_controllers_place(&mut network, async |_, _, seat| push(seat).await);
    network.revive("controller").unwrap();
    bed.await_ping("h1", "10.0.0.3");
    network.settle().unwrap();
    assert_eq!(copies(&mut network), [1, 1, 1]);
    bed.secap("block s1:3");
    network.settle().unwrap();
    assert_eq!(copies(&mut network), [1, 1, 0]);
    assert_eq!(reports(&mut network), 1);
}

fn our_push_leaves_no_group_or_session(target: &str) {
    nothing_is_doubled_after(target, async |Seat { client, session, .. }| {
        let wildcards = [Slot::Session(0), Slot::Group(0)].map(|slot| slot.entity(None));
        let held = client.read(wildcards.into()).await.unwrap();
        assert!(held.len() >= 2, "{held:?}");
        session.writer().push_pipeline(pipeline::forwarding_config()).await.unwrap();
        // Put back here, they are not cleared by the controller, and would add to any that stayed.
        let insert = |entity| Update { r#type: Type::Insert.into(), entity: Some(entity) };
        let failed = session.writer().write(held.into_iter().map(insert).collect()).await;
        assert_eq!(failed, Ok(Vec::new()));
    });
}

fn what_another_clients_push_leaves_is_cleared(target: &str) {
    nothing_is_doubled_after(target, async |seat| seat.push_plainly().await);
}
