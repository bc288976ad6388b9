package volume_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"flag"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// testdata holds one cache of each format version, as a power cut left it.
// Every later version must recover them all, so none may ever be replaced.
var newFixture = flag.String("new-fixture", "", "write a cache of the current format to this new file")

func fill(value byte, size int) []byte { return bytes.Repeat([]byte{value}, size) }

// fixtureBacking is backing before the fixture's mount, and so also after its power cut.
func fixtureBacking(t *testing.T) *fake.Machine {
	m := fake.New(fake.Options{})
	for i, name := range []string{"clean", "edited", "cut", "old-name", "deleted", "replaced"} {
		require.NoError(t, m.WriteFile(name, fill(byte(i+1), 200_000)))
	}
	return m
}

func openFixture(t *testing.T, m *fake.Machine) *volume.Volume {
	v, err := volume.Open(volume.Options{
		Disk: m.Disk(), Store: m.Store(), CacheSize: 4 << 20,
		Cache: blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Now: m.Now, Manual: true},
	})
	require.NoError(t, err)
	return v
}

func makeFixture(t *testing.T, path string) {
	m := fixtureBacking(t)
	v := openFixture(t, m)
	root := v.Root()
	must := func(n *volume.Node, _ volume.Attr, err error) *volume.Node {
		require.NoError(t, err)
		return n
	}
	write := func(n *volume.Node, p []byte, off int64) *volume.Node {
		_, err := v.Write(n, p, off)
		require.NoError(t, err)
		return n
	}
	require.NoError(t, v.Pin(context.Background(), must(v.Lookup(root, "clean"))))
	write(must(v.Lookup(root, "edited")), fill(9, 5000), 1000)
	_, err := v.SetAttr(must(v.Lookup(root, "cut")), volume.Change{Size: new(int64(777)), Mode: new(uint32(0o600))})
	require.NoError(t, err)
	require.NoError(t, v.Rename(root, "old-name", root, "new-name", 0))
	require.NoError(t, v.Unlink(root, "deleted"))
	created := write(must(v.Create(root, "new \xff\n", 0o640, volume.Caller{UID: 12, GID: 34})), fill(8, 150_001), 0)
	_, err = v.SetAttr(created, volume.Change{Mtime: &hdd.Time{Sec: 1234, Nsec: 5}})
	require.NoError(t, err)
	must(v.Link(created, root, "link"))
	write(must(v.Create(root, "part", 0o644, volume.Caller{})), fill(7, 10), 0)
	require.NoError(t, v.Rename(root, "part", root, "replaced", 0))
	require.NoError(t, v.Sync(created))

	store := m.PowerCut(0).Store()
	size, err := store.Size()
	require.NoError(t, err)
	image := make([]byte, size)
	require.NoError(t, store.ReadAt(image, 0))
	out, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	require.NoError(t, err)
	packed := gzip.NewWriter(out)
	_, err = packed.Write(image)
	require.NoError(t, err)
	require.NoError(t, packed.Close())
	require.NoError(t, out.Close())
}

func TestEveryReleasedFormatRecoversWhole(t *testing.T) {
	if *newFixture != "" {
		makeFixture(t, *newFixture)
	}
	paths, err := filepath.Glob("testdata/format-*.gz")
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) { recoverFixture(t, path) })
	}
}

func recoverFixture(t *testing.T, path string) {
	packed, err := os.ReadFile(path)
	require.NoError(t, err)
	unpacked, err := gzip.NewReader(bytes.NewReader(packed))
	require.NoError(t, err)
	image, err := io.ReadAll(unpacked)
	require.NoError(t, err)
	m := fixtureBacking(t)
	require.NoError(t, m.Store().Resize(int64(len(image))))
	require.NoError(t, m.Store().WriteAt(image, 0))
	report, err := volume.Check(m.Store())
	require.NoError(t, err)
	require.Empty(t, report.Problems)
	require.Len(t, report.Dirty, 4)

	v := openFixture(t, m)
	clean, _ := readWhole(t, v, "clean")
	require.Zero(t, v.Counters(clean).ReadMisses)
	require.NotZero(t, v.Stats().PinnedBytes)
	require.NoError(t, v.Close(nil))

	edited := fill(2, 200_000)
	copy(edited[1000:], fill(9, 5000))
	want := map[string][]byte{
		"clean": fill(1, 200_000), "edited": edited, "cut": fill(3, 777), "new-name": fill(4, 200_000),
		"new \xff\n": fill(8, 150_001), "link": fill(8, 150_001), "replaced": fill(7, 10),
	}
	root := m.Outsider().Root()
	entries, err := root.List()
	require.NoError(t, err)
	require.Len(t, entries, len(want))
	for name, content := range want {
		got, err := m.ReadFile(name)
		require.NoError(t, err)
		require.True(t, bytes.Equal(content, got), "%q", name)
	}
	link, err := root.StatAt("link")
	require.NoError(t, err)
	require.Equal(t, []uint32{0o640, 2, 12, 34}, []uint32{link.Mode & 0o7777, link.Nlink, link.UID, link.GID})
	require.Equal(t, hdd.Time{Sec: 1234, Nsec: 5}, link.Mtime)
	cut, err := root.StatAt("cut")
	require.NoError(t, err)
	require.EqualValues(t, 0o600, cut.Mode&0o7777)
}
