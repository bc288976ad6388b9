package volume

import (
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

func sampleNote() fileNote {
	return fileNote{
		identity: hdd.Identity{Volume: 1, Inode: 2, Birth: 3}, flags: flagMoved | flagCreated | flagAttrs | flagVolatile | flagYields,
		mode: 0o644, uid: 4, gid: 5, mtime: hdd.Time{Sec: 6, Nsec: 7}, wants: []string{"a/b"}, formers: []string{"c", "\xff\n"},
	}
}

// A change to these bytes needs a new format version, and a migration.
func TestNoteFormatIsPinned(t *testing.T) {
	n := sampleNote()
	require.Equal(t, "010102031fa403040506070103612f6202016302ff0a", hex.EncodeToString(n.encode()))
	require.Equal(t, "02010203", hex.EncodeToString(appendHead(kindPin, n.identity)))
	require.Equal(t, "020000000000000003000000000000002f78", hex.EncodeToString(owner{n.identity, "/x"}.encode()))
}

func TestNoteCannotLeadOutOfBacking(t *testing.T) {
	for _, path := range []string{"../x", "/x", "a/../../x", "a//b", "", "a/.", "a\x00"} {
		n := sampleNote()
		n.wants = []string{path}
		_, _, err := decodeNote(n.encode())
		require.ErrorIs(t, err, blockcache.ErrCorrupt, "%q", path)
	}
}

func FuzzNote(f *testing.F) {
	n := sampleNote()
	f.Add(n.encode())
	f.Fuzz(func(t *testing.T, text []byte) {
		kind, n, err := decodeNote(text)
		if err != nil || kind != kindFile {
			return
		}
		require.LessOrEqual(t, len(n.encode()), n.size())
		_, again, err := decodeNote(n.encode())
		require.NoError(t, err)
		require.Equal(t, n, again)
	})
}
