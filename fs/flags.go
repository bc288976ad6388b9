package fs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

// Flags are the mount flags that the kernel enforces. The zero value is
// rw,nosuid,nodev, as for any FUSE mount.
type Flags struct {
	ReadOnly, SetUID, Devices, NoExec, NoAtime, Sync bool
}

type flagName struct {
	on   bool
	word string
	bit  uintptr
}

func (f Flags) names() []flagName {
	return []flagName{
		{f.ReadOnly, "ro", unix.MS_RDONLY},
		{!f.SetUID, "nosuid", unix.MS_NOSUID},
		{!f.Devices, "nodev", unix.MS_NODEV},
		{f.NoExec, "noexec", unix.MS_NOEXEC},
		{f.NoAtime, "noatime", unix.MS_NOATIME},
		{f.Sync, "sync", unix.MS_SYNCHRONOUS},
	}
}

func (f Flags) bits() uintptr {
	bits := uintptr(unix.MS_SILENT) // go-fuse takes 0 to mean nosuid,nodev
	for _, n := range f.names() {
		if n.on {
			bits |= n.bit
		}
	}
	return bits
}

func (f Flags) words() []string {
	var words []string
	for _, n := range f.names() {
		if n.on {
			words = append(words, n.word)
		}
	}
	return words
}

// Check says why this user could not mount so, before anything has been changed.
func (o Options) Check() error {
	switch err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); {
	case errors.Is(err, unix.ENOENT):
		return errors.New("/dev/fuse is missing: run 'modprobe fuse', or give the container --device /dev/fuse")
	case err != nil:
		return fmt.Errorf("cannot use /dev/fuse: %w; the fuse3 package gives it mode 0666", err)
	case os.Geteuid() == 0:
		return nil
	}
	if _, err := mounttab.Helper(); err != nil {
		return err
	}
	if err := unix.Access(o.Point, unix.W_OK); err != nil {
		return fmt.Errorf("mount point %s: %w; only root can mount on a directory without write access", o.Point, err)
	}
	if o.Flags.SetUID || o.Flags.Devices {
		return errors.New("only root can mount with suid or dev")
	}
	if o.AllowOther && !userMayAllowOther() {
		return errors.New("--allow-other needs root, or the line user_allow_other in /etc/fuse.conf")
	}
	return nil
}

func userMayAllowOther() bool {
	conf, err := os.ReadFile("/etc/fuse.conf")
	if errors.Is(err, os.ErrPermission) {
		return true // fusermount can read it, and will decide
	}
	return slices.ContainsFunc(bytes.Split(conf, []byte("\n")), func(line []byte) bool {
		return bytes.HasPrefix(bytes.TrimSpace(line), []byte("user_allow_other"))
	})
}
