#!/bin/bash
# Tests the Debian package in an emulated machine. README.md lists the settings.
#
# This is the host's half: it makes the disks, boots the guest once for each
# stage, and cuts the power. The guest reports over a serial port, where a line
# that starts with FAULT fails the run, and so does a boot without a line END.
set -euo pipefail
cd "$(dirname "$0")"

all_phases="everyday programs data quota cuts shutdown"
all_fs="nfs4 nfs3 squash smb exfat xfs btrfs"
: "${PHASES:=$all_phases}" "${FS:=$all_fs}" "${POLICIES:=flush persist}" "${REBOOTS:=2}" "${SEED:=$RANDOM}"
: "${FSX:=}" "${DEB:=}"

work=$PWD/.work
run=$work/run
disks=(system ssd nas xfs btrfs exfat tally)
patience=900 # seconds for which the guest may be silent
qemu=

die() {
	echo "vmtest: $*" >&2
	exit 1
}

# among NAME KNOWN checks that the variable NAME lists only words of KNOWN.
among() {
	local word
	[[ ${!1} == *[a-z]* ]] || die "$1 is empty: choose from $2"
	for word in ${!1}; do
		[[ " $2 " == *" $word "* ]] || die "$1 cannot include '$word': choose from $2"
	done
}

check_settings() {
	among PHASES "$all_phases"
	among FS "$all_fs"
	among POLICIES "flush persist through around unsafe bare"
	[[ $REBOOTS =~ ^[1-9][0-9]?$ ]] || die "REBOOTS is '$REBOOTS': give a number from 1 to 99"
	[[ $SEED =~ ^[1-9][0-9]{0,8}$ ]] || die "SEED is '$SEED': give a number from 1 to 999999999"
	[[ -z $FSX || ($FSX == /* && -f $FSX) ]] || die "FSX is '$FSX': give the absolute path of a static fsx"
	[[ -z $DEB || ($DEB == /* && -f $DEB) ]] || die "DEB is '$DEB': give the absolute path of a package"
	((EUID == 0)) || die "installing the guest needs root: run it with sudo"
	command -v apt-get >/dev/null || die "the host must have apt: run it on Debian, or in a Debian container"
}

install_tools() {
	local package missing=()
	for package in qemu-system-x86 mmdebstrap e2fsprogs xfsprogs btrfs-progs exfatprogs; do
		[[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
	done
	((${#missing[@]})) || return 0
	apt-get update -q
	DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "${missing[@]}"
}

# gather collects in $run/files what the guest gets on top of plain Debian.
gather() {
	local job=$run/files/vmtest name
	mkdir -p "$job"
	cp -r etc "$run/files"
	cp guest/* "$job"
	if [[ -n $DEB ]]; then
		cp "$DEB" "$job/hybridfs.deb"
	else
		DIST=$run/dist ../../packaging/build.sh amd64 >/dev/null
		mv "$run"/dist/*.deb "$job/hybridfs.deb"
	fi
	CGO_ENABLED=0 GOOS=linux GOARCH=amd64 "${GO:-go}" build -o "$job/exercise" ./exercise
	[[ -z $FSX ]] || install "$FSX" "$job/fsx"
	for name in PHASES FS POLICIES SEED; do echo "$name=\"${!name}\""; done >"$job/settings"
}

make_disks() (
	cd "$run"
	cp --sparse=always "$work/image/system.img" .
	find files -mindepth 1 \( -type d -printf 'mkdir /%P\n' \) -o -printf 'rm /%P\nwrite %p /%P\n' |
		debugfs -w -f - system.img

	mkdir -p nas/{nfs4,nfs3,squash,smb}
	chown nobody:nogroup nas/squash
	mkfs.ext4 -L nas -d nas nas.img 2G
	# Samba rounds all times to seconds if those of the root of the share have no fraction, and mkfs leaves none.
	debugfs -w -R "set_inode_field /smb mtime_extra 4000" nas.img
	mkfs.ext4 -L ssd ssd.img 4G
	truncate -s 1G {xfs,btrfs,exfat}.img
	mkfs.xfs -L xfs xfs.img
	mkfs.btrfs -L btrfs btrfs.img
	mkfs.exfat -L exfat exfat.img
	truncate -s 32M tally.img
)

cut_power() {
	[[ -n $qemu ]] || return 0
	kill -KILL "$qemu" || true
	wait "$qemu" || true
	qemu=
} 2>/dev/null

report() { printf '%4d s  %s\n' "$SECONDS" "$*" | tee -a "$run/report"; }

# boot STAGE... has the guest go through the stages. Each is a function of guest/main.sh, with an argument after a colon.
boot() {
	local disk drives=() line end='' status
	report "boot $((++boots)): $*"
	disks=("${disks[@]:1}" "${disks[0]}") # gives every disk another device number
	for disk in "${disks[@]}"; do
		drives+=(-drive "file=$disk.img,id=$disk,format=raw,if=none,cache=unsafe" -device "virtio-blk-pci,drive=$disk,serial=$disk")
	done
	local options=(
		root=LABEL=system rw console=ttyS0 loglevel=5 systemd.show_status=error panic=-1 no_timer_check
		# For speed. With fixed addresses the emulator translates a program once, and not at each start.
		norandmaps tsc=reliable mitigations=off init_on_alloc=0 audit=0 apparmor=0 cryptomgr.notests
		systemd.unit=multi-user.target systemd.wants=vmtest.service "systemd.setenv=STAGES=$(IFS=, && echo "$*")"
		systemd.mask={nmbd,samba-ad-dc,nfs-blkmap,e2scrub_reap,systemd-binfmt,ldconfig,modprobe@drm}.service
		systemd.mask={timers,getty}.target
	)
	exec 3< <(cd "$run" && exec qemu-system-x86_64 -accel tcg -smp 2 -m 2G -nodefaults -nic none -display none -no-reboot \
		-kernel ../image/kernel -initrd ../image/initrd -append "${options[*]}" "${drives[@]}" \
		-serial "file:console$boots" -serial stdio </dev/null 9>&-)
	qemu=$!

	while [[ $end != cut ]]; do
		IFS= read -r -t $patience -u 3 line || {
			status=$?
			((status <= 128)) || die "the guest has been silent for $patience s: see $run/console$boots"
			break
		}
		line=${line%$'\r'}
		if [[ $line == "END "* ]]; then end=${line#END }; else report "$line"; fi
	done
	cut_power
	[[ -n $end ]] || die "the guest stopped before the end of its tests: see $run/console$boots"
	[[ $end == cut ]] || grep -q 'reboot: Power down' "$run/console$boots" || die "the guest did not shut down: see $run/console$boots"
}

selected() { [[ " $PHASES " == *" $1 "* ]]; }

check_settings
install_tools
mkdir -p "$work"
exec 9>"$work/lock"
flock -n 9 || die "another run is using $work: wait for it to end"
./image.sh "$work/image"

SECONDS=0
rm -rf "$run"
trap 'cut_power; rm -rf "$run"/{*.img,files,nas,dist}' EXIT
gather
make_disks >"$run/disks.log" 2>&1
report "SEED=$SEED FS='$FS' POLICIES='$POLICIES' PHASES='$PHASES'"

boots=0
stages=(install_package)
if selected everyday || selected programs || selected data; then
	stages+=(work)
fi
if selected quota; then
	stages+=(quota)
fi
if selected cuts; then
	for round in $(seq "$REBOOTS"); do
		boot "${stages[@]}" "before_cut:$round"
		stages=("after_cut:$round")
	done
fi
if selected shutdown; then
	boot "${stages[@]}" before_shutdown
	stages=(after_shutdown)
fi
boot "${stages[@]}"

echo
if selected data && [[ -z $FSX ]]; then
	echo "vmtest: fsx did NOT run, because Debian has no package of it: name a static build with FSX=/path/to/fsx"
fi
if faults=$(grep -E '^ *[0-9]+ s  FAULT' "$run/report"); then
	echo "$faults"
	die "$(wc -l <<<"$faults") faults with SEED=$SEED: the details are in $run/report"
fi
passed=$(grep -cE '^ *[0-9]+ s  ok' "$run/report") || die "no check ran"
echo "vmtest: passed $passed groups of checks in $SECONDS s"
