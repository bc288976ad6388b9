# Read by build.sh, which fills dist/stage.
name: hybridfs
arch: ${GOARCH}
version: ${VERSION}
version_schema: none
section: utils
priority: optional
maintainer: The hybridfs authors
homepage: https://github.com/hybridfs/hybridfs
description: |
  SSD cache in front of a directory
  hybridfs is a FUSE file system that caches a directory on a hard disk or a
  NAS on an SSD. The directory stays an ordinary tree.
depends: [fuse3]
umask: 0o022
contents:
  - {src: dist/stage/hybridfs, dst: /usr/bin/hybridfs, file_info: {mode: 0o755}}
  # mount(8) and umount(8) look for their helpers in /sbin alone.
  - {type: symlink, src: /usr/bin/hybridfs, dst: /sbin/mount.fuse.hybridfs}
  - {type: symlink, src: /usr/bin/hybridfs, dst: /sbin/mount.hybridfs}
  - {type: symlink, src: /usr/bin/hybridfs, dst: /sbin/umount.fuse.hybridfs}
  - {src: packaging/hybridfs@.service, dst: /usr/lib/systemd/system/hybridfs@.service}
  - {src: dist/stage/man1/*, dst: /usr/share/man/man1/}
  - {src: dist/stage/mount.fuse.hybridfs.8.gz, dst: /usr/share/man/man8/mount.fuse.hybridfs.8.gz}
  - {src: dist/stage/completion.bash, dst: /usr/share/bash-completion/completions/hybridfs}
  - {src: dist/stage/completion.zsh, dst: /usr/share/zsh/vendor-completions/_hybridfs}
  - {src: dist/stage/completion.fish, dst: /usr/share/fish/vendor_completions.d/hybridfs.fish}
  - {src: docs/*.md, dst: /usr/share/doc/hybridfs/}
  - {src: docs/report.png, dst: /usr/share/doc/hybridfs/report.png}
