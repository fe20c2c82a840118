//! The client against a running switch. What holds for the embedded switch holds for the others.

use std::process::Command;

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use secap::p4rt::{
    Client, ErrorKind, Event, Session, Standing, Target,
    v1::{
        Entity, ForwardingPipelineConfig, TableEntry, entity::Entity as Kind,
        forwarding_pipeline_config::Cookie, update::Type,
    },
};

use crate::{
    features::packet_out,
    script::CPU_PORT,
    support::{
        Running, block_on,
        programs::{Program, exact, update},
        soon,
    },
};

macro_rules! on_each_switch {
    ($($test:ident),*) => {
        mod embedded {
            $(#[test]
            fn $test() {
                super::block_on(super::$test(super::Running::embedded(&[])));
            })*
        }
        mod bmv2 {
            $(#[test]
            #[ignore = "needs BMv2"]
            fn $test() {
                super::block_on(super::$test(super::Running::bmv2(&[], &[])));
            })*
        }
        mod stratum {
            $(#[test]
            #[ignore = "needs Stratum"]
            fn $test() {
                super::block_on(super::$test(super::stratum(&[])));
            })*
        }
    };
}

on_each_switch!(
    a_backup_cannot_write_until_the_primary_leaves,
    the_cookie_tells_which_pipeline_runs,
    each_failed_update_is_traced_across_batches,
    a_packet_out_comes_back_and_a_dead_switch_ends_the_session,
    a_wrong_device_id_is_named
);

pub fn stratum(flags: &[&str]) -> Running {
    Running::listening(|address, device_id| {
        let mut command = crate::stratum::command(address, device_id);
        command.args(flags);
        command
    })
}

async fn next(session: &mut Session) -> Event {
    soon(session.next()).await.unwrap()
}

async fn a_backup_cannot_write_until_the_primary_leaves(switch: Running) {
    let config = || Program::load("l2").0;
    let (client, mut first) = switch.load(config()).await;
    assert_eq!(client.primary_id().await, Ok(Some(1)));

    let second = client.arbitrate(1 << 100).await.unwrap();
    assert_eq!(second.standing(), Standing::Primary);
    assert_eq!(next(&mut first).await, Event::Standing(Standing::Backup { primary: 1 << 100 }));
    let updates = Program::load("l2").l2_updates(&[1]);
    assert_eq!(
        first.writer().write(updates.clone()).await.unwrap_err().kind,
        ErrorKind::NotPrimary
    );
    assert_eq!(
        first.writer().push_pipeline(config()).await.unwrap_err().kind,
        ErrorKind::NotPrimary
    );
    assert_eq!(client.arbitrate(1).await.unwrap_err().kind, ErrorKind::Refused);

    let _outlives_its_session = second.writer();
    drop(second);
    match next(&mut first).await {
        // Stratum keeps the seat for a bid as high as the highest that it has seen.
        Event::Standing(Standing::Vacant { highest }) => {
            first = client.arbitrate(highest).await.unwrap();
        }
        event => assert_eq!(event, Event::Standing(Standing::Primary)),
    }
    assert_eq!(first.writer().write(updates).await, Ok(vec![]));
}

async fn the_cookie_tells_which_pipeline_runs(switch: Running) {
    let client = Client::connect(&switch.target).await.unwrap();
    assert_eq!(client.cookie().await, Ok(None));
    assert_eq!(client.primary_id().await, Ok(None));
    let config =
        ForwardingPipelineConfig { cookie: Some(Cookie { cookie: 42 }), ..Program::load("l2").0 };
    let _primary = switch.load(config).await;
    assert_eq!(client.cookie().await, Ok(Some(42)));
}

async fn each_failed_update_is_traced_across_batches(switch: Running) {
    let program = Program::load("l2");
    let (client, session) = switch.load(program.0.clone()).await;
    let route =
        |mac| Kind::TableEntry(program.entry("route", vec![(1, exact(mac))], "forward", &[1]));
    let insert = |mac| update(Type::Insert, route(mac));

    // The second half repeats the first, so whole batches fail and their details must fit.
    let failed =
        session.writer().write((0..2000).map(|n| insert(n % 1001)).collect()).await.unwrap();
    assert!(failed.iter().map(|(index, _)| *index).eq(1001..2000));
    assert!(failed.iter().all(|(_, cause)| cause.contains("AlreadyExists")), "{:?}", failed[0]);

    let all = Entity { entity: Some(Kind::TableEntry(TableEntry::default())) };
    assert_eq!(client.read(vec![all.clone(), all]).await.unwrap().len(), 2002);
}

async fn a_packet_out_comes_back_and_a_dead_switch_ends_the_session(switch: Running) {
    let (_, mut session) = switch.load(Program::load("features").0).await;
    assert!(session.writer().send(packet_out(CPU_PORT, b"hello")));
    let Event::Packet(packet) = next(&mut session).await else { panic!("not a packet") };
    assert_eq!(packet.payload, b"hello");

    let target = switch.target.clone();
    drop(switch);
    assert_eq!(soon(session.next()).await.unwrap_err().kind, ErrorKind::Unreachable);
    let error = Client::connect(&target).await.unwrap_err();
    assert!(error.message.contains("Connection refused"), "{error}");
}

async fn a_wrong_device_id_is_named(switch: Running) {
    let client = Client::connect(&Target { device_id: 8, ..switch.target.clone() }).await.unwrap();
    let attempt =
        async { client.arbitrate(1).await?.writer().push_pipeline(Program::load("l2").0).await };
    let error = attempt.await.unwrap_err();
    assert_eq!(error.kind, ErrorKind::WrongDevice, "{error}");
}

#[test]
#[ignore = "needs BMv2"]
fn bmv2_has_no_port_status() {
    let switch = Running::bmv2(&[], &[]);
    block_on(async {
        let client = Client::connect(&switch.target).await.unwrap();
        assert!(client.ports().await.unwrap().is_none());
    });
}

#[test]
fn a_full_table_and_a_constant_one_say_so() {
    let (switch, program) = (Running::embedded(&[]), Program::load("features"));
    let low = |value| program.entry("by_mask", vec![(1, exact(value))], "NoAction", &[]);
    let constant =
        TableEntry { priority: 1, ..program.entry("by_constant", vec![], "negate", &[]) };
    let updates =
        (0..5).map(low).chain([constant]).map(|it| update(Type::Insert, Kind::TableEntry(it)));
    let failed = block_on(async {
        switch.load(program.0.clone()).await.1.writer().write(updates.collect()).await.unwrap()
    });
    assert_eq!(
        failed,
        [
            (4, "`In.by_mask` is full (ResourceExhausted)".into()),
            (5, "`In.by_constant` is constant (PermissionDenied)".into())
        ]
    );
}

#[test]
fn the_switch_ends_cleanly_on_sigterm() {
    let mut switch = Running::embedded(&[]);
    kill(Pid::from_raw(switch.process.0.id() as i32), Signal::SIGTERM).unwrap();
    assert!(switch.process.0.wait().unwrap().success());
}

#[test]
fn bad_options_are_refused_with_the_cause() {
    let taken = Running::embedded(&[]);
    for (arguments, code, cause) in [
        ("-i eth0", 2, "such as 1@eth0"),
        ("-i 255@lo", 1, "port 255 (lo) is the CPU port"),
        ("-i 511@lo", 1, "must be below 511"),
        ("-i 1@a -i 1@b", 1, "port 1 is given twice"),
        ("-i 1@a -i 2@a", 1, "a is given twice"),
        ("-i 1@no-such-thing", 1, "there is no interface no-such-thing"),
        ("--nice -21", 2, "-20..=19"),
        ("--tls-client-ca ca.pem", 2, "--tls-cert"),
        ("--tls-cert /dev/null --tls-key /dev/null", 1, "/dev/null holds no PEM certificate"),
        ("--threads 1", 1, "Address already in use"),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_secap"));
        command.args(["switch", "--grpc-addr", &taken.target.address]).args(arguments.split(' '));
        let output = command.output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && message.contains(cause),
            "{arguments}: {message}"
        );
    }
}
