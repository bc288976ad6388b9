package trace

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/ulikunitz/xz"
)

const archivedLines = 3000

// archives holds one trace in each compression. Go has no bzip2 encoder.
func archives(tb testing.TB) map[string][]byte {
	tb.Helper()
	bzipped, err := base64.StdEncoding.DecodeString("QlpoOTFBWSZTWQ9cAS0ABrJIAAAQfwAgAFCGBAmqow0yiTmkSbRJxEmqJO0SZRJlQheF3JFOFCQD1wBLQA==")
	require.NoError(tb, err)
	all := map[string][]byte{"bzip2": bzipped}
	for kind, open := range map[string]func(io.Writer) (io.WriteCloser, error){
		"gzip": func(w io.Writer) (io.WriteCloser, error) { return gzip.NewWriter(w), nil },
		"zstd": func(w io.Writer) (io.WriteCloser, error) { return zstd.NewWriter(w) },
		"xz": func(w io.Writer) (io.WriteCloser, error) {
			return xz.WriterConfig{BlockSize: 2000, DictCap: 4096}.NewWriter(w)
		},
	} {
		var out bytes.Buffer
		w, err := open(&out)
		require.NoError(tb, err)
		for i := range archivedLines {
			_, err := fmt.Fprintln(w, i%7)
			require.NoError(tb, err)
		}
		require.NoError(tb, w.Close())
		all[kind] = out.Bytes()
	}
	return all
}

func TestArchivesAreReadWholeEvenWhenJoined(t *testing.T) {
	for kind, archive := range archives(t) {
		_, got, err := readAll(bytes.NewReader(bytes.Repeat(archive, 2)), "")
		require.NoError(t, err, kind)
		require.Len(t, got, 2*archivedLines, kind)
		assert.Equal(t, request(read, 0, 1, 6*BlockSize, BlockSize), got[archivedLines+6], kind)
	}
}

func TestAnArchiveCutAnywhereIsCalledTruncated(t *testing.T) {
	const signatureBytes = 5
	for kind, archive := range archives(t) {
		for n := signatureBytes; n < len(archive); n++ {
			_, _, err := readAll(bytes.NewReader(archive[:n]), "")
			require.ErrorContains(t, err, "the "+kind+" archive is", "%d of %d bytes", n, len(archive))
			require.ErrorContains(t, err, "truncated")
		}
	}
}

func TestAWrongChecksumIsCalledDamage(t *testing.T) {
	archive := archives(t)["gzip"]
	archive[len(archive)-6] ^= 1
	_, _, err := readAll(bytes.NewReader(archive), "")
	assert.ErrorContains(t, err, "the gzip archive is damaged")
}
