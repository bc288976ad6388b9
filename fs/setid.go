package fs

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/volume"
)

// With HANDLE_KILLPRIV_V2 the kernel no longer asks for a file's capabilities
// before each write, and in return leaves it to us to clear set-id bits. It
// still removes the capabilities itself, with a REMOVEXATTR.

// addSetIDLoss adds to a change the set-id bits that it costs the file.
//
// Truncate and chown carry a flag. Write, fallocate and copy_file_range send a
// SETATTR that changes nothing, ahead of the data; chown(-1, -1) sends one that
// changes only ctime.
func (a *adapter) addSetIDLoss(n *volume.Node, in *fuse.SetAttrIn, change *volume.Change) error {
	if !a.has(fuse.CAP_HANDLE_KILLPRIV_V2) || change.Mode != nil {
		return nil
	}
	caller := in.Caller
	flagged := in.Valid&fuse.FATTR_KILL_SUIDGID != 0
	beforeWrite := subject(in) == 0 && caller.Uid != 0
	emptyChown := subject(in) == fuse.FATTR_CTIME
	if !flagged && !beforeWrite && !emptyChown {
		return nil
	}
	attr, err := a.vol.GetAttr(n)
	if err != nil {
		return err
	}
	change.Mode = withoutSetID(attr, caller)
	if change.Mode != nil && emptyChown && caller.Uid != 0 && caller.Uid != attr.UID {
		return syscall.EPERM
	}
	return nil
}

// clearSetID does it for a WRITE that carries the flag.
func (a *adapter) clearSetID(n *volume.Node, caller fuse.Caller) error {
	return a.chmod(n, func(attr volume.Attr) *uint32 { return withoutSetID(attr, caller) })
}

// clearSetGID does it for a new ACL from someone outside the file's group.
func (a *adapter) clearSetGID(n *volume.Node) error {
	return a.chmod(n, func(attr volume.Attr) *uint32 {
		if attr.Mode&syscall.S_ISGID == 0 {
			return nil
		}
		return new(attr.Mode & permBits &^ syscall.S_ISGID)
	})
}

func (a *adapter) chmod(n *volume.Node, newMode func(volume.Attr) *uint32) error {
	attr, err := a.vol.GetAttr(n)
	if err != nil {
		return err
	}
	if mode := newMode(attr); mode != nil {
		_, err = a.vol.SetAttr(n, volume.Change{Mode: mode})
	}
	return err
}

// withoutSetID returns the permissions that a file is left with, or nil if it loses none.
func withoutSetID(attr volume.Attr, caller fuse.Caller) *uint32 {
	if attr.IsDir() {
		return nil
	}
	lost := attr.Mode & syscall.S_ISUID
	if attr.Mode&syscall.S_ISGID != 0 && (attr.Mode&syscall.S_IXGRP != 0 || !inGroup(caller, attr.GID)) {
		lost |= syscall.S_ISGID
	}
	if lost == 0 {
		return nil
	}
	return new(attr.Mode & permBits &^ lost)
}

// inGroup asks /proc, since a request names only the caller's primary group.
func inGroup(caller fuse.Caller, gid uint32) bool {
	if caller.Uid == 0 || caller.Gid == gid {
		return true
	}
	text, _ := os.ReadFile("/proc/" + strconv.Itoa(int(caller.Pid)) + "/status")
	for line := range strings.Lines(string(text)) {
		if groups, ok := strings.CutPrefix(line, "Groups:"); ok {
			return slices.Contains(strings.Fields(groups), strconv.Itoa(int(gid)))
		}
	}
	return false
}
