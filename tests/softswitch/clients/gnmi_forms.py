"""Asks for port state in each encoding and with a target, using gNMI's official messages.

Usage: gnmi_forms.py ADDRESS, on a switch with the port 2@p2.
"""

import subprocess
import sys
from collections.abc import Iterator

import finsy as fy
import grpc
from finsy.proto import gnmi, gnmi_grpc

STATE = "interfaces/interface[name=p2]/state"
PREFIX = fy.GNMIPath(STATE, target="s1").path
STATUS, INDEX = (fy.GNMIPath(leaf).path for leaf in ["oper-status", "ifindex"])
Value = gnmi.TypedValue


def value(notification: gnmi.Notification) -> gnmi.TypedValue:
    assert notification.prefix.target == "s1", notification
    [update] = notification.update
    return update.val


def subscribe(stub: gnmi_grpc.gNMIStub, encoding: int) -> Iterator[gnmi.SubscribeResponse]:
    wanted = [gnmi.Subscription(path=STATUS, mode=gnmi.ON_CHANGE)]
    listed = gnmi.SubscriptionList(prefix=PREFIX, subscription=wanted, encoding=encoding)
    return stub.Subscribe(iter([gnmi.SubscribeRequest(subscribe=listed)]), timeout=60)


def main(address: str) -> None:
    stub = gnmi_grpc.gNMIStub(grpc.insecure_channel(address))

    def get(encoding: int, path: gnmi.Path = INDEX) -> gnmi.TypedValue:
        request = gnmi.GetRequest(prefix=PREFIX, path=[path], encoding=encoding)
        [notification] = stub.Get(request, timeout=60).notification
        return value(notification)

    expected = {
        gnmi.JSON: (Value(json_val=b"2"), Value(json_val=b'"UP"')),
        gnmi.PROTO: (Value(uint_val=2), Value(string_val="UP")),
        gnmi.JSON_IETF: (Value(json_ietf_val=b"2"), Value(json_ietf_val=b'"UP"')),
    }
    assert stub.Capabilities(gnmi.CapabilityRequest()).supported_encodings == list(expected)

    changes = subscribe(stub, gnmi.JSON_IETF)
    states = (value(it.update).json_ietf_val for it in changes if it.HasField("update"))
    assert b'"UP"' in states
    for encoding, values in expected.items():
        assert (get(encoding), get(encoding, STATUS)) == values
        streamed = expected[gnmi.PROTO] if encoding == gnmi.JSON else values
        assert value(next(subscribe(stub, encoding)).update) == streamed[1]

    subprocess.check_call(["ip", "link", "set", "p2", "down"])
    assert next(states) == b'"DOWN"'

    for encoding in gnmi.BYTES, gnmi.ASCII, 99:
        for call in get, lambda encoding: next(subscribe(stub, encoding)):
            try:
                call(encoding)
            except grpc.RpcError as error:
                assert error.code() == grpc.StatusCode.UNIMPLEMENTED, error
            else:
                raise AssertionError(f"the encoding {encoding} was taken")

    untargeted = gnmi.GetRequest(path=[fy.GNMIPath(STATE).path])
    notifications = stub.Get(untargeted, timeout=60).notification
    assert [notification.prefix.target for notification in notifications] == [""] * 4


if __name__ == "__main__":
    main(*sys.argv[1:])
