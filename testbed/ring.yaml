# Three switches in a ring, so that there is a way round any one cable.
hosts:
  h1: { port: s1:1, ips: [10.0.0.1/24] }
  h2: { port: s2:1, ips: [10.0.0.2/24] }
  h3: { port: s3:1, ips: [10.0.0.3/24] }
links:
  - [s1:2, s2:3]
  - [s2:2, s3:3]
  - [s3:2, s1:3]
