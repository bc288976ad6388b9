package blockcache

import (
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
)

var sampleGeometry = flashdev.Geometry{Containers: 20, Pages: 16}

func sampleRecords() []byte {
	k := &container{id: 3, epoch: 5, erases: 2, state: stateSealed, stream: 1, end: 9, live: bitmap{6}, dirty: bitmap{2}, liveCount: 2, dirtyCount: 1}
	f := &File{id: 7, fileState: fileState{
		identity: hdd.Identity{Volume: 1, Inode: 2, Birth: 3}, base: fingerprint{4, hdd.Time{Sec: 5, Nsec: 6}, hdd.Time{Sec: -7, Nsec: 8}},
		size: 10, backed: 9, mtime: hdd.Time{Sec: 11, Nsec: 12}, flags: flagWriting | flagCut | flagTimed | flagPinned,
	}}
	p := endRecord(le.AppendUint32(appendNumbers(startRecord(nil, kindData), 7, 300), 0xaabbccdd))
	for _, x := range []logged{k, f, &File{id: 8, item: item{gone: true}}, &notePart{key: noteKey{7, 1}, text: []byte("hi")}} {
		p = append(p, x.encode(nil)...)
	}
	return append(p, commitRecord{1, 2, 9, hdd.Time{Sec: 3}, lifetime{4, 5}}.encode(nil)...)
}

func sampleSuperblock() superblock {
	return superblock{cacheID{1}, 2, 3, sampleGeometry, endedOwing, 4, lifetime{5, 6}, []byte("own"), []void{{7, 8}}}
}

// A change to any of these bytes needs a new format version, and a migration.
func TestFormatIsPinned(t *testing.T) {
	require.Equal(t, "01070007ac02ddccbbaa0317000305020201090206000000000000000200000000000000041700070f010203040a060000000d080000000a09160c0000000401000805040007016869060a0001020906000000000405", hex.EncodeToString(sampleRecords()))
	s := sampleSuperblock()
	require.Equal(t, "4859425249444653010000007f111ba5010000000000000000000000000000000203141001040506036f776e01070800", hex.EncodeToString(s.encode()[:48]))
	entry := batch{commit: 9, page: 0, pages: 1, records: []byte{0x80, 0, 0}}.appendEntry(nil)
	page := make([]byte, blockSize)
	encodeHeader(page, stamp{cacheID{1}, 2, 3, 0}, entry)
	require.Equal(t, "4859424291d82ea101000000000000000000000000000000020000000000000003000000000000000900010380000000", hex.EncodeToString(page[:48]))
	encodeSummary(page, stamp{cacheID{1}, 2, 3, 0}, entry)
	require.Equal(t, "000900010380000048594253ef9e83d80100000000000000000000000000000002000000000000000300000007000000", hex.EncodeToString(page[blockSize-48:]))
	require.Equal(t, "4859425050f0ac1e010000000000000000000000000000000200000000000000", hex.EncodeToString(encodeHint(progressMagic, cacheID{1}, 2)[:32]))
	require.Equal(t, "4859425150f0ac1e010000000000000000000000000000000200000000000000", hex.EncodeToString(encodeHint(settledMagic, cacheID{1}, 2)[:32]))
	require.Equal(t, []int{2, 3}, []int{progressLabel, settledLabel})
}

func TestRecordsDecodeToWhatWasEncoded(t *testing.T) {
	all, err := decodeRecords(batch{commit: 2, pages: 1, records: sampleRecords()}, sampleGeometry)
	require.NoError(t, err)
	require.EqualValues(t, 0xaabbccdd, all.data[0].sum(0))
	require.EqualValues(t, 300, all.data[0].key.Block)
	require.Equal(t, containerRecord{3, 5, 2, stateSealed, 1, 9, le.AppendUint64(nil, 6), le.AppendUint64(nil, 2)}, all.containers[0].record)
	require.Equal(t, hdd.Time{Sec: -7, Nsec: 8}, all.files[0].record.base.ctime)
	require.True(t, all.files[1].record.gone)
	require.Equal(t, noteRecord{noteKey{7, 1}, []byte("hi")}, all.notes[0].record)
	require.Equal(t, commitRecord{1, 2, 9, hdd.Time{Sec: 3}, lifetime{4, 5}}, *all.commit)
}

func TestUnknownRecordsAreRefusedUnlessOptional(t *testing.T) {
	_, err := decodeRecords(batch{records: []byte{0x7f, 0, 0}}, sampleGeometry)
	require.ErrorIs(t, err, ErrVersion)
	_, err = decodeRecords(batch{records: []byte{0xff, 1, 0, 9}}, sampleGeometry)
	require.NoError(t, err)
}

func FuzzSuperblock(f *testing.F) {
	s := sampleSuperblock()
	f.Add(s.encode()[16:64])
	f.Fuzz(func(t *testing.T, body []byte) {
		page := make([]byte, blockSize)
		le.PutUint32(page[copy(page, superMagic):], formatVersion)
		copy(page[16:], body)
		le.PutUint32(page[12:], checksum(page[16:]))
		s, err := decodeSuperblock(page)
		if err != nil {
			require.ErrorIs(t, err, ErrCorrupt)
			return
		}
		again, err := decodeSuperblock(s.encode())
		require.NoError(t, err)
		require.Equal(t, s, again)
	})
}

func FuzzRecords(f *testing.F) {
	f.Add(sampleRecords())
	f.Fuzz(func(t *testing.T, p []byte) {
		b := batch{commit: 2, page: 3, pages: 4, records: p}
		all, err := decodeRecords(b, sampleGeometry)
		if err != nil {
			return
		}
		for _, r := range all.data {
			require.LessOrEqual(t, r.page+r.count(), b.end())
		}
		for _, r := range all.containers {
			require.Less(t, int(r.record.id), sampleGeometry.Containers)
		}
	})
}

func FuzzSummary(f *testing.F) {
	f.Add(batch{commit: 9, pages: 1, records: sampleRecords()}.appendEntry(nil))
	f.Fuzz(func(t *testing.T, entries []byte) {
		last := make([]byte, summaryPages(len(entries))*blockSize)
		encodeSummary(last, stamp{}, entries)
		batches, _ := decodeSummary(last, sampleGeometry.Pages)
		end := 0
		for _, b := range batches {
			require.Equal(t, end, b.page)
			end = b.end()
		}
		require.LessOrEqual(t, end, sampleGeometry.Pages)
	})
}
