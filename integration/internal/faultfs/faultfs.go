// Package faultfs shows a directory through a FUSE mount whose I/O can be made
// to fail or to stall. A helper process serves it. An FS belongs to the
// goroutine of its test.
package faultfs

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// Role is the name under which TestMain must offer Serve.
const Role = "faultfs"

// FS is a mounted directory that works until it is told otherwise.
type FS struct {
	Dir    string // the mount
	Source string // the plain directory beneath it

	t      *testing.T
	server *harness.Server
}

// New mounts an empty directory until the test ends.
func New(t *testing.T) *FS {
	t.Helper()
	harness.NeedFUSE(t)
	dir := harness.Dir(t)
	f := &FS{Dir: filepath.Join(dir, "faulty"), Source: filepath.Join(dir, "source"), t: t}
	require.NoError(t, os.Mkdir(f.Dir, 0o755))
	require.NoError(t, os.Mkdir(f.Source, 0o755))
	f.server = harness.StartServer(t, Role, f.Source, f.Dir)
	return f
}

// FailWrites makes every write and sync fail.
func (f *FS) FailWrites(errno syscall.Errno) { f.server.Ask("fail-writes", fmt.Sprint(int(errno))) }

// FailAll makes reads fail as well.
func (f *FS) FailAll(errno syscall.Errno) { f.server.Ask("fail-all", fmt.Sprint(int(errno))) }

// Stall makes writes to the files of that base name wait until Heal.
func (f *FS) Stall(name string) {
	f.server.Ask("stall", name)
	f.t.Cleanup(f.Heal) // a process that waits for a stalled write cannot even be killed
}

// Hang makes every call wait until Heal, as on a hard mount whose server is down.
func (f *FS) Hang() {
	f.server.Ask("hang")
	f.t.Cleanup(f.Heal)
}

// Freeze is a Hang in which a caller can be killed, as on NFS: no request is
// even read. No other method may be called until thaw.
func (f *FS) Freeze() (thaw func()) { return f.server.Freeze() }

// Requests counts the calls for names, attributes and data that have arrived so far.
func (f *FS) Requests() int {
	f.t.Helper()
	return f.number("requests")
}

// Away makes every call fail with EHOSTDOWN, as on a soft mount whose server is down.
func (f *FS) Away() { f.server.Ask("away") }

// Stuck counts the calls that are waiting out a Hang.
func (f *FS) Stuck() int {
	f.t.Helper()
	return f.number("stuck")
}

// Heal ends the fault.
func (f *FS) Heal() { f.server.Ask("heal") }

// Faults counts the calls that have failed or stalled so far.
func (f *FS) Faults() int {
	f.t.Helper()
	return f.number("count")
}

func (f *FS) number(command string) int {
	f.t.Helper()
	n, err := strconv.Atoi(f.server.Ask(command))
	require.NoError(f.t, err)
	return n
}
