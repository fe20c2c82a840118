# Four VLANs across three switches.
#
# VLANs 10 and 20 use the same subnet, and h1 and h2 even have the same MAC and IP address.
# `gw` is on a trunk, and can route between VLANs 30 and 40. See docs/vlans.md.
hosts:
  h1: { port: s1:1, vlan: 10, ips: [10.0.0.1/24], mac: "02:00:00:00:00:01" }
  h2: { port: s1:3, vlan: 20, ips: [10.0.0.1/24], mac: "02:00:00:00:00:01" }
  h3: { port: s3:3, vlan: 20, ips: [10.0.0.2/24], mac: "02:00:00:00:00:03" }
  h4: { port: s1:4, vlan: 30, ips: [10.0.30.4/24], mac: "02:00:00:00:00:04" }
  h5: { port: s3:4, vlan: 40, ips: [10.0.40.5/24], mac: "02:00:00:00:00:05" }
  h6: { port: s3:1, vlan: 10, ips: [10.0.0.2/24], mac: "02:00:00:00:00:06" }
  h7: { port: s2:2, vlan: 10, ips: [10.0.0.7/24], mac: "02:00:00:00:00:07" }
  f1: { port: s1:5, vlan: 10, mac: "02:00:00:00:00:0a" }
  f3: { port: s3:5, vlan: 10, mac: "02:00:00:00:00:0b" }
  gw: { port: s2:4, mac: "02:00:00:00:00:fe" }
links: [[s1:2, s2:1], [s2:3, s3:2]]
controller:
  ports:
    s2:4: { vlans: [30, 40], trust: [router], prefixes: [0.0.0.0/0] }
