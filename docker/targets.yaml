# The image under the testbed of ../compose.yaml, for each value of SECAP_TARGET.

services:
  embedded:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: testbed
  bmv2:
    extends: { service: embedded }
    # Both switches' projects build their images for this platform.
    platform: linux/amd64
    build:
      args: { SWITCH: p4lang/behavioral-model }
  stratum:
    extends: { service: bmv2 }
    build:
      args: { SWITCH: opennetworking/mn-stratum }
