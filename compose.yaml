# A whole testbed in one container. It needs only Docker.
#
#     docker compose up --wait
#     docker compose exec testbed secap ports
#
# SECAP_TARGET=bmv2 or SECAP_TARGET=stratum before `up` changes the switches. See docs/testbed.md.

services:
  testbed:
    extends:
      file: docker/targets.yaml
      service: ${SECAP_TARGET:-embedded}
    image: secap-testbed:${SECAP_TARGET:-embedded}
    pull_policy: build
    command:
      - --target=${SECAP_TARGET:-embedded}
      - --topo=${SECAP_TOPO:-paper}
    ports:
      - 127.0.0.1:${SECAP_PORT:-9560}:80
    init: true
    # The testbed makes namespaces and cables, and mounts a /sys for each namespace. AppArmor and
    # SELinux would forbid the mounts.
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN, SYS_NICE]
    security_opt: ["apparmor=unconfined", "label=disable"]
    healthcheck:
      # Port 80 opens once every cable is verified.
      test: [CMD, busybox, wget, -q, -O, /dev/null, "http://127.0.0.1/healthz"]
      interval: 2s
      start_period: 30m
