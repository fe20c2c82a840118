# The controller, for switches that you already run. List them in config/secap.yaml, then:
#
#     docker compose -f docker/compose.yaml up --detach
#     docker compose -f docker/compose.yaml exec controller secap status

services:
  controller:
    image: ${SECAP_IMAGE:-secap}
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [run, --config, /etc/secap/secap.yaml]
    # Switches and the live page then have the addresses that they have on this machine.
    network_mode: host
    volumes:
      - ./config:/etc/secap:ro
      - state:/var/lib/secap
    read_only: true
    cap_drop: [ALL]
    # A private key in config/ belongs to you, and without this root cannot read it.
    cap_add: [DAC_OVERRIDE]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  state:
