package blockcache

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/policy"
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
	require.Equal(t, b.file("dirty").Status().ID, flawsOf(t, b.machine.Kill())[0].File)
	requireBad := func(b *bench) {
		_, err := b.file("dirty").Read(make([]byte, block.Size), 39*block.Size)
		require.ErrorIs(t, err, syscall.EIO)
	}
	requireBad(b)
	require.ErrorIs(t, b.file("dirty").Flush(), syscall.EIO)
	requireSame(t, blocksOf(3, 39), b.onBacking("dirty")[:39*block.Size])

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
		for page := range int64(flashdev.Labels + 4*b.layout().Pages) {
			machine := b.machine.Kill()
			machine.FlipBit(page*block.Size + 9 + page%2*(block.Size-20))
			c, err := Load(machine.Store(), b.cfg)
			require.NoError(t, err)
			if c.Damage() != nil {
				refused++
				continue
			}
			after := mountBench(t, machine, b.cfg)
			requireSame(t, blocksOf(1, 40), after.read("clean"))
			p := make([]byte, 40*block.Size)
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
		b.machine.FlipBit(label*block.Size + 9)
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
	at := storeOffset(b.log.Space.SlotOf(b.log.OpenContainer(0), 0))
	page := flashdev.Buffer(1)
	require.NoError(f, b.machine.Store().ReadAt(page, at))
	stamp, first, ok := format.DecodeHeader(page, b.layout().Pages)
	require.True(f, ok)
	f.Add(first.Records)
	oneOfEach := format.ExtendData(format.StartData(nil, policy.Key{File: 7, Block: 300}, false), 0, 0xaabbccdd)
	oneOfEach = format.ContainerRecord{ID: 3, Epoch: 5, State: format.Sealed, End: 9, Live: format.Bitmap{6}, Dirty: format.Bitmap{2}}.Append(oneOfEach)
	oneOfEach = format.FileRecord{ID: 7, FileState: format.FileState{Size: 10, Backed: 9, Flags: format.Writing | format.Cut | format.Timed | format.Pinned}}.Append(oneOfEach)
	oneOfEach = format.UserRecord{Key: format.UserKey{ID: 7, Part: 1}, Value: []byte("hi")}.Append(format.FileRecord{ID: 8, Gone: true}.Append(oneOfEach))
	f.Add(format.CommitRecord{Batches: 1, Horizon: 2, NextID: 9}.Append(oneOfEach))
	f.Fuzz(func(t *testing.T, records []byte) {
		machine, forged, page := b.machine.Kill(), first, flashdev.Buffer(1)
		forged.Records = records[:min(len(records), format.BatchRecordBytes)]
		format.EncodeHeader(page, stamp, 0, forged.AppendEntry(nil))
		require.NoError(t, machine.Store().WriteAt(page, at))
		c, err := Load(machine.Store(), b.cfg)
		if err != nil {
			return
		}
		_, err = c.Check()
		require.NoError(t, err)
		if c.Start(b) == nil {
			require.NoError(t, c.files.Check())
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
	s := b.slotOf("f", damaged)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = file.WriteAt([]byte{0xff}, storeOffset(s))
	require.NoError(t, errors.Join(err, file.Sync(), file.Close()))

	p := flashdev.Buffer(1)
	for at := range block.No(blocks) {
		_, err := f.Read(p, block.Offset(at))
		require.NoError(t, err)
		requireSame(t, blocksOf(1, 1), p)
	}
	require.EqualValues(t, 1, b.Stats().ChecksumErrors)
}
