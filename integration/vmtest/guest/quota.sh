# The stage in which a user fills a quota on ext4, through root's daemon.
# shellcheck shell=bash

quota_user=4242
quota_kib=4096

# fill FILE MIB writes and syncs as the user.
fill() {
	attempt setpriv --reuid $quota_user --regid $quota_user --clear-groups \
		dd if=/dev/urandom of="$1" bs=1M count="$2" conv=fsync status=none
}

quota() {
	local policy
	where=quota
	must "make a disk with quotas" mkfs.ext4 -q -O quota /ssd/quota.img 64M
	mkdir -p /srv/quota
	must "mount the disk" mount -o loop,usrquota /ssd/quota.img /srv/quota
	must "set the quota" setquota -u $quota_user 0 $quota_kib 0 0 /srv/quota
	for policy in $POLICIES; do
		choose quota quota "$policy"
		[[ $policy == bare ]] || judged "the writer meets the quota" meet_quota
	done
	must "unmount the disk" umount /srv/quota
}

meet_quota() {
	local listing
	mkdir -m 777 "$backing" "$point"
	check mount hybridfs mount --cache "$cache" --cache-size 64MiB --write-policy "$policy" --writeback-delay 1h \
		--allow-other "$backing" "$point" || return
	fill "$point/fits" 2 || fault "a write within the quota fails" "$output"
	listing=$(cksum <"$point/fits")
	! fill "$point/too_much" 6 || fault "a write beyond the quota succeeds"
	check "all that was accepted is written back" hybridfs umount "$point"
	[[ $(cksum <"$backing/fits") == "$listing" ]] || fault "the file within the quota differs in backing"
	(($(du -sk "$backing" | cut -f1) <= quota_kib + 16)) || fault "the user is over the quota" "$(du -ak "$backing")"
	rm -r "$backing"
}
