package format

import (
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
	"github.com/hybridfs/hybridfs/policy"
)

var sampleGeometry = flashdev.Geometry{Containers: 20, Pages: 16}

var sampleContainer = ContainerRecord{3, 5, 2, Sealed, 1, 9, Bitmap{6}, Bitmap{2}}

func sampleRecords() []byte {
	p := ExtendData(StartData(nil, policy.Key{File: 7, Block: 300}, false), 0, 0xaabbccdd)
	p = sampleContainer.Append(p)
	p = FileRecord{ID: 7, FileState: FileState{
		Identity: hdd.Identity{Volume: 1, Inode: 2, Birth: 3}, Base: Fingerprint{4, hdd.Time{Sec: 5, Nsec: 6}, hdd.Time{Sec: -7, Nsec: 8}},
		Size: 10, Backed: 9, Mtime: hdd.Time{Sec: 11, Nsec: 12}, Flags: Writing | Cut | Timed | Pinned,
	}}.Append(p)
	p = FileRecord{ID: 8, Gone: true}.Append(p)
	p = UserRecord{UserKey{7, 1}, []byte("hi")}.Append(p)
	return CommitRecord{1, 2, 9, hdd.Time{Sec: 3}, Lifetime{4, 5}}.Append(p)
}

func sampleSuperblock() Superblock {
	return Superblock{CacheID{1}, 2, 3, sampleGeometry, EndedOwing, 4, Lifetime{5, 6}, []byte("own"), []Void{{7, 8}}}
}

// A change to any of these bytes needs a new format version, and a migration.
func TestFormatIsPinned(t *testing.T) {
	require.Equal(t, "01070007ac02ddccbbaa0317000305020201090206000000000000000200000000000000041700070f010203040a060000000d080000000a09160c0000000401000805040007016869060a0001020906000000000405", hex.EncodeToString(sampleRecords()))
	s := sampleSuperblock()
	require.Equal(t, "4859425249444653020000007f111ba5010000000000000000000000000000000203141001040506036f776e01070800", hex.EncodeToString(s.Encode()[:48]))
	first := make([]byte, block.Size)
	_, err := hex.Decode(first, []byte("4859425249444653010000007f111ba5010000000000000000000000000000000203141001040506036f776e01070800"))
	require.NoError(t, err)
	decoded, err := DecodeSuperblock(first)
	require.NoError(t, err)
	require.Equal(t, s, decoded, "version 1 is still read")
	entry := Batch{Commit: 9, Page: 0, Pages: 1, Records: []byte{0x80, 0, 0}}.AppendEntry(nil)
	page := make([]byte, block.Size)
	EncodeHeader(page, Stamp{CacheID{1}, 2, 3}, 0, entry)
	require.Equal(t, "4859424291d82ea101000000000000000000000000000000020000000000000003000000000000000900010380000000", hex.EncodeToString(page[:48]))
	EncodeSummary(page, Stamp{CacheID{1}, 2, 3}, entry)
	require.Equal(t, "000900010380000048594253ef9e83d80100000000000000000000000000000002000000000000000300000007000000", hex.EncodeToString(page[block.Size-48:]))
	require.Equal(t, "4859425050f0ac1e010000000000000000000000000000000200000000000000", hex.EncodeToString(SyncedHint.Encode(CacheID{1}, 2)[:32]))
	require.Equal(t, "4859425150f0ac1e010000000000000000000000000000000200000000000000", hex.EncodeToString(SettledHint.Encode(CacheID{1}, 2)[:32]))
	require.Equal(t, []int{2, 3}, []int{SyncedHint.Label, SettledHint.Label})
}

func TestRecordsDecodeToWhatWasEncoded(t *testing.T) {
	all, err := DecodeRecords(Batch{Commit: 2, Pages: 1, Records: sampleRecords()}, sampleGeometry)
	require.NoError(t, err)
	require.EqualValues(t, 0xaabbccdd, all.Data[0].Sum(0))
	require.EqualValues(t, 300, all.Data[0].Key.Block)
	require.Equal(t, sampleContainer, all.Containers[0].Record)
	require.Equal(t, hdd.Time{Sec: -7, Nsec: 8}, all.Files[0].Record.Base.Ctime)
	require.True(t, all.Files[1].Record.Gone)
	require.Equal(t, UserRecord{UserKey{7, 1}, []byte("hi")}, all.Users[0].Record)
	require.Equal(t, CommitRecord{1, 2, 9, hdd.Time{Sec: 3}, Lifetime{4, 5}}, *all.Commit)
}

func TestUnknownRecordsAreRefusedUnlessOptional(t *testing.T) {
	_, err := DecodeRecords(Batch{Records: []byte{0x7f, 0, 0}}, sampleGeometry)
	require.ErrorIs(t, err, ErrVersion)
	_, err = DecodeRecords(Batch{Records: []byte{0xff, 1, 0, 9}}, sampleGeometry)
	require.NoError(t, err)
}

func FuzzSuperblock(f *testing.F) {
	s := sampleSuperblock()
	f.Add(s.Encode()[16:64])
	f.Fuzz(func(t *testing.T, body []byte) {
		page := make([]byte, block.Size)
		le.PutUint32(page[copy(page, superMagic):], version)
		copy(page[16:], body)
		le.PutUint32(page[12:], Checksum(page[16:]))
		s, err := DecodeSuperblock(page)
		if err != nil {
			require.ErrorIs(t, err, ErrCorrupt)
			return
		}
		again, err := DecodeSuperblock(s.Encode())
		require.NoError(t, err)
		require.Equal(t, s, again)
	})
}

func FuzzRecords(f *testing.F) {
	f.Add(sampleRecords())
	f.Fuzz(func(t *testing.T, p []byte) {
		b := Batch{Commit: 2, Page: 3, Pages: 4, Records: p}
		all, err := DecodeRecords(b, sampleGeometry)
		if err != nil {
			return
		}
		for _, r := range all.Data {
			require.LessOrEqual(t, r.Page+r.Count(), b.End())
		}
		for _, r := range all.Containers {
			require.Less(t, int(r.Record.ID), sampleGeometry.Containers)
		}
	})
}

func FuzzSummary(f *testing.F) {
	f.Add(Batch{Commit: 9, Pages: 1, Records: sampleRecords()}.AppendEntry(nil))
	f.Fuzz(func(t *testing.T, entries []byte) {
		last := make([]byte, SummaryPages(len(entries))*block.Size)
		EncodeSummary(last, Stamp{}, entries)
		batches, _ := DecodeSummary(last, sampleGeometry.Pages)
		end := 0
		for _, b := range batches {
			require.Equal(t, end, b.Page)
			end = b.End()
		}
		require.LessOrEqual(t, end, sampleGeometry.Pages)
	})
}

// A change to these bytes needs a new format version, and a migration.
func TestEvidenceFormatIsPinned(t *testing.T) {
	e := &Evidence{
		Size: 5, Floor: 4, Limit: 6, Samples: []Sample{{7, [Sectors]uint16{1, 2, 3, 4, 5, 6, 7, 0x0809}}},
		Loose: span.Set{{From: 10, To: 11}}, Prefixes: []Prefix{{'a'}},
	}
	require.Equal(t, "05040601070100020003000400050006000700090801"+"0a0b016100000000000000", hex.EncodeToString(e.append(nil)))
	f := FileRecord{ID: 7, FileState: FileState{Flags: Writing}, Evidence: e}
	all, err := DecodeRecords(Batch{Records: f.Append(nil)}, sampleGeometry)
	require.NoError(t, err)
	require.Equal(t, e, all.Files[0].Record.Evidence)
}
