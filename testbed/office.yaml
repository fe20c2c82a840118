# A gateway that may run a DHCP server and advertise routes, two desks that are admitted only with
# a lease from it, and a printer with an address of its own.
hosts:
  gateway: { port: s1:1, ips: [10.0.0.1/24, 2001:db8::1/64] }
  desk1: { port: s2:2 }
  desk2: { port: s2:3 }
  printer: { port: s2:4, ips: [10.0.0.9/24] }
links:
  - [s1:2, s2:1]
controller:
  ports:
    s1:1: { trust: [dhcp, router] }
    s2:2: { mode: secure }
    s2:3: { mode: secure }
