package fs

import (
	"bytes"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/flashdev"
)

func TestLargeReadsAtOnceGetTheirOwnBytes(t *testing.T) {
	eachSetup(t, func(t *testing.T, m *testMount) {
		var readers sync.WaitGroup
		for i := range 2 * hugeReplyCount {
			name, want := strconv.Itoa(i), bytes.Repeat([]byte{byte(i)}, 2*largeReadBytes+i)
			require.NoError(t, os.WriteFile(m.backing(name), want, 0o644))
			file, got := m.open(name, syscall.O_DIRECT), flashdev.Buffer(maxRequestBytes/flashdev.PageSize)
			readers.Go(func() {
				for range 30 {
					n, _ := file.ReadAt(got, 0)
					assert.True(t, bytes.Equal(want, got[:n]), "file %s", name)
				}
			})
		}
		readers.Wait()
	})
}

func TestAHugeReplysBytesOutliveIt(t *testing.T) {
	request := make([]byte, largeReadBytes)
	r, buffer := newReply(request)
	require.IsType(t, &hugeReply{}, r)
	r.keep(copy(buffer, "first"))
	sent, _ := r.Bytes(request)
	r.Done()
	copy(buffer, "later")
	require.Equal(t, "first", string(sent))
}
