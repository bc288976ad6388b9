# What users do. Each step works in a directory of its own, and ends at the first command that fails.
#
#   steps.sh STEP DIR FS NAME
# shellcheck shell=bash
set -Eeuo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR

samples=/run/samples
fs=${3:-}
scratch=/run/scratch/${4:-}

step_samples() {
	local dir i
	for dir in tree tree/{a,a/deep,b,'with space'}; do
		mkdir "$dir"
		for i in 0 1 2 3 4 5; do head -c $((i * i * i * 311)) /dev/urandom >"$dir/file$i"; done
	done
	mkdir tree/empty
	head -c 700001 /dev/urandom >old
	head -c 300007 /dev/urandom >new
	find tree -exec touch -d '2020-02-03 04:05:06.789' {} +

	cp -r tree repository
	cd repository
	git init -q
	git add .
	git commit -qm first
}

# holds FILE TEXT
holds() { [[ $(<"$1") == "$2" ]]; }

# lists NAME... checks that the directory holds nothing else.
lists() { diff <(printf '%s\n' "$@") <(ls -A); }

# uncache drops the file on its standard input from the page cache, so that reads reach the daemon.
uncache() { dd iflag=nocache count=0 status=none; }

step_tree() {
	cp -r $samples/tree first
	mv first second
	diff -r $samples/tree second
	mv second/a second/b/moved
	rm -r second
	cp -r $samples/tree unread
	rm -r unread
	cp -r $samples/tree kept
	lists kept
}

step_save() {
	echo written >doc
	echo one >doc.tmp
	mv doc.tmp doc
	holds doc one

	echo two >doc.tmp
	mv doc.tmp doc
	holds doc two

	cp $samples/old doc
	sync doc
	uncache <doc
	cmp doc $samples/old
	dd if=$samples/new of=doc.tmp bs=64k conv=fsync status=none
	mv doc.tmp doc
	cmp doc $samples/new

	mv doc doc~
	echo three >doc
	rm doc~
	sed -i s/three/four/ doc
	holds doc four
	lists doc
}

step_unlinked() {
	cp $samples/old temp
	sync temp
	exec 3>>temp 4<temp
	rm temp
	[[ ! -e temp ]]
	dd if=$samples/new bs=64k conv=fsync status=none >&3
	uncache <&4
	cmp <(cat $samples/{old,new}) - <&4
	exec 3>&- 4<&-
}

step_replaced() {
	cp $samples/old doc
	sync doc
	exec 3<doc
	cp $samples/new doc.tmp
	mv doc.tmp doc
	cmp doc $samples/new
	uncache <&3
	cmp $samples/old - <&3
	exec 3<&-
}

step_child() {
	holds old inside
	cp -r $samples/tree/a first
	mv first second
	dd if=$samples/new of=new bs=64k conv=fsync status=none
	diff -r $samples/tree/a second
	lists new old second
}

step_git() {
	git clone -q --no-hardlinks $samples/repository .
	echo more >>a/file3
	git mv b c
	git commit -qam second
	git gc -q
	git fsck --strict
	git checkout -q HEAD~
	diff -r -x .git -x empty $samples/tree .
	git checkout -q main
}

step_git_again() {
	git fsck --strict
	[[ $(git log --format=%s) == $'second\nfirst' ]]
	git diff --exit-code --stat HEAD
}

# The source gets only what the file system can store: where root is squashed no other owner, and on exFAT and SMB
# no links and one mode.
step_rsync() {
	local source=$scratch/source
	if [[ ! -d $source ]]; then
		cp -a $samples/tree "$source"
		case $fs in
		exfat | smb) chmod -R 755 "$source" ;;
		*)
			ln -s file1 "$source/link"
			chmod 640 "$source/file2"
			chown 12:34 "$source/file3"
			;;
		esac
		[[ $fs != squash ]] || chown -hR nobody:nogroup "$source"
	fi
	rsync -a "$source/" .
	diff -r "$source" .
}

step_rsync_again() {
	rsync -a --itemize-changes "$scratch/source/" . >"$scratch/changes"
	diff /dev/null "$scratch/changes"
}

# Two processes insert at once, so the locks and the shared memory matter.
step_sqlite() {
	local writer pids=()
	[[ $(sqlite3 db 'PRAGMA journal_mode=WAL; CREATE TABLE rows(writer, body)') == wal ]]
	for writer in 1 2; do
		for _ in {1..25}; do echo "INSERT INTO rows VALUES($writer, randomblob(5000));"; done |
			sqlite3 -bail -cmd '.timeout 300000' -cmd 'PRAGMA synchronous=FULL' -cmd 'PRAGMA wal_autocheckpoint=40' db >/dev/null &
		pids+=($!)
	done
	for writer in "${pids[@]}"; do wait "$writer"; done
	step_sqlite_again
}

step_sqlite_again() {
	diff <(printf '%s\n' ok '1|25' '2|25') <(sqlite3 db 'PRAGMA integrity_check; SELECT writer, count(*) FROM rows GROUP BY 1')
}

step_scribble() { exercise scribble -seed "$SEED" -steps 400 file; }

step_fsx() {
	fsx -q -S "$SEED" -N 400 -P "$scratch" buffered
	fsx -q -S "$SEED" -N 200 -Z -R -W -r 4096 -w 4096 -P "$scratch" direct
}

step_workload() {
	exercise workload -seed "$SEED" -steps 400 -reference "$(mktemp -d "/srv/$fs/reference.XXXXXX")" "$PWD"
}

mkdir -p "$scratch" "$2/${1%_again}"
cd "$2/${1%_again}"
"step_$1"
