package blockcache

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// mixedCache holds 40 clean blocks of "clean" and 40 fsynced dirty ones of "dirty".
func mixedCache(t testing.TB) *bench {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("clean", blocksOf(1, 40))
	b.read("clean")
	b.seed("dirty", blocksOf(2, 40))
	b.write("dirty", blocksOf(3, 40), 0)
	b.barrier("dirty")
	require.NoError(t, b.Step())
	return b
}

func flawsOf(t testing.TB, machine *fake.Machine) []Flaw {
	c, err := Load(machine.Store(), configFor(t, "lru", Persist))
	require.NoError(t, err)
	flaws, err := c.Check()
	require.NoError(t, err)
	return flaws
}

func TestDamagedCleanBlockIsFetchedAgain(t *testing.T) {
	b := mixedCache(t)
	b.damage("clean", 3)
	require.Len(t, flawsOf(t, b.machine.Kill()), 1)
	requireSame(t, blocksOf(1, 40), b.read("clean"))
	require.EqualValues(t, 1, b.Stats().ChecksumErrors)
}

func TestDamagedDirtyBlockIsAnErrorUntilOverwritten(t *testing.T) {
	before := mixedCache(t)
	before.damage("dirty", 39) // part of the very last commit
	b := mountBench(t, before.machine.Kill(), before.cfg)
	require.Equal(t, b.file("dirty").id, flawsOf(t, b.machine.Kill())[0].File)
	requireBad := func(b *bench) {
		_, err := b.file("dirty").Read(make([]byte, blockSize), 39*blockSize)
		require.ErrorIs(t, err, syscall.EIO)
	}
	requireBad(b)
	require.ErrorIs(t, b.file("dirty").Flush(), syscall.EIO)
	requireSame(t, blocksOf(3, 39), b.onBacking("dirty")[:39*blockSize])

	// Reclaim must not turn the error into backing's older bytes.
	b.reclaimHome("dirty", 39)
	requireBad(b.afterPowerCut(0))

	b.write("dirty", blocksOf(3, 1), 39)
	b.drain()
	requireSame(t, blocksOf(3, 40), b.onBacking("dirty"))
}

func TestAFlipInAnyPageNeverGivesWrongBytes(t *testing.T) {
	for _, closed := range []bool{false, true} {
		b := mixedCache(t)
		if closed {
			require.NoError(t, b.Close(false))
		}
		refused := 0
		for page := range int64(flashdev.Labels + 4*b.layout.Pages) {
			machine := b.machine.Kill()
			machine.FlipBit(page*blockSize + 9 + page%2*(blockSize-20))
			c, err := Load(machine.Store(), b.cfg)
			require.NoError(t, err)
			if c.Damage() != nil {
				refused++
				continue
			}
			after := mountBench(t, machine, b.cfg)
			requireSame(t, blocksOf(1, 40), after.read("clean"))
			p := make([]byte, 40*blockSize)
			if _, err := after.file("dirty").Read(p, 0); err != nil {
				require.ErrorIs(t, err, ErrCorrupt)
			} else {
				requireSame(t, blocksOf(3, 40), p)
			}
		}
		// Only a header of a container without a summary has no second copy.
		require.Equal(t, !closed, refused > 0)
	}
}

func TestUnknownVersionIsRefused(t *testing.T) {
	b := mixedCache(t)
	for label := range int64(2) {
		b.machine.FlipBit(label*blockSize + 9)
	}
	_, err := Load(b.machine.Store(), b.cfg)
	require.ErrorIs(t, err, ErrVersion)
}

func TestFailedSSDLeavesNothingToReplay(t *testing.T) {
	b := mixedCache(t)
	b.write("dirty", blocksOf(4, 40), 0)
	b.machine.Once(fake.Flash, "Sync", func() error { return syscall.ENOSPC })
	b.barrier("dirty")
	require.Error(t, b.Stats().Failure)
	b.write("dirty", blocksOf(5, 1), 0)
	b.barrier("dirty")
	after := b.afterPowerCut(0)
	require.Zero(t, after.Stats().CachedBytes)
	requireSame(t, append(blocksOf(5, 1), blocksOf(4, 39)...), after.read("dirty"))
}

// FuzzLoad replaces a batch's records, with a valid checksum, so that the fuzzer gets past it.
func FuzzLoad(f *testing.F) {
	b := mixedCache(f)
	k := b.streams[0]
	page := flashdev.Buffer(1)
	require.NoError(f, b.machine.Store().ReadAt(page, storeOffset(b.slotOf(k, 0))))
	s, first, ok := decodeHeader(page, b.layout.Pages)
	require.True(f, ok)
	f.Add(first.records)
	f.Add(sampleRecords())
	f.Fuzz(func(t *testing.T, records []byte) {
		machine, forged, page := b.machine.Kill(), first, flashdev.Buffer(1)
		forged.records = records[:min(len(records), batchRecordBytes)]
		encodeHeader(page, s, forged.appendEntry(nil))
		require.NoError(t, machine.Store().WriteAt(page, storeOffset(b.slotOf(k, 0))))
		c, err := Load(machine.Store(), b.cfg)
		if err != nil {
			return
		}
		_, err = c.Check()
		require.NoError(t, err)
		if c.Start(b) == nil {
			require.NoError(t, c.crossCheck())
			require.NoError(t, c.Commit())
		}
	})
}

// A power cut can keep a file's new bytes and lose its new times.
func TestAWriteBackThatAFailedSSDCannotAnnounceLeavesNoCleanBlockTrusted(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	b.warm("f", 2)
	require.NoError(t, b.machine.Outsider().SyncAll())
	b.write("f", blocksOf(2, 1), 0)
	var images []*fake.Machine
	b.machine.SetHook(func(call fake.Call) error {
		if call.Device == fake.Flash && call.Effect != fake.Reads {
			return syscall.EIO
		}
		for seed := uint64(0); call.Op == "Sync" && seed < 100; seed++ {
			images = append(images, b.machine.PowerCut(seed))
		}
		return nil
	})
	b.barrier("f")
	require.NotEmpty(t, images)
	for _, image := range images {
		after := mountBench(t, image, b.cfg)
		requireSame(t, after.onBacking("f"), after.read("f"))
	}
}

// So many small reads are served from a copy of the container in RAM.
func TestDenseReadsOfADamagedContainerReturnTheRightBytes(t *testing.T) {
	const blocks, damaged = 2048, 100
	path := cachePath(t)
	b := realBench(t, path, Flush, 128<<20)
	f := b.warm("f", blocks)
	b.mu.Lock()
	s, cached := f.index.get(damaged)
	b.mu.Unlock()
	require.True(t, cached)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = file.WriteAt([]byte{0xff}, storeOffset(s))
	require.NoError(t, errors.Join(err, file.Sync(), file.Close()))

	p := flashdev.Buffer(1)
	for block := range blockNo(blocks) {
		_, err := f.Read(p, offsetOf(block))
		require.NoError(t, err)
		requireSame(t, blocksOf(1, 1), p)
	}
	require.EqualValues(t, 1, b.Stats().ChecksumErrors)
}
