package flashlog

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/policy"
)

func TestAppendAssignsAPageAndUnlockCopiesIt(t *testing.T) {
	r, data, got := newRig(t), pageOf(1), pageOf(0)
	r.Lock()
	p := r.appendPage(policy.Key{File: 1}, data)
	require.Equal(t, pageOf(0), block.Page(p.use.buffer.Load().bytes, p.First))
	r.Unlock()
	clear(data)
	require.Zero(t, p.ReadBuffered(got).Count)
	require.Equal(t, pageOf(1), got)
}

func TestAReaderAndProgramWaitForTheCopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, got := newRig(t), pageOf(0)
		r.Lock()
		early := r.appendPage(policy.Key{File: 1}, pageOf(1))
		r.Unlock()

		// This Unlock stops between letting go of the lock and copying.
		r.Lock()
		late := r.appendPage(policy.Key{File: 1, Block: 1}, pageOf(2))
		r.Seal(late.Container)
		pending, shared := r.writer.copies, late.use.buffer.Load()
		r.writer.copies = nil
		r.Unlock()

		early.ReadBuffered(got)
		require.Equal(t, pageOf(1), got, "a page that has arrived is read at once")
		var finished atomic.Int32
		go func() { late.ReadBuffered(got); finished.Add(1) }()
		go func() { assert.NoError(t, r.Program()); finished.Add(1) }()
		synctest.Wait()
		assert.Zero(t, finished.Load())
		assert.EqualValues(t, 2, shared.holders.Load(), "the log and the reader hold the buffer")

		pending.run()
		synctest.Wait()
		require.EqualValues(t, 2, finished.Load())
		require.Equal(t, pageOf(2), got)
		require.Empty(t, r.Flash.ReadPages(late, got))
	})
}

func TestABufferIsNotRecycledUnderAReader(t *testing.T) {
	r := newRig(t)
	r.Lock()
	p := r.appendPage(policy.Key{File: 1}, pageOf(1))
	r.Seal(p.Container)
	r.Unlock()
	held := p.use.buffer.Load()
	require.True(t, held.hold())

	for range spareBuffers + 1 {
		r.sealedPage(2)
	}
	require.Equal(t, pageOf(1), held.pages(p.First, 1))
	require.Equal(t, p, p.ReadBuffered(pageOf(0)), "a later reader is sent to the device")

	spare := len(r.writer.spare)
	held.letGo()
	require.Len(t, r.writer.spare, spare+1)
	require.False(t, held.hold())
}

func TestPagesAreReadFromTheDeviceUpToWhereTheBufferStarts(t *testing.T) {
	r := newRig(t)
	r.Lock()
	p := r.appendPage(policy.Key{File: 1}, pageOf(1))
	r.Unlock()
	require.Zero(t, p.OnDevice())
	r.commit()
	r.Lock()
	next := r.appendPage(policy.Key{File: 1, Block: 1}, pageOf(2))
	r.Unlock()
	require.Same(t, p.Container, next.Container)
	require.Equal(t, p, p.ReadBuffered(pageOf(0)))
	require.Zero(t, next.OnDevice())
}

func TestPagesKnowWhenTheirContainerIsReused(t *testing.T) {
	r, got := newRig(t), pageOf(0)
	old := r.sealedPage(1)
	r.release(old.Container)
	r.commit()
	require.False(t, old.Reused(), "a free container keeps its bytes")
	require.Empty(t, r.Flash.ReadPages(old, got))
	require.Equal(t, pageOf(1), got)

	next := r.sealedPage(2)
	for next.Container != old.Container {
		r.release(next.Container)
		next = r.sealedPage(2)
	}
	require.True(t, old.Reused())
	require.False(t, next.Reused())
	require.Equal(t, old.Use()+1, next.Use())
	require.Equal(t, []Fault{{}}, r.Flash.ReadPages(old, got), "the old pages keep their own checksums")
}
