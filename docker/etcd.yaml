# Two controllers that share a store in three members of etcd, and one switch to try them on.
# For your own switches, list them in etcd/secap.yaml. See ../docs/etcd.md.
#
#     docker compose -f docker/etcd.yaml up --detach
#     docker compose -f docker/etcd.yaml exec controller1 secap status

x-member: &member
  image: ${ETCD_IMAGE:-secap-etcd}
  build: { context: .., dockerfile: docker/Dockerfile, target: etcd }
  command: [etcd]
  restart: unless-stopped
  networks: [store]

x-cluster: &cluster
  ETCD_DATA_DIR: /var/lib/etcd
  ETCD_INITIAL_CLUSTER: etcd1=http://etcd1:2380,etcd2=http://etcd2:2380,etcd3=http://etcd3:2380
  ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
  ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
  ETCD_AUTO_COMPACTION_RETENTION: 10m
  ETCD_PRE_VOTE: "true"

x-secap: &secap
  image: ${SECAP_IMAGE:-secap}
  build: { context: .., dockerfile: docker/Dockerfile }
  restart: unless-stopped

x-controller: &controller
  <<: *secap
  entrypoint: [secap, run, --config, /etc/secap/secap.yaml]
  networks: [default, store]
  read_only: true
  cap_drop: [ALL]

services:
  etcd1:
    <<: *member
    volumes: [etcd1:/var/lib/etcd]
    environment:
      <<: *cluster
      ETCD_NAME: etcd1
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd1:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd1:2380
  etcd2:
    <<: *member
    volumes: [etcd2:/var/lib/etcd]
    environment:
      <<: *cluster
      ETCD_NAME: etcd2
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd2:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd2:2380
  etcd3:
    <<: *member
    volumes: [etcd3:/var/lib/etcd]
    environment:
      <<: *cluster
      ETCD_NAME: etcd3
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd3:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd3:2380
  controller1:
    <<: *controller
    volumes: [./etcd:/etc/secap:ro, controller1:/var/lib/secap]
  controller2:
    <<: *controller
    volumes: [./etcd:/etc/secap:ro, controller2:/var/lib/secap]
  s1:
    <<: *secap
    entrypoint: [secap, switch, --device-id, "1", --grpc-addr, "0.0.0.0:9559"]

networks:
  # etcd has no TLS or password here, so only the controllers may reach it.
  store: { internal: true }

volumes: { etcd1: {}, etcd2: {}, etcd3: {}, controller1: {}, controller2: {} }
