package policy

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// forgetRegistered leaves the registry as the test found it.
func forgetRegistered(t *testing.T) {
	before := extended.Load()
	t.Cleanup(func() { extended.Store(before) })
}

func register(t *testing.T, d Definition) Spec {
	t.Helper()
	forgetRegistered(t)
	spec, err := Register(d)
	require.NoError(t, err)
	return spec
}

func anotherLRU(env Env, _ Values) Policy { return newLRU(env) }

func anotherAuto(env Env, _ Values) ContainerPolicy { return newAuto(env) }

func TestRegisterNamesWhatIsWrong(t *testing.T) {
	forgetRegistered(t)
	before := Names()
	with := func(options ...Option) Definition { return Definition{Name: "mine", New: anotherLRU, Options: options} }
	for _, c := range []struct {
		Definition
		cause string
	}{
		{Definition{New: anotherLRU}, "bad name"},
		{Definition{Name: "Mine", New: anotherLRU}, "bad name"},
		{Definition{Name: "a:b", New: anotherLRU}, "bad name"},
		{Definition{Name: "mine\n", New: anotherLRU}, `"mine\n": bad name`},
		{Definition{Name: "lru", New: anotherLRU}, "taken"},
		{Definition{Name: "mine"}, "either New or NewContainer"},
		{Definition{Name: "mine", New: anotherLRU, NewContainer: anotherAuto}, "either New or NewContainer"},
		{Definition{Name: "mine", New: anotherLRU, Streams: 2}, "no streams"},
		{Definition{Name: "mine", NewContainer: anotherAuto, Streams: -1}, "1 to 32"},
		{Definition{Name: "mine", NewContainer: anotherAuto, Streams: 33}, "1 to 32"},
		{with(make([]Option, 9)...), "the limit is 8"},
		{with(Option{Key: "a=b"}), `bad option key "a=b"`},
		{with(Option{Key: "a"}, Option{Key: "a"}), "listed twice"},
		{with(Option{Key: "a", Default: 3}), "the default 3 is not a number from 0 to 0"},
		{with(Option{Key: "a", Default: 0.5, Max: 1, Whole: true}), "not a whole number"},
		{with(Option{Key: "a", Default: math.NaN(), Max: 1}), "the default NaN"},
	} {
		_, err := Register(c.Definition)
		assert.ErrorContains(t, err, c.cause)
	}
	assert.Equal(t, before, Names())
}

func TestARegisteredPolicyGetsItsOptions(t *testing.T) {
	var got Values
	options := []Option{{Key: "a", Default: 1, Max: 5}, {Key: "b", Default: 2, Max: 5}}
	spec := register(t, Definition{Name: "mine", Options: options, New: func(env Env, values Values) Policy {
		got = values
		return newLRU(env)
	}})
	options[0].Key = "changed afterwards"

	same, err := Parse("MINE:a=1")
	require.NoError(t, err)
	assert.True(t, spec == same)
	other, err := Parse("mine:b=4.5")
	require.NoError(t, err)
	assert.False(t, spec == other)
	assert.Equal(t, "mine:b=4.5", other.String())
	other.New(Env{})
	assert.Equal(t, Values{"a": 1, "b": 4.5}, got)
	_, err = Parse("mine:b=6")
	assert.ErrorContains(t, err, "from 0 to 5")
	assert.Equal(t, "auto", Spec{}.Name())
}

func TestOfConcurrentRegistrationsOneGetsEachName(t *testing.T) {
	forgetRegistered(t)
	const names = 20
	var accepted atomic.Int32
	var running sync.WaitGroup
	for range 4 {
		running.Go(func() {
			for i := range names {
				name := fmt.Sprint("mine", i)
				if _, err := Register(Definition{Name: name, New: anotherLRU}); err == nil {
					accepted.Add(1)
				}
				spec, err := Parse(name)
				assert.NoError(t, err)
				assert.Equal(t, name, spec.Name())
			}
		})
	}
	running.Wait()
	assert.EqualValues(t, names, accepted.Load())
}

func TestTheGuardsChangeNoDecisionOfASoundPolicy(t *testing.T) {
	for _, name := range Names() {
		spec, err := Parse(name)
		require.NoError(t, err)
		if spec.Buckets() {
			continue
		}
		t.Run(name, func(t *testing.T) {
			original := newModel(t, name, 512, 8)
			d := Definition{Name: "copy"}
			if spec.Containers() {
				d.Streams = len(original.open)
				d.NewContainer = func(env Env, _ Values) ContainerPolicy { return spec.New(env).(ContainerPolicy) }
			} else {
				d.New = func(env Env, _ Values) Policy { return spec.New(env) }
			}
			register(t, d)
			copied := newModel(t, "copy", 512, 8)
			for _, m := range []*model{original, copied} {
				skewed(m, 10_000)
				m.resize(300)
				skewed(m, 5000)
			}
			assert.Equal(t, [3]int{original.hits, original.writes, original.copies}, [3]int{copied.hits, copied.writes, copied.copies})
			assert.Equal(t, original.resident, copied.resident)
		})
	}
}

// careless admits everything, evicts only what is absent, and names streams that do not exist.
type careless struct {
	ContainerPolicy
	host Host
}

func (careless) Hit(Request)                             {}
func (careless) Remove(Key, Place)                       {}
func (careless) Route(Request) Stream                    { return 999 }
func (careless) Placed(Key, Place, Place, bool)          {}
func (careless) Sealed(Container, Stream)                {}
func (careless) Victim() (Container, bool)               { return 0, false }
func (careless) Erased(Container)                        {}
func (careless) Survives(_ Key, at Place) (Stream, bool) { return 999, at.Page == 0 }

func (p careless) Miss(req Request) bool {
	if p.host != nil {
		p.host.Evict(req.Key)
		p.host.Evict(Key{File: 99})
	}
	return true
}

// The model fails the test at the first breach of the contract that reaches it.
func TestTheGuardsKeepACarelessPolicyToTheContract(t *testing.T) {
	register(t, Definition{Name: "blocks", New: func(env Env, _ Values) Policy { return careless{host: env.Host} }})
	m := newModel(t, "blocks", 100, 8)
	skewed(m, 2000)
	assert.Len(t, m.resident, 100)

	var given Env
	spec := register(t, Definition{Name: "containers", Streams: 3, NewContainer: func(env Env, _ Values) ContainerPolicy {
		given = env
		return careless{}
	}})
	m = newModel(t, "containers", 100, 8)
	skewed(m, 2000)
	assert.Positive(t, m.copies)
	assert.Equal(t, 3, given.Streams)
	given.Host.Seal(999)
	assert.Equal(t, []Stream{2}, m.sealing)
	m.fixed = 5
	assert.Equal(t, []int{5, 0}, []int{given.Host.Fixed(0), given.Host.Fixed(999)})
	assert.Equal(t, []int{1, 2}, []int{spec.Streams(4), spec.Streams(10)})
}
