package volume

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// bench is a volume on a fake machine.
type bench struct {
	*Volume
	t       *testing.T
	machine *fake.Machine
}

// newBench does background work only in Step.
func newBench(t *testing.T, writes blockcache.WritePolicy) *bench {
	return mountBench(t, fake.New(fake.Options{}), blockcache.Config{WritePolicy: writes, WritebackDelay: time.Hour, Manual: true})
}

// mountBench fails the test if anything is set aside.
func mountBench(t *testing.T, m *fake.Machine, cfg blockcache.Config) *bench {
	return mountWith(t, m, Options{Disk: m.Disk(), Cache: cfg})
}

func mountWith(t *testing.T, m *fake.Machine, opts Options) *bench {
	opts.BackingPath, opts.Store, opts.CacheSize, opts.Cache.Now = "/backing", m.Store(), 4<<20, m.Now
	opts.SetAside = func(path string) (AsideFile, error) {
		t.Errorf("%q was set aside", path)
		return nil, errors.ErrUnsupported
	}
	v, err := Open(opts)
	require.NoError(t, err)
	return &bench{v, t, m}
}

// diskAside is a version that was set aside, as an ordinary file.
type diskAside struct{ *os.File }

func (f diskAside) Keep(v Version) (string, error) { return f.Name(), f.Truncate(v.Size) }

func asideIn(dir string) func(path string) (AsideFile, error) {
	return func(path string) (AsideFile, error) {
		file, err := os.Create(filepath.Join(dir, path))
		return diskAside{file}, err
	}
}

func underWriteBack(t *testing.T, run func(t *testing.T, writes blockcache.WritePolicy)) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Persist} {
		t.Run(writes.String(), func(t *testing.T) { run(t, writes) })
	}
}

// afterPowerCut mounts what was synced, and nothing more.
func (b *bench) afterPowerCut() *bench {
	cfg := b.opts.Cache
	cfg.Manual = true
	return mountBench(b.t, b.machine.PowerCut(0), cfg)
}

// commitDiskJournal lets the disk get ahead of the log.
func (b *bench) commitDiskJournal() { require.NoError(b.t, b.machine.Outsider().SyncAll()) }

// find returns nil for a path that leads nowhere.
func (b *bench) find(path string) *Node {
	n := b.Root()
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		var err error
		if n, _, err = b.Lookup(n, name); errors.Is(err, syscall.ENOENT) {
			return nil
		}
		require.NoError(b.t, err)
	}
	return n
}

func (b *bench) node(path string) *Node {
	n := b.find(path)
	require.NotNil(b.t, n, "%q is missing", path)
	return n
}

func (b *bench) mkdir(path string) {
	dir, name := split(path)
	_, _, err := b.Mkdir(b.node(dir), name, 0o755, Caller{})
	require.NoError(b.t, err)
}

func (b *bench) create(path string, content []byte) *Node {
	dir, name := split(path)
	n, _, err := b.Create(b.node(dir), name, 0o644, Caller{})
	require.NoError(b.t, err)
	_, err = b.Write(n, content, 0)
	require.NoError(b.t, err)
	return n
}

// writeDirect bypasses the log.
func (b *bench) writeDirect(n *Node, content []byte) {
	require.NoError(b.t, b.modify(n, toContent, 0, 0, func(blockcache.WriteFlags) error {
		_, err := n.inode.file.Write(content, 0, blockcache.Direct)
		return err
	}))
}

func (b *bench) rename(from, to string) {
	dir, name := split(from)
	newDir, newName := split(to)
	require.NoError(b.t, b.Rename(b.node(dir), name, b.node(newDir), newName, 0))
}

func (b *bench) sync(path string) { require.NoError(b.t, b.Sync(b.node(path))) }

// requireContent checks the first of the paths that exists.
func (b *bench) requireContent(want []byte, paths ...string) {
	b.t.Helper()
	for _, path := range paths {
		if n := b.find(path); n != nil {
			got := make([]byte, len(want)+1)
			size, err := b.Read(n, got, 0)
			require.NoError(b.t, err)
			require.True(b.t, bytes.Equal(want, got[:size]), "%q has other content, of %d bytes", path, size)
			return
		}
	}
	b.t.Fatalf("none of %q exists", paths)
}

func blocksOf(value byte, count int) []byte { return bytes.Repeat([]byte{value}, count*blockBytes) }
