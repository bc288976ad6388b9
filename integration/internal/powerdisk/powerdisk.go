// Package powerdisk provides ext4 file systems on disks that share one power
// supply. A cut loses a random part of what each disk had not flushed.
//
// Each disk is a file that a helper process serves from memory through FUSE,
// with a loop device on top, so all of the real journal and its barriers are
// in play. It needs root. A Rack belongs to the goroutine of its test.
package powerdisk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// Role is the name under which TestMain must offer Serve.
const Role = "powerdisk"

// Rack is a set of disks.
type Rack struct {
	t      *testing.T
	dir    string
	names  []string
	server *harness.Server
}

// New formats and mounts a disk for each name. They go away when the test ends.
func New(t *testing.T, seed uint64, names ...string) *Rack {
	t.Helper()
	harness.NeedFUSE(t)
	harness.NeedRoot(t)
	harness.NeedTool(t, "mkfs.ext4")
	harness.Need(t, unix.Access("/dev/loop-control", unix.W_OK) == nil, "loop devices")

	r := &Rack{t: t, dir: harness.Dir(t), names: names}
	require.NoError(t, os.Mkdir(r.image(""), 0o700))
	r.server = harness.StartServer(t, Role, append([]string{r.image(""), fmt.Sprint(seed)}, names...)...)
	t.Cleanup(func() {
		r.Thaw()
		r.unmount()
	})
	for _, name := range names {
		harness.Run(t, "mkfs.ext4", "-q", "-F", "-b", "4096", "-I", "256", "-J", "size=16",
			"-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=1", r.image(name))
		require.NoError(t, os.Mkdir(r.Path(name), 0o755))
	}
	r.mount()
	return r
}

// Path is where a disk's file system is mounted.
func (r *Rack) Path(name string) string { return filepath.Join(r.dir, name) }

func (r *Rack) image(name string) string { return filepath.Join(r.dir, "images", name) }

// Cut decides what survives, on all disks at one instant, and then freezes
// them. So whatever is acknowledged until Thaw rests on the time before the cut.
func (r *Rack) Cut() { r.server.Ask("cut") }

// Thaw lets I/O go on, so that programs can be ended. None of it will survive.
func (r *Rack) Thaw() { r.server.Ask("thaw") }

// Restore mounts the disks as the cut left them. Nothing may be using them.
func (r *Rack) Restore() {
	r.t.Helper()
	r.unmount()
	r.server.Ask("restore")
	r.mount()
}

func (r *Rack) mount() {
	r.t.Helper()
	for _, name := range r.names {
		loop, err := attach(r.image(name))
		require.NoError(r.t, err)
		err = unix.Mount(loop.Name(), r.Path(name), "ext4", unix.MS_NOATIME, "")
		loop.Close()
		require.NoError(r.t, err, "mounting the %s disk", name)
	}
}

func (r *Rack) unmount() {
	r.t.Helper()
	for _, name := range r.names {
		if harness.Mounted(r.t, r.Path(name)) {
			harness.Unmount(r.t, r.Path(name))
		}
	}
}

// attach puts a fresh loop device, with nothing in its cache, on an image. The
// kernel frees it when the last user lets go, so none is ever left behind.
func attach(image string) (*os.File, error) {
	file, err := os.OpenFile(image, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return nil, err
	}
	defer control.Close()

	config := unix.LoopConfig{Fd: uint32(file.Fd()), Size: sectorSize, Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	for range 100 {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, fmt.Errorf("finding a loop device: %w", err)
		}
		loop, err := os.OpenFile(fmt.Sprint("/dev/loop", number), os.O_RDWR, 0)
		if err == nil {
			if err = unix.IoctlLoopConfigure(int(loop.Fd()), &config); err == nil {
				return loop, nil
			}
			loop.Close()
		}
		// With these two, someone else took the device first.
		if !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.ENXIO) {
			return nil, fmt.Errorf("setting up loop device %d: %w", number, err)
		}
	}
	return nil, errors.New("no loop device stays free")
}
