# Two routers that share addresses by VRRP: one with the MAC of whichever holds it, and one with
# the virtual MAC of router ID 254.
hosts:
  r1: { port: s1:1, mac: 02:00:00:00:01:01, ips: [10.0.0.251/24] }
  r2: { port: s2:1, mac: 02:00:00:00:01:02, ips: [10.0.0.252/24] }
  h1: { port: s1:3, ips: [10.0.0.1/24] }
links:
  - [s1:2, s2:2]
controller:
  shared:
    - { ports: [s1:1, s2:1], ips: [10.0.0.253] }
    - { ports: [s1:1, s2:1], mac: 00:00:5e:00:01:fe, ips: [10.0.0.254] }
