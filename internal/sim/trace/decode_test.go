package trace

import (
	"archive/tar"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strings"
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

// tarOf takes pairs of a name and a text.
func tarOf(tb testing.TB, files ...string) []byte {
	tb.Helper()
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	require.NoError(tb, w.WriteHeader(&tar.Header{Name: "day/", Typeflag: tar.TypeDir}))
	for i := 0; i < len(files); i += 2 {
		require.NoError(tb, w.WriteHeader(&tar.Header{Name: "day/" + files[i], Size: int64(len(files[i+1]))}))
		_, err := io.WriteString(w, files[i+1])
		require.NoError(tb, err)
	}
	require.NoError(tb, w.Close())
	return out.Bytes()
}

func gzipped(t *testing.T, data []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(data)
	require.NoError(t, errors.Join(err, w.Close()))
	return out.Bytes()
}

func TestATarArchiveOfOneTraceIsRead(t *testing.T) {
	sample := samples["tencent"]
	plain := tarOf(t, "._hour", "\x00\x05", "hour", sample.text)
	_, got, err := readAll(bytes.NewReader(gzipped(t, plain)), "")
	require.NoError(t, err)
	assert.Equal(t, sample.want, got)

	damaged := gzipped(t, tarOf(t, "hour", strings.Repeat(sample.text, 1000)))
	damaged[len(damaged)-6] ^= 1
	for want, data := range map[string][]byte{
		"the gzip archive is damaged":                              damaged,
		"the tar archive is truncated":                             plain[:4*512+10],
		"the tar archive holds no file":                            tarOf(t),
		`holds both "day/a" and "day/b"; unpack it`:                tarOf(t, "a", sample.text, "b", sample.text),
		`"day/README", the first file in the tar archive: line 33`: tarOf(t, "README", strings.Repeat("Read me\n", 1000), "b", sample.text),
	} {
		_, _, err := readAll(bytes.NewReader(data), "")
		assert.ErrorContains(t, err, want)
	}
}
