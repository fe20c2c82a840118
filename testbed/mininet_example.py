#!/usr/bin/python3
"""SECAP in Mininet: P4 switches, and `secap run` attached to them.

    sudo testbed/mininet_example.py --topo tree,2,2 [--target bmv2|stratum] [--pingall]

`secap` and the target's program must be on PATH. To use SECAP in a script of your own, take
`P4Switch` and `controller`, and for Stratum the file that `STRATUM_PIPELINE` names.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mininet.cli import CLI
from mininet.log import info, setLogLevel
from mininet.net import Mininet
from mininet.node import Switch
from mininet.topo import LinearTopo, SingleSwitchTopo
from mininet.topolib import TorusTopo, TreeTopo
from mininet.util import buildTopo

TOPOLOGIES = {
    "single": SingleSwitchTopo,
    "linear": LinearTopo,
    "tree": TreeTopo,
    "torus": TorusTopo,
}

STRATUM_PIPELINE = Path(__file__).resolve().parent.parent / "packaging/stratum/initial.json"


class P4Switch(Switch):
    """The embedded switch, BMv2 or Stratum, waiting for a controller to push its pipeline."""

    count = 0

    def __init__(self, name: str, target: str, logs: Path, **options: Any) -> None:
        super().__init__(name, **options)
        P4Switch.count += 1
        self.device_id = 1 if target == "stratum" else P4Switch.count
        self.address = f"127.0.0.1:{50000 + P4Switch.count}"
        self.target = target
        self.log = logs / f"{name}.log"
        self.process: subprocess.Popen[bytes] | None = None

    def interfaces(self) -> dict[int, str]:
        return {port: intf.name for port, intf in self.intfs.items() if intf.name != "lo"}

    def start(self, controllers: list[Any]) -> None:
        options = ["--device-id", str(self.device_id)]
        for port, name in self.interfaces().items():
            options += ["-i", f"{port}@{name}"]
        if self.target == "embedded":
            command = ["secap", "switch", *options, "--grpc-addr", self.address]
        elif self.target == "stratum":
            command = self.prepare_stratum()
        else:
            grpc = ["--cpu-port", "255", "--grpc-server-addr", self.address]
            command = ["simple_switch_grpc", "--no-p4", *options, "--", *grpc]
        with self.log.open("w") as log:
            self.process = self.popen(command, stdout=log, stderr=log)

    def prepare_stratum(self) -> list[str]:
        """Writes the chassis configuration, which gives Stratum its ports. Returns the command."""
        lines = ["chassis { platform: PLT_P4_SOFT_SWITCH }", "nodes { id: 1 slot: 1 index: 1 }"]
        for port, name in self.interfaces().items():
            lines.append(
                f'singleton_ports {{ id: {port} port: {port} name: "{name}" node: 1 slot: 1'
                " speed_bps: 10000000000 config_params { admin_state: ADMIN_STATE_ENABLED } }"
            )
        chassis = self.log.with_suffix(".pb.txt")
        chassis.write_text("\n".join(lines))
        return [
            "stratum_bmv2",
            "-device_id=1",
            "-cpu_port=255",
            f"-chassis_config_file={chassis}",
            f"-initial_pipeline={STRATUM_PIPELINE}",
            f"-external_stratum_urls={self.address}",
            f"-local_stratum_url=unix:{self.log.with_suffix('.sock')}",
            f"-persistent_config_dir={self.log.parent}",
            "-forwarding_pipeline_configs_file=/dev/null",
            "-write_req_log_file=",
            "-read_req_log_file=",
            "-bmv2_log_level=warn",
            "-minloglevel=2",
            "-logtostderr",
            "-colorlogtostderr=false",
        ]

    def stop(self, deleteIntfs: bool = True) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
        super().stop(deleteIntfs)


def prepare_interfaces(net: Mininet, target: str) -> None:
    for switch in net.switches:
        for name in switch.interfaces().values():
            # Or this machine's kernel would send its own frames from the switch's ports.
            switch.cmd(f"sysctl -w net.ipv6.conf.{name}.disable_ipv6=1; ip link set {name} arp off")
    if target != "embedded":
        for host in net.hosts:
            # BMv2 would pass frames on without the checksums that offloading leaves out.
            host.cmd(f"ethtool --offload {host.defaultIntf()} tx off tso off gso off")


@contextmanager
def controller(net: Mininet, state: Path) -> Iterator[None]:
    """Runs the controller, and enters once every cable between switches is verified."""
    switches = {
        s.name: {"address": s.address, "device_id": s.device_id, "ports": list(s.interfaces())}
        for s in net.switches
    }
    config = state / "secap.yaml"
    config.write_text(json.dumps({"switches": switches}, indent=2))
    cables = sum(all(end.node in net.switches for end in (k.intf1, k.intf2)) for k in net.links)

    secap = ["secap", "--dir", str(state)]
    with (state / "controller.log").open("w") as log:
        process = subprocess.Popen([*secap, "run", "-c", config], stderr=log, start_new_session=True)
    try:
        deadline = time.monotonic() + 60
        while not is_ready(secap, cables):
            if process.poll() is not None or time.monotonic() > deadline:
                logs = (f"{log.name}:\n{log.read_text()}" for log in sorted(state.glob("*.log")))
                sys.exit("the network did not come up\n" + "\n".join(logs))
            time.sleep(0.1)
        yield
    finally:
        process.terminate()
        process.wait()


def is_ready(secap: list[str], cables: int) -> bool:
    answer = subprocess.run([*secap, "status", "--json"], capture_output=True, check=False)
    if not answer.stdout:
        return False
    status = json.loads(answer.stdout)
    switches_ready = all(switch["state"] == "ready" for switch in status["switches"])
    return switches_ready and status["links"] == cables and status["settled"]


def main() -> int:
    parser = argparse.ArgumentParser(description="SECAP in Mininet.")
    parser.add_argument("--topo", default="linear,3", help=f"as for mn: {', '.join(TOPOLOGIES)}")
    parser.add_argument("--target", choices=["embedded", "bmv2", "stratum"], default="embedded")
    parser.add_argument("--pingall", action="store_true", help="ping between all hosts and exit")
    arguments = parser.parse_args()
    setLogLevel("info")

    with tempfile.TemporaryDirectory(prefix="secap-") as directory:
        state = Path(directory)
        switch = partial(P4Switch, target=arguments.target, logs=state)
        topo = buildTopo(TOPOLOGIES, arguments.topo)
        net = Mininet(topo, switch=switch, controller=None, autoSetMacs=True)
        try:
            prepare_interfaces(net, arguments.target)
            net.start()
            with controller(net, state):
                if arguments.pingall:
                    return int(net.pingAll(timeout="10") > 0)
                info(f"*** Try: pingall, then: sh secap --dir {state} ports\n")
                CLI(net)
                return 0
        finally:
            net.stop()


if __name__ == "__main__":
    sys.exit(main())
