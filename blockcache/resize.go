package blockcache

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// This file holds the changes to a file's size, holes and time.

// dropClean removes the clean blocks of [from, to) in steps, so that hits go on.
func (f *File) dropClean(from, to blockNo) {
	const step = 4096
	c := f.cache
	for from < to {
		c.mu.Lock()
		e, ok := f.index.next(from)
		if from = to; ok && e.block < to {
			from = e.block + min(to-e.block, step)
			c.removeRange(f, e.block, from, false)
			c.fitPolicy()
		}
		c.mu.Unlock()
	}
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64, flags WriteFlags) error {
	if size < 0 {
		return syscall.EINVAL
	}
	c, w := f.cache, f.work
	w.changing.Lock()
	defer w.changing.Unlock()
	c.mu.Lock()
	old := f.size
	w.calledData = extent{}
	absorb := (c.cfg.WritePolicy.Absorbs() || f.holdsData()) && c.failure == nil
	c.record(Event{Op: OpTruncate, File: f.id, Offset: size, Size: old})
	c.mu.Unlock()
	if size == 0 {
		flags &^= FromCopy // nothing of the copy is left
	}
	if err := f.checkSize(old, size); err != nil {
		return err
	}
	if size < old {
		f.dropClean(blockOf(size), endOfBlocks)
	}
	if absorb {
		if err := f.truncateLogged(size, flags); !errors.Is(err, errLogFailed) {
			return err
		}
	}
	if err := f.clearWay(blockOf(size), endOfBlocks); err != nil {
		return err
	}
	// The log must not be left with blocks or a size that replay would put back.
	if err := c.Await(f.lastOwed()); err != nil {
		return err
	}
	return f.bypass(flags, directChange{Span: span.Span{From: size, To: noEnd}, size: size}, func(h hdd.Handle) error {
		err := h.Truncate(size)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.removeRange(f, blockOf(min(size, f.size)), endOfBlocks, false)
		if err == nil {
			f.size, f.backed = size, size
			w.truncations++
			f.changed()
		}
		return err
	})
}

// lastOwed is the commit of the file's last change, if the log has ever held anything that backing was owed.
func (f *File) lastOwed() Ticket {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	if !f.work.absorbed {
		return 0
	}
	return Ticket(f.work.ticket)
}

// truncateLogged leaves backing as it is until write-back, so the truncation
// and the dirty blocks that it cancels change in one snapshot.
func (f *File) truncateLogged(size int64, flags WriteFlags) error {
	c, w := f.cache, f.work
	w.flushing.Lock()
	defer w.flushing.Unlock()
	last := blockOf(size)
	c.mu.Lock()
	splits := size < f.size && size%blockSize != 0 && f.dirtyIn(last, last+1)
	c.mu.Unlock()
	var tail []byte
	if splits {
		buffer := getBuffer()
		defer putBuffer(buffer)
		tail = pageOf(buffer, 0)
		if _, err := f.readBlocks(last, tail, forUs); err != nil {
			return err
		}
		clear(tail[size%blockSize:])
	}
	if err := f.cutTo(size, tail, flags); err != nil {
		return err
	}
	if flags&Direct != 0 || !c.cfg.WritePolicy.Absorbs() {
		return f.writeBack(neededRound)
	}
	return nil
}

func (f *File) cutTo(size int64, tail []byte, flags WriteFlags) error {
	c, w := f.cache, f.work
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.awaitRoom() != nil {
		return errLogFailed
	}
	if err := f.refuses(flags); err != nil {
		return err
	}
	if size < f.size {
		from := blockOf(size)
		if e := w.evidence; e != nil && e.begun {
			// Backing may have blocks that the log is about to forget, or an earlier cut.
			f.loosen(offsetOf(from), noEnd)
		}
		f.allowSize(size)
		w.cut(size)
		if tail != nil {
			c.store(f, f.request(from, true, 0), tail, checksum(tail), asDirty)
			from++
		}
		c.removeRange(f, from, endOfBlocks, true)
		// A round that failed may have left bytes beyond backed.
		if size < f.backed || f.is(flagWriting) {
			f.flags, w.cutTicket = f.flags|flagCut, c.open
		}
		f.backed = min(f.backed, size)
		w.version++
	}
	f.size = size
	f.absorbed(flags)
	return nil
}

// Allocate is fallocate.
func (f *File) Allocate(mode uint32, off, length int64, flags WriteFlags) error {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	end := off + length
	switch {
	case mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0:
		return syscall.EOPNOTSUPP
	case off < 0 || length <= 0:
		return syscall.EINVAL
	case end < 0:
		return syscall.EFBIG
	}
	c, w := f.cache, f.work
	w.changing.Lock()
	defer w.changing.Unlock()
	var from, to blockNo
	reach := directChange{size: f.Size()}
	if mode&zeroing != 0 {
		from, to, reach.Span = blockOf(off), blocksFor(end), span.Span{From: off, To: end}
	}
	if mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		reach.size = max(reach.size, end)
	}
	if err := f.clearWay(from, to); err != nil {
		return err
	}
	f.dropClean(from, to)
	return f.bypass(flags, reach, func(h hdd.Handle) error {
		err := h.Allocate(mode, off, length)
		// A call that fails half-way may still have made the file longer.
		attr, statErr := h.Stat()
		c.mu.Lock()
		defer c.mu.Unlock()
		c.removeRange(f, from, to, false)
		if from < to {
			w.calledData = extent{}
			c.record(Event{OpDiscard, f.id, off, length, f.size})
		}
		if mode&unix.FALLOC_FL_KEEP_SIZE == 0 && (err == nil || statErr == nil) {
			if err != nil {
				end = min(end, attr.Size)
			}
			f.size, f.backed = max(f.size, end), max(f.backed, end)
		}
		return err
	})
}

// SetMtime sets the modification time.
func (f *File) SetMtime(t hdd.Time, flags WriteFlags) error {
	if t.Nsec > hdd.MaxNsec {
		return syscall.EINVAL
	}
	c, w := f.cache, f.work
	c.lockForChange()
	refusal := f.refuses(flags)
	logged := c.cfg.WritePolicy.Absorbs() && flags&Direct == 0 && c.failure == nil || f.orphaned
	if refusal == nil && t != f.mtime {
		f.mtime, w.changedAt = t, timeOf(c.cfg.Now())
		w.absorbed, w.timeBypassed = w.absorbed || logged, !logged
		f.flags |= flagTimed
		f.changed()
	}
	c.mu.Unlock()
	if refusal != nil || logged {
		return refusal
	}
	return f.modify(flags, nil, func(h hdd.Handle) error { return setMtime(h, t) }, func(fingerprint) {})
}

// SetTimesToNow is utimensat with UTIME_NOW, which backing allows to all who may write the file.
func (f *File) SetTimesToNow() error {
	f.work.changing.Lock()
	defer f.work.changing.Unlock()
	now := hdd.Time{Nsec: unix.UTIME_NOW}
	return f.bypass(0, directChange{size: f.Size()}, func(h hdd.Handle) error { return h.SetTimes(&now, &now) })
}

// setMtime passes over a refusal: a daemon may write files that it does not own.
func setMtime(h hdd.Handle, t hdd.Time) error {
	if err := h.SetTimes(nil, &t); !errors.Is(err, os.ErrPermission) && !errors.Is(err, syscall.EOPNOTSUPP) {
		return err
	}
	return nil
}
