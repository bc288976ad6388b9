# Reporting, and the mounts under test. The policy "bare" is a bind mount of backing, for comparison.
# shellcheck shell=bash

limit=600 # seconds for one command
faults=0

excerpt() { sed -n '1,30s/^/    /p' | cut -c 1-400; }

# fault WHAT DETAILS
fault() {
	local text="FAULT $where: $1"
	[[ -z ${2:-} ]] || text+=$'\n'$(excerpt <<<"$2")
	cat <<<"$text" # in one write, as another mount may be reporting too
	faults=$((faults + 1))
}

# attempt COMMAND... leaves all that the command prints in $output. That goes through a file, as a daemon may inherit it.
attempt() {
	local status=0 file=/run/output$BASHPID
	timeout --verbose -k 10 $limit "$@" >"$file" 2>&1 || status=$?
	output=$(<"$file")
	return $status
}

# check WHAT COMMAND...
check() {
	attempt "${@:2}" && return
	fault "$1" "$output"
	return 1
}

# must WHAT COMMAND... is for what the remaining tests cannot do without.
must() { check "$@" || exit 1; }

# choose PURPOSE FS POLICY sets the variables that describe one mount.
choose() {
	fs=$2 policy=$3
	where="$fs $policy"
	name=$1_${fs}_$policy
	backing=/srv/$fs/$name
	point=/mnt/$name
	cache=/ssd/$name
	# Backing on the server's own disk, where no client can hide a name or make up data.
	stored=$backing
	[[ ! -d /nas/$fs ]] || stored=/nas/$fs/$name
}

# each PURPOSE COMMAND... runs the command for every mount, with $index counting them.
each() {
	local fs policy index=0
	for fs in $FS; do
		for policy in $POLICIES; do
			choose "$1" "$fs" "$policy"
			"${@:2}"
			((++index))
		done
	done
}

# together PURPOSE COMMAND... is like each, but takes the policies of one file system at the same time.
together() {
	local fs policy index=0 pid pids
	for fs in $FS; do
		pids=()
		for policy in $POLICIES; do
			choose "$1" "$fs" "$policy"
			("${@:2}" || true) &
			pids+=($!)
			((++index))
		done
		for pid in "${pids[@]}"; do wait "$pid" || exit; done
	done
}

# judged WHAT COMMAND... says "ok" if the command reports no fault.
judged() {
	local before=$faults
	"${@:2}"
	((faults > before)) || echo "ok    $where: $1"
}

# describe DELAY FLAG writes the mount into fstab with that flag, and into the unit's configuration.
describe() {
	local options=cache=$cache,cache-size=16MiB,write-policy=$policy,writeback-delay=$1 type=fuse.hybridfs
	local order=x-systemd.requires-mounts-for=/srv/$fs,x-systemd.requires-mounts-for=/ssd
	mkdir -p "$backing" "$point"
	printf '%s\n' "BACKING=$backing" "MOUNTPOINT=$point" "OPTIONS=$options" >"/etc/hybridfs/$name.conf"
	[[ $policy != bare ]] || type=none options=rbind
	[[ $stored == "$backing" ]] || order+=,_netdev
	echo "$backing $point $type $options,$order,$2 0 0" >>/etc/fstab
}

# forget_mounts keeps them from starting at the next boot. Those that run keep their place in the order of shutdown.
forget_mounts() {
	sed -i '\| /mnt/|d' /etc/fstab
	rm -f /etc/systemd/system/multi-user.target.wants/hybridfs@*
}

statistic() { timeout $limit getfattr --absolute-names --only-values -n "user.hybridfs.$1" "$point"; }

# contents DIR lists every name, and a checksum of every file.
contents() {
	(cd "$1" && timeout $limit find . -printf '%p %y %l\n' -type f -exec cksum {} +) 2>&1 | sort
}

# same_contents WHAT LISTING DIR
same_contents() {
	local difference
	difference=$(diff <(echo "$2") <(contents "$3")) || fault "$1" "$difference"
}

no_debris() {
	local found
	found=$(find "$stored" -name '.nfs*' -o -name '.hybridfs*' -o -name '.smb*' -o -name '.__smb*' -o -name 'cifs*' 2>&1)
	[[ -z $found ]] || fault "debris in backing" "$found"
}

# no_complaints checks the daemon's logs and set-aside. Nobody else touches backing and the SSD is sound, so the one
# warning that is due is the advice against persist on a shared network file system.
no_complaints() {
	[[ $policy != bare ]] || return 0
	local found logs=("$cache"/hybridfs.lo[g]* "$cache".lo[g])
	grep -q level=INFO /dev/null "${logs[@]}" || fault "the daemon has no log"
	# A power cut can leave zeros in a log, and grep would then print none of its lines.
	found=$(grep -ahE 'level=(WARN|ERROR)|^(panic|fatal error):' /dev/null "${logs[@]}" | grep -av 'other clients of backing will not see')
	[[ -z $found ]] || fault "the daemon complains" "$found"
	found=$(printf '%s\n' "$cache"/set-aside/*)
	[[ -z $found ]] || fault "files are set aside" "$found"
}
