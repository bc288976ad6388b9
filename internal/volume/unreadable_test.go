package volume

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// reads reports whether the call reads any of these pages of flash.
func reads(c fake.Call, first, count int64) bool {
	return c.Device == fake.Flash && c.Op == "ReadAt" && c.Off < (first+count)*blockBytes && first*blockBytes < c.Off+c.Length
}

// withBadPage copies the machine, and reports whether the page holds the given block.
func withBadPage(t *testing.T, m *fake.Machine, at int64, block []byte) (*fake.Machine, bool) {
	m = m.Kill()
	page := flashdev.Buffer(1)
	require.NoError(t, m.Store().ReadAt(page, at))
	m.SetHook(func(c fake.Call) error {
		if reads(c, at/blockBytes, 1) {
			return syscall.EIO
		}
		return nil
	})
	return m, bytes.Equal(page, block)
}

func TestNoUnreadablePageCostsSyncedData(t *testing.T) {
	precious := blocksOf(3, 1)
	for name, finish := range map[string]func(b *bench) error{
		"crash at once":  func(*bench) error { return nil },
		"crash later":    func(b *bench) error { return b.Step() },
		"left for later": func(b *bench) error { return b.cache.Close(false) },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, blockcache.Persist)
			pages := b.Layout().Pages
			require.NoError(t, b.Flush(t.Context(), b.create("clean", blocksOf(1, pages+8)), nil))
			b.create("precious", precious)
			b.sync("precious")
			require.NoError(t, finish(b))

			refusals := 0
			for page := range int64(flashdev.Labels + 4*pages) {
				m, holdsIt := withBadPage(t, b.machine, page*blockBytes, precious)
				dir := t.TempDir()
				report, err := Salvage(m.Store(), asideIn(dir))
				require.NoError(t, err, "page %d", page)
				if saved, _ := os.ReadFile(filepath.Join(dir, "precious")); !bytes.Equal(saved, precious) {
					require.NotEmpty(t, report.Problems, "page %d", page)
				}

				opts := b.opts
				opts.Disk, opts.Store = m.Disk(), m.Store()
				if v, err := Open(opts); err != nil {
					require.ErrorIs(t, err, blockcache.ErrUnreadable, "page %d", page)
					require.ErrorIs(t, err, syscall.EIO)
					refusals++
				} else if after := (&bench{v, t, m}); !holdsIt {
					after.requireContent(precious, "precious")
					after.requireContent(blocksOf(1, pages+8), "clean")
				}
				// The page reads again.
				mountBench(t, m.PowerCut(0), b.opts.Cache).requireContent(precious, "precious")
			}
			require.Less(t, refusals, pages/2, "only headers without a summary, the last commit and the start of a free container are in doubt")
			require.Equal(t, name == "left for later", refusals == 0)
		})
	}
}

// The mark says that backing has everything, but the commits that show it cannot be read.
func TestHiddenCommitsBringNoOlderDataBack(t *testing.T) {
	b := newBench(t, blockcache.Persist)
	f := b.create("f", blocksOf(1, 2))
	b.sync("f")
	require.NoError(t, b.Step())
	_, err := b.WriteKeepingTimes(f, blocksOf(2, 2), 0)
	require.NoError(t, err)
	require.NoError(t, b.Flush(t.Context(), f, nil))
	require.NoError(t, b.Step())
	const progressLabel = 2
	for first := int64(flashdev.Labels); first < 20; first++ {
		m := b.machine.Kill()
		m.SetHook(func(c fake.Call) error {
			if reads(c, first, 16) || reads(c, progressLabel, 1) {
				return syscall.EIO
			}
			return nil
		})
		opts := b.opts
		opts.Disk, opts.Store = m.Disk(), m.Store()
		if _, err := Open(opts); err != nil {
			require.ErrorIs(t, err, blockcache.ErrUnreadable)
		}
		mountBench(t, m.Kill(), b.opts.Cache).requireContent(blocksOf(2, 2), "f")
	}
}
