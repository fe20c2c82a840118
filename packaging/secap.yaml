# A configuration for `secap run -c`. `secap check` prints it with every default.
switches:
  s1:
    address: 127.0.0.1:50001
    device_id: 1
    ports: 1-4
  s2:
    address: 127.0.0.1:50002
    device_id: 2
    ports: [1, 2, 3]

mode: open

ports:
  s1:1:
    mode: secure
    mac: 02:00:00:00:00:0a
    ips: [10.0.0.1, fd00::1]
  s2:3:
    mode: multi-host
    trust: [router]

links:
  interval: 1s
  timeout: 6s

dhcp:
  server: 10.0.0.254
  lease: 1h
  pools:
    - subnet: 10.0.0.0/24
      first: 10.0.0.100
      last: 10.0.0.199
  static:
    02:00:00:00:00:0b: 10.0.0.2
