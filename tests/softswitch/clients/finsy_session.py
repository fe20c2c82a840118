"""Drives the embedded switch with finsy, which has the official P4Runtime and gNMI messages.

Usage: finsy_session.py ADDRESS DEVICE_ID COMPILED_DIR, on a switch with ports 1@p1 and 2@p2.
"""

import asyncio
import subprocess
import sys
from pathlib import Path

import finsy as fy


def route(mac: int, port: int) -> fy.P4TableEntry:
    match = fy.P4TableMatch(mac=fy.MACAddress(mac))
    return fy.P4TableEntry("route", match=match, action=fy.P4TableAction("forward", port=port))


async def check_entries(switch: fy.Switch) -> None:
    routes = [route(0x020000000001, 1), route(0x020000000002, 2)]
    group = fy.P4MulticastGroupEntry(1, replicas=[(1, 1), (2, 1)])
    await switch.insert([*routes, group])

    found = [entry async for entry in switch.read(fy.P4TableEntry("route"))]
    assert len(found) == 2 and all(entry in found for entry in routes), found
    groups = [entry async for entry in switch.read(fy.P4MulticastGroupEntry())]
    assert [replica.port for entry in groups for replica in entry.replicas] == [1, 2], groups
    counters = [entry async for entry in switch.read(fy.P4CounterEntry("drops", index=3))]
    assert [entry.packet_count for entry in counters] == [0], counters

    try:
        await switch.insert([route(0x020000000003, 1), routes[0]])
    except fy.P4ClientError as error:
        codes = {index: detail.canonical_code for index, detail in error.details.items()}
        assert codes == {1: fy.GRPCStatusCode.ALREADY_EXISTS}, codes
    else:
        raise AssertionError("a repeated entry was taken")


async def check_ports(switch: fy.Switch) -> None:
    assert [(port.id, port.name) for port in switch.ports] == [(1, "p1"), (2, "p2")]
    for state, up in [("up", True), ("down", False), ("up", True)]:
        await asyncio.to_thread(subprocess.check_call, ["ip", "link", "set", "p2", state])
        while switch.ports["p2"].up != up:
            await asyncio.sleep(0.01)

    assert switch.gnmi_client is not None
    path = fy.GNMIPath("interfaces/interface[name=p2]/state/oper-status")
    assert [update.value for update in await switch.gnmi_client.get(path)] == ["UP"]


async def main(address: str, device_id: str, compiled: str) -> None:
    options = fy.SwitchOptions(
        device_id=int(device_id),
        p4info=Path(compiled, "secap.p4info.txtpb"),
        p4blob=Path(compiled, "secap.json"),
    )
    async with asyncio.timeout(60), fy.Switch("embedded", address, options) as switch:
        assert switch.is_primary
        await check_entries(switch)
        await check_ports(switch)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
