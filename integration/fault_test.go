package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/faultfs"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// faultyFS returns a file system that outlives the mount's clean-up.
func faultyFS(t *testing.T, m *harness.Mount) *faultfs.FS {
	f := faultfs.New(t)
	t.Cleanup(func() {
		f.Heal()
		m.Close()
	})
	return f
}

// onFaultyDisk puts a mount's backing directory on a faultyFS.
func onFaultyDisk(t *testing.T, m *harness.Mount) *faultfs.FS {
	disk := faultyFS(t, m)
	m.Backing = disk.Dir
	return disk
}

// Case 5.
func TestFullBackingReportsENOSPCAndDrains(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		space := harness.Scale(16*mib, 64*mib)
		harness.Tmpfs(t, m.Backing, space)
		m.ExpectWarnings()
		m.With(held, fmt.Sprint("--cache-size=", 4*space)).Start()
		free := func() int {
			var fs unix.Statfs_t
			require.NoError(t, unix.Statfs(m.Dir, &fs))
			return int(fs.Bavail) * int(fs.Frsize)
		}

		before, early := free(), fileSet{dir: "early", count: 32, size: 64 * kib}
		early.each(t, m.Dir, write)
		require.Positive(t, m.Stats(".").DirtyBytes)
		require.GreaterOrEqual(t, before-free(), early.bytes(), "df must count dirty data")

		late := fileSet{dir: "late", count: space * 200 / 64 / (128 * kib), size: 128 * kib, key: 1}
		accepted := map[string][]byte{}
		late.each(t, m.Dir, func(t *testing.T, path string, data []byte) {
			mkdir(t, filepath.Dir(path))
			if err := tryWriteSynced(path, data); err != nil {
				require.ErrorIs(t, err, unix.ENOSPC)
				require.NoError(t, os.RemoveAll(path))
			} else {
				accepted[path[len(m.Dir):]] = data
			}
		})
		require.InDelta(t, space*3/4, len(accepted)*late.size, float64(space/4), "bytes accepted")

		m.Stop()
		early.each(t, m.Backing, requireContent)
		for name, data := range accepted {
			requireContent(t, m.BackingPath(name), data)
		}
	})
}

// Case 6.
func TestDirtyDataOutlastsBackingErrors(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		disk := onFaultyDisk(t, m)
		m.ExpectWarnings()
		m.With(running).Start()
		data := noise(1, 10*block)

		disk.FailWrites(unix.EIO)
		if err := tryWriteSynced(m.Path("at-risk"), data); persists(t) {
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, unix.EIO)
		}
		requireRefusal(t, m.Try("flush", m.Dir), 1, "input/output error")
		require.Positive(t, disk.Faults())
		require.Equal(t, len(data), m.Stats(".").DirtyBytes)
		require.Contains(t, m.Run("stats", m.Dir), "at-risk")
		requireServed(t, m.Path("at-risk"), data)

		disk.Heal()
		harness.Await(t, "the retry", func() bool { return m.Stats(".").DirtyBytes == 0 })
		requireContent(t, disk.Source+"/at-risk", data)
		require.NotContains(t, m.Run("stats", m.Dir), "at-risk")
	})
}

func TestUnmountThatCannotDrainSaysSo(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		disk := onFaultyDisk(t, m)
		m.ExpectWarnings()
		m.With(held).Start()
		data := noise(1, 10*block)
		write(t, m.Path("f"), data)

		disk.FailWrites(unix.EIO)
		requireRefusal(t, m.TryStop(), 1, "recover")
		if harness.Mounted(t, m.Dir) {
			harness.Unmount(t, m.Dir)
		}
		require.Equal(t, 1, m.Release().Wait(t))

		disk.Heal()
		m.Run("recover", "--cache", m.Cache, m.Backing)
		requireContent(t, disk.Source+"/f", data)
	})
}

// Case 15.
func TestStalledWriteBackHoldsUpNothingElse(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		disk := onFaultyDisk(t, m)
		cached, cold := fileSet{dir: "cached", count: 10, size: 8 * block}, fileSet{dir: "cold", count: 10, size: 8 * block, key: 1}
		cached.each(t, disk.Source, write)
		cold.each(t, disk.Source, write)
		m.With(held, "--cache-size=64MiB").Start()
		m.Run("warm", m.Path(cached.dir))

		// Backwards and in pieces, so that it is no stream that would pass the log by.
		data := noise(2, 4*mib)
		for off := len(data) - 64*kib; off >= 0; off -= 64 * kib {
			writeAt(t, m.Path("large"), data[off:off+64*kib], int64(off))
		}
		disk.Stall("large")
		flush := exec.Command(m.Binary, "flush", m.Path("large"))
		require.NoError(t, flush.Start())
		harness.Await(t, "the stall", func() bool { return disk.Faults() > 0 })

		other := fileSet{dir: "other", count: 10, size: 8 * block, key: 3}
		requireAllHits(t, m, cached)
		requireServed(t, m.Path("large"), data)
		cold.each(t, m.Dir, requireServed)
		other.each(t, m.Dir, writeSynced)
		require.NoError(t, os.Rename(m.Path(other.name(0)), m.Path(other.name(1))))
		require.Positive(t, m.Stats("large").DirtyBytes)

		disk.Heal()
		require.NoError(t, flush.Wait())
		requireContent(t, disk.Source+"/large", data)
	})
}

// Case 16.
func TestMountAfterACrashDoesNotWaitForWriteBack(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		disk, data := onFaultyDisk(t, m), noise(1, 10*block)
		m.With(held).Start()
		write(t, m.Path("f"), data)
		killDirty(t, m, "f")

		disk.Stall("f")
		m.With(running).Start()
		harness.Await(t, "the stall", func() bool { return disk.Faults() > 0 })
		requireServed(t, m.Path("f"), data)
		writeSynced(t, m.Path("new"), data)

		disk.Heal()
		harness.Await(t, "write-back", func() bool { return m.Stats(".").DirtyBytes == 0 })
		requireContent(t, disk.Source+"/f", data)
	})
}

// flip inverts a byte of the cache file.
func flip(t *testing.T, m *harness.Mount, off int) {
	t.Helper()
	file, b := open(t, cacheFile(t, m), os.O_RDWR), make([]byte, 1)
	_, err := file.ReadAt(b, int64(off))
	require.NoError(t, err)
	_, err = file.WriteAt([]byte{^b[0]}, int64(off))
	require.NoError(t, errors.Join(err, file.Sync(), file.Close()))
}

// flipInBlock damages the cached copy of a block.
func flipInBlock(t *testing.T, m *harness.Mount, data []byte) {
	t.Helper()
	off := -1
	harness.Await(t, "the block to reach flash", func() bool {
		image, err := os.ReadFile(cacheFile(t, m))
		require.NoError(t, err)
		off = bytes.Index(image, data[:block])
		return off >= 0
	})
	flip(t, m, off+100)
}

// Case 11.
func TestDamagedCleanBlockIsFetchedAgain(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.ExpectDamage()
		data := noise(1, 8*block)
		write(t, m.BackingPath("f"), data)
		m.Start()
		m.Run("warm", m.Dir)
		m.Restart()
		flipInBlock(t, m, data[3*block:])
		requireServed(t, m.Path("f"), data)
		require.Positive(t, m.Stats(".").ChecksumErrors)
		m.Stop()
	})
}

// Case 11.
func TestDamagedDirtyBlockIsAnErrorThatNamesTheFile(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.ExpectDamage()
		m.With(held).Start()
		data, sound := noise(1, 8*block), fileSet{dir: "sound", count: 64, size: 64 * kib, key: 2}
		write(t, m.Path("victim"), data)
		sound.each(t, m.Dir, write) // pushes the victim out of any buffer
		flipInBlock(t, m, data[3*block:])

		_, err := readDirect(m.Path("victim"))
		require.ErrorIs(t, err, unix.EIO)
		require.Contains(t, m.Log(), "victim")
		require.Equal(t, 1, m.TryStop().Code, "umount must not claim that all is written back")
		sound.each(t, m.Backing, requireContent)
		written, err := os.ReadFile(m.BackingPath("victim"))
		require.NoError(t, err)
		require.False(t, bytes.Contains(written, data[3*block:3*block+100]), "the damaged block was written back")
	})
}

// Case 11.
func TestDamagedBookkeepingNeverYieldsWrongBytes(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.ExpectDamage()
		m.With("--cache-size=16MiB", "--policy=lru").Start()
		files := fileSet{dir: "d", count: 30, size: 16 * block}
		// An old version of each file stays behind in the log.
		for files.key = range 2 {
			files.each(t, m.Dir, write)
			m.Run("flush", m.Dir)
			m.Run("warm", m.Dir)
		}
		m.Stop()
		image, err := os.ReadFile(cacheFile(t, m))
		require.NoError(t, err)

		// File data is noise, so a page with a run of zeros that is not blank is ours.
		var ours []int
		for off := 0; off < len(image); off += block {
			if page := image[off : off+block]; bytes.Contains(page, make([]byte, 6)) && !bytes.Equal(page, make([]byte, block)) {
				ours = append(ours, off)
			}
		}
		require.NotEmpty(t, ours)
		for i := 0; i < len(ours); i += harness.Scale(len(ours)/6+1, 1) {
			writeAt(t, cacheFile(t, m), image, 0)
			flip(t, m, ours[i]+(8+13*i)%64)
			m.Start()
			files.each(t, m.Dir, requireServed)
			m.Stop()
			files.each(t, m.Backing, requireContent)
		}
	})
}

// Case 12.
func TestMountOutlivesItsSSD(t *testing.T) {
	for name, fail := range map[string]func(*faultfs.FS){
		"broken": func(ssd *faultfs.FS) { ssd.FailAll(unix.EIO) },
		"full":   func(ssd *faultfs.FS) { ssd.FailWrites(unix.ENOSPC) },
	} {
		t.Run(name, func(t *testing.T) {
			underWriteBack(t, func(t *testing.T, m *harness.Mount) {
				ssd := faultyFS(t, m)
				m.Cache = ssd.Dir + "/cache"
				m.ExpectDamage()
				clean, fresh := fileSet{dir: "clean", count: 20, size: 8 * block}, fileSet{dir: "fresh", count: 20, size: 8 * block, key: 1}
				clean.each(t, m.Backing, write)
				m.With(held).Start()
				m.Run("warm", m.Dir)
				m.Restart()
				exposed := noise(2, 8*block)
				writeSynced(t, m.Path("exposed"), exposed)

				fail(ssd)
				clean.each(t, m.Dir, requireServed)
				_ = tryWriteSynced(m.Path("first"), exposed) // the call that meets the fault may report it
				fresh.each(t, m.Dir, writeSynced)
				fresh.each(t, m.Dir, requireServed)
				harness.Await(t, "the fault to be met", func() bool { return ssd.Faults() > 0 })
				require.Regexp(t, "level=(WARN|ERROR)", m.Log())

				stop := m.TryStop()
				fresh.each(t, m.Backing, requireContent)
				if got, _ := os.ReadFile(m.BackingPath("exposed")); !bytes.Equal(got, exposed) {
					require.True(t, persists(t) && name == "broken", "synced data is lost")
					require.Equal(t, 1, stop.Code)
					require.Contains(t, stop.Stderr+m.Log(), "exposed")
				}
			})
		})
	}
}

// Case 12.
func TestCacheMayBeDeletedBetweenMounts(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		files := fileSet{dir: "d", count: 10, size: 3*block + 1}
		m.With(held).Start()
		files.each(t, m.Dir, write)
		m.Stop()
		require.NoError(t, os.RemoveAll(m.Cache))
		m.Start()
		files.each(t, m.Dir, requireServed)
	})
}
