package presence

import (
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

// stalled is a disk, its root and every file. Each call waits until answer is closed.
type stalled struct {
	hdd.Handle
	answer chan struct{}
	closes atomic.Int32
}

type stalledDisk struct {
	hdd.Disk
	root *stalled
}

func (d stalledDisk) Root() hdd.Handle { return d.root }
func (stalledDisk) Close() error       { return nil }

func (s *stalled) wait() error {
	<-s.answer
	return nil
}

func (s *stalled) Statfs() (hdd.Space, error)                  { return hdd.Space{}, s.wait() }
func (s *stalled) Stat() (hdd.Attr, error)                     { return hdd.Attr{}, s.wait() }
func (s *stalled) Open(string, hdd.Access) (hdd.Handle, error) { return s, s.wait() }
func (s *stalled) Unlink(string) error                         { return s.wait() }

func (s *stalled) ReadAt(p []byte, _ int64) (int, error) {
	err := s.wait()
	return copy(p, "late"), err
}

func (s *stalled) Close() error {
	defer s.closes.Add(1)
	return s.wait()
}

func start(call func() error) <-chan error {
	outcome := make(chan error, 1)
	go func() { outcome <- call() }()
	return outcome
}

func TestGivingUpFreesOnlyTheCallsThatChangeNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backing := &stalled{answer: make(chan struct{})}
		disk := Watch(stalledDisk{root: backing}, discard)
		disk.AllowGivingUp()
		root, buffer := disk.Root(), []byte("mine")
		read := start(func() (err error) { _, err = root.ReadAt(buffer, 0); return err })
		open := start(func() (err error) { _, err = root.Open("f", hdd.ForRead); return err })
		unlink := start(func() error { return root.Unlink("f") })
		pass(time.Hour)
		require.Empty(t, read, "gave up unasked")

		disk.GiveUp()
		assert.ErrorIs(t, <-read, syscall.EHOSTDOWN)
		assert.ErrorIs(t, <-open, syscall.EHOSTDOWN)
		calls := disk.Activity().Calls
		_, err := root.Stat()
		assert.ErrorIs(t, err, syscall.EHOSTDOWN)
		assert.NoError(t, root.Close())
		pass(time.Hour)
		assert.Equal(t, calls+1, disk.Activity().Calls, "only the close may start")
		assert.Empty(t, unlink)

		close(backing.answer)
		assert.NoError(t, <-unlink)
		pass(time.Hour)
		assert.Equal(t, "mine", string(buffer))
		assert.EqualValues(t, 2, backing.closes.Load(), "the root, and the file that was opened too late")
		require.NoError(t, disk.Close())
	})
}

func TestGivingUpStillWaitsForABackingThatIsOnlySlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backing := &stalled{answer: make(chan struct{})}
		disk := Watch(stalledDisk{root: backing}, discard)
		disk.AllowGivingUp()
		disk.GiveUp()
		time.AfterFunc(2*tickInterval, func() { close(backing.answer) })
		buffer := []byte("mine, too")
		n, err := disk.Root().ReadAt(buffer, 0)
		require.NoError(t, err)
		assert.Equal(t, 4, n)
		assert.Equal(t, "late, too", string(buffer))
		require.NoError(t, disk.Close())
		pass(time.Hour)
	})
}
