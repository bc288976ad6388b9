# The stages on both sides of a power cut or a shutdown. Mounts start at boot, by turns through fstab and the unit.
# shellcheck shell=bash

# pledge VERB FLAG... DIR builds the command line for one mount's writer, whose count of finished steps has a place on a
# disk of its own.
pledge() {
	command=(exercise "$1" -seed $((SEED + round * 100 + index)) -tally /dev/disk/by-id/virtio-tally -slot $((round * 64 + index)) "${@:2}")
}

unit_name() {
	unit=mnt-$name.mount
	[[ $policy == bare ]] || (((round + index) % 2)) || unit=hybridfs@$name.service
}

enlist() {
	unit_name
	units+=("$unit")
	if [[ $unit == *.mount ]]; then
		describe "$1" nofail
	else
		describe "$1" noauto
		services+=("$unit")
	fi
}

# start_mounts PURPOSE DELAY
start_mounts() {
	local units=() services=()
	forget_mounts
	each "$1" enlist "$2"
	where=$1
	((${#services[@]} == 0)) || must "enable the units" systemctl --no-reload enable "${services[@]}"
	must "reload" systemctl daemon-reload
	check "start the mounts" systemctl start "${units[@]}"
}

# In odd rounds write-back is held, and the power goes after the last fsync. In even rounds it goes while all write.
before_cut() {
	round=$1
	local held=$((round % 2)) writers=()
	together "cut$round" lay_out
	if ((held)); then start_mounts "cut$round" 1h; else start_mounts "cut$round" 100ms; fi

	# One more tmpfs shifts the device numbers of NFS, SMB and btrfs at the next boot.
	echo "spare /spare/$round tmpfs defaults 0 0" >>/etc/fstab
	stat -c %d /ssd >/root/device
	sync

	together "cut$round" first_changes
	each "cut$round" last_changes
	if ((held)); then
		each "cut$round" await_exit
		echo "cutting the power with write-back held"
	else
		each "cut$round" await_pace
		each "cut$round" still_writing
		echo "cutting the power in the middle of write-back"
	fi
}

lay_out() {
	mkdir "$backing"
	pledge prepare "$backing"
	must "make the first files" "${command[@]}"
	# No SMB client can make a removal durable, and the cut takes the server too.
	[[ $fs != smb ]] || must "have the server sync removals" chattr +D "$stored/mail"
}

# first_changes also makes sure that the cut will find the state that it is meant to test.
first_changes() {
	pledge pledge -steps 24 "$point"
	check "mounted" mountpoint "$point" && check "durable changes" "${command[@]}" || return
	if [[ $policy == persist ]] && ((held)); then
		(($(statistic dirty_bytes) > 0)) || fault "nothing is dirty before the cut"
	elif [[ $policy == persist ]]; then
		await "no write-back runs before the cut" written_back
	fi
	no_complaints
}

written_back() { (($(statistic backing_write_bytes) > 0)); }

# await FAULT COMMAND...
await() {
	local deadline=$((SECONDS + limit))
	until "${@:2}"; do
		((SECONDS < deadline)) || { fault "$1" && return; }
		sleep 0.5
	done
}

# last_changes come just before the cut, so that no timed commit makes up for an fsync that did too little.
last_changes() {
	mountpoint -q "$point" || return
	if ((held)); then
		pledge pledge -steps $((1 + (SEED + index) % 8)) "$point"
		command=(timeout --verbose -k 10 "$limit" "${command[@]}")
	else
		pledge pledge -steps 2 -ready "/run/$name.ready" "$point"
	fi
	"${command[@]}" >"/run/$name.errors" 2>&1 &
	writers[index]=$!
}

await_exit() {
	[[ -z ${writers[index]:-} ]] || wait "${writers[index]}" || fault "durable changes" "$(<"/run/$name.errors")"
}

await_pace() { [[ -z ${writers[index]:-} ]] || await "the writer hangs" ready_or_failed; }

ready_or_failed() { [[ -e /run/$name.ready || -s /run/$name.errors ]]; }

still_writing() {
	[[ -z ${writers[index]:-} ]] || kill -0 "${writers[index]}" 2>/dev/null || fault "the writer has stopped" "$(<"/run/$name.errors")"
}

after_cut() {
	round=$1
	[[ $(stat -c %d /ssd) != "$(</root/device)" ]] || fault "the disks kept their numbers"
	together "cut$round" judged "every fsynced byte survives cut $round" survives
	forget_mounts
}

survives() {
	local listing
	unit_name
	if check "$unit mounts at boot" mountpoint "$point"; then
		pledge verify "$point"
		check "fsynced data is not in the mount" "${command[@]}"
		listing=$(contents "$point")
		check "stop $unit" systemctl stop "$unit"
		same_contents "backing differs from what the mount showed" "$listing" "$stored"
	else
		journalctl --boot --unit "$unit" --output cat --lines 6 | excerpt
	fi
	no_debris
	no_complaints
}

# A shutdown must drain every mount before its backing and its SSD go. Nothing here is fsynced.
before_shutdown() {
	round=0
	head -c 1000003 /dev/urandom >/root/unsynced
	start_mounts shutdown 1h
	each shutdown leave_dirty
	forget_mounts
	ending=shutdown
}

leave_dirty() {
	check "mounted" mountpoint "$point" && check "write" cp /root/unsynced "$point/unsynced" || return
	[[ $policy != flush && $policy != persist ]] || (($(statistic dirty_bytes) > 0)) || fault "nothing is dirty before the shutdown"
}

after_shutdown() { together shutdown judged "a shutdown drains the mount" drained; }

drained() {
	! mountpoint -q "$point" || fault "mounted again, which would hide a missing drain"
	check "backing lacks data after a shutdown" cmp /root/unsynced "$stored/unsynced"
	no_debris
	no_complaints
}
