package tree

import (
	"bytes"
	"encoding/hex"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

var (
	sampleEntry = Entry{
		State: Described, Era: 3, Linked: true, ID: 4, Generation: 5, Numbered: 6, Ctime: hdd.Time{Sec: 30, Nsec: 1},
		Attr: hdd.Attr{
			ID: hdd.Identity{Volume: 7, Inode: 8, Birth: 9}, Mode: syscall.S_IFLNK | 0o777, Nlink: 2, UID: 10, GID: 11, Rdev: 12, Size: 13, Sectors: 14,
			Atime: hdd.Time{Sec: -15, Nsec: 16}, Mtime: hdd.Time{Sec: 17, Nsec: 18}, Ctime: hdd.Time{Sec: 19, Nsec: 20}, Quirks: hdd.AppendOnly,
		},
		Extras: Extras{Era: 2, Target: "to", Complete: true, Xattrs: []Xattr{{Described, "user.a", "b"}, {State: Absent, Name: "security.selinux"}}},
	}
	sampleLeaf    = leaf{start: 10, end: 300, spans: []span{{11, 20, 3}}, records: []record{{12, "a", "\x01\x03", true}, {200, "", "v", false}}}
	sampleSummary = Summary{true, Eras{4, 2, 1}, 3, Totals{5, 6, 7}, hdd.Space{BlockSize: 8, Blocks: 9, Free: 10, Available: 11, Files: 12, FreeFiles: 13, NameMax: 14}}
)

func samplePage() []byte {
	page := make([]byte, pageBytes)
	sampleLeaf.encode(page)
	return page
}

// A change to any of these needs a new format version, and a migration.
func TestFormatIsPinned(t *testing.T) {
	require.Equal(t, "df020304ffc302070809000000000000000500000010020a0b0c0d0e221200000004140000004310000000160100000006020102746f020306757365722e61016211", hex.EncodeToString([]byte(sampleEntry.encode())))
	require.Equal(t, "0aa2020101090302020361020103bc01000176", hex.EncodeToString(bytes.TrimRight(samplePage(), "\x00")))
	require.Equal(t, "010402010305060708090a0b0c0d0e", hex.EncodeToString(sampleSummary.Append(nil)))
	at, name := linkKey(sampleEntry.Attr.ID)
	require.Equal(t, "07080900000000000000", hex.EncodeToString([]byte(name)))
	k := Key{Dir: 5, Name: "Été"}
	require.Equal(t, []position{0x10000002ec4a4, 1<<48 - 1, 0x80cfad22b8b6, 2, 1<<46 + 2}, []position{k.position(), Key{}.position(), at, ID(4).handle(), ID(5).handle()})
	require.Equal(t, "03a489bb81808040", hex.EncodeToString(k.Doubt(OfName).Append(nil)))
}

func TestAllDecodesToWhatWasEncoded(t *testing.T) {
	require.Equal(t, sampleEntry, decodeEntry(sampleEntry.encode()))
	require.Equal(t, &sampleLeaf, decodeLeaf(10, samplePage()))
	require.Nil(t, decodeLeaf(11, samplePage()))
	summary, ok := DecodeSummary(sampleSummary.Append(nil))
	require.True(t, ok)
	require.Equal(t, sampleSummary, summary)
}

func FuzzLeaf(f *testing.F) {
	f.Add(samplePage()[:32])
	f.Fuzz(func(t *testing.T, start []byte) {
		page := make([]byte, pageBytes)
		copy(page, start)
		if l := decodeLeaf(10, page); l != nil {
			l.encode(page)
			require.Equal(t, l, decodeLeaf(10, page))
		}
	})
}

func FuzzEntry(f *testing.F) {
	f.Add(sampleEntry.encode())
	f.Fuzz(func(t *testing.T, value string) {
		e := decodeEntry(value)
		again := decodeEntry(e.encode())
		require.Equal(t, []any{e.State, e.ID, e.Attr}, []any{again.State, again.ID, again.Attr})
		if summary, ok := DecodeSummary([]byte(value)); ok {
			require.Less(t, summary.Usable, summary.Trusted)
		}
		New(newShelf(), Totals{}).Void(DecodeDoubt([]byte(value)), 1)
	})
}
