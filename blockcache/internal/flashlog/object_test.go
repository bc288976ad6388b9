package flashlog

import (
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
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
