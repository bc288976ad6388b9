package control

import (
	"context"
	"fmt"
	"net"
	"os"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

const stranger = 4001

func claimOn(t *testing.T, dir string) Claim {
	t.Helper()
	claim, err := ClaimOn(dir)
	require.NoError(t, err)
	return claim
}

// listenAs holds a name as another user, and accepts nothing.
func listenAs(t *testing.T, uid uintptr, address Address) {
	t.Helper()
	fusetest.NeedRoot(t)
	var listener *net.UnixListener
	var err error
	var thread sync.WaitGroup
	thread.Go(func() {
		// The raw call changes this thread alone.
		runtime.LockOSThread()
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, 0, uid, 0); errno != 0 {
			err = errno
			return
		}
		listener, err = net.ListenUnix("unix", address.unixAddr())
		_, _, _ = unix.RawSyscall(unix.SYS_SETRESUID, 0, 0, 0)
	})
	thread.Wait()
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
}

func TestAClaimIsALockOnTheDirectory(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.Symlink(".", dir+"/alias"))
	first, err := Listen(claimOn(t, dir), nil)
	require.NoError(t, err)
	_, err = Listen(claimOn(t, dir+"/alias"), nil)
	assert.Equal(t, &TakenError{first.Address(), os.Getpid()}, err)
	first.Close()
	second, err := Listen(claimOn(t, dir+"/alias"), nil)
	require.NoError(t, err)
	second.Close()
	assert.NotEqual(t, first.Address(), second.Address())
}

func TestAPathIsClaimedApartFromItsDirectory(t *testing.T) {
	dir := t.TempDir()
	absent := ClaimOnPath(dir + "/absent")
	require.NoError(t, absent.Check())
	first, err := Listen(absent, func(context.Context, Request, func(Reply)) (Reply, error) { return Reply{Mounted: true}, nil })
	require.NoError(t, err)
	defer first.Close()
	reply, err := Do(first.Address(), Request{Op: Status}, nil)
	require.NoError(t, err)
	assert.True(t, reply.Mounted)

	require.NoError(t, os.Mkdir(dir+"/absent", 0o700))
	assert.Equal(t, &TakenError{first.Address(), os.Getpid()}, ClaimOnPath(dir+"/absent").Check())
	assert.NoError(t, claimOn(t, dir+"/absent").Check())
	assert.NoError(t, ClaimOnPath(dir).Check())
}

func TestOfRacingClaimsAtMostOneWins(t *testing.T) {
	claim := claimOn(t, t.TempDir())
	for range 50 {
		winners := make(chan *Server, 4)
		var racers sync.WaitGroup
		for range cap(winners) {
			racers.Go(func() {
				if s, err := Listen(claim, nil); err == nil {
					winners <- s
				} else {
					assert.ErrorAs(t, err, new(*TakenError))
				}
			})
		}
		racers.Wait()
		close(winners)
		assert.LessOrEqual(t, len(winners), 1)
		for s := range winners {
			s.Close()
		}
	}
}

func TestAStrangerNeitherBlocksNorPosesAsTheDaemon(t *testing.T) {
	claim := claimOn(t, t.TempDir())
	old, err := Listen(claim, nil)
	require.NoError(t, err)
	old.Close()
	listenAs(t, stranger, old.Address())
	listenAs(t, stranger, Address(fmt.Sprintf("%s%d-own", claim.prefix, stranger)))
	listenAs(t, stranger, Address(claim.prefix+"odd\nname"))

	_, err = Start(old.Address(), Request{Op: Status})
	assert.ErrorContains(t, err, "user 4001 has taken")

	s, err := Listen(claim, nil)
	require.NoError(t, err)
	defer s.Close()
	_, err = Listen(claim, nil)
	assert.Equal(t, &TakenError{s.Address(), os.Getpid()}, err, "the stranger hid the daemon")
}

func TestTheDaemonOfTheDirectorysOwnerCounts(t *testing.T) {
	fusetest.NeedRoot(t)
	dir := t.TempDir()
	require.NoError(t, os.Chown(dir, stranger, stranger))
	claim := claimOn(t, dir)
	address := Address(fmt.Sprintf("%s%d-own", claim.prefix, stranger))
	listenAs(t, stranger, address)
	_, err := Listen(claim, nil)
	assert.Equal(t, &TakenError{address, os.Getpid()}, err)
}
