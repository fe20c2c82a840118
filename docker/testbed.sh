#!/bin/sh
# The first process of the container in ../compose.yaml. Its arguments are those of `testbed up`.
set -eu

# Docker mounts /proc/sys read-only. The testbed sets the network options of its own namespaces.
busybox mount -o bind /proc/sys/net /proc/sys/net
busybox mount -o remount,bind,rw /proc/sys/net

secap testbed up "$@"

# The live page listens on the container's loopback, which a published port does not reach.
exec busybox nc -ll -p 80 -e busybox nc 127.0.0.1 9560
