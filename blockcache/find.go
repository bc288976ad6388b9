package blockcache

import (
	"errors"
	"math"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

// Find is lseek with SEEK_DATA or SEEK_HOLE.
func (f *File) Find(off int64, whence int) (int64, error) {
	found, err := f.find(off, whence)
	if err == nil && whence == unix.SEEK_DATA {
		f.cache.mu.Lock()
		defer f.cache.mu.Unlock()
		f.work.calledData = extent{block: blockOf(found), count: 1}
	}
	return found, err
}

// nextKnownData returns the first range from block b on that is data whatever backing says.
func (f *File) nextKnownData(b blockNo) (extent, bool) {
	e, ok := f.work.dirty.next(b)
	if called := f.work.calledData; called.end() > b && (!ok || called.block < e.block) {
		return called, true
	}
	return e, ok
}

func (f *File) find(off int64, whence int) (int64, error) {
	c := f.cache
	for start := off; ; {
		c.mu.Lock()
		size, backed := f.size, f.backed
		knownFrom, knownTo := size, size
		if e, ok := f.nextKnownData(blockOf(max(off, 0))); ok {
			knownFrom, knownTo = min(max(off, offsetOf(e.block)), size), min(offsetOf(e.end()), size)
		}
		c.mu.Unlock()
		switch {
		case start < 0 || start >= size:
			return 0, syscall.ENXIO
		case off >= size:
			return size, nil
		case knownFrom == off && whence == unix.SEEK_DATA:
			return off, nil
		case knownFrom == off:
			off = knownTo
			continue
		}
		found, err := f.findInBacking(off, whence, backed)
		switch {
		case err != nil:
			return 0, err
		case whence == unix.SEEK_HOLE && found == off:
			return off, nil
		case whence == unix.SEEK_HOLE:
			off = found
		case min(found, knownFrom) >= size:
			return 0, syscall.ENXIO
		default:
			return min(found, knownFrom), nil
		}
	}
}

// findInBacking treats all from backed on as a hole, but for the rest of a last block that holds data.
func (f *File) findInBacking(off int64, whence int, backed int64) (int64, error) {
	none, limit := off, offsetOf(blocksFor(backed))
	if whence == unix.SEEK_DATA {
		none = math.MaxInt64
	}
	if off >= limit {
		return none, nil
	}
	var found int64
	err := f.use(hdd.ForRead, func(h hdd.Handle) (err error) {
		found, err = h.Find(min(off, backed-1), whence)
		return err
	})
	switch {
	case errors.Is(err, syscall.ENXIO), err == nil && whence == unix.SEEK_DATA && found >= backed:
		return none, nil
	case whence == unix.SEEK_HOLE && found >= backed:
		return limit, err
	}
	return max(found, off), err
}
