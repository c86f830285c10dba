# shellcheck shell=bash
# What the scripts in this folder share.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$ROOT/target}
PATH=$PATH:/usr/sbin:/sbin
# What these scripts deploy must never reach a real fleet.
unset QUICKTHAW_STORE
# The exit status of a test script that could not run, as in Automake.
# shellcheck disable=SC2034
SKIPPED_STATUS=77

say() { printf '==> %s\n' "$*" >&2; }

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing, and says so first.
need_packages() {
    command -v apt-get >/dev/null || fail "this script needs Debian or Ubuntu; elsewhere install: $*"
    local package missing=()
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "Installing with apt-get: ${missing[*]}"
    # Suites run side by side, and an update does not wait for apt's own lock.
    as_root flock /var/lib/apt apt-get update -qq >&2
    as_root flock /var/lib/apt env DEBIAN_FRONTEND=noninteractive \
        apt-get -o DPkg::Lock::Timeout=300 install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# What building Quickthaw and running functions need, and any further packages.
# shellcheck disable=SC2120
need_product_packages() {
    need_packages gcc libc6-dev ca-certificates qemu-system-x86 mmdebstrap debian-archive-keyring \
        gpg e2fsprogs xz-utils zstd "$@"
    command -v cargo >/dev/null || fail "Rust is not installed; see https://rustup.rs"
}

# Installs Python packages into a virtual environment under target/, and puts it on PATH.
need_python_packages() {
    local requirements=$1 venv
    venv=$TARGET/venv-$(basename "$(dirname "$requirements")")
    if ! cmp -s "$requirements" "$venv/requirements.txt"; then
        need_packages python3-venv
        say "Installing into $venv with pip: $(grep -v '^#' "$requirements" | xargs)"
        /usr/bin/python3 -m venv "$venv"
        "$venv/bin/pip" install --quiet --requirement "$requirements" >&2
        cp "$requirements" "$venv/requirements.txt"
    fi
    PATH=$venv/bin:$PATH
}

has_micromamba() { command -v micromamba >/dev/null; }

# need_conda_packages PREFIX PROGRAM PACKAGE...: installs the packages, unless PREFIX has the program.
need_conda_packages() {
    local prefix=$1 program=$2
    shift 2
    [[ ! -x $prefix/bin/$program ]] || return 0
    has_micromamba || fail "micromamba is not on PATH, and is needed to install: $*"
    say "Installing into $prefix from conda-forge: $*"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$@" >&2
}

# Installs the S3 server under target/, and puts it on PATH. Debian has no package of it, and its
# flags change between versions.
need_seaweedfs() {
    local version=4.18 prefix
    prefix=$TARGET/seaweedfs-$version
    need_conda_packages "$prefix" weed "seaweedfs==$version"
    PATH=$prefix/bin:$PATH
}

# Arguments go to Cargo.
# shellcheck disable=SC2120
build_release() {
    say "Building Quickthaw"
    cargo build --release --locked --manifest-path "$ROOT/Cargo.toml" --package quickthaw "$@"
    PATH=$TARGET/release:$PATH
}

# With the tests' choice of features, so that no dependency is compiled twice. Arguments go to Cargo.
# shellcheck disable=SC2120
build_debug() {
    say "Building Quickthaw"
    cargo build --locked --manifest-path "$ROOT/Cargo.toml" --workspace --all-targets "$@"
    PATH=$TARGET/debug:$PATH
}

find_firecracker() {
    local found=${FIRECRACKER:-$(command -v firecracker)}
    [[ -f $found && -x $found ]] && realpath "$found"
}

has_kvm() {
    grep -qwE 'vmx|svm' /proc/cpuinfo && [[ -r /dev/kvm && -w /dev/kvm ]]
}

# Tests the debug build, unless QUICKTHAW_TEST_BINARY names another.
# Tests that need KVM go to the lab if this machine has none.
run_pytest() {
    local runner=()
    export QUICKTHAW_TEST_BINARY=${QUICKTHAW_TEST_BINARY:-$TARGET/debug/quickthaw}
    export QUICKTHAW_TEST_DIR=${QUICKTHAW_TEST_DIR:-$TARGET/tmp}
    if [[ -n ${QUICKTHAW_TEST_KVM:-} ]] && ! has_kvm; then
        runner=(env "LAB_PRODUCT=$QUICKTHAW_TEST_BINARY" "$ROOT/scripts/lab" --)
    fi
    "${runner[@]}" pytest -q -ra -p no:cacheprovider "$@"
}

# Unpacks Debian packages, separated by commas, and what they depend on into a folder.
extract_packages() {
    mmdebstrap --quiet --mode=chrootless --skip=check/chrootless --variant=extract \
        --include="$1" trixie "$2" ${QUICKTHAW_DEBIAN_MIRROR:+"$QUICKTHAW_DEBIAN_MIRROR"}
}

# Unpacks a Debian kernel package into a folder, and indexes its modules.
extract_kernel() {
    extract_packages "$1" "$2"
    [[ -e $2/lib ]] || ln -s usr/lib "$2/lib"
    depmod --basedir "$2" "$(ls "$2/usr/lib/modules")"
}

# pack_initramfs KERNEL_TREE INIT OUTPUT MODULE...: BusyBox, INIT, and the modules in load order.
pack_initramfs() {
    local kernel=$1 init=$2 output=$3 tree module number=10
    shift 3
    tree=$(mktemp -d)
    mkdir "$tree"/{bin,dev,modules}
    cp /bin/busybox "$tree/bin/"
    install -m 755 "$init" "$tree/init"
    while read -r module; do
        xz -dc "$module" >"$tree/modules/$number.ko"
        number=$((number + 1))
    done < <(modprobe --dirname "$kernel" --set-version "$(ls "$kernel/usr/lib/modules")" \
        --config /dev/null --all --show-depends "$@" | sed -n 's/^insmod \(.*\.xz\).*/\1/p' | awk '!seen[$0]++')
    (cd "$tree" && find . | cpio --quiet -o -H newc --owner 0:0) >"$output"
    rm -r "$tree"
}
