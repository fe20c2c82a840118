# An office with two subnets behind a pair of routers. It starts in monitor mode, with only its
# DHCP server declared: `secap suggest` prints the rest. tests/testbed/office.rs runs its programs.
hosts:
  archive: { port: s1:4, ips: [10.0.1.9/24] }
  # Unused desks.
  free1: { port: s1:5 }
  free2: { port: s3:6 }
  # A desk switch, with DHCP clients behind it.
  hub: { port: s3:2 }
  # Hypervisors, whose guests move between them.
  kvm1: { port: s1:6, ips: [10.0.1.21/24] }
  kvm2: { port: s2:4, ips: [10.0.1.22/24] }
  # It runs containers behind NAT.
  nat: { port: s2:5, ips: [10.0.1.30/24] }
  pc: { port: s3:3 }
  # They share 10.0.1.1 and 10.0.2.1 by VRRP. The first also relays DHCP and runs radvd.
  r1: { port: s1:1, ips: [10.0.1.2/24, 10.0.2.2/24, 2001:db8:1::2/64, 2001:db8:2::2/64] }
  r2: { port: s2:1, ips: [10.0.1.3/24, 10.0.2.3/24] }
  # DHCP for 10.0.2.0/24.
  server: { port: s1:3, ips: [10.0.1.10/24] }
  web: { port: s3:4, ips: [10.0.1.11/24] }
  worker: { port: s3:5, ips: [10.0.1.12/24] }
links:
  - [s1:2, s2:2]
  - [s2:3, s3:1]
controller:
  enforce: false
  ports:
    s1:3: { trust: [dhcp] }
