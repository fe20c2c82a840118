//! Moving a store from a state directory to etcd, and back.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};

use super::{
    cluster::Cluster,
    copy,
    keeper::own_name,
    layout::{self, Batch, Layout, Snapshot},
    seat::{Observer, Seat},
};
use crate::{
    config::EtcdConfig,
    control::io::Record,
    daemon::{
        dir, load_settings,
        store::{Changes, Store},
        stored_records,
    },
};

/// Gives up at the first call that no member answers.
const IMPATIENT: Observer = &|outcome| Ok(outcome?);

/// Puts the directory's records and key in the etcd that `config_file` names, and returns how many
/// records there are. A store that etcd has already is overwritten only with `replace`.
pub fn move_to_etcd(state_dir: &Path, config_file: &Path, replace: bool) -> Result<usize> {
    let config = etcd_of(config_file)?;
    stored_records(state_dir)?;
    let _lock = dir::lock(state_dir)?;
    let (records, key) = (stored_records(state_dir)?, dir::key(state_dir)?);
    with_seat(&config, state_dir, async |seat, old| {
        ensure!(
            replace || old.records.is_empty(),
            "etcd has a store under {} already, with {} records\n  \
             help: to overwrite it, add --replace",
            config.prefix,
            old.records.len()
        );
        let gone = old.records.into_iter().map(|record| Record { value: None, ..record });
        let mut batch: Batch = gone.map(|record| layout::record_change(&record)).collect();
        batch.extend(records.iter().map(layout::record_change).chain(layout::foundation(&key)));
        seat.commit(&batch, IMPATIENT).await
    })?;
    copy::follow(state_dir, &key)?;
    Ok(records.len())
}

/// Makes etcd's records and key the directory's own, and returns how many records there are. etcd
/// keeps them too. A store of the directory's own is overwritten only with `replace`.
pub fn move_from_etcd(state_dir: &Path, config_file: &Path, replace: bool) -> Result<usize> {
    let config = etcd_of(config_file)?;
    let _lock = dir::lock(state_dir)?;
    let Snapshot { records, key, .. } = with_seat(&config, state_dir, async |_, all| Ok(all))?;
    let key = key.with_context(|| format!("etcd has no store under {}", config.prefix))?;
    let (mut store, own) = Store::open(&state_dir.join(dir::STORE))?;
    let is_its_copy =
        copy::is_copy(state_dir) && copy::require_same_store(state_dir, Some(&key)).is_ok();
    ensure!(
        replace || own.records.is_empty() || is_its_copy,
        "{} has another store, with {} records\n  help: to overwrite it, add --replace",
        state_dir.display(),
        own.records.len()
    );
    let count = records.len();
    let all: Changes = records.into_iter().map(|it| ((it.kind, it.key), it.value)).collect();
    dir::replace_key(state_dir, &key)?;
    store.replace(&all, &[], u32::MAX)?;
    copy::leave(state_dir)?;
    Ok(count)
}

fn etcd_of(config_file: &Path) -> Result<EtcdConfig> {
    load_settings(config_file)?.store.etcd.with_context(|| {
        format!("{} names no etcd\n  help: set `store.etcd.endpoints`", config_file.display())
    })
}

/// Holds the primary's seat meanwhile, so that no controller changes the store.
fn with_seat<T>(
    config: &EtcdConfig,
    state_dir: &Path,
    act: impl AsyncFnOnce(&mut Seat, Snapshot) -> Result<T>,
) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (cluster, layout) = (Cluster::new(config), Layout::new(config));
    let name = format!("`secap store` on {}", own_name(state_dir));
    runtime.block_on(async {
        // A controller that was killed holds the seat until its lease is over.
        let deadline = Instant::now() + config.lease + Duration::from_secs(2);
        let mut seat = loop {
            match layout.read_primary(&cluster).await? {
                Some(holder) if Instant::now() > deadline => bail!(
                    "the controller on {} is using the store\n  help: stop every controller first",
                    String::from_utf8_lossy(&holder.value)
                ),
                Some(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                None => match Seat::win(&cluster, &layout, &name).await? {
                    Some(seat) => break seat,
                    None => continue,
                },
            }
        };
        let lease = seat.lease;
        let work = async {
            let snapshot = seat.take_over(IMPATIENT).await?;
            act(&mut seat, snapshot).await
        };
        let outcome = tokio::select! {
            outcome = work => outcome,
            Err(error) = lease.keep(&cluster, IMPATIENT, drop) => Err(error),
        };
        lease.give_up(&cluster).await;
        outcome
    })
}
