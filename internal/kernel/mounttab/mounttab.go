// Package mounttab finds and removes hybridfs mounts through the kernel's
// mount table. It keeps no state, and only Dead sends a mount a request.
package mounttab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	// Subtype follows "fuse." in the type of a mount.
	Subtype = "hybridfs"
	fsType  = "fuse." + Subtype
	// liveAttr is control.AddressAttr, which a daemon answers from memory.
	liveAttr = "system.hybridfs.control"
)

// Device names a mounted file system, which bind mounts share.
type Device struct{ Major, Minor int }

func (d Device) String() string { return fmt.Sprintf("%d:%d", d.Major, d.Minor) }

// Entry is one hybridfs mount.
type Entry struct {
	Point    string
	Backing  string
	Device   Device
	UID, GID int // of the user who mounted it
}

// All returns the mounts that are not hidden under another at the same point.
func All() ([]Entry, error) {
	infos, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, fmt.Errorf("cannot read the mount table (is /proc mounted?): %w", err)
	}
	var entries []Entry
	for _, m := range infos {
		if m.FSType != fsType {
			continue
		}
		covers := func(o *mountinfo.Info) bool { return o != m && o.Parent == m.ID && o.Mountpoint == m.Mountpoint }
		if slices.ContainsFunc(infos, covers) {
			continue
		}
		entries = append(entries, Entry{
			Point:   m.Mountpoint,
			Backing: m.Source,
			Device:  Device{m.Major, m.Minor},
			UID:     numericOption(m.VFSOptions, "user_id"),
			GID:     numericOption(m.VFSOptions, "group_id"),
		})
	}
	return entries, nil
}

func numericOption(options, name string) int {
	for option := range strings.SplitSeq(options, ",") {
		if value, ok := strings.CutPrefix(option, name+"="); ok {
			n, _ := strconv.Atoi(value)
			return n
		}
	}
	return 0
}

// At returns the mount at a resolved path, or nil.
func At(point string) (*Entry, error) {
	entries, err := All()
	for _, e := range slices.Backward(entries) {
		if e.Point == point {
			return &e, nil
		}
	}
	return nil, err
}

// Of returns the places where a file system is mounted, the latest first.
func Of(device Device) ([]Entry, error) {
	entries, err := All()
	slices.Reverse(entries)
	return slices.DeleteFunc(entries, func(e Entry) bool { return e.Device != device }), err
}

// Holding returns the mount that a resolved path lies in, or nil.
func Holding(path string) (*Entry, error) {
	entries, err := All()
	var best *Entry
	for _, e := range entries {
		if Within(path, e.Point) && (best == nil || len(e.Point) >= len(best.Point)) {
			best = &e
		}
	}
	return best, err
}

// Networked reports whether a resolved path lies on a file system that other
// machines may be using too, and returns its type.
func Networked(path string) (string, bool) {
	infos, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return !Within(path, m.Mountpoint), false })
	var best mountinfo.Info
	for _, m := range infos {
		if len(m.Mountpoint) >= len(best.Mountpoint) {
			best = *m
		}
	}
	return best.FSType, slices.Contains([]string{
		"nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "lustre", "virtiofs",
		"fuse.sshfs", "fuse.rclone", "fuse.glusterfs", "fuse.ceph-fuse",
	}, best.FSType)
}

// IsFUSE reports whether a program serves the file systems of a type, which can then hang as a server does.
func IsFUSE(fsType string) bool {
	return fsType == "fuse" || fsType == "fuseblk" || strings.HasPrefix(fsType, "fuse.")
}

// Within reports whether a resolved path is dir or lies below it.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// Resolve returns a path as the mount table spells it. Unlike
// filepath.EvalSymlinks it does not stat the last element, which a dead mount refuses.
func Resolve(path string) (string, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOTCONN) {
		// Even "." needs leave to search the directory.
		if abs, absErr := filepath.Abs(path); absErr == nil {
			fd, err = unix.Open(abs, unix.O_PATH|unix.O_CLOEXEC, 0)
		}
	}
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	return os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
}

// ResolveReachable resolves a path as far as it can be followed.
func ResolveReachable(path string) (string, error) {
	resolved, err := Resolve(path)
	if parent := filepath.Dir(path); err != nil && parent != path {
		return ResolveReachable(parent)
	}
	return resolved, err
}

// Dead reports whether the mount's daemon is gone. The kernel caches stat, and
// statfs waits for backing. This attribute always reaches the daemon, and stops there.
func (e *Entry) Dead() bool {
	_, err := unix.Getxattr(e.Point, liveAttr, nil)
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

// ErrBusy is what Unmount returns for a mount that is in use.
var ErrBusy = errors.New("it is in use")

// Unmount removes the mount unless it is in use.
func (e *Entry) Unmount() error { return e.unmount(0, "-u") }

// Detach takes the mount out of the tree. Whoever is using it can go on.
func (e *Entry) Detach() error { return e.unmount(unix.MNT_DETACH, "-uz") }

func (e *Entry) unmount(flags int, helperFlags string) error {
	err := unix.Unmount(e.Point, flags|unix.UMOUNT_NOFOLLOW)
	if errors.Is(err, unix.EBUSY) {
		return ErrBusy
	}
	if !errors.Is(err, unix.EPERM) {
		return err
	}
	helper, err := Helper()
	if err != nil {
		return err
	}
	cmd := exec.Command(helper, helperFlags, "--", e.Point)
	cmd.Env = []string{"LC_ALL=C"}
	out, err := cmd.CombinedOutput()
	switch {
	case err == nil:
		return nil
	case bytes.Contains(out, []byte("busy")):
		return ErrBusy
	case len(out) > 0:
		return errors.New(strings.Join(strings.Fields(string(out)), " "))
	}
	return fmt.Errorf("%s: %w", helper, err)
}

// Helper returns the set-uid program that mounts and unmounts for a normal user.
func Helper() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing: install the fuse3 package")
}
