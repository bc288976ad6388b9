# The stage that runs steps.sh on each mount: first mounted through fstab, then again through the unit.
# shellcheck shell=bash

# The Linux SMB client fails these steps by itself. That excuses the policy "bare", and no other.
beyond_bare=" smb:unlinked smb:replaced smb:sqlite smb:sqlite_again smb:rsync_again "

selected() { [[ " $PHASES " == *" $1 "* ]]; }

work() {
	where=work
	must "make the sample files" bash /vmtest/steps.sh samples /run
	together work work_on_mount
}

# add_child DIR FSID exports a file system of its own below a directory of the server.
add_child() {
	[[ $fs == nfs* ]] || return 0
	mkdir -p "$1/child"
	must "mount a child" mount -t tmpfs child "$1/child"
	echo inside >"$1/child/old"
	must "export a child" exportfs -o "rw,no_subtree_check,no_root_squash,fsid=$2" "127.0.0.1:$1/child"
}

# step NAME runs it on the mount. If that fails, it runs on the bare file system too.
step() {
	local ours bare=/srv/$fs/bare_$name
	attempt bash /vmtest/steps.sh "$1" "$point" "$fs" "$name" && return
	ours=$output
	if [[ $policy == bare && $beyond_bare == *" $fs:$1 "* ]]; then
		echo "note  $where: $1 fails, as is known: ${ours%%$'\n'*}"
		return
	fi
	if [[ ! -d $bare ]]; then
		mkdir "$bare"
		add_child "/nas/$fs/bare_$name" $((100 + index))
	fi
	[[ $1 != *_again ]] || attempt bash /vmtest/steps.sh "${1%_again}" "$bare" "$fs" "$name"
	if attempt bash /vmtest/steps.sh "$1" "$bare" "$fs" "$name"; then
		fault "$1 fails, and passes on bare $fs" "$ours"
	else
		fault "$1 fails, also on bare $fs" "$(head -n 20 <<<"$ours")"$'\n'"on bare $fs:"$'\n'"$output"
	fi
}

steps() {
	local one
	for one; do step "$one"; done
}

work_on_mount() {
	local listing list program
	describe 1s noauto
	add_child "$stored" $((200 + index))
	check "mount through fstab" mount "$point" || return
	if selected everyday; then
		list=(tree save unlinked replaced)
		[[ $fs != nfs* ]] || list+=(child)
		judged "${list[*]}" steps "${list[@]}"
	fi
	if selected programs; then
		for program in git rsync sqlite; do judged "$program" step "$program"; done
	fi
	if selected data; then
		list=(scribble)
		[[ ! -e /vmtest/fsx ]] || list+=(fsx)
		[[ $fs != xfs && $fs != btrfs ]] || list+=(workload)
		judged "${list[*]}" steps "${list[@]}"
	fi
	judged "unmount, and mount again through the unit" remount
}

remount() {
	local start=(systemctl start "hybridfs@$name") stop=(systemctl stop "hybridfs@$name")
	[[ $policy != bare ]] || start=(mount "$point") stop=(umount -R "$point")
	listing=$(contents "$point")
	if [[ $policy == bare ]]; then check umount "${stop[@]}"; else check umount umount "$point"; fi
	same_contents "backing differs from what the mount showed" "$listing" "$stored"

	if check "start the unit" "${start[@]}" && check "the unit mounts" mountpoint "$point"; then
		same_contents "the second mount differs from the first" "$listing" "$point"
		! selected programs || steps git_again rsync_again sqlite_again
		check "stop the unit" "${stop[@]}"
		! mountpoint -q "$point" || fault "the stopped unit is still mounted"
		! systemctl -q is-failed "hybridfs@$name" || fault "the unit has failed"
	fi
	no_debris
	no_complaints
}
