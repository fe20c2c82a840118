//! The last release's switch with its own pipeline, which only its own controller can program.

use std::{
    fs,
    process::{Command, Stdio},
};

use secap::{
    daemon,
    p4rt::{
        Client, decode,
        v1::{
            Entity, TableEntry, entity::Entity as Kind, field_match::FieldMatchType, update::Type,
        },
    },
};

use crate::support::{Running, block_on, eventually, programs::update};

const SECOND_HOST: u128 = 0x0200_0000_0002;

/// Hosts 1 and 2 are bound to ports 1 and 2, and host `sink` is routed as host 2 is.
pub fn start(program: &str, sink: u32) -> Running {
    let switch = Running::listening(|address, device_id| {
        let mut command = Command::new(program);
        command.args(["switch", "-i1@p1", "-i2@p2", "--grpc-addr", address]);
        command.arg(format!("--device-id={device_id}"));
        command
    });
    let (dir, target) = (tempfile::tempdir().unwrap(), &switch.target);
    let bound = |n| format!("s1:{n}: {{mac: '02:00:00:00:00:0{n}', ips: [10.0.0.{n}]}}");
    let config = format!(
        "switches: {{s1: {{address: '{}', device_id: {}, ports: 1-2}}}}\nmode: secure\n\
         http: {{enabled: false}}\nports: {{{}, {}}}",
        target.address,
        target.device_id,
        bound(1),
        bound(2)
    );
    fs::write(dir.path().join("secap.yaml"), config).unwrap();
    let mut run = Command::new(program);
    run.args(["--dir", ".", "run", "-c", "secap.yaml"]).current_dir(&dir).stderr(Stdio::null());
    let mut controller = run.spawn().unwrap();
    eventually("the released controller has programmed its switch", || {
        let status = daemon::Client::connect(dir.path()).ok()?.overview().ok()?.status;
        (status.settled && status.switches[0].state.as_str() == "ready").then_some(())
    });
    controller.kill().and_then(|()| controller.wait()).unwrap();

    block_on(async {
        let client = Client::connect(target).await.unwrap();
        let session = client.arbitrate(u128::MAX).await.unwrap();
        let everything = Entity { entity: Some(Kind::TableEntry(TableEntry::default())) };
        let rows = client.read(vec![everything]).await.unwrap();
        let copies = rows.into_iter().filter_map(|row| {
            let Kind::TableEntry(mut entry) = row.entity? else { return None };
            let key = entry.r#match.first_mut()?.field_match_type.as_mut()?;
            let FieldMatchType::Exact(key) = key else { return None };
            decode(&key.value).filter(|&mac| mac == SECOND_HOST)?;
            *key.value.last_mut()? = sink as u8;
            Some(update(Type::Insert, Kind::TableEntry(entry)))
        });
        assert_eq!(session.writer().write(copies.collect()).await, Ok(vec![]));
    });
    switch
}
