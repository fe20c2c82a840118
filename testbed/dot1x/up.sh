#!/bin/sh
# Starts a testbed whose ports authenticate, two FreeRADIUS servers, and supplicants on h1 and h2.
# The servers listen on the controller's own loopback, which nothing outside the testbed reaches.
#
# Usage: up.sh [OPTIONS OF `secap testbed up`]. `secap testbed down` ends it all.
# Keys, settings and logs go in a new directory, or in DOT1X_DIR.
set -eu
PATH=$PATH:/usr/sbin
here=$(cd "$(dirname "$0")" && pwd)

for program in secap freeradius wpa_supplicant openssl; do
    if ! command -v $program >/dev/null; then
        echo "error: $program is not on PATH" >&2
        echo "  help: apt install freeradius wpasupplicant openssl" >&2
        exit 1
    fi
done

umask 077
dir=${DOT1X_DIR:-$(mktemp -d)}
mkdir -p "$dir"
dir=$(cd "$dir" && pwd)
cp "$here/topology.yaml" "$here/radiusd.conf" "$here/users" "$here/macs" "$dir"
openssl rand -hex 24 >"$dir/secret"

certificate() {
    name=$1
    shift
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -subj "/CN=$name" \
        -keyout "$dir/$name.key" -out "$dir/$name.pem" "$@" 2>>"$dir/openssl.log"
}
certificate ca
for name in server bob; do
    certificate $name -CA "$dir/ca.pem" -CAkey "$dir/ca.key" -addext basicConstraints=CA:FALSE
done

supplicant() {
    name=$1
    shift
    {
        printf '%s\n' ap_scan=0 'network={' key_mgmt=IEEE8021X eapol_flags=0
        printf '%s\n' "identity=\"$name\"" "ca_cert=\"$dir/ca.pem\"" 'domain_match="server"' "$@" '}'
    } >"$dir/$name.conf"
}
supplicant alice eap=PEAP 'anonymous_identity="anonymous"' 'password="wonderland"'
supplicant bob eap=TLS "client_cert=\"$dir/bob.pem\"" "private_key=\"$dir/bob.key\""

# Runs a program on one of the testbed's networks, and notes its process ID.
start() {
    node=$1 name=$2
    shift 2
    secap testbed exec "$node" -- "$@" </dev/null >"$dir/$name.log" 2>&1 &
    echo $! >"$dir/$name.pid"
}

await() {
    for _ in $(seq 300); do
        if grep -qs "$2" "$dir/$1.log"; then
            return
        fi
        sleep 0.1
    done
    echo "error: $1 did not start; see $dir/$1.log" >&2
    exit 1
}

secap testbed up --topo "$dir/topology.yaml" "$@"
RADIUS_SECRET=$(cat "$dir/secret")
export RADIUS_SECRET
for port in 1812 1912; do
    start controller radius-$port env RADIUS_PORT=$port freeradius -f -l stdout -d "$dir"
    await radius-$port 'Ready to process'
done
unset RADIUS_SECRET
start h1 alice wpa_supplicant -D wired -i eth0 -c "$dir/alice.conf"
start h2 bob wpa_supplicant -D wired -i eth0 -c "$dir/bob.conf"
await alice CTRL-EVENT-EAP-SUCCESS
await bob CTRL-EVENT-EAP-SUCCESS
echo "alice (h1) and bob (h2) are in. The settings and logs are in $dir"
