# The controller, the embedded switch, and the tools that a testbed's hosts need.
#
#     docker build -t secap -f docker/Dockerfile .

ARG BUILDER=rust:1.95-bookworm
ARG BASE=debian:bookworm-slim

FROM ${BUILDER} AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM ${BASE}
RUN apt-get update \
    && apt-get install --yes --no-install-recommends iperf3 iproute2 iputils-ping tcpdump udhcpc \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/bin/secap /usr/local/bin/secap
ENTRYPOINT ["secap"]
CMD ["--help"]
