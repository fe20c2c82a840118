//! Counters and meters.

use std::ops::Range;

use tonic::Status;

use super::{find, select};
use crate::{
    p4rt::v1::{CounterData, CounterEntry, Index, MeterConfig, MeterEntry, update::Type},
    softswitch::{engine::meter::Meter, pipeline::Pipeline, program::Array},
};

pub fn write_counter(
    pipeline: &Pipeline,
    change: Type,
    entry: &CounterEntry,
) -> Result<(), Status> {
    let counters = &pipeline.program.counters;
    // BMv2 takes deleting a counter to mean resetting it.
    let (change, data) =
        if change == Type::Delete { (Type::Modify, None) } else { (change, entry.data) };
    let (array, cells) = target(counters, change, entry.counter_id, entry.index, "counter")?;
    let CounterData { packet_count, byte_count } = data.unwrap_or_default();
    let value = [packet_count as u64, byte_count as u64];
    pipeline.engine.lock().externs.counters[array][cells].fill(value);
    Ok(())
}

pub fn write_meter(pipeline: &Pipeline, change: Type, entry: &MeterEntry) -> Result<(), Status> {
    let meters = &pipeline.program.meters;
    let (array, cells) = target(meters, change, entry.meter_id, entry.index, "meter")?;
    let meter = entry.config.map(checked).transpose()?.map(|config| Box::new(Meter::new(config)));
    pipeline.engine.lock().externs.meters[array][cells].fill(meter);
    Ok(())
}

fn checked(config: MeterConfig) -> Result<MeterConfig, Status> {
    let MeterConfig { cir, cburst, pir, pburst } = config;
    if [cir, cburst, pir, pburst].iter().any(|&number| number < 0) {
        Err(Status::invalid_argument("a rate or burst is negative"))
    } else if cir > pir {
        Err(Status::invalid_argument("the committed rate exceeds the peak rate"))
    } else if cburst.max(pburst) > u32::MAX.into() {
        Err(Status::unimplemented("a burst is larger than 32 bits"))
    } else {
        Ok(config)
    }
}

pub fn read_counters(
    pipeline: &Pipeline,
    filter: &CounterEntry,
) -> Result<Vec<CounterEntry>, Status> {
    let (counters, mut found) = (&pipeline.program.counters, Vec::new());
    for array in select(ids(counters), filter.counter_id, "counter")? {
        let cells = cells(&counters[array], filter.index)?;
        let values = pipeline.engine.lock().externs.counters[array][cells.clone()].to_vec();
        found.extend(cells.zip(values).map(|(cell, [packets, bytes])| CounterEntry {
            counter_id: counters[array].id,
            index: Some(Index { index: cell as i64 }),
            data: Some(CounterData { packet_count: packets as i64, byte_count: bytes as i64 }),
        }));
    }
    Ok(found)
}

pub fn read_meters(pipeline: &Pipeline, filter: &MeterEntry) -> Result<Vec<MeterEntry>, Status> {
    let (meters, mut found) = (&pipeline.program.meters, Vec::new());
    for array in select(ids(meters), filter.meter_id, "meter")? {
        let cells = cells(&meters[array], filter.index)?;
        let values = pipeline.engine.lock().externs.meters[array][cells.clone()].to_vec();
        found.extend(cells.zip(values).map(|(cell, meter)| MeterEntry {
            meter_id: meters[array].id,
            index: Some(Index { index: cell as i64 }),
            config: meter.map(|meter| meter.config),
        }));
    }
    Ok(found)
}

fn ids(arrays: &[Array]) -> impl Iterator<Item = u32> {
    arrays.iter().map(|array| array.id)
}

/// The array and the cell that a write names.
fn target(
    arrays: &[Array],
    change: Type,
    id: u32,
    index: Option<Index>,
    what: &str,
) -> Result<(usize, Range<usize>), Status> {
    let array = find(ids(arrays), id, what)?;
    // BMv2 has no wildcard writes, and a controller must not come to depend on ours.
    if index.is_none() {
        return Err(Status::unimplemented(format!("a write to a {what} needs an index")));
    }
    if change != Type::Modify {
        return Err(Status::invalid_argument(format!("a {what} can only be modified")));
    }
    Ok((array, cells(&arrays[array], index)?))
}

fn cells(array: &Array, index: Option<Index>) -> Result<Range<usize>, Status> {
    let Some(Index { index }) = index else { return Ok(0..array.size) };
    match usize::try_from(index) {
        Ok(index) if index < array.size => Ok(index..index + 1),
        Ok(_) => Err(Status::out_of_range(format!("`{}` has {} cells", array.name, array.size))),
        Err(_) => Err(Status::invalid_argument("an index is negative")),
    }
}
