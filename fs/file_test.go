package fs

import (
	"bytes"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

func TestStopKeepsWhatTheKernelStillHeld(t *testing.T) {
	eachSetup(t, func(t *testing.T, m *testMount) {
		data := bytes.Repeat([]byte("0123456789"), 30_000)
		written := m.open("written", 0)
		require.NoError(t, os.Chtimes(written.Name(), time.Unix(1, 0), time.Unix(1, 0)))
		writeAt(t, written, data, 0)
		mapped := m.open("mapped", 0)
		require.NoError(t, mapped.Truncate(int64(len(data))))
		memory, err := unix.Mmap(int(mapped.Fd()), 0, len(data), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		require.NoError(t, err)
		defer func() { assert.NoError(t, unix.Munmap(memory)) }()
		copy(memory, data)

		m.stop()
		for _, name := range []string{"written", "mapped"} {
			assert.True(t, string(data) == readFile(t, m.backing(name)), name)
		}
		info, err := os.Stat(m.backing("written"))
		require.NoError(t, err)
		assert.NotEqualValues(t, 1, info.ModTime().Unix(), "the content changed and the time did not")
		entry, err := mounttab.At(m.path(""))
		require.NoError(t, err)
		assert.Nil(t, entry)
		_, _ = written.WriteAt(data, 0)
		assert.Error(t, written.Close(), "a write after the stop was lost in silence")
	})
}

func TestHoleSearchSeesDataThatTheKernelHolds(t *testing.T) {
	eachSetup(t, func(t *testing.T, m *testMount) {
		const far = 1 << 20
		f, page := m.open("f", 0), bytes.Repeat([]byte{1}, 4096)
		seek := func(off int64, whence int) int64 {
			found, err := f.Seek(off, whence)
			require.NoError(t, err)
			return found
		}
		writeAt(t, f, page, 2*far)
		assert.EqualValues(t, 2*far, seek(0, unix.SEEK_DATA))
		writeAt(t, f, page, far)
		assert.EqualValues(t, far, seek(0, unix.SEEK_DATA))
		writeAt(t, f, page, far+4096)
		assert.EqualValues(t, far+8192, seek(far, unix.SEEK_HOLE))
		_, err := f.Seek(3*far, unix.SEEK_DATA)
		assert.ErrorIs(t, err, syscall.ENXIO)
	})
}

func TestCopyAndPunch(t *testing.T) {
	eachSetup(t, func(t *testing.T, m *testMount) {
		text := strings.Repeat("abcdefg", 200_000)
		from, to := m.open("from", 0), m.open("to", 0)
		writeAt(t, from, []byte(text), 0)
		n, err := unix.CopyFileRange(int(from.Fd()), new(int64(3)), int(to.Fd()), new(int64(2)), 1<<30, 0)
		require.NoError(t, err)
		assert.Equal(t, len(text)-3, n)
		require.NoError(t, unix.Fallocate(int(to.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 4, 5000))
		want := "\x00\x00de" + strings.Repeat("\x00", 5000) + text[5005:]
		assert.True(t, want == readFile(t, m.path("to")))
		require.NoError(t, from.Close())
		require.NoError(t, to.Close())
		m.stop()
		assert.True(t, want == readFile(t, m.backing("to")))
	})
}

func TestSynchronousWritesAreOnBackingWhenTheyReturn(t *testing.T) {
	eachSetup(t, func(t *testing.T, m *testMount) {
		page := flashdev.Buffer(1)
		copy(page, "durable")
		for _, flags := range []int{unix.O_SYNC, unix.O_DSYNC, unix.O_DSYNC | unix.O_DIRECT} {
			name := strconv.Itoa(flags)
			writeAt(t, m.open(name, flags), page, 0)
			assert.True(t, string(page) == readFile(t, m.backing(name)), "flags %#o", flags)
		}
		before := m.totals().BarrierLatency.Count()
		dir, err := os.Open(m.path(""))
		require.NoError(t, err)
		defer dir.Close()
		require.NoError(t, dir.Sync())
		assert.Equal(t, before+1, m.totals().BarrierLatency.Count())
	})
}

func TestTheKernelKeepsPagesBetweenOpensUnlessRevalidateIs0(t *testing.T) {
	for name, s := range setups {
		t.Run(name, func(t *testing.T) {
			m := mount(t, s)
			writeFile(t, m.backing("f"), "text")
			readFile(t, m.path("f"))
			before := m.totals().ReadBytes
			readFile(t, m.path("f"))
			assert.Equal(t, s.Revalidate == 0, m.totals().ReadBytes > before)
		})
	}
}

func TestChangesInBackingShowAfterRevalidate(t *testing.T) {
	for _, revalidate := range []time.Duration{0, 50 * time.Millisecond} {
		m := mount(t, setup{Revalidate: revalidate})
		writeFile(t, m.backing("f"), "old")
		assert.Equal(t, "old", readFile(t, m.path("f")))
		assert.NoFileExists(t, m.path("g"))
		assert.Equal(t, []string{"f"}, list(t, m.path("")))

		time.Sleep(20 * time.Millisecond) // a clock tick, so that the times differ
		writeFile(t, m.backing("f"), "new")
		writeFile(t, m.backing("g"), "")
		time.Sleep(2 * revalidate)
		assert.Equal(t, "new", readFile(t, m.path("f")))
		assert.FileExists(t, m.path("g"))
		assert.ElementsMatch(t, []string{"f", "g"}, list(t, m.path("")))
	}
}

func TestCreateOpensAFileThatAppearedInBacking(t *testing.T) {
	m := mount(t, modern)
	assert.NoFileExists(t, m.path("f"))
	writeFile(t, m.backing("f"), "theirs")
	assert.NoFileExists(t, m.path("f"), "the kernel should remember a missing name")
	f := m.open("f", os.O_APPEND)
	_, err := f.WriteString(" and ours")
	require.NoError(t, err)
	assert.Equal(t, "theirs and ours", readFile(t, m.path("f")))
}

func TestLocksHoldBetweenDescriptors(t *testing.T) {
	eachSetup(t, func(t *testing.T, m *testMount) {
		first, second := m.open("f", 0).Fd(), m.open("f", 0).Fd()
		require.NoError(t, unix.Flock(int(first), unix.LOCK_EX))
		assert.ErrorIs(t, unix.Flock(int(second), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
		require.NoError(t, unix.FcntlFlock(first, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
		assert.ErrorIs(t, unix.FcntlFlock(second, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK}), unix.EAGAIN)
	})
}
