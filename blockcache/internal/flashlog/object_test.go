package flashlog

import (
	"strings"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
)

// A cache of scattered blocks has one run for each.
func TestARunTakesSixteenBytes(t *testing.T) {
	require.EqualValues(t, 16, unsafe.Sizeof(run{}))
}

func TestATombstoneAtTheHorizonMayLieInAFreeContainer(t *testing.T) {
	r := newRig(t)
	dead, filler := r.NewID(), r.NewID()
	r.put(dead, "text")

	// The record dies in the first commit of a sweep that takes several.
	r.objects.sweep = &sweep{start: r.Open()}
	r.put(dead, "")
	home := r.homeOf(dead)
	for r.objects.sweep != nil {
		r.Sweep()
		r.commit()
	}
	for home.state != format.Sealed {
		r.put(filler, "text")
	}
	r.release(home)
	r.commit()

	require.Len(t, r.afterPowerCut(0).records(), 1)
}

func TestRecordsAndTombstonesLeaveAContainerThatIsReleased(t *testing.T) {
	r := newRig(t)
	dead, kept := r.NewID(), r.NewID()
	r.put(dead, "its container stays")
	r.SealAll()
	r.put(dead, "")
	r.put(kept, "text")
	home := r.homeOf(kept)
	require.Same(t, home, r.homeOf(dead))
	r.SealAll()
	r.release(home)
	r.commit()

	erased, size := r.machine.PowerCut(0), r.Flash.Pages*block.Size
	require.NoError(t, erased.Store().WriteAt(make([]byte, size), flashdev.Labels*block.Size+int64(home.id)*int64(size)))
	require.Equal(t, map[format.ID][]byte{kept: []byte("text")}, load(t, erased).records())
}

func TestARecordThatShrinksLosesItsOtherParts(t *testing.T) {
	r := newRig(t)
	id := r.NewID()
	for _, text := range []string{strings.Repeat("ab", partBytes+1), strings.Repeat("c", partBytes), "d"} {
		r.put(id, text)
		after := r.afterPowerCut(0)
		require.Equal(t, map[format.ID][]byte{id: []byte(text)}, after.records())
		require.Equal(t, len(text), after.Users.Bytes())
		require.Greater(t, after.NewID(), id)
	}
}
