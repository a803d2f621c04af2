#!/bin/sh
# Installs one covey node. Running it again upgrades the node, and keeps its recordings.
#
#   sudo ./install.sh            into /opt/covey, as a service that starts at boot
#   ./install.sh --prefix DIR    into DIR, with no service and no need of root
#
# PYTHON names the interpreter. With no network, covey's dependencies must be in wheels/: see covey deploy --wheels.
set -eu

name=@NAME@
wheel=@WHEEL@
extras=@EXTRAS@
records_in=@RECORDINGS@

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

if [ $# -eq 2 ] && [ "$1" = --prefix ]; then
    mkdir -p -- "$2"
    prefix=$(cd -- "$2" && pwd)
    service=no
elif [ $# -eq 0 ]; then
    [ "$(id -u)" -eq 0 ] || fail "a service needs root; use sudo, or --prefix DIR"
    prefix=/opt/covey
    service=yes
else
    fail "the only option is --prefix DIR"
fi
bundle=$(cd -- "$(dirname -- "$0")" && pwd)
home=$prefix/nodes/$name
python=${PYTHON:-python3}
umask 022

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
    || fail "covey needs Python 3.11 or newer; name one with PYTHON=python3.12"
"$python" -c 'import sys; sys.exit(sys.maxsize < 2**32)' || fail "numba has no wheel for 32 bits; use a 64-bit system"
[ -x "$prefix/venv/bin/pip" ] || "$python" -m venv "$prefix/venv" || fail "install the package python3-venv"
if [ -f "$bundle/wheels/gathered.txt" ]; then
    read -r machine version <"$bundle/wheels/gathered.txt"
    own=$("$prefix/venv/bin/python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    [ "$machine $version" = "$(uname -m) $own" ] \
        || fail "the wheels are for $machine with Python $version; deploy with --wheels $(uname -m) --python $own"
fi
set --
if [ -d "$bundle/wheels" ]; then
    set -- --no-index --find-links "$bundle/wheels"
fi
"$prefix/venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@" "$bundle/$wheel$extras"
# pip skips a wheel whose version it has, though the code may differ.
if ! cmp -s "$bundle/$wheel" "$prefix/$wheel"; then
    "$prefix/venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-index --no-deps \
        --force-reinstall "$bundle/$wheel"
    cp "$bundle/$wheel" "$prefix/$wheel"
fi

mkdir -p "$home/keys"
install -m 644 "$bundle/fleet.yaml" "$home/fleet.yaml"
install -m 644 "$bundle/keys/public.yaml" "$home/keys/public.yaml"
install -m 644 "$bundle/keys/certificates.yaml" "$home/keys/certificates.yaml"
install -m 600 "$bundle/keys/$name.secret" "$home/keys/$name.secret"
if [ -d "$bundle/code" ]; then
    mkdir -p "$home/code"
    install -m 644 "$bundle"/code/*.py "$home/code"
fi

# Variables that this script is given replace those of an earlier install. Otherwise the file stays as it is.
ros_variables() {
    for variable in ROS_DOMAIN_ID ROS_LOCALHOST_ONLY ROS_AUTOMATIC_DISCOVERY_RANGE ROS_STATIC_PEERS CYCLONEDDS_URI \
        RMW_IMPLEMENTATION; do
        if value=$(printenv $variable); then
            printf '%s="%s"\n' $variable "$(printf %s "$value" | sed 's/[\\"]/\\&/g')"
        fi
    done
}
case $extras in *ros*)
    if [ -n "$(ros_variables)" ] || [ ! -f "$home/ros.env" ]; then
        { echo '# For ROS 2, as in ROS_DOMAIN_ID="7". Restart the node after a change.'; ros_variables; } >"$home/ros.env"
    fi
    echo "ROS_DOMAIN_ID and its kin go in $home/ros.env, which has: $(grep -v '^#' "$home/ros.env" || echo none)"
esac

if [ $service = no ]; then
    echo "Installed. Start it with: $prefix/venv/bin/covey node $home/fleet.yaml --id $name"
    exit 0
fi
id covey >/dev/null 2>&1 || useradd --system --user-group --no-create-home --shell /usr/sbin/nologin covey
getent group dialout >/dev/null || groupadd --system dialout
chown covey:covey "$home/keys/$name.secret"
(cd "$home" && { [ -d "$records_in" ] || install -d -o covey -g covey -- "$records_in"; })
install -m 644 "$bundle/covey-$name.service" /etc/systemd/system/
systemctl daemon-reload
systemctl enable "covey-$name"
echo "Starting covey-$name. Its first start compiles the kernels, which takes minutes."
systemctl restart "covey-$name"
echo "Running. Follow it with: journalctl -fu covey-$name"
