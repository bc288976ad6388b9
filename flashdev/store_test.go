package flashdev

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func tempStore(t *testing.T, geo Geometry) (Store, string) {
	path := filepath.Join(t.TempDir(), "cache")
	store, err := OpenFile(path, false)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, store.Close()) })
	require.NoError(t, store.Resize(geo.Bytes()))
	return store, path
}

func TestFileHoldsLabelsThenContainers(t *testing.T) {
	geo := Geometry{Containers: 2, Pages: 4}
	store, path := tempStore(t, geo)
	d := New(store, geo, Model{}, nil)
	unaligned := bytes.Repeat([]byte("abc"), PageSize)[1 : 1+2*PageSize]
	require.NoError(t, d.Program(1, 1, 2, unaligned))
	require.NoError(t, d.WriteLabel(3, unaligned[:PageSize]))
	require.NoError(t, d.Sync())

	want := make([]byte, geo.Bytes())
	copy(want[3*PageSize:], unaligned[:PageSize])
	copy(want[(Labels+5)*PageSize:], unaligned)
	got, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, want, got)

	back := Buffer(3)[7 : 7+2*PageSize]
	require.NoError(t, d.Read(1, 1, 2, back))
	require.Equal(t, unaligned, back)
	require.ErrorContains(t, d.Read(1, 0, 3, back), "too short")
	require.ErrorIs(t, store.ReadAt(Buffer(1), geo.Bytes()), io.ErrUnexpectedEOF)
	require.ErrorContains(t, store.WriteAt(Buffer(1), 512), "not whole pages")
	info, err := os.Stat(path)
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode())
}

func TestOnlyAContainersFirstUseIsPadded(t *testing.T) {
	geo := Geometry{Containers: 2, Pages: 3}
	store, _ := tempStore(t, geo)
	old := bytes.Repeat([]byte{1}, int(geo.Bytes()))
	require.NoError(t, store.WriteAt(old, 0))
	d := New(store, geo, Model{}, nil)
	d.Restore(1, 1, false)
	require.NoError(t, d.Program(0, 0, 1, old))
	require.NoError(t, d.Program(1, 0, 1, old))
	require.EqualValues(t, 2, d.Stats().Programs)

	got := make([]byte, len(old))
	require.NoError(t, store.ReadAt(got, 0))
	clear(old[geo.offset(0, 1):geo.offset(1, 0)])
	require.Equal(t, old, got)
}

func TestOpenFileRefusesWhatIsNoCacheFile(t *testing.T) {
	dir := t.TempDir()
	_, err := OpenFile(dir+"/missing", true)
	require.ErrorIs(t, err, os.ErrNotExist)
	require.NoError(t, unix.Mkfifo(dir+"/fifo", 0o600))
	_, err = OpenFile(dir+"/fifo", true)
	require.ErrorContains(t, err, "not a regular file")
	require.NoError(t, os.Symlink("missing", dir+"/link"))
	_, err = OpenFile(dir+"/link", false)
	require.ErrorIs(t, err, unix.ELOOP)
}
