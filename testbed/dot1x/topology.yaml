# Ports that authenticate. `testbed/dot1x/up.sh` starts this with FreeRADIUS and wpa_supplicant.
hosts:
  h1: { port: s1:1, ips: [10.0.0.1/24] } # alice, by PEAP, into VLAN 10
  h2: { port: s2:2, ips: [10.0.0.2/24] } # bob, by EAP-TLS, into VLAN 20
  h3: { port: s1:3, ips: [10.0.0.3/24] } # a printer, by its MAC, into VLAN 10
  h4: { port: s2:4, ips: [10.0.0.4/24] } # a stranger
  h5: { port: s3:1, ips: [10.0.0.5/24], vlan: 20 }
  h6: { port: s3:3, ips: [10.0.0.6/24], vlan: 10 }
  h7: { port: s1:4, ips: [10.0.0.7/24], vlan: 10 }
  x1: { port: s1:5, vlan: 10 }
  x3: { port: s3:4, vlan: 10 }
  x4: { port: s3:5 } # an empty desk
links: [[s1:2, s2:1], [s2:3, s3:2]]
controller:
  ports:
    s1:1: { auth: [dot1x] }
    s2:2: { auth: [dot1x] }
    s1:3: { auth: [mab] }
    s2:4: { auth: [dot1x, mab] }
    s3:5: { auth: [dot1x] }
  radius:
    servers: [127.0.0.1:1812, 127.0.0.1:1912]
    secret_file: secret
