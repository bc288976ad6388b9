package evidence

import (
	"bytes"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

const sector = format.SectorSize

type cache map[block.No]Block

func (c cache) Runs(r block.Range) (clean, dirty []block.Range) {
	for b := r.From; b < r.To; b++ {
		if cached, ok := c[b]; cached.Clean {
			clean = append(clean, block.Only(b))
		} else if ok {
			dirty = append(dirty, block.Only(b))
		}
	}
	return clean, dirty
}

func (c cache) Blocks(r block.Range) (blocks []Block) {
	for b := r.From; b < r.To; b++ {
		blocks = append(blocks, c[b])
	}
	return blocks
}

// crash is a write-back of twos, to blocks 1 and 8 of a file that had 8 blocks of ones. Block 5 is cached and clean.
type crash struct {
	Case
	backing []byte
}

func newCrash() *crash {
	c := &crash{backing: blocksOf(1, 8)}
	var known Samples
	known.Learn(TakeEnds(0, c.backing, 8*block.Size))
	c.State = format.FileState{
		Base: format.Fingerprint{Size: 8 * block.Size, Mtime: hdd.Time{Sec: 100}, Ctime: hdd.Time{Sec: 100}},
		Size: 9 * block.Size, Backed: 8 * block.Size, Mtime: hdd.Time{Sec: 200}, Flags: format.Writing,
	}
	c.Evidence, c.LastAlive = New(8*block.Size, 8*block.Size, &known), hdd.Time{Sec: 300}
	c.Evidence.AllowSize(c.State.Size)
	c.Cached = cache{1: {Data: blocksOf(2, 1)}, 8: {Data: blocksOf(2, 1)}, 5: {Data: blocksOf(1, 1), Clean: true}}
	c.Attr = hdd.Attr{Mtime: hdd.Time{Sec: 9000}, Ctime: hdd.Time{Sec: 9000}}
	c.Read = func(p []byte, off int64) (int, error) { return copy(p, c.backing[off:]), nil }
	return c
}

func (c *crash) put(off, length int, value byte) {
	c.backing = append(c.backing, make([]byte, max(off+length-len(c.backing), 0))...)
	copy(c.backing[off:], bytes.Repeat([]byte{value}, length))
}

func (c *crash) foreign() (bool, error) {
	c.Attr.Size = int64(len(c.backing))
	return c.Foreign()
}

func TestWhatOurOwnWorkExplains(t *testing.T) {
	for name, tc := range map[string]struct {
		happen  func(c *crash)
		foreign bool
	}{
		"nothing landed":               {func(*crash) {}, false},
		"all landed":                   {func(c *crash) { c.put(block.Size, block.Size, 2); c.put(8*block.Size, block.Size, 2) }, false},
		"one sector landed":            {func(c *crash) { c.put(block.Size+sector, sector, 2) }, false},
		"the size landed alone":        {func(c *crash) { c.put(8*block.Size, block.Size, 0) }, false},
		"an edit in a loose range":     {func(c *crash) { c.Evidence.AllowAnything(sector, sector+1); c.put(sector, 1, 3) }, false},
		"our block is unreadable":      {func(c *crash) { c.Cached.(cache)[1] = Block{Unreadable: true}; c.put(block.Size, 1, 3) }, false},
		"a cut that we owe":            {func(c *crash) { c.Evidence.AllowSize(100); c.backing = c.backing[:100] }, false},
		"a cut that we do not owe":     {func(c *crash) { c.backing = c.backing[:100] }, true},
		"a size beyond ours":           {func(c *crash) { c.put(9*block.Size, 1, 0) }, true},
		"half a sector like ours":      {func(c *crash) { c.put(block.Size, sector/2, 2) }, true},
		"zeros where nothing was cut":  {func(c *crash) { c.put(block.Size, sector, 0) }, true},
		"an edit in a sampled block":   {func(c *crash) { c.put(2*block.Size+9, 1, 3) }, true},
		"an edit in a clean block":     {func(c *crash) { c.put(5*block.Size+9, 1, 3) }, true},
		"an edit in what we append":    {func(c *crash) { c.put(8*block.Size, 1, 3) }, true},
		"first bytes, although loose":  {func(c *crash) { c.Evidence.AllowAnything(0, NoEnd); c.put(0, 1, 3) }, true},
		"an earlier mount's verdict":   {func(c *crash) { c.State.Base.Size = format.UnknownSize }, true},
		"touched before we began":      {func(c *crash) { c.State.Flags = 0 }, true},
		"only renamed before we began": {func(c *crash) { c.State.Flags, c.Attr.Mtime = 0, c.State.Base.Mtime }, false},
		"no evidence, written later":   {func(c *crash) { c.Evidence = nil }, true},
		"no evidence, written in time": {func(c *crash) { c.Evidence, c.LastAlive = nil, c.Attr.Mtime }, false},
	} {
		c := newCrash()
		tc.happen(c)
		foreign, err := c.foreign()
		require.NoError(t, err, name)
		require.Equal(t, tc.foreign, foreign, name)
	}
}

func TestBackingIsReadOnlyIfItsAttributesLeaveADoubt(t *testing.T) {
	c := newCrash()
	c.Read = func([]byte, int64) (int, error) { return 0, syscall.EIO }
	_, err := c.foreign()
	require.ErrorIs(t, err, syscall.EIO)
	for _, c.Attr.Mtime = range []hdd.Time{c.State.Mtime, c.State.Base.Mtime} {
		foreign, err := c.foreign()
		require.NoError(t, err)
		require.False(t, foreign)
	}
}
