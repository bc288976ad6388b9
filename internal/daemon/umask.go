package daemon

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

// unmaskedDisk makes files with the very modes that it is given, in a process
// whose umask is not ours to clear.
type unmaskedDisk struct {
	hdd.Disk
	root hdd.Handle
}

// unmask takes over a disk, even if it fails.
func unmask(disk hdd.Disk) (hdd.Disk, error) {
	if err := withoutUmask(func() error { return nil }); err != nil {
		disk.Close()
		return nil, fmt.Errorf("%w; allow unshare(CLONE_FS), or set Dedicated", err)
	}
	return unmaskedDisk{disk, unmaskedHandle{disk.Root()}}, nil
}

// withoutUmask runs call on a thread that has a umask of its own. The goroutine
// ends locked, so the thread ends with it. There is one for each call, since any of them can hang.
func withoutUmask(call func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		// The main thread cannot end, and /proc/self speaks for it. While it is held, the next goroutine gets another.
		if unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			result <- withoutUmask(call)
			return
		}
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			result <- fmt.Errorf("cannot give a thread its own umask: %w", err)
			return
		}
		unix.Umask(0)
		result <- call()
	}()
	return <-result
}

func (d unmaskedDisk) Root() hdd.Handle { return d.root }

func (d unmaskedDisk) SyncEach(handles []hdd.Handle) []error {
	inner := make([]hdd.Handle, len(handles))
	for i, h := range handles {
		inner[i] = masked(h)
	}
	return d.Disk.SyncEach(inner)
}

type unmaskedHandle struct{ hdd.Handle }

// masked returns the disk's own handle, which is the only kind that it accepts.
func masked(h hdd.Handle) hdd.Handle {
	if u, ok := h.(unmaskedHandle); ok {
		return u.Handle
	}
	return h
}

func (h unmaskedHandle) Open(name string, access hdd.Access) (hdd.Handle, error) {
	opened, err := h.Handle.Open(name, access)
	if err != nil {
		return nil, err
	}
	return unmaskedHandle{opened}, nil
}

// Create returns a regular file, in which nothing can be made.
func (h unmaskedHandle) Create(name string, perm uint32) (created hdd.Handle, err error) {
	err = withoutUmask(func() (err error) {
		created, err = h.Handle.Create(name, perm)
		return err
	})
	return created, err
}

func (h unmaskedHandle) Mkdir(name string, perm uint32) error {
	return withoutUmask(func() error { return h.Handle.Mkdir(name, perm) })
}

func (h unmaskedHandle) Mknod(name string, mode uint32, rdev uint64) error {
	return withoutUmask(func() error { return h.Handle.Mknod(name, mode, rdev) })
}

func (h unmaskedHandle) Link(name string, newDir hdd.Handle, newName string) error {
	return h.Handle.Link(name, masked(newDir), newName)
}

func (h unmaskedHandle) Rename(name string, newDir hdd.Handle, newName string, flags uint32) error {
	return h.Handle.Rename(name, masked(newDir), newName, flags)
}
