#!/bin/sh
# Builds a static binary and a .deb for each architecture, in dist/.
#
#   packaging/build.sh [ARCH...]      default: amd64 arm64
#
# VERSION overrides the version, which otherwise comes from git. DIST names another
# folder for the results, by its absolute path.
set -eu
cd "$(dirname "$0")/.."

GO=${GO:-go}
DIST=${DIST:-dist}
NFPM=github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.45.2

if [ -z "${VERSION:-}" ]; then
	VERSION=$(git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//; s/-/+/; s/-/./g')
fi
if [ -z "$VERSION" ]; then
	VERSION=0.0.0+$(git log -1 --format=%cd.%h --date=format:%Y%m%d%H%M 2>/dev/null || echo unknown)
fi
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export VERSION SOURCE_DATE_EPOCH CGO_ENABLED=0

build() { "$GO" build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o "$1" ./cmd/hybridfs; }

stage=dist/stage
rm -rf $stage
mkdir -p $stage "$DIST"
trap 'rm -rf $stage' EXIT

GOBIN=$PWD/$stage "$GO" install $NFPM
build $stage/hybridfs
$stage/hybridfs manual --man $stage/man1
gzip -9n $stage/man1/*
gzip -9nc packaging/mount.fuse.hybridfs.8 >$stage/mount.fuse.hybridfs.8.gz
for shell in bash zsh fish; do
	$stage/hybridfs completion $shell >$stage/completion.$shell
done

[ $# -gt 0 ] || set -- amd64 arm64
for GOARCH; do
	export GOARCH
	build "$DIST/hybridfs-linux-$GOARCH"
	cp "$DIST/hybridfs-linux-$GOARCH" $stage/hybridfs
	$stage/nfpm package --config packaging/nfpm.yaml --packager deb --target "$DIST/"
done
