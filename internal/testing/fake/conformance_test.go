package fake

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

// randomCall makes one call on one of the open handles, and may add to them.
func randomCall(rng *rand.Rand, handles *[]hdd.Handle) syscall.Errno {
	pick := func() (hdd.Handle, string) {
		return (*handles)[rng.IntN(len(*handles))], string(rune('a' + rng.IntN(3)))
	}
	h, name := pick()
	to, newName := pick()
	off, length := rng.Int64N(3*pageSize), 1+rng.Int64N(2*pageSize)
	var err error
	onFile := func(call func(hdd.Handle) error) {
		var file hdd.Handle
		if file, err = h.Open(name, hdd.ForWrite); err == nil {
			err = errors.Join(call(file), file.Close())
		}
	}
	switch rng.IntN(12) {
	case 0:
		err = h.Mknod(name, syscall.S_IFREG|0o600, 0)
	case 1:
		err = h.Mkdir(name, 0o700)
	case 2:
		var opened hdd.Handle
		if opened, err = h.Open(name, hdd.ForRead); err == nil && len(*handles) < 5 {
			*handles = append(*handles, opened)
		} else if err == nil {
			err = opened.Close()
		}
	case 3:
		err = h.Link(name, to, newName)
	case 4:
		err = h.Unlink(name)
	case 5:
		err = h.Rmdir(name)
	case 6, 7:
		err = h.Rename(name, to, newName, uint32(rng.IntN(3)))
	case 8:
		onFile(func(f hdd.Handle) error {
			_, err := f.WriteAt(bytes.Repeat([]byte{byte(off)}, int(length)), off)
			return err
		})
	case 9:
		onFile(func(f hdd.Handle) error { return f.Truncate(off) })
	case 10:
		onFile(func(f hdd.Handle) error {
			return f.Allocate(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
		})
	case 11:
		if _, isFake := h.(*handle); isFake { // it changes nothing that shows, and is slow on a disk
			err = h.Sync()
		}
	}
	var errno syscall.Errno
	errors.As(err, &errno)
	return errno
}

func TestTheFakeAnswersAsLinuxDoes(t *testing.T) {
	for seed := range uint64(60) {
		linux, m := must(hdd.Open(t.TempDir(), hdd.Options{})), New(Options{})
		handles := [2][]hdd.Handle{{linux.Root()}, {m.Disk().Root()}}
		for step := range uint64(200) {
			want := randomCall(rand.New(rand.NewPCG(seed, step)), &handles[0])
			got := randomCall(rand.New(rand.NewPCG(seed, step)), &handles[1])
			require.Equal(t, want, got, "seed %d, step %d: want %v, got %v", seed, step, want, got)
			for _, n := range m.PowerCut(step).fs.inodes {
				require.True(t, !n.isDir() || n.links == 1, "a directory has one name")
			}
		}
		want := describe(linux.Root())
		require.Equal(t, want, describe(m.Kill().Disk().Root()))
		require.NoError(t, m.Disk().SyncAll())
		require.Equal(t, want, describe(m.PowerCut(seed).Disk().Root()))
		for _, h := range handles[0][1:] {
			require.NoError(t, h.Close())
		}
		require.NoError(t, linux.Close())
	}
}
