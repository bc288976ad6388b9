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

	each "cut$round" start_writer
	each "cut$round" await_writer
	each "cut$round" no_complaints
	if ((held)); then
		echo "cutting the power with write-back held"
	else
		each "cut$round" still_writing
		echo "cutting the power in the middle of write-back"
	fi
}

lay_out() {
	mkdir "$backing"
	pledge prepare "$backing"
	must "make the first files" "${command[@]}"
}

start_writer() {
	check "mounted" mountpoint "$point" || return
	pledge pledge -steps 30 -ready "/run/$name.ready" -endless=$((!held)) "$point"
	"${command[@]}" >"/run/$name.errors" 2>&1 &
	writers[index]=$!
}

await_writer() {
	local deadline=$((SECONDS + limit))
	[[ -n ${writers[index]:-} ]] || return
	until [[ -e /run/$name.ready ]]; do
		if [[ -s /run/$name.errors ]] || ((SECONDS > deadline)); then
			fault "the writer does not get through its steps" "$(<"/run/$name.errors")"
			unset 'writers[index]'
			return
		fi
		sleep 1
	done
	# The cut must find the state that it is meant to test.
	if [[ $policy == persist ]] && ((held)); then
		(($(statistic dirty_bytes) > 0)) || fault "nothing is dirty before the cut"
	elif [[ $policy != bare ]] && ((!held)); then
		until (($(statistic backing_write_bytes) > 0)); do
			((SECONDS < deadline)) || { fault "no write-back runs before the cut" && return; }
			sleep 1
		done
	fi
}

still_writing() {
	[[ -z ${writers[index]:-} ]] || kill -0 "${writers[index]}" || fault "the writer has stopped" "$(<"/run/$name.errors")"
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
