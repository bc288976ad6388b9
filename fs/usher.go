package fs

import (
	"strings"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
)

// usher takes every request that can wait for backing through the lobby, and
// knows for each what to amend if the kernel has had an early answer.
type usher struct {
	*adapter
	lobby  *lobby
	recall recall

	mu sync.Mutex
	// forgets is not nil while a goroutine works through it.
	forgets []forget
}

type forget struct{ node, count uint64 }

func newUsher(a *adapter) *usher {
	u := &usher{adapter: a}
	u.lobby = newLobby(func() bool { return u.backing() == stats.BackingHung })
	return u
}

func (u *usher) Init(server *fuse.Server) {
	u.adapter.Init(server)
	u.learnRoot()
	write, err := writerOf(server)
	if err != nil {
		u.opts.Logger.Warn("killed programs will wait for a hung backing", "error", err)
		u.lobby.schedule = func() {}
		u.lobby.hung = func() bool { return false }
		return
	}
	u.lobby.send = func(unique uint64, a answer) { sendAnswer(write, unique, a) }
}

// Forget may close a file, which can hang. go-fuse starts no other reader
// meanwhile, so a few of them would leave nobody to hear the kernel.
func (u *usher) Forget(node, count uint64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.forgets == nil {
		go u.workOffForgets()
	}
	u.forgets = append(u.forgets, forget{node, count})
}

func (u *usher) workOffForgets() {
	for {
		u.mu.Lock()
		batch := u.forgets
		if u.forgets = []forget{}; len(batch) == 0 {
			u.forgets = nil
		}
		u.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for _, f := range batch {
			// The kernel keeps a node only until its requests are answered, and a handler may outlive that.
			u.lobby.outlast(f.node)
			u.adapter.Forget(f.node, f.count)
		}
	}
}

// The requests that change nothing.

func (u *usher) ask(h *fuse.InHeader, c conduct, handle func() fuse.Status) fuse.Status {
	return u.lobby.serve(requestOf(h, c), handle, nil)
}

// giveBack returns the lookup that an entry counts.
func (u *usher) giveBack(out *fuse.EntryOut) {
	if out.NodeId != 0 {
		u.adapter.Forget(out.NodeId, 1)
	}
}

func (u *usher) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return u.lobby.serve(requestOf(in, follows),
		func() fuse.Status { return u.adapter.Lookup(cancel, in, name, out) },
		func() { u.giveBack(out) })
}

func (u *usher) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return u.ask(&in.InHeader, follows, func() fuse.Status { return u.adapter.ReadDir(cancel, in, out) })
}

func (u *usher) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return u.lobby.serve(requestOf(&in.InHeader, follows),
		func() fuse.Status { return u.adapter.ReadDirPlus(cancel, in, out) },
		func() {
			_, entries, _ := fuse.ParseDirLookupEntries(out.Bytes()) // go-fuse has laid them out itself
			for i := range entries {
				u.giveBack(&entries[i])
			}
		})
}

func releaseOf(h fuse.InHeader, node uint64, flags uint32, out *fuse.OpenOut) *fuse.ReleaseIn {
	h.NodeId = node
	return &fuse.ReleaseIn{InHeader: h, Fh: out.Fh, Flags: flags}
}

func (u *usher) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return u.lobby.serve(requestOf(&in.InHeader, favoured),
		func() fuse.Status { return u.adapter.Open(cancel, in, out) },
		func() { u.Release(nil, releaseOf(in.InHeader, in.NodeId, in.Flags, out)) })
}

func (u *usher) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return u.lobby.serve(requestOf(&in.InHeader, favoured),
		func() fuse.Status { return u.adapter.OpenDir(cancel, in, out) },
		func() { u.ReleaseDir(releaseOf(in.InHeader, in.NodeId, in.Flags, out)) })
}

func (u *usher) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (result fuse.ReadResult, st fuse.Status) {
	st = u.lobby.serve(requestOf(&in.InHeader, favoured),
		func() (st fuse.Status) {
			result, st = u.adapter.Read(cancel, in, buf)
			return st
		},
		func() {
			result.Done()
			result = nil
		})
	return result, st
}

func (u *usher) Readlink(cancel <-chan struct{}, in *fuse.InHeader) (target []byte, st fuse.Status) {
	st = u.ask(in, 0, func() (st fuse.Status) {
		target, st = u.adapter.Readlink(cancel, in)
		return st
	})
	return target, st
}

func (u *usher) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (size uint32, st fuse.Status) {
	root := in.NodeId == fuse.FUSE_ROOT_ID
	switch {
	case name == control.AddressAttr || name == control.NodeAttr || root && strings.HasPrefix(name, stats.Prefix):
		return u.adapter.GetXAttr(cancel, in, name, dest) // they need no backing, and must get past a full lobby
	case root && name == accessACL && len(dest) > 0:
		return u.getRootACL(in, dest)
	}
	st = u.ask(in, 0, func() (st fuse.Status) {
		size, st = u.adapter.GetXAttr(cancel, in, name, dest)
		return st
	})
	return size, st
}

func (u *usher) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, dest []byte) (size uint32, st fuse.Status) {
	st = u.ask(in, 0, func() (st fuse.Status) {
		size, st = u.adapter.ListXAttr(cancel, in, dest)
		return st
	})
	return size, st
}

func (u *usher) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return u.ask(in, 0, func() fuse.Status { return u.adapter.StatFs(cancel, in, out) })
}

func (u *usher) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return u.ask(&in.InHeader, follows, func() fuse.Status { return u.adapter.Lseek(cancel, in, out) })
}

func (u *usher) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return u.ask(&in.InHeader, follows, func() fuse.Status { return u.adapter.Fsync(cancel, in) })
}

func (u *usher) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return u.ask(&in.InHeader, follows, func() fuse.Status { return u.adapter.FsyncDir(cancel, in) })
}

// The requests that change names.

const nameChange = changes | changesNames

// outdateName makes the kernel forget what it knows of a name and of its directory.
func (u *usher) outdateName(dir uint64, name string) {
	u.server.EntryNotify(dir, name)
	u.pull(dir, 0, toTheEnd)
}

// addName serves a request that makes a name, and answers with its entry.
func (u *usher) addName(r request, name string, out *fuse.EntryOut, handle func() fuse.Status) fuse.Status {
	return u.lobby.serve(r, handle, func() {
		u.giveBack(out)
		u.outdateName(r.nodes[0], name)
	})
}

func (u *usher) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return u.lobby.serve(requestOf(&in.InHeader, nameChange),
		func() fuse.Status { return u.adapter.Create(cancel, in, name, out) },
		func() {
			u.Release(nil, releaseOf(in.InHeader, out.NodeId, in.Flags, &out.OpenOut))
			u.giveBack(&out.EntryOut)
			u.outdateName(in.NodeId, name)
		})
}

func (u *usher) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return u.addName(requestOf(&in.InHeader, nameChange), name, out, func() fuse.Status { return u.adapter.Mknod(cancel, in, name, out) })
}

func (u *usher) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return u.addName(requestOf(&in.InHeader, nameChange), name, out, func() fuse.Status { return u.adapter.Mkdir(cancel, in, name, out) })
}

func (u *usher) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return u.addName(requestOf(in, nameChange), name, out, func() fuse.Status { return u.adapter.Symlink(cancel, in, target, name, out) })
}

func (u *usher) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	r := requestOf(&in.InHeader, nameChange).and(in.Oldnodeid)
	return u.addName(r, name, out, func() fuse.Status { return u.adapter.Link(cancel, in, name, out) })
}

func (u *usher) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return u.lobby.serve(requestOf(in, nameChange),
		func() fuse.Status { return u.adapter.Unlink(cancel, in, name) },
		func() { u.outdateName(in.NodeId, name) })
}

func (u *usher) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return u.lobby.serve(requestOf(in, nameChange),
		func() fuse.Status { return u.adapter.Rmdir(cancel, in, name) },
		func() { u.outdateName(in.NodeId, name) })
}

func (u *usher) Rename(cancel <-chan struct{}, in *fuse.RenameIn, name, newName string) fuse.Status {
	return u.lobby.serve(requestOf(&in.InHeader, nameChange).and(in.Newdir),
		func() fuse.Status { return u.adapter.Rename(cancel, in, name, newName) },
		func() {
			u.outdateName(in.NodeId, name)
			u.outdateName(in.Newdir, newName)
		})
}

// The requests that change a file.

// attributesOnly, as the offset of an invalidation, leaves the pages alone.
const attributesOnly = -1

func (u *usher) changeAttributes(h *fuse.InHeader, handle func() fuse.Status) fuse.Status {
	return u.lobby.serve(requestOf(h, changes),
		func() fuse.Status {
			st := handle()
			if st.Ok() && h.NodeId == fuse.FUSE_ROOT_ID {
				u.learnRoot()
			}
			return st
		},
		func() { u.pull(h.NodeId, attributesOnly, 0) })
}

// changeContent is binding under the write-back cache, where the kernel takes a
// new size only from the answer. With the old size it would show wrong bytes.
func (u *usher) changeContent(h *fuse.InHeader, node uint64, handle func() fuse.Status) fuse.Status {
	r := requestOf(h, changes).and(node)
	if u.has(fuse.CAP_WRITEBACK_CACHE) {
		r.conduct |= binding
	}
	return u.lobby.serve(r, handle, func() { u.pull(node, 0, toTheEnd) })
}

func (u *usher) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	handle := func() fuse.Status { return u.adapter.SetAttr(cancel, in, out) }
	if in.Valid&fuse.FATTR_SIZE != 0 {
		return u.changeContent(&in.InHeader, in.NodeId, handle)
	}
	return u.changeAttributes(&in.InHeader, handle)
}

func (u *usher) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return u.changeAttributes(&in.InHeader, func() fuse.Status { return u.adapter.SetXAttr(cancel, in, name, value) })
}

func (u *usher) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return u.changeAttributes(in, func() fuse.Status { return u.adapter.RemoveXAttr(cancel, in, name) })
}

func (u *usher) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (done uint32, st fuse.Status) {
	handle := func() (st fuse.Status) {
		done, st = u.adapter.Write(cancel, in, data)
		return st
	}
	if in.WriteFlags&fuse.WRITE_CACHE != 0 {
		// These pages hold writes that have returned. After an error the kernel would drop them.
		st = u.lobby.serve(requestOf(&in.InHeader, changes|ownerless), handle, nil)
	} else {
		st = u.changeContent(&in.InHeader, in.NodeId, handle)
	}
	return done, st
}

func (u *usher) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return u.changeContent(&in.InHeader, in.NodeId, func() fuse.Status { return u.adapter.Fallocate(cancel, in) })
}

func (u *usher) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (done uint32, st fuse.Status) {
	st = u.changeContent(&in.InHeader, in.NodeIdOut, func() (st fuse.Status) {
		done, st = u.adapter.CopyFileRange(cancel, in)
		return st
	})
	return done, st
}
