"""Fills a switch that runs `features.p4`, and empties it with finsy's `delete_all`.

Usage: finsy_delete_all.py ADDRESS DEVICE_ID P4INFO_BIN JSON
"""

import asyncio
import sys
import tempfile
from pathlib import Path

import finsy as fy
from finsy.proto import p4i, p4r


async def read(switch: fy.Switch, *filters: object) -> list[object]:
    return [entry async for entry in switch.read(filters)]


async def refusal(switch: fy.Switch, entity: p4r.Entity) -> fy.GRPCStatusCode | None:
    try:
        await read(switch, entity)
    except fy.P4ClientError as error:
        return error.code
    return None


async def check(switch: fy.Switch) -> None:
    everything = fy.P4TableEntry(), fy.P4MulticastGroupEntry(), fy.P4CloneSessionEntry()
    default = fy.P4TableEntry("by_prefix", is_default_action=True)
    before = await read(switch, *everything, default)

    discard = fy.P4TableAction("discard")
    await switch.write(
        [
            +fy.P4TableEntry("by_prefix", match=fy.P4TableMatch(b=(1 << 63, 1)), action=discard),
            +fy.P4MulticastGroupEntry(1, replicas=[(1, 1), (2, 1)]),
            +fy.P4CloneSessionEntry(1, replicas=[(255, 1)]),
            ~fy.P4TableEntry("by_prefix", is_default_action=True, action=discard),
        ]
    )
    assert len(await read(switch, *everything, default)) == len(before) + 3
    assert await read(switch, default) != before[-1:]

    # finsy leaves groups and sessions out of `delete_all` if a table is constant, as one is here.
    await switch.delete_all()
    assert await read(switch, fy.P4TableEntry(), default) == before

    member = p4r.Entity(action_profile_member=p4r.ActionProfileMember(action_profile_id=9))
    assert await refusal(switch, member) == fy.GRPCStatusCode.INVALID_ARGUMENT
    register = p4r.Entity(register_entry=p4r.RegisterEntry())
    assert await refusal(switch, register) == fy.GRPCStatusCode.UNIMPLEMENTED


async def main(address: str, device_id: str, p4info: str, json: str) -> None:
    with tempfile.NamedTemporaryFile("w") as text:
        print(p4i.P4Info.FromString(Path(p4info).read_bytes()), file=text, flush=True)
        options = fy.SwitchOptions(
            device_id=int(device_id), p4info=Path(text.name), p4blob=Path(json)
        )
        async with asyncio.timeout(60), fy.Switch("s1", address, options) as switch:
            await check(switch)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
