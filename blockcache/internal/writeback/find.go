package writeback

import (
	"errors"
	"math"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
)

// Find is lseek with SEEK_DATA or SEEK_HOLE.
func (f *File) Find(off int64, whence int) (int64, error) {
	found, err := f.find(off, whence)
	if err == nil && whence == unix.SEEK_DATA {
		f.m.place.Lock()
		defer f.m.place.Unlock()
		f.open.calledData = block.Only(block.At(found))
	}
	return found, err
}

// nextKnownData returns the first range from block b on that is data whatever backing says. It needs the lock.
func (f *File) nextKnownData(b block.No) (block.Range, bool) {
	e, ok := f.blocks.Dirty().Next(b)
	if called := f.open.calledData; called.To > b && (!ok || called.From < e.Block) {
		return called, true
	}
	return e.Range(), ok
}

func (f *File) find(off int64, whence int) (int64, error) {
	for start := off; ; {
		f.m.place.Lock()
		size, backed := f.state.Size, f.state.Backed
		knownFrom, knownTo := size, size
		if e, ok := f.nextKnownData(block.At(max(off, 0))); ok {
			knownFrom, knownTo = min(max(off, block.Offset(e.From)), size), min(block.Offset(e.To), size)
		}
		f.m.place.Unlock()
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
	none, limit := off, block.Offset(block.Count(backed))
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
