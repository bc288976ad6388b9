package integration

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
	"github.com/hybridfs/hybridfs/integration/internal/tree"
)

const (
	kib   = 1 << 10
	mib   = 1 << 20
	block = 4 * kib

	// held keeps dirty data in the cache for as long as there is room.
	held = "--writeback-delay=1h"
	// running writes it back almost at once.
	running = "--writeback-delay=10ms"
)

// underEach runs a test in parallel for each write policy, on a mount that is not yet started.
func underEach(t *testing.T, writePolicies []string, test func(t *testing.T, m *harness.Mount)) {
	t.Parallel()
	for _, name := range writePolicies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, harness.New(t, "--write-policy="+name))
		})
	}
}

// underWriteBack is underEach for the two policies that hold dirty data and keep promises.
func underWriteBack(t *testing.T, test func(t *testing.T, m *harness.Mount)) {
	underEach(t, []string{"flush", "persist"}, test)
}

func persists(t *testing.T) bool { return strings.Contains(t.Name(), "/persist") }

// killDirty kills the daemon when the named files are in the log, and still dirty.
// In flush an fsync would write them back, so there it relies on the commit that ends a warm.
func killDirty(t *testing.T, m *harness.Mount, names ...string) {
	t.Helper()
	if persists(t) {
		for _, name := range names {
			syncPath(t, m.Path(name))
		}
	} else {
		m.Run("warm", m.Dir)
	}
	require.Positive(t, m.Stats(".").DirtyBytes)
	m.Kill()
}

// noise returns bytes that differ for each key.
func noise(key, length int) []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(key))
	data := make([]byte, length)
	_, _ = rand.NewChaCha8(seed).Read(data)
	return data
}

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(t, os.WriteFile(path, data, 0o644))
}

func writeSynced(t *testing.T, path string, data []byte) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(t, tryWriteSynced(path, data))
}

func tryWriteSynced(path string, data []byte) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}

// open returns a file that is closed when the test ends, at the latest.
func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	require.NoError(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

func writeAt(t *testing.T, path string, data []byte, off int64) {
	t.Helper()
	file := open(t, path, os.O_WRONLY|os.O_CREATE)
	_, err := file.WriteAt(data, off)
	require.NoError(t, errors.Join(err, file.Close()))
}

func syncPath(t *testing.T, path string) {
	t.Helper()
	file := open(t, path, os.O_RDONLY)
	require.NoError(t, errors.Join(file.Sync(), file.Close()))
}

// readDirect reads a file of a mount past the kernel's cache, so that every block reaches the daemon once.
func readDirect(path string) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECT, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	// Aligned, so that the kernel splits no block between two requests.
	buf, err := unix.Mmap(-1, 0, int(info.Size())+block, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, err
	}
	n, err := file.Read(buf)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	if err == nil && int64(n) != info.Size() {
		// An error in the middle shows as a short read, and in the next call.
		_, err = file.Read(buf[n:])
	}
	return append([]byte{}, buf[:n]...), errors.Join(err, unix.Munmap(buf))
}

func requireContent(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, tree.CompareBytes(want, got), path)
}

// requireServed is requireContent past the kernel's cache.
func requireServed(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := readDirect(path)
	require.NoError(t, err)
	require.NoError(t, tree.CompareBytes(want, got), path)
}

func stat(t *testing.T, path string) unix.Stat_t {
	t.Helper()
	var st unix.Stat_t
	require.NoError(t, unix.Lstat(path, &st), path)
	return st
}

func list(t *testing.T, dir string) []string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func readTree(t *testing.T, root string) tree.Tree {
	t.Helper()
	found, err := tree.Read(root)
	require.NoError(t, err)
	return found
}

func requireTree(t *testing.T, root string, want tree.Tree) {
	t.Helper()
	require.NoError(t, tree.Compare(want, readTree(t, root)), root)
}

// fileSet is numbered files of one size, each with its own content.
type fileSet struct {
	dir         string
	count, size int
	key         int
}

func (s fileSet) name(i int) string { return fmt.Sprintf("%s/%d/%d", s.dir, i/500, i) }
func (s fileSet) data(i int) []byte { return noise(s.key<<24|i, s.size) }
func (s fileSet) bytes() int        { return s.count * s.size }

func (s fileSet) names() (names []string) {
	for i := range s.count {
		names = append(names, s.name(i))
	}
	return names
}

func (s fileSet) each(t *testing.T, root string, do func(t *testing.T, path string, data []byte)) {
	t.Helper()
	for i := range s.count {
		do(t, filepath.Join(root, s.name(i)), s.data(i))
	}
}

// requireRefusal checks how a command fails: with one line that mentions one of the causes.
func requireRefusal(t *testing.T, result harness.Result, code int, causes ...string) {
	t.Helper()
	require.Equal(t, code, result.Code, "exit status; stderr: %s", result.Stderr)
	require.Equal(t, 1, strings.Count(result.Stderr, "\n"), "want one line: %q", result.Stderr)
	for _, cause := range causes {
		if strings.Contains(result.Stderr, cause) {
			return
		}
	}
	t.Fatalf("%q mentions none of %q", result.Stderr, causes)
}

// cacheFile is the largest file in the cache directory.
func cacheFile(t *testing.T, m *harness.Mount) (path string) {
	t.Helper()
	largest := int64(-1)
	for _, name := range list(t, m.Cache) {
		if size := stat(t, m.Cache+"/"+name).Size; size > largest {
			path, largest = m.Cache+"/"+name, size
		}
	}
	return path
}

func cacheFileSize(t *testing.T, m *harness.Mount) int64 { return stat(t, cacheFile(t, m)).Size }

func mkdir(t *testing.T, path string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(path, 0o755))
}
