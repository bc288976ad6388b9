package fs

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/kernel/openfiles"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// forever stands in for a Revalidate of never.
const forever = 100 * 365 * 24 * time.Hour

// adapter answers the kernel's requests.
type adapter struct {
	unsupported

	vol  *volume.Volume
	opts Options

	// Set by Init, before the first request.
	server *fuse.Server
	levers uint64 // the capabilities that we asked for and the kernel has

	gate   sync.RWMutex
	closed bool // under gate

	// cuttingOff is set once the kernel may not get to send the times of what it writes.
	cuttingOff atomic.Bool

	expiries expiries
	renewals renewals
	traffic  traffic
}

// unsupported answers ENOSYS, after which the kernel stops asking. That is the
// right answer to IOCTL, STATX and TMPFILE. The lock requests and
// ACCESS are never sent.
type unsupported struct{ fuse.RawFileSystem }

// The embedded default would hide a misspelt method, and ENOSYS from a
// missing Fsync would read as success. A wrong signature fails here, and
// TestEveryRequestIsHandled catches a wrong name.
var _ fuse.RawFileSystem = (*adapter)(nil)

func newAdapter(vol *volume.Volume, opts Options) *adapter {
	return &adapter{unsupported: unsupported{fuse.NewDefaultRawFileSystem()}, vol: vol, opts: opts}
}

// timeout is how long the kernel may keep what the volume has just answered.
func (a *adapter) timeout() time.Duration {
	if life := a.vol.Life(); life >= 0 {
		return life
	}
	return forever
}

func (a *adapter) String() string { return mounttab.Subtype }

func (a *adapter) Init(server *fuse.Server) {
	a.server = server
	a.levers = a.opts.capabilities() & server.KernelSettings().Flags64()
	a.vol.Serve(volume.Kernel{
		KeepsCopies: a.has(fuse.CAP_WRITEBACK_CACHE), ReportsOpens: a.countsOpens(),
		OpenAmong: func(inos []uint64) []uint64 { return openfiles.Among(inos, "fuse."+mounttab.Subtype, a.opts.Backing) },
	})
}

// countsOpens reports whether the kernel tells us of each open file.
func (a *adapter) countsOpens() bool { return !a.has(fuse.CAP_NO_OPEN_SUPPORT) || a.vol.NeedsOpens() }

func (a *adapter) has(lever uint64) bool { return a.levers&lever != 0 }

// enter admits a request. If it reports true, leave must follow.
func (a *adapter) enter() bool {
	if a.gate.RLock(); a.closed {
		a.gate.RUnlock()
		return false
	}
	return true
}

func (a *adapter) leave() { a.gate.RUnlock() }

const stopped = fuse.Status(syscall.ENOTCONN)

// on runs a request on a node.
func (a *adapter) on(id uint64, run func(*volume.Node) error) fuse.Status {
	if !a.enter() {
		return stopped
	}
	defer a.leave()
	n := a.vol.Node(volume.NodeID(id))
	if n == nil {
		return stale
	}
	st := status(run(n))
	if st == stale {
		// A descriptor stays stale, but the name may lead to a good file again.
		a.dropNames(a.vol.Names(n))
	}
	return st
}

// onBoth runs a request on two nodes.
func (a *adapter) onBoth(id, otherID uint64, run func(n, other *volume.Node) error) fuse.Status {
	return a.on(id, func(n *volume.Node) error {
		other := a.vol.Node(volume.NodeID(otherID))
		if other == nil {
			return syscall.ESTALE
		}
		return run(n, other)
	})
}

// shut waits for the requests under way, and refuses all later ones.
func (a *adapter) shut() {
	a.gate.Lock()
	defer a.gate.Unlock()
	a.closed = true
}

// stale makes the kernel look the path up afresh and try once more.
const stale = fuse.Status(syscall.ESTALE)

// kernelErrnos is where the errors begin that the kernel keeps to itself. It
// rejects a reply that holds one, and leaves the caller waiting.
const kernelErrnos = 512

func status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	errno, ok := errors.AsType[syscall.Errno](err)
	switch {
	case errno == syscall.ENOSYS:
		// It would turn the request off for good, on every file.
		return fuse.ENOTSUP
	case !ok || errno == 0 || errno >= kernelErrnos:
		return fuse.EIO
	}
	return fuse.Status(errno)
}
