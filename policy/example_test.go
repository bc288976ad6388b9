package policy_test

import (
	"fmt"
	"log"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

// shortRuns admits a block only near the start of a sequential run, and leaves
// eviction to the policy that it embeds.
type shortRuns struct {
	policy.Policy
	limit uint64
}

func (p shortRuns) Miss(req policy.Request) bool { return req.Run < p.limit && p.Policy.Miss(req) }

// This registers a policy with one option, and replays two scans of a file
// through the engine to see how many hits it gets.
func ExampleRegister() {
	lru, err := policy.Parse("lru")
	if err != nil {
		log.Fatal(err)
	}
	_, err = policy.Register(policy.Definition{
		Name:    "short-runs",
		Options: []policy.Option{{Key: "limit", Default: 32, Min: 1, Max: 1 << 20, Whole: true}},
		New: func(env policy.Env, values policy.Values) policy.Policy {
			return shortRuns{lru.New(env), uint64(values["limit"])}
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	for _, name := range []string{"lru", "short-runs", "short-runs:limit=100"} {
		spec, err := policy.Parse(name)
		if err != nil {
			log.Fatal(err)
		}
		const cacheBlocks, fileBlocks = 1000, 3000
		replay, err := blockcache.NewReplay(blockcache.Config{Policy: spec}, blockcache.LayoutForBlocks(cacheBlocks, spec, 0, 0), nil)
		if err != nil {
			log.Fatal(err)
		}
		for n := range int64(2 * fileBlocks) {
			read := blockcache.Event{Op: blockcache.OpRead, File: 1, Offset: n % fileBlocks * 4096, Length: 4096}
			if err := replay.Apply(read); err != nil {
				log.Fatal(err)
			}
		}
		fmt.Println(spec, "hits:", replay.Stats().ReadHits)
	}
	// Output:
	// lru hits: 0
	// short-runs hits: 32
	// short-runs:limit=100 hits: 100
}
