#!/bin/bash
# TLS on both sides: certificates towards clients, and a pre-shared key towards a remote backend.
source "$(dirname "$0")/common.sh"
need certtool psktool nbdinfo

# certify NAME TEMPLATE-LINE... makes pki/NAME-key.pem and pki/NAME-cert.pem.
certify() {
    local name=$1 signer=(--generate-certificate --load-ca-certificate pki/ca-cert.pem
        --load-ca-privkey pki/ca-key.pem)
    shift
    [[ $name != ca ]] || signer=(--generate-self-signed)
    printf '%s\n' "$@" >template
    certtool --generate-privkey --key-type ecdsa --outfile "pki/$name-key.pem" 2>certtool.log
    certtool "${signer[@]}" --load-privkey "pki/$name-key.pem" --template template \
        --outfile "pki/$name-cert.pem" 2>certtool.log || fail "$(cat certtool.log)"
}

say "Stand in for the remote with a stock nbdkit that demands a pre-shared key."
run psktool --username larder --pskfile keys.psk
run truncate --size 16M disk.img
background nbdkit --foreground --unix remote.sock --pidfile remote.pid --tls=require \
    --tls-psk=keys.psk file disk.img
wait_for $! test -s remote.pid
remote="nbds+unix://larder@/?socket=$work/remote.sock&tls-psk-file=$work/keys.psk"

say "Make a certificate authority, and certificates for the server and a client."
mkdir pki stranger
certify ca 'cn = Example CA' ca cert_signing_key
certify server 'cn = localhost' 'dns_name = localhost' 'ip_address = 127.0.0.1' tls_www_server \
    signing_key
certify client 'cn = client' tls_www_client signing_key
cp pki/ca-cert.pem stranger

say "Serve on TCP, to clients with a certificate only."
port=$((10900 + RANDOM % 20000))
while grep -qsi ":$(printf %04x "$port") " /proc/net/tcp{,6}; do
    port=$((port + 1))
done
run larder format --size 64M ssd.img
start_server larder serve backend="$remote" ssd=ssd.img listen="127.0.0.1:$port" \
    tls-certificates=pki tls-verify-peer=true
uri="nbds://127.0.0.1:$port/?tls-certificates=$work/pki"
make_data data.img 4 1
run nbdcopy --flush data.img "$uri"
expect_data data.img "$uri"

say "A client without TLS, or without a certificate, is turned away."
! run nbdinfo --size "nbd://127.0.0.1:$port" || fail "a plain client got in"
! run nbdinfo --size "nbds://127.0.0.1:$port/?tls-certificates=$work/stranger" ||
    fail "a client without a certificate got in"

say "The data reaches the remote's disk."
run larder drain
expect_data data.img disk.img

passed "TLS protected both the clients' side and the backend's"
