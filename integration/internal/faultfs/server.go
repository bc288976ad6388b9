package faultfs

import (
	"fmt"
	"strconv"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// faulty stands between the kernel and a loopback file system.
type faulty struct {
	fuse.RawFileSystem
	link *link

	mu                    sync.Mutex
	changed               sync.Cond
	names                 map[uint64]string // base names by node
	readError, writeError fuse.Status
	stalled               string
	faults                int
}

// Serve is the helper process. Its arguments are a directory and a mount point.
func Serve(args []string) error {
	root, err := fs.NewLoopbackRoot(args[0])
	if err != nil {
		return err
	}
	options := &fs.Options{NullPermissions: true}
	options.Name, options.DirectMount, options.MaxWrite = Role, true, 1<<20
	options.DisableSplice = true
	options.DisabledCapabilities = fuse.CAP_PASSTHROUGH // or I/O would not come by
	l := newLink(fs.NewNodeFS(root, options))
	f := &faulty{RawFileSystem: l, link: l, names: map[uint64]string{}}
	f.changed.L = &f.mu
	server, err := fuse.NewServer(f, args[1], &options.MountOptions)
	if err != nil {
		return err
	}
	go server.Serve()
	if err := server.WaitMount(); err != nil {
		return err
	}
	return harness.Serve(f.obey)
}

func (f *faulty) obey(words []string) (string, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.changed.Broadcast()
	switch words[0] {
	case "fail-writes", "fail-all":
		errno, err := strconv.Atoi(words[1])
		if err != nil {
			return "", err
		}
		if f.writeError = fuse.Status(errno); words[0] == "fail-all" {
			f.readError = f.writeError
		}
	case "stall":
		f.stalled = words[1]
	case "hang":
		f.link.set(true, fuse.OK)
	case "away":
		f.link.set(false, fuse.Status(syscall.EHOSTDOWN))
	case "stuck":
		return strconv.Itoa(f.link.stuck()), nil
	case "requests":
		return strconv.Itoa(f.link.requests()), nil
	case "heal":
		f.link.set(false, fuse.OK)
		f.readError, f.writeError, f.stalled = fuse.OK, fuse.OK, ""
	case "count":
	default:
		return "", fmt.Errorf("unknown command %q", words[0])
	}
	return strconv.Itoa(f.faults), nil
}

func (f *faulty) remember(node uint64, name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.names[node] = name
}

// admit returns the error that is set for a kind of call.
func (f *faulty) admit(kind *fuse.Status) fuse.Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !kind.Ok() {
		f.faults++
	}
	return *kind
}

func (f *faulty) waitOutStall(node uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.stalled != "" && f.names[node] == f.stalled {
		f.faults++
		for stall := f.stalled; f.stalled == stall; {
			f.changed.Wait()
		}
	}
}

func (f *faulty) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	status := f.RawFileSystem.Lookup(cancel, in, name, out)
	f.remember(out.NodeId, name)
	return status
}

func (f *faulty) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	in.Flags &^= syscall.O_DIRECT // our buffers are not aligned
	status := f.RawFileSystem.Create(cancel, in, name, out)
	f.remember(out.NodeId, name)
	return status
}

func (f *faulty) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	in.Flags &^= syscall.O_DIRECT
	return f.RawFileSystem.Open(cancel, in, out)
}

func (f *faulty) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	if status := f.admit(&f.readError); !status.Ok() {
		return nil, status
	}
	return f.RawFileSystem.Read(cancel, in, buf)
}

// Statx keeps the loopback file system from describing a link's target in place of the link.
func (f *faulty) Statx(cancel <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	in.SxFlags |= unix.AT_SYMLINK_NOFOLLOW
	return f.RawFileSystem.Statx(cancel, in, out)
}

// Writev declines, so that every write comes to Write.
func (f *faulty) Writev(<-chan struct{}, *fuse.WriteIn, [][]byte) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS
}

func (f *faulty) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	f.waitOutStall(in.NodeId)
	if status := f.admit(&f.writeError); !status.Ok() {
		return 0, status
	}
	return f.RawFileSystem.Write(cancel, in, data)
}

func (f *faulty) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if status := f.admit(&f.writeError); !status.Ok() {
		return status
	}
	return f.RawFileSystem.Fsync(cancel, in)
}
