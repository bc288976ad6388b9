package blockcache

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func noise(seed byte, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

// writeBacks leave a file "f" of 64 blocks owing something.
var writeBacks = map[string]func(b *bench){
	"overwrite": func(b *bench) { b.write("f", noise(2, 3*block.Size), 30) },
	"append":    func(b *bench) { b.write("f", noise(2, 40*block.Size+7), 64) },
	"rewrite": func(b *bench) {
		require.NoError(b.t, b.file("f").Truncate(0, 0))
		b.write("f", noise(2, 64*block.Size), 0)
	},
	"cut through a sector": func(b *bench) { require.NoError(b.t, b.file("f").Truncate(block.Size+100, 0)) },
	"cut, and read up to the cut": func(b *bench) {
		require.NoError(b.t, b.file("f").Truncate(20*block.Size+100, 0))
		b.read("f")
	},
}

// crashesOf returns the machines that a crash in the write-back can leave. A call under way lands hours later.
func crashesOf(t *testing.T, prepare func(b *bench), meanwhile func(b *bench)) (b *bench, images []*fake.Machine) {
	b = newBench(t, configFor(t, "lru", Persist))
	b.seed("f", noise(1, 64*block.Size))
	prepare(b)
	b.barrier("f")
	var hook fake.Hook
	hook = func(c fake.Call) error {
		if c.Device != fake.Backing || c.Effect == fake.Reads {
			return nil
		}
		for seed := range uint64(20) {
			images = append(images, b.machine.PowerCut(seed))
		}
		if late := c.Late(); late != nil {
			images = append(images, b.machine.Kill())
			require.NoError(t, images[len(images)-1].Land(late, 5*time.Hour))
		}
		if do := meanwhile; do != nil && c.Op == "WriteAt" {
			b.machine.SetHook(nil)
			do(b)
			meanwhile = nil
			b.machine.SetHook(hook)
		}
		return nil
	}
	b.machine.SetHook(hook)
	b.drain()
	require.NotEmpty(t, images)
	return b, images
}

func TestOurOwnUnfinishedWorkIsOursHoweverLateItLands(t *testing.T) {
	for name, prepare := range writeBacks {
		for event, meanwhile := range map[string]func(b *bench){
			"alone": nil,
			"overwritten meanwhile": func(b *bench) {
				b.write("f", noise(3, 104*block.Size), 0)
				b.barrier("f")
			},
			"written directly meanwhile": func(b *bench) {
				if name == "overwrite" {
					_, err := b.file("f").Write(noise(3, 5000), 3, Direct)
					require.NoError(t, err)
				}
			},
		} {
			t.Run(name+"/"+event, func(t *testing.T) {
				b, images := crashesOf(t, prepare, meanwhile)
				for _, image := range images {
					require.False(t, foreign(t, image, b.cfg))
				}
			})
		}
	}
}

func TestASmallEditRightAfterACrashIsSomeoneElses(t *testing.T) {
	for _, c := range []struct {
		writeBack, where string
		off              int64
	}{
		{"overwrite", "in a block that we overwrite", 31*block.Size + 700},
		{"overwrite", "near the start", 2 * block.Size},
		{"overwrite", "in the last block", 64*block.Size - 1},
		{"overwrite", "appended", 64 * block.Size},
		{"append", "in what we append", 90 * block.Size},
		{"rewrite", "near the start", 100},
	} {
		t.Run(c.writeBack+"/"+c.where, func(t *testing.T) {
			b, images := crashesOf(t, writeBacks[c.writeBack], nil)
			for _, image := range images {
				h, err := image.OpenPath("f", hdd.ForWrite)
				require.NoError(t, err)
				_, err = h.WriteAt([]byte("theirs"), c.off)
				require.NoError(t, err)
				require.True(t, foreign(t, image, b.cfg))
			}
		})
	}
}

func TestAFileThatWasWrittenDirectlyAndDataSyncedIsStillToldFromAnother(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	_, err := b.seed("f", nil).Write(noise(1, 16*block.Size), 0, Direct)
	require.NoError(t, err)
	_, err = b.file("f").Barrier(DataOnly)
	require.NoError(t, err)
	_, err = b.file("f").Write(noise(2, 15), 2*block.Size, 0)
	require.NoError(t, err)
	require.NoError(t, b.Await(AllChanges))
	after := b.machine.PowerCut(0)
	require.NoError(t, after.WriteFile("f", noise(3, 16*block.Size)))
	require.True(t, foreign(t, after, b.cfg))
}

func TestAFileThatIsWrittenBackAgainIsNotReadAgain(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	b.seed("f", noise(1, 64*block.Size))
	b.write("f", noise(2, block.Size), 0)
	b.barrier("f")
	b.machine.Once(fake.Backing, "ReadAt", func() error {
		t.Error("the evidence cost a seek")
		return nil
	})
	for _, at := range []int{0, 20, 63, 64, 65} {
		b.write("f", noise(3, block.Size), at)
		b.barrier("f")
	}
}

func TestAFailedSSDLeavesNoZerosInPlaceOfSyncedBytes(t *testing.T) {
	content := noise(1, 8*block.Size)
	for name, prepare := range map[string]func(b *bench){
		"a new file":       func(b *bench) { b.seed("f", nil) },
		"a rewritten file": func(b *bench) { require.NoError(t, b.seed("f", noise(2, 9*block.Size)).Truncate(0, 0)) },
	} {
		for _, readable := range []bool{false, true} {
			b := newBench(t, configFor(t, "lru", Persist))
			prepare(b)
			b.write("f", content, 0)
			b.barrier("f")
			b = b.afterPowerCut(0)
			before, bad := b.onBacking("f"), b.offsetOnFlash("f", 3)
			var images []*fake.Machine
			b.machine.SetHook(func(c fake.Call) error {
				if c.Device == fake.Flash && (c.Effect != fake.Reads || !readable && c.Off <= bad && bad < c.Off+c.Length) {
					return syscall.EIO
				}
				for seed := uint64(0); c.Device == fake.Backing && c.Effect == fake.Syncs && seed < 50; seed++ {
					images = append(images, b.machine.PowerCut(seed))
				}
				return nil
			})
			err := b.file("f").Flush()
			if !readable {
				require.ErrorIs(t, err, syscall.EIO, name)
				requireSame(t, before, b.onBacking("f"))
			}
			// Whatever has a size that can hide zeros, the SSD completes when it comes back.
			for _, image := range images {
				if got, _ := image.ReadFile("f"); len(got) == len(content) && !bytes.Equal(got, content) {
					require.False(t, foreign(t, image, b.cfg), name)
				}
			}
		}
	}
}

func TestAFailedSyncStandsUntilItsBytesAreWrittenAgain(t *testing.T) {
	for name, cure := range map[string]func(f *File) error{
		"through the log": func(f *File) error { _, err := f.Write(noise(2, block.Size), 5*block.Size, 0); return err },
		"directly":        func(f *File) error { _, err := f.Write(noise(2, block.Size), 5*block.Size, Direct); return err },
		"cut off":         func(f *File) error { return f.Truncate(5*block.Size, 0) },
		"accepted":        func(f *File) error { f.AcceptLoss(); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, configFor(t, "lru", Flush))
			f := b.seed("f", noise(1, 8*block.Size))
			_, err := f.Write(noise(2, 2*block.Size), 4*block.Size, Direct)
			require.NoError(t, err)
			b.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
			for _, at := range []int{0, 4, 7} {
				_, err = f.Barrier(Everything)
				require.ErrorIs(t, err, syscall.EIO)
				require.Len(t, b.Losses(), 1)
				b.write("f", noise(2, block.Size), at)
			}
			require.NoError(t, cure(f))
			b.barrier("f")
			require.Empty(t, b.Losses())
		})
	}
}

func TestDamageToTheLastCommitIsNoticedAfterAPowerCut(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	for _, name := range []string{"bad", "good"} {
		b.seed(name, nil)
		b.write(name, blocksOf(1, 2), 0)
	}
	b.barrier("good")
	require.NoError(t, b.Step())
	image := b.machine.PowerCut(0)
	image.FlipBit(b.offsetOnFlash("bad", 1) + 100)
	after := mountBench(t, image, b.cfg)
	requireSame(t, blocksOf(1, 2), after.read("good"))
	_, err := after.file("bad").Read(make([]byte, 2*block.Size), 0)
	require.ErrorIs(t, err, syscall.EIO)
}

func TestAReadWaitsForTheWriteThatStampedTheFile(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Flush))
	b.seed("old", blocksOf(1, 2))
	b.machine.Advance(time.Hour)
	b.seed("new", blocksOf(1, 2))
	var calls []string
	b.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Backing {
			calls = append(calls, c.Op)
		}
		return nil
	})
	for _, name := range []string{"new", "old"} {
		for at := range int64(2) {
			_, err := b.file(name).Read(make([]byte, block.Size), at*block.Size)
			require.NoError(t, err)
		}
	}
	require.Equal(t, slices.Concat([]string{"Find"}, slices.Repeat([]string{"ReadAt"}, 4)), calls)
}

func TestAnUnreadableBlockCountsAsAMiss(t *testing.T) {
	b, content := halfDirty(t)
	b.makeUnreadable("f", 2, 3)
	requireSame(t, content, b.read("f"))
	s := b.Stats()
	require.Equal(t, []uint64{21, 3, 3}, []uint64{s.ReadHits, s.ReadMisses, s.UnreadableBlocks})
}

func TestAnEditThatNoSampleCoversShowsInTheCachedBlocks(t *testing.T) {
	for name, meanwhile := range map[string]func(b *bench){
		"alone": nil,
		"after a direct write elsewhere": func(b *bench) {
			_, err := b.file("f").Write(noise(3, 100), 0, Direct)
			require.NoError(t, err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, images := crashesOf(t, func(b *bench) {
				b.read("f")
				writeBacks["overwrite"](b)
			}, meanwhile)
			for _, image := range images {
				require.False(t, foreign(t, image, b.cfg))
				h, err := image.OpenPath("f", hdd.ForWrite)
				require.NoError(t, err)
				_, err = h.WriteAt([]byte("theirs"), 45*block.Size)
				require.NoError(t, err)
				require.True(t, foreign(t, image, b.cfg))
			}
		})
	}
}

func TestZerosThatSomeoneAddedAreNoSignOfOurAppend(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("f", noise(1, block.Size))
	b.write("f", noise(2, 2*block.Size), 1)
	b.barrier("f")
	after := b.machine.PowerCut(0)
	require.NoError(t, after.WriteFile("f", append(noise(3, block.Size), make([]byte, block.Size)...)))
	require.True(t, foreign(t, after, b.cfg))
}

func TestAnEditThatStartsLikeOurDataIsNoSignOfOurWriteBack(t *testing.T) {
	b := newBench(t, configFor(t, "lru", Persist))
	b.seed("f", nil)
	b.write("f", noise(2, 2*block.Size), 0)
	b.barrier("f")
	after := b.machine.PowerCut(0)
	require.NoError(t, after.WriteFile("f", noise(2, 10)))
	require.True(t, foreign(t, after, b.cfg))
}
