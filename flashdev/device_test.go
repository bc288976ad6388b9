package flashdev

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const us = time.Microsecond

func modelled(t testing.TB, text string, geo Geometry) (*Device, *VirtualClock) {
	model, err := ParseModel(text)
	require.NoError(t, err)
	clock := new(VirtualClock)
	return New(nil, geo, model, clock), clock
}

func operations(d *Device) []uint64 {
	var counts []uint64
	for _, ch := range d.Stats().Channels {
		counts = append(counts, ch.Operations)
	}
	return counts
}

func TestContainersAreWrittenInOrderAndErasedWhole(t *testing.T) {
	d, _ := modelled(t, "ssd", Geometry{Containers: 2, Pages: 8})
	require.NoError(t, d.Program(1, 0, 2, nil))
	require.NoError(t, d.Program(1, 4, 1, nil))
	require.ErrorContains(t, d.Program(1, 3, 1, nil), "needs an erase")
	require.ErrorContains(t, d.Program(1, 7, 2, nil), "outside")
	require.ErrorContains(t, d.Read(2, 0, 1, nil), "outside")
	require.True(t, d.Written(1))
	d.Erase(1)
	require.False(t, d.Written(1))
	require.NoError(t, d.Program(1, 0, 8, nil))

	d.Restore(0, 41, true)
	require.ErrorContains(t, d.Program(0, 7, 1, nil), "needs an erase")
	d.Erase(0)
	require.Equal(t, []uint32{42, 1}, d.EraseCounts())
	require.EqualValues(t, 42, d.Erases(0))
	require.EqualValues(t, 2, d.Stats().Erasures)
	require.EqualValues(t, 11, d.Stats().Programs)
}

func TestChannelsWorkInParallelAndQueue(t *testing.T) {
	d, clock := modelled(t, "ssd", Geometry{Containers: 2, Pages: 64})
	require.NoError(t, d.Read(0, 0, 8, nil))
	require.Equal(t, 150*us, clock.Done())
	require.NoError(t, d.Read(0, 8, 1, nil))
	require.Equal(t, 300*us, clock.Done())

	clock.Set(time.Second)
	d.Erase(1)
	require.NoError(t, d.Program(1, 0, 1, nil))
	require.Equal(t, time.Second, clock.Done(), "nobody waits for a program")
	require.NoError(t, d.Read(1, 0, 1, nil))
	require.Equal(t, time.Second+2450*us, clock.Done(), "but a read waits behind it")
	require.Equal(t, ChannelStats{Operations: 5, Busy: 2750 * us}, d.Stats().Channels[0])
}

func TestStaticStripingEqualsCountingEachPage(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		model := defaultModel()
		model.channels, model.stripe = 1+rng.IntN(9), 1+rng.IntN(7)
		d := New(nil, Geometry{Containers: 3, Pages: 100}, model, new(VirtualClock))
		c, page := rng.IntN(3), rng.IntN(100)
		pages := 1 + rng.IntN(100-page)
		require.NoError(t, d.Read(Container(c), page, pages, nil))
		want := make([]uint64, model.channels)
		for p := range pages {
			want[(c*100+page+p)/model.stripe%model.channels]++
		}
		require.Equal(t, want, operations(d), "%v, %d pages at %d/%d", model, pages, c, page)
	}
}

func TestContainerStripingAndMaxDeviation(t *testing.T) {
	d, _ := modelled(t, "ssd:channels=4,striping=container", Geometry{Containers: 8, Pages: 16})
	require.Zero(t, d.Stats().MaxDeviation)
	require.NoError(t, d.Program(5, 0, 11, nil))
	d.Erase(5)
	require.NoError(t, d.Read(2, 0, 4, nil))
	require.Equal(t, []uint64{0, 12, 4, 0}, operations(d))
	require.InDelta(t, 3, d.Stats().MaxDeviation, 1e-9)
}

func TestDynamicStripingAvoidsABusyChannelAndRemembers(t *testing.T) {
	d, _ := modelled(t, "ssd:channels=2,striping=dynamic", Geometry{Containers: 2, Pages: 8})
	require.NoError(t, d.Program(0, 0, 1, nil))
	for range 20 {
		require.NoError(t, d.Read(0, 0, 1, nil))
	}
	require.NoError(t, d.Program(1, 0, 4, nil))
	require.Equal(t, []uint64{21, 4}, operations(d))
	require.NoError(t, d.Read(1, 0, 4, nil))
	d.Erase(1)
	require.Equal(t, []uint64{21, 9}, operations(d))
}

func TestAccountingDoesNotAllocate(t *testing.T) {
	d, _ := modelled(t, "ssd", Geometry{Containers: 1, Pages: 512})
	require.Zero(t, testing.AllocsPerRun(10, func() {
		_ = d.Program(0, 0, 512, nil)
		_ = d.Read(0, 3, 100, nil)
		d.Erase(0)
	}))
}

func TestWaitingClockNeverReturnsEarly(t *testing.T) {
	clock := RealClock(true)
	d := New(nil, Geometry{Containers: 1, Pages: 256}, Model{}, clock)
	require.NoError(t, d.Program(0, 0, 256, nil))
	require.GreaterOrEqual(t, clock.Now(), 32*300*us)
}

func TestFreeListGivesTheLeastWornThenTheOldest(t *testing.T) {
	var list FreeList
	for c, erases := range []uint32{3, 1, 2, 1, 1} {
		list.Put(Container(c), erases)
	}
	require.Equal(t, 5, list.Len())
	var order []Container
	for c, ok := list.Take(); ok; c, ok = list.Take() {
		order = append(order, c)
	}
	require.Equal(t, []Container{1, 3, 4, 2, 0}, order)
}

func TestBadModelsNameTheCause(t *testing.T) {
	for text, cause := range map[string]string{
		"tape":                            `unknown flash model "tape"`,
		"ssd:":                            "unknown key",
		"ssd:lanes=2":                     `"lanes=2": unknown key`,
		"ssd:channels=0":                  "from 1 to 128",
		"ssd:read=150":                    "such as 150us",
		"ssd:erase=-1ms":                  "want a duration",
		"ssd:striping=zebra":              "static, container or dynamic",
		"ssd:striping=container,stripe=2": "no meaning",
	} {
		_, err := ParseModel(text)
		require.ErrorContains(t, err, cause)
	}
}

func FuzzParseModel(f *testing.F) {
	f.Add("ssd")
	f.Add("ssd:channels=3,striping=dynamic,stripe=5,read=25us,program=1.5ms,erase=0")
	f.Fuzz(func(t *testing.T, text string) {
		model, err := ParseModel(text)
		if err != nil {
			return
		}
		again, err := ParseModel(model.String())
		require.NoError(t, err)
		require.Equal(t, model, again)
		d := New(nil, Geometry{Containers: 2, Pages: 9}, model, new(VirtualClock))
		require.NoError(t, d.Program(1, 1, 8, nil))
		require.NoError(t, d.Read(1, 0, 9, nil))
		d.Erase(1)
	})
}

func BenchmarkModelledRead(b *testing.B) {
	d, _ := modelled(b, "ssd", Geometry{Containers: 1, Pages: 512})
	for i := 0; b.Loop(); i++ {
		_ = d.Read(0, i%512, 1, nil)
	}
}

func BenchmarkWaitedRead(b *testing.B) {
	d := New(nil, Geometry{Containers: 1, Pages: 1}, Model{}, RealClock(true))
	for b.Loop() {
		_ = d.Read(0, 0, 1, nil)
	}
}
