package integration

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/faultfs"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

func TestFaultFSFailsAndStallsOnDemand(t *testing.T) {
	t.Parallel()
	f, data := faultfs.New(t), []byte("data")
	writeSynced(t, f.Dir+"/kept", data)

	f.FailWrites(unix.ENOSPC)
	require.ErrorIs(t, os.WriteFile(f.Dir+"/new", data, 0o644), unix.ENOSPC)
	requireServed(t, f.Dir+"/kept", data)
	f.FailAll(unix.EIO)
	_, err := readDirect(f.Dir + "/kept")
	require.ErrorIs(t, err, unix.EIO)
	f.Heal()

	faults, done := f.Faults(), make(chan error, 1)
	f.Stall("slow")
	go func() { done <- tryWriteSynced(f.Dir+"/slow", data) }()
	harness.Await(t, "the stall", func() bool { return f.Faults() > faults })
	writeSynced(t, f.Dir+"/other", data)
	require.Empty(t, done)
	f.Heal()
	require.NoError(t, <-done)
	requireContent(t, f.Source+"/slow", data)
}
