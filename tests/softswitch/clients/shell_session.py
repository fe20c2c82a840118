"""Works on a switch with p4runtime-shell: a push, every kind of entry, and packets.

Usage: shell_session.py ADDRESS DEVICE_ID P4INFO_BIN JSON, with the files of `features.p4`.
"""

import sys
import tempfile
from pathlib import Path

import p4runtime_sh.shell as sh
from p4.config.v1.p4info_pb2 import P4Info
from p4runtime_sh.p4runtime import P4RuntimeWriteException


def check_tables() -> None:
    entry = sh.TableEntry("by_prefix")(action="mark")
    entry.match["b"] = "0x8000000000000000/1"
    for parameter in sh.context.get_action("mark").params:
        entry.action[parameter.name] = hex((1 << parameter.bitwidth) - 1)
    entry.insert()
    [found] = sh.TableEntry("by_prefix").read()
    assert found.msg() == entry.msg(), found
    try:
        entry.insert()
    except P4RuntimeWriteException as error:
        assert "ALREADY_EXISTS" in str(error), error
    else:
        raise AssertionError("a repeated entry was taken")
    sh.TableEntry("by_prefix").read(lambda found: found.delete())
    assert not list(sh.TableEntry("by_prefix").read())

    sh.TableEntry("by_prefix")(action="discard", is_default=True).modify()
    [default] = sh.TableEntry("by_prefix")(is_default=True).read()
    assert default.action.action_name == "In.discard", default


def check_arrays() -> None:
    sh.CounterEntry("seen")(index=3, packet_count=5, byte_count=60).modify()
    counts = [cell.packet_count for cell in sh.CounterEntry("seen").read()]
    assert counts == [0, 0, 0, 5, 0, 0, 0, 0], counts

    sh.MeterEntry("budget")(index=1, cir=10**6, cburst=10, pir=10**7, pburst=20).modify()
    [meter] = sh.MeterEntry("budget")(index=1).read()
    assert (meter.cir, meter.pburst) == (10**6, 20), meter


def check_replication() -> None:
    for kind in sh.MulticastGroupEntry, sh.CloneSessionEntry:
        kind(1).add(2, 1).add(3, 1).insert()
        [found] = kind(1).read()
        assert sorted(replica.egress_port for replica in found.replicas) == [2, 3], found
        found.delete()


def check_packets() -> None:
    sh.PacketOut(b"hello", port="255").send()
    assert sh.client.get_stream_packet("packet", timeout=60).packet.payload == b"hello"


def main(address: str, device_id: str, p4info: str, json: str) -> None:
    info = P4Info.FromString(Path(p4info).read_bytes())
    with tempfile.NamedTemporaryFile("w") as text:
        print(info, file=text, flush=True)
        sh.setup(int(device_id), address, config=sh.FwdPipeConfig(text.name, json), verbose=False)
    sh.teardown()

    # With no files of its own, the shell learns the program from the switch.
    sh.setup(int(device_id), address, election_id=(1, 1), verbose=False)
    try:
        assert sh.client.get_p4info() == info
        check_tables()
        check_arrays()
        check_replication()
        check_packets()
    finally:
        sh.teardown()


if __name__ == "__main__":
    main(*sys.argv[1:])
