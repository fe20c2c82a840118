# The switches of the controller in ../compose.yaml. Keep TLS files beside this one.
switches:
  s1: { address: 127.0.0.1:50001, device_id: 1, ports: [1, 2, 3, 4] }
