#!/usr/bin/env python3
"""802.1Q devices in user space, for a kernel that has none.

`vlan_taps.py eth0 30 40` makes the TAP devices eth0.30 and eth0.40, and carries their frames over
eth0 with those tags, until it is ended. It prints "ready" once they exist.
"""

import fcntl
import os
import select
import socket
import struct
import sys

TUNSETIFF = 0x400454CA
TAP_WITHOUT_HEADER = 0x0002 | 0x1000
ETH_P_ALL = 3
SOL_PACKET = 263
PACKET_AUXDATA = 8
TP_STATUS_VLAN_VALID = 1 << 4
AUXDATA = struct.Struct("IIIHHHH")
LONGEST_FRAME = 65536


def open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_HEADER))
    return tap


def receive(trunk: socket.socket) -> tuple[int | None, bytes]:
    """The next frame with its VLAN, which the kernel has already taken out of it."""
    frame, notes, _, address = trunk.recvmsg(LONGEST_FRAME, socket.CMSG_SPACE(AUXDATA.size))
    status, *_, tag, _ = AUXDATA.unpack(notes[0][2])
    is_tagged = status & TP_STATUS_VLAN_VALID and address[2] != socket.PACKET_OUTGOING
    return (tag & 0xFFF if is_tagged else None), frame


def carry(interface: str, vlans: list[int]) -> None:
    trunk = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    trunk.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    trunk.bind((interface, ETH_P_ALL))
    taps = {vlan: open_tap(f"{interface}.{vlan}") for vlan in vlans}
    print("ready", flush=True)
    while True:
        ready, _, _ = select.select([trunk.fileno(), *taps.values()], [], [])
        try:
            for vlan, tap in taps.items():
                if tap in ready:
                    frame = os.read(tap, LONGEST_FRAME)
                    trunk.send(frame[:12] + struct.pack("!HH", 0x8100, vlan) + frame[12:])
            if trunk.fileno() in ready:
                tag, frame = receive(trunk)
                if tag in taps:
                    os.write(taps[tag], frame)
        except OSError:
            # A device that is down loses the frame, as a real one would.
            continue


if __name__ == "__main__":
    if len(sys.argv) < 3 or not all(number.isdigit() for number in sys.argv[2:]):
        sys.exit(__doc__)
    carry(sys.argv[1], [int(number) for number in sys.argv[2:]])
