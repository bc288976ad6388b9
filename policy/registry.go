package policy

// kind is one row of the registry.
type kind struct {
	name    string
	options []option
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

// registry lists every online policy. The first is the default.
var registry = []kind{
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

// Names lists the online policies, the default first.
func Names() []string {
	names := make([]string, len(registry))
	for i, k := range registry {
		names[i] = k.name
	}
	return names
}
