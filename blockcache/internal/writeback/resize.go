package writeback

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// This file holds the changes to a file's size, holes and time.

// Truncate sets the file's size.
func (f *File) Truncate(size int64, flags Flags) error {
	if size < 0 {
		return syscall.EINVAL
	}
	m, w, beyond := f.m, f.open, block.Onward(block.At(size))
	w.changing.Lock()
	defer w.changing.Unlock()
	m.place.Lock()
	old := f.state.Size
	w.calledData = block.Range{}
	absorb := (m.cfg.Mode.Absorbs || f.holdsData()) && m.log.Err() == nil
	f.record(event.Truncate, size, 0)
	m.place.Unlock()
	if size == 0 {
		flags &^= FromCopy // nothing of the copy is left
	}
	if err := f.checkSize(old, size); err != nil {
		return err
	}
	if size < old {
		f.dropClean(beyond)
	}
	if absorb {
		if err := f.truncateLogged(size, flags); !errors.Is(err, errLogFailed) {
			return err
		}
	}
	if err := f.clearWay(beyond); err != nil {
		return err
	}
	// The log must not be left with blocks or a size that replay would put back.
	if err := m.Await(f.lastOwed()); err != nil {
		return err
	}
	return f.bypass(flags, evidence.Direct{Span: span.Span{From: size, To: evidence.NoEnd}, Size: size}, func(h hdd.Handle) error {
		err := h.Truncate(size)
		m.place.Lock()
		defer m.place.Unlock()
		m.place.RemoveClean(&f.blocks, block.Onward(block.At(min(size, f.state.Size))))
		if err == nil {
			f.setSize(size, size)
			w.modified.truncations++
			f.changed()
		}
		return err
	})
}

// lastOwed is the commit of the file's last change, if the log has ever held anything that backing was owed.
func (f *File) lastOwed() format.CommitNo {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	if !f.open.writes.absorbed {
		return 0
	}
	return f.open.commits.last
}

// truncateLogged leaves backing as it is until write-back, so the truncation
// and the dirty blocks that it cancels change in one commit.
func (f *File) truncateLogged(size int64, flags Flags) error {
	m, w, last := f.m, f.open, block.At(size)
	w.flushing.Lock()
	defer w.flushing.Unlock()
	m.place.Lock()
	splits := size < f.state.Size && size%block.Size != 0 && f.blocks.DirtyIn(block.Only(last))
	m.place.Unlock()
	var tail []byte
	if splits {
		buffer := block.GetChunk()
		defer block.PutChunk(buffer)
		tail = block.Page(buffer, 0)
		if err := w.reader.Peek(last, tail); err != nil {
			return err
		}
		clear(tail[size%block.Size:])
	}
	if err := f.cutTo(size, tail, flags); err != nil {
		return err
	}
	if flags&Direct != 0 || !m.cfg.Mode.Absorbs {
		return f.writeBack(neededRound)
	}
	return nil
}

// cutTo sets the size in the log. tail, unless nil, is the new version of a dirty block that the cut runs through.
func (f *File) cutTo(size int64, tail []byte, flags Flags) error {
	m, w, sum := f.m, f.open, f.m.log.Flash.Checksum(tail)
	m.place.Lock()
	defer m.place.Unlock()
	if m.place.AwaitRoom() != nil {
		return errLogFailed
	}
	if err := f.refuses(flags); err != nil {
		return err
	}
	old := f.state
	f.setSize(size, min(old.Backed, size))
	if size < old.Size {
		beyond, e := block.Onward(block.At(size)), w.modified.evidence
		if e != nil && e.Begun {
			// Backing may have blocks that the log is about to forget, or an earlier cut.
			f.loosen(beyond)
		}
		f.amend(e.AllowSize(size))
		w.direct.cut(size)
		if tail != nil {
			m.place.Store(&f.blocks, f.blocks.Request(beyond.From, true, 0), tail, sum, placement.AsDirty)
			beyond.From++
		}
		m.place.Remove(&f.blocks, beyond)
		// A round that failed may have left bytes beyond Backed.
		if size < old.Backed || old.Is(format.Writing) {
			f.state.Flags, w.commits.cut = f.state.Flags|format.Cut, m.log.Open()
		}
		w.version++
	}
	f.absorbed(flags)
	return nil
}

// Allocate is fallocate.
func (f *File) Allocate(mode uint32, off, length int64, flags Flags) error {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	end, grows := off+length, mode&unix.FALLOC_FL_KEEP_SIZE == 0
	switch {
	case mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0:
		return syscall.EOPNOTSUPP
	case off < 0 || length <= 0:
		return syscall.EINVAL
	case end < 0:
		return syscall.EFBIG
	}
	m, w := f.m, f.open
	w.changing.Lock()
	defer w.changing.Unlock()
	var zeroed block.Range
	reach := evidence.Direct{Size: f.size()}
	if mode&zeroing != 0 {
		zeroed, reach.Span = block.Covering(off, end), span.Span{From: off, To: end}
	}
	if grows {
		reach.Size = max(reach.Size, end)
	}
	if err := f.clearWay(zeroed); err != nil {
		return err
	}
	f.dropClean(zeroed)
	return f.bypass(flags, reach, func(h hdd.Handle) error {
		err := h.Allocate(mode, off, length)
		// A call that fails half-way may still have made the file longer.
		attr, statErr := h.Stat()
		m.place.Lock()
		defer m.place.Unlock()
		m.place.RemoveClean(&f.blocks, zeroed)
		if zeroed.Len() > 0 {
			w.calledData = block.Range{}
			f.record(event.Discard, off, length)
		}
		if grows && (err == nil || statErr == nil) {
			if err != nil {
				end = min(end, attr.Size)
			}
			f.setSize(max(f.state.Size, end), max(f.state.Backed, end))
		}
		return err
	})
}

// SetMtime sets the modification time.
func (f *File) SetMtime(t hdd.Time, flags Flags) error {
	if t.Nsec > hdd.MaxNsec {
		return syscall.EINVAL
	}
	m, w := f.m, f.open
	m.place.LockForChange()
	refusal := f.refuses(flags)
	logged := m.cfg.Mode.Absorbs && flags&Direct == 0 && m.log.Err() == nil || f.orphaned
	if refusal == nil && t != f.state.Mtime {
		f.state.Mtime, w.writes.changedAt = t, format.TimeOf(m.cfg.Now())
		w.writes.absorbed, w.direct.timeSet = w.writes.absorbed || logged, !logged
		f.state.Flags |= format.Timed
		f.changed()
	}
	m.place.Unlock()
	if refusal != nil || logged {
		return refusal
	}
	return f.modify(flags, nil, func(h hdd.Handle) error { return setMtime(h, t) }, nil)
}

// SetTimesToNow is utimensat with UTIME_NOW, which backing allows to all who may write the file.
func (f *File) SetTimesToNow() error {
	f.open.changing.Lock()
	defer f.open.changing.Unlock()
	now := hdd.Time{Nsec: unix.UTIME_NOW}
	return f.bypass(0, evidence.Direct{Size: f.size()}, func(h hdd.Handle) error { return h.SetTimes(&now, &now) })
}

// setMtime passes over a refusal: a daemon may write files that it does not own.
func setMtime(h hdd.Handle, t hdd.Time) error {
	if err := h.SetTimes(nil, &t); !errors.Is(err, os.ErrPermission) && !errors.Is(err, syscall.EOPNOTSUPP) {
		return err
	}
	return nil
}
