# The guest's half of the tests. It goes through the stages that the host names
# in STAGES, and ends with a line that tells the host what to do with the power.
# shellcheck shell=bash
set -uo pipefail
shopt -s nullglob

cd /vmtest || exit
. ./mounts.sh
. ./work.sh
. ./quota.sh
. ./power.sh

install_package() {
	must "install the package" dpkg --install /vmtest/hybridfs.deb
	mkdir -p /etc/hybridfs
	echo "$(hybridfs --version) on Linux $(uname -r)"
}

where=boot
systemctl is-system-running --wait >/dev/null || fault "units have failed" "$(systemctl --failed --plain --no-legend)"
for fs in $FS; do must "mount /srv/$fs" mountpoint "/srv/$fs"; done

ending='cut'
for stage in ${STAGES//,/ }; do
	"${stage%:*}" "${stage#*:}"
done
echo "END $ending"
if [[ $ending == shutdown ]]; then
	exec systemctl --no-block --job-mode=replace-irreversibly start poweroff.target
fi
sleep infinity
