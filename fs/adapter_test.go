package fs

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// Reflection cannot tell a method of our own from an embedded one, so this reads the source.
func TestEveryRequestIsHandled(t *testing.T) {
	handled := []string{
		// Left to the default on purpose.
		"Access", "GetLk", "Ioctl", "OnUnmount", "ReleaseDir", "SetDebug", "SetLk", "SetLkw",
		"Statx", "Tmpfile", "Writev",
	}
	handled = append(handled, methodsOf(t, "adapter")...)
	var requests []string
	for method := range reflect.TypeFor[fuse.RawFileSystem]().Methods() {
		requests = append(requests, method.Name)
	}
	assert.ElementsMatch(t, requests, handled)
}

// A request that bypasses the usher holds a killed caller for as long as backing hangs.
func TestEveryRequestWithACallerPassesTheUsher(t *testing.T) {
	nobodyWaitsForBacking := []string{"String", "Flush", "Release", "ReleaseDir"}
	assert.Subset(t, append(methodsOf(t, "usher"), nobodyWaitsForBacking...), methodsOf(t, "adapter"))
}

func methodsOf(t *testing.T, receiver string) (names []string) {
	t.Helper()
	paths, err := filepath.Glob("*.go")
	require.NoError(t, err)
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
		require.NoError(t, err)
		for _, decl := range file.Decls {
			if f, ok := decl.(*ast.FuncDecl); ok && f.Recv != nil && f.Name.IsExported() {
				if star, ok := f.Recv.List[0].Type.(*ast.StarExpr); ok && fmt.Sprint(star.X) == receiver {
					names = append(names, f.Name.Name)
				}
			}
		}
	}
	return names
}

// The default says yes, and then every close costs a round trip.
func TestFlushIsTurnedOff(t *testing.T) {
	a, _ := unmounted(t, "")
	assert.Equal(t, fuse.ENOSYS, a.Flush(nil, &fuse.FlushIn{}))
}

func TestStatusIsOneThatTheKernelTakes(t *testing.T) {
	assert.Equal(t, fuse.OK, status(nil))
	assert.Equal(t, fuse.Status(syscall.ENOSPC), status(fmt.Errorf("write: %w", syscall.ENOSPC)))
	assert.Equal(t, fuse.EIO, status(errors.New("no errno")))
	assert.Equal(t, fuse.ENOTSUP, status(syscall.ENOSYS))
	assert.Equal(t, fuse.EIO, status(syscall.Errno(524)), "NFS leaks ENOTSUPP")
}

// unmounted returns an adapter that the test calls itself, and the node of a file that holds text.
func unmounted(t *testing.T, text string) (*adapter, uint64) {
	t.Helper()
	s := setup{Dir: fusetest.Dir(t, "backing"), Revalidate: modern.Revalidate}
	writeFile(t, s.Dir+"/backing/f", text)
	a := s.unmounted(t)
	n, _, err := a.vol.Lookup(a.vol.Root(), "f")
	require.NoError(t, err)
	return a, uint64(n.ID())
}

func (s setup) unmounted(t *testing.T) *adapter {
	t.Helper()
	vol, err := openVolume(s)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, vol.Close(func(int64) {})) })
	return newAdapter(vol, Options{Revalidate: s.Revalidate})
}

func TestAReadAllocatesNothingOfItsOwn(t *testing.T) {
	a, id := unmounted(t, strings.Repeat("x", 5000))
	n := a.vol.Node(volume.NodeID(id))
	require.NoError(t, a.vol.Warm(t.Context(), n, func(int64) {}))
	in, buf := &fuse.ReadIn{InHeader: fuse.InHeader{NodeId: id}}, make([]byte, 8192)
	var size int
	ours := testing.AllocsPerRun(200, func() {
		result, _ := a.Read(nil, in, buf)
		size = result.Size()
		result.Done()
	})
	assert.Equal(t, 5000, size)
	assert.LessOrEqual(t, ours, testing.AllocsPerRun(200, func() { _, _ = a.vol.Read(n, buf, 0) }))
}

func TestNothingIsAcknowledgedAfterShut(t *testing.T) {
	a, id := unmounted(t, "")
	in := &fuse.WriteIn{InHeader: fuse.InHeader{NodeId: id}}
	_, st := a.Write(nil, in, []byte("x"))
	assert.Equal(t, fuse.OK, st)
	a.shut()
	_, st = a.Write(nil, in, []byte("y"))
	assert.Equal(t, fuse.Status(syscall.ENOTCONN), st)
}

func TestAnAsynchronousDirectSyncWriteIsABarrier(t *testing.T) {
	a, id := unmounted(t, "")
	for flags, want := range map[uint32]uint64{
		syscall.O_DIRECT | syscall.O_DSYNC: 1, syscall.O_DIRECT | syscall.O_SYNC: 1, syscall.O_DIRECT: 0,
	} {
		before := a.vol.Stats().Barriers
		_, st := a.Write(nil, &fuse.WriteIn{InHeader: fuse.InHeader{NodeId: id}, Flags: flags}, []byte("x"))
		require.Equal(t, fuse.OK, st)
		assert.Equal(t, want, a.vol.Stats().Barriers-before)
	}
}

func TestOnlyTheKernelMovesATimeThatItOwns(t *testing.T) {
	a, id := unmounted(t, "")
	a.levers = fuse.CAP_WRITEBACK_CACHE
	header := fuse.InHeader{NodeId: id}
	var out fuse.AttrOut
	in := &fuse.SetAttrIn{SetAttrInCommon: fuse.SetAttrInCommon{InHeader: header, Valid: fuse.FATTR_MTIME | fuse.FATTR_CTIME, Mtime: 1234}}
	require.Equal(t, fuse.OK, a.SetAttr(nil, in, &out))
	_, st := a.Write(nil, &fuse.WriteIn{InHeader: header, WriteFlags: fuse.WRITE_CACHE}, []byte("x"))
	require.Equal(t, fuse.OK, st)
	require.Equal(t, fuse.OK, a.Fallocate(nil, &fuse.FallocateIn{InHeader: header, Length: 10}))
	in.Valid, in.Size = fuse.FATTR_SIZE, 10
	require.Equal(t, fuse.OK, a.SetAttr(nil, in, &out))
	require.Equal(t, fuse.OK, a.GetAttr(nil, &fuse.GetAttrIn{InHeader: header}, &out))
	assert.EqualValues(t, 1234, out.Mtime)
}

func TestWatchRanksFilesByTraffic(t *testing.T) {
	a, id := unmounted(t, "")
	watch := (&Mount{a: a}).Watch()
	defer watch.Close()
	a.traffic.count(uint64(a.vol.Root().ID()), 5, 0)
	a.traffic.count(id, 3, 4)
	busiest := watch.Busiest(1)
	require.Len(t, busiest, 1)
	assert.Equal(t, "f 3 4", fmt.Sprint(busiest[0].Path, " ", busiest[0].ReadBytes, busiest[0].WriteBytes))
	assert.Empty(t, watch.Busiest(1))
}
