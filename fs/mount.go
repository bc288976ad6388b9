package fs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/volume"
)

const (
	maxRequestBytes = 1 << 20
	maxBackground   = 128
	readAheadKiB    = 2048
	// dirtyPercent is the mount's share of the kernel's dirty pages. FUSE's 1% makes writers wait.
	dirtyPercent = 10
)

// Options says how to mount.
type Options struct {
	// Point is the resolved mount point, and Backing what the mount table shows as its source.
	Point, Backing string
	// Revalidate is how long the kernel may trust what it was told. With 0 it
	// keeps nothing from one open to the next; a negative one never ends.
	Revalidate time.Duration
	AllowOther bool
	Flags      Flags
	// Control is published, so that commands find the daemon.
	Control control.Address
	// Totals completes the root's statistics.
	Totals func(stats.Traffic) stats.Mount
	// BackingState must not wait. If it is nil, backing counts as always there.
	BackingState func() stats.BackingState
	Logger       *slog.Logger

	// without hides kernel capabilities, to test what an older kernel gets.
	without uint64
}

func (o Options) capabilities() uint64 {
	levers := uint64(fuse.CAP_POSIX_ACL | fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT |
		fuse.CAP_ASYNC_DIO | fuse.CAP_READDIRPLUS_AUTO | fuse.CAP_EXPORT_SUPPORT)
	if o.Revalidate != 0 {
		levers |= fuse.CAP_WRITEBACK_CACHE | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_CACHE_SYMLINKS |
			fuse.CAP_NO_OPEN_SUPPORT | fuse.CAP_NO_OPENDIR_SUPPORT
	}
	return levers &^ o.without
}

func (o Options) forFUSE() *fuse.MountOptions {
	m := &fuse.MountOptions{
		Name:              mounttab.Subtype,
		FsName:            o.Backing,
		AllowOther:        o.AllowOther,
		Options:           []string{"default_permissions"},
		MaxWrite:          maxRequestBytes,
		MaxBackground:     maxBackground,
		ExtraCapabilities: o.capabilities(),
		// Both would let I/O skip the cache, or read it after the handler has returned.
		DisabledCapabilities: fuse.CAP_PASSTHROUGH | o.without,
		DisableSplice:        true,
		Logger:               slog.NewLogLogger(o.Logger.Handler(), slog.LevelDebug),
		// Going on with locks held and state half changed could write wrong
		// bytes. A crash is what recovery is built for.
		PanicHandler: func(cause any) fuse.Status { panic(cause) },
	}
	if os.Geteuid() == 0 {
		m.DirectMountStrict = true
		m.DirectMountFlags = o.Flags.bits()
	} else {
		m.Options = append(m.Options, o.Flags.words()...)
	}
	return m
}

// Mount is a mounted volume.
type Mount struct {
	a      *adapter
	lobby  *lobby
	device mounttab.Device
	done   chan struct{}
}

// New mounts a volume, and serves it until the kernel lets go or Stop is called.
func New(vol *volume.Volume, opts Options) (*Mount, error) {
	u := newUsher(newAdapter(vol, opts))
	m := &Mount{a: u.adapter, lobby: u.lobby, done: make(chan struct{})}
	server, err := fuse.NewServer(u, opts.Point, opts.forFUSE())
	if errors.Is(err, unix.EPERM) {
		err = fmt.Errorf("%w (a container needs --cap-add SYS_ADMIN)", err)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot mount at %s: %w", opts.Point, err)
	}
	go func() {
		server.Serve()
		close(m.done)
	}()
	entry, err := mounttab.At(opts.Point)
	if err != nil {
		_ = server.Unmount()
		m.a.shut()
		return nil, err
	}
	// There is no entry if someone has unmounted it already.
	if entry != nil {
		m.device = entry.Device
		m.tune()
	}
	return m, nil
}

// tune raises two limits of this mount that FUSE itself can only lower. It takes root, and only speed depends on it.
func (m *Mount) tune() {
	for name, value := range map[string]int{"read_ahead_kb": readAheadKiB, "max_ratio": dirtyPercent} {
		_ = os.WriteFile("/sys/class/bdi/"+m.device.String()+"/"+name, []byte(strconv.Itoa(value)), 0)
	}
}

// Done is closed when the kernel has let go. It has then sent all that it held.
func (m *Mount) Done() <-chan struct{} { return m.done }

// Callers returns the threads whose requests are under way, longest waiting first.
func (m *Mount) Callers() []uint32 { return m.lobby.callers() }

// Attached reports whether a path still leads to the mount.
func (m *Mount) Attached() bool { return len(m.entries()) > 0 }

func (m *Mount) entries() []mounttab.Entry {
	entries, _ := mounttab.Of(m.device)
	// Once the kernel has let go, the device number may be another mount's.
	select {
	case <-m.done:
		return nil
	default:
	}
	var ours []mounttab.Entry
	for _, e := range entries {
		if e.Backing == m.a.opts.Backing {
			ours = append(ours, e)
		}
	}
	return ours
}

// Stop unmounts, and returns when the volume is no longer used. Programs that
// still use the mount get the grace period to finish. Then what they have
// written is fetched from the kernel and they are cut off: a later write fails,
// at fsync or close if not before. It reports whether it came to that.
func (m *Mount) Stop(grace time.Duration) (cutOff bool) {
	defer m.a.shut()
	for _, e := range m.entries() {
		if err := e.Detach(); err != nil {
			m.a.opts.Logger.Warn("cannot unmount", "path", e.Point, "error", err)
		}
	}
	select {
	case <-m.done:
		return false
	case <-time.After(grace):
	}
	m.a.cuttingOff.Store(true)
	m.Pull(m.a.vol.Nodes()...)
	return true
}

// Pull makes the kernel send what it holds for the files, and forget their pages.
func (m *Mount) Pull(files ...volume.NodeID) {
	for _, id := range files {
		m.a.pull(uint64(id), 0, toTheEnd)
	}
}

const toTheEnd = 0

// pull invalidates a range. Before the kernel drops a dirty page it writes it
// and waits for the reply, which syncfs on a FUSE mount does not. So the caller
// must not hold the gate. A failure means that the kernel has no such file.
func (a *adapter) pull(id uint64, off, length int64) {
	a.server.InodeNotify(id, off, length)
}
