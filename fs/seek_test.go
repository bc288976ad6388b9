package fs

import (
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// A file is drawn byte by byte: d is data, a dot a hole, and k a hole over which the kernel has a dirty page.
// p is like k, but passes for data until the first pull.
func TestASeekSkipsNoDirtyPageWhenBackingChangesItsMind(t *testing.T) {
	for _, c := range []struct {
		file         string
		whence, want int
	}{
		{"dppk.", unix.SEEK_HOLE, 4},
		{"dpp", unix.SEEK_HOLE, 3},
		{"..p.d", unix.SEEK_DATA, 2},
		{"..p.", unix.SEEK_DATA, 2},
		{".kp.d", unix.SEEK_DATA, 1},
		{"..k", unix.SEEK_DATA, 2},
	} {
		file := c.file
		find := func(off int64) (int64, fuse.Status) {
			wanted := map[int]string{unix.SEEK_DATA: "dp", unix.SEEK_HOLE: ".k"}[c.whence]
			if i := strings.IndexAny(file[off:], wanted); i >= 0 {
				return off + int64(i), fuse.OK
			} else if c.whence == unix.SEEK_HOLE && int(off) < len(file) {
				return int64(len(file)), fuse.OK
			}
			return 0, noMoreData
		}
		pull := func(off, length int64) {
			end := off + length
			if length == toTheEnd {
				end = int64(len(file))
			}
			file = strings.ReplaceAll(file[:off]+strings.ReplaceAll(file[off:end], "k", "d")+file[end:], "p", "k")
		}
		found, st := seek(0, c.whence, find, pull)
		require.Equal(t, fuse.OK, st, c.file)
		require.EqualValues(t, c.want, found, c.file)
	}
}
