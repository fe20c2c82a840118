# The controller, the embedded switch, and the tools that a testbed's hosts need.
#
#     docker build -t secap -f docker/Dockerfile .
#
# ../compose.yaml builds the stage `testbed` instead.

ARG BUILDER=rust:1.95-bookworm
ARG BASE=debian:bookworm-slim
# The image that has the testbed's switch.
ARG SWITCH=own

# Without the files that the compiler does not read, so that a change to one compiles nothing again.
FROM ${BASE} AS source
COPY . /src
RUN cd /src && rm -rf README.md compose.yaml docker docs testbed tests

FROM ${BUILDER} AS build
WORKDIR /src
COPY --from=source /src .
# Linked statically, because a switch's image may have an older C library.
RUN RUSTFLAGS="-C target-feature=+crt-static" \
    cargo install --locked --target host-tuple --path . --root /out

FROM ${BASE} AS own
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        busybox-static iperf3 iproute2 iputils-ping tcpdump udhcpc \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/bin/secap /usr/local/bin/secap
ENTRYPOINT ["secap"]
CMD ["--help"]

# A member of the cluster in etcd.yaml.
FROM ${BASE} AS etcd
RUN apt-get update \
    && apt-get install --yes --no-install-recommends etcd-server \
    && rm -rf /var/lib/apt/lists/*

FROM ${SWITCH} AS testbed
COPY --from=own /usr/local/bin/secap /bin/busybox /usr/local/bin/
# BusyBox stands in for the tools that the image lacks, such as ping and ip.
RUN mkdir /opt/busybox && busybox --install -s /opt/busybox
ENV PATH=${PATH}:/opt/busybox
COPY docker/testbed.sh /usr/local/bin/secap-testbed
COPY testbed /src/testbed
WORKDIR /src
ENTRYPOINT ["secap-testbed"]
CMD []

FROM own
