package policy

import "sync/atomic"

// kind is one row of the registry.
type kind struct {
	name    string
	options []Option
	// streams counts the open containers that a ContainerPolicy needs. It is nil for a block policy.
	streams func(containers int, s settings) int
	// buckets is set for wlfc, whose ranges the engine has to know: see Spec.Buckets.
	buckets bool
	build   func(Env, settings) Policy
}

// plain adapts the constructor of a policy without options.
func plain[P Policy](build func(Env) P) func(Env, settings) Policy {
	return func(env Env, _ settings) Policy { return build(env) }
}

// builtIn lists the policies of this package. The first is the default.
var builtIn = []kind{
	{name: "auto", streams: autoStreamCount, build: plain(newAuto)},
	{name: "lru", build: plain(newLRU)},
	{name: "fifo", build: plain(newFIFO)},
	{name: "lfu", build: plain(newLFU)},
	{name: "mq", options: mqOptions, build: newMQ},
	{name: "arc", build: plain(newARC)},
	{name: "larc", build: plain(newLARC)},
	{name: "dualq", build: plain(newDualQueue)},
	{name: "s3fifo", options: s3fifoOptions, build: newS3FIFO},
	{name: "sac", build: plain(newSAC)},
	{name: "wlfc", options: wlfcOptions, streams: wlfcStreamCount, buckets: true, build: newWLFC},
	{name: "ripq", options: ripqOptions, streams: ripqStreamCount, build: newRIPQ},
	{name: "pannier", options: pannierOptions, streams: pannierStreamCount, build: newPannier},
}

// extended is builtIn and then the registered policies, or nil before the first.
// Register replaces it by a longer copy, so a row never moves and readers need no lock.
var extended atomic.Pointer[[]kind]

func kinds() []kind {
	if all := extended.Load(); all != nil {
		return *all
	}
	return builtIn
}

// Names lists the online policies: the default first, and the registered ones last.
func Names() []string {
	var names []string
	for _, k := range kinds() {
		names = append(names, k.name)
	}
	return names
}
