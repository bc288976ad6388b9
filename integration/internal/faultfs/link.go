package faultfs

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
)

type cancel = <-chan struct{}

// link is the way to a server that can be down. The requests for names, attributes and data cross it.
type link struct {
	fuse.RawFileSystem

	mu      sync.Mutex
	changed sync.Cond
	hung    bool
	refusal fuse.Status
	waiting int
	arrived int
}

func newLink(server fuse.RawFileSystem) *link {
	l := &link{RawFileSystem: server}
	l.changed.L = &l.mu
	return l
}

func (l *link) set(hung bool, refusal fuse.Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hung, l.refusal = hung, refusal
	l.changed.Broadcast()
}

func (l *link) stuck() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.waiting
}

func (l *link) requests() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.arrived
}

func (l *link) cross(request func() fuse.Status) fuse.Status {
	l.mu.Lock()
	l.arrived++
	for l.waiting++; l.hung; {
		l.changed.Wait()
	}
	l.waiting--
	refusal := l.refusal
	l.mu.Unlock()
	if !refusal.Ok() {
		return refusal
	}
	return request()
}

func fetch[T any](l *link, request func() (T, fuse.Status)) (value T, status fuse.Status) {
	status = l.cross(func() fuse.Status {
		value, status = request()
		return status
	})
	return value, status
}

func (l *link) Lookup(c cancel, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Lookup(c, in, name, out) })
}

func (l *link) GetAttr(c cancel, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.GetAttr(c, in, out) })
}

func (l *link) Statx(c cancel, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Statx(c, in, out) })
}

func (l *link) SetAttr(c cancel, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.SetAttr(c, in, out) })
}

func (l *link) StatFs(c cancel, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.StatFs(c, in, out) })
}

func (l *link) GetXAttr(c cancel, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	return fetch(l, func() (uint32, fuse.Status) { return l.RawFileSystem.GetXAttr(c, in, name, dest) })
}

func (l *link) ListXAttr(c cancel, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	return fetch(l, func() (uint32, fuse.Status) { return l.RawFileSystem.ListXAttr(c, in, dest) })
}

func (l *link) Readlink(c cancel, in *fuse.InHeader) ([]byte, fuse.Status) {
	return fetch(l, func() ([]byte, fuse.Status) { return l.RawFileSystem.Readlink(c, in) })
}

func (l *link) Mkdir(c cancel, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Mkdir(c, in, name, out) })
}

func (l *link) Create(c cancel, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Create(c, in, name, out) })
}

func (l *link) Unlink(c cancel, in *fuse.InHeader, name string) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Unlink(c, in, name) })
}

func (l *link) Rmdir(c cancel, in *fuse.InHeader, name string) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Rmdir(c, in, name) })
}

func (l *link) Rename(c cancel, in *fuse.RenameIn, name, newName string) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Rename(c, in, name, newName) })
}

func (l *link) Open(c cancel, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Open(c, in, out) })
}

func (l *link) Flush(c cancel, in *fuse.FlushIn) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Flush(c, in) })
}

func (l *link) Read(c cancel, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	return fetch(l, func() (fuse.ReadResult, fuse.Status) { return l.RawFileSystem.Read(c, in, buf) })
}

func (l *link) Write(c cancel, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return fetch(l, func() (uint32, fuse.Status) { return l.RawFileSystem.Write(c, in, data) })
}

func (l *link) Fsync(c cancel, in *fuse.FsyncIn) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.Fsync(c, in) })
}

func (l *link) ReadDir(c cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.ReadDir(c, in, out) })
}

func (l *link) ReadDirPlus(c cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return l.cross(func() fuse.Status { return l.RawFileSystem.ReadDirPlus(c, in, out) })
}
