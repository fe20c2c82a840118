# The configuration of both controllers in ../etcd.yaml.
switches:
  s1: { address: s1:9559, device_id: 1, ports: 1-4, tls: false }
store:
  etcd:
    endpoints: [etcd1:2379, etcd2:2379, etcd3:2379]
