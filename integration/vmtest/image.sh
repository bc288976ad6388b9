#!/bin/bash
# Installs Debian into DIR/system.img, and puts its kernel and initrd beside it.
# It does nothing if this very script has made them already.
#
#   image.sh DIR
set -euo pipefail

dir=$1
suite=${SUITE:-bookworm}
recipe="$suite $(sha256sum <"$0")"
[[ $(cat "$dir/recipe" 2>/dev/null) != "$recipe" ]] || exit 0

mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)}
if [[ -z $mirror ]]; then
	echo "vmtest: apt knows no Debian mirror: run 'apt-get update', or name one with MIRROR=URL" >&2
	exit 1
fi

packages=(
	linux-image-amd64 systemd-sysv udev kmod netbase procps
	nfs-kernel-server nfs-common samba cifs-utils
	e2fsprogs quota fuse3 attr git rsync sqlite3
)

root=$dir/root
rm -rf --one-file-system "$root" "$dir"/{recipe,system.img}
mkdir -p "$dir"

# An initrd that knows only the root disk halves the time of a boot.
cat >"$dir/initramfs.conf" <<END
MODULES=list
COMPRESS=gzip
RESUME=none
END

echo "vmtest: installing Debian $suite; this happens once, and is logged in $dir/log"
# shellcheck disable=SC2016 # mmdebstrap gives each hook the root as $1
mmdebstrap --architectures=amd64 --variant=minbase --include="${packages[*]}" \
	--dpkgopt=force-unsafe-io \
	--setup-hook='mkdir -p "$1/etc/initramfs-tools/conf.d" "$1/usr/share/initramfs-tools/modules.d"' \
	--setup-hook="upload '$dir/initramfs.conf' /etc/initramfs-tools/conf.d/vmtest" \
	--setup-hook='printf "%s\n" virtio_pci virtio_blk crc32c_generic ext4 >"$1/usr/share/initramfs-tools/modules.d/vmtest"' \
	--customize-hook='rm "$1/etc/dpkg/dpkg.cfg.d/99mmdebstrap"' \
	"$suite" "$root" "$mirror" >"$dir/log" 2>&1 || {
	tail "$dir/log" >&2
	exit 1
}

mv "$root"/boot/vmlinuz-* "$dir/kernel"
mv "$root"/boot/initrd.img-* "$dir/initrd"
mkfs.ext4 -q -L system -d "$root" "$dir/system.img" 2G >/dev/null
rm -rf --one-file-system "$root" "$dir/initramfs.conf"
echo "$recipe" >"$dir/recipe"
