package hdd

import (
	"errors"
	"fmt"
	"math"
	"os"

	"golang.org/x/sys/unix"
)

// procFDs leads to a descriptor's file without a name that could be swapped.
// It stands in for the calls that O_PATH descriptors lack.
const procFDs = "/proc/self/fd"

// Options are the settings of Open.
type Options struct {
	// SimulateSeeks makes reads, writes and syncs take as long as on a hard disk.
	SimulateSeeks bool
}

type osDisk struct {
	root        *osHandle
	proc        *osHandle // procFDs
	maxFileSize int64     // the process's limit
	mounts      mountTable
	lender      lender
	head        *diskHead // nil unless seeks are simulated
}

// Open opens the directory at path, which is the only path that is ever resolved.
func Open(path string, opts Options) (Disk, error) {
	d := &osDisk{maxFileSize: math.MaxInt64}
	if opts.SimulateSeeks {
		d.head = new(diskHead)
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &limit) == nil && limit.Cur < math.MaxInt64 {
		d.maxFileSize = int64(limit.Cur)
	}
	fd, err := openAt(unix.AT_FDCWD, procFDs, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s (is /proc mounted?): %w", procFDs, err)
	}
	d.proc = d.newHandle(fd, ForPath)
	if err := d.openRoot(path); err != nil {
		_ = d.proc.Close() // an O_PATH descriptor has nothing to report
		return nil, fmt.Errorf("backing directory %q: %w", path, err)
	}
	return d, nil
}

func (d *osDisk) openRoot(path string) error {
	// Going through "." also proves that the directory can be searched.
	if path != "" {
		path += "/."
	}
	fd, err := openAt(unix.AT_FDCWD, path, unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	var st unix.Statx_t
	if err = statx(fd, "", &st); err == nil {
		err = d.mounts.init(fd, &st)
	}
	if err != nil {
		_ = unix.Close(fd) // nothing was written through it
		return err
	}
	d.root = d.newHandle(fd, ForRead)
	d.root.isDir, d.root.device = true, deviceOf(&st)
	return nil
}

func (d *osDisk) Root() Handle { return d.root }

func (d *osDisk) Close() error { return errors.Join(d.root.Close(), d.proc.Close()) }

// uninterrupted repeats a system call that a signal cut short.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func openAt(dir int, name string, flags int, perm uint32) (fd int, err error) {
	err = uninterrupted(func() error {
		fd, err = unix.Openat(dir, name, flags|unix.O_CLOEXEC, perm)
		return err
	})
	return fd, err
}

// callError names the call but no file: a handle has no path, and names need escaping.
func callError(op string, err error) error { return os.NewSyscallError(op, err) }
