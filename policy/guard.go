package policy

// The guards stand between a cache and a registered policy, which no test of
// ours has seen. They keep its mistakes from costing more than hits.

// boundedHost keeps stream and container numbers within the device.
type boundedHost struct {
	Host
	containers int
	last       Stream
}

func bound(env Env) boundedHost {
	return boundedHost{env.Host, env.Containers, Stream(env.Streams - 1)}
}

func (h boundedHost) Seal(s Stream) { h.Host.Seal(min(s, h.last)) }

func (h boundedHost) Fixed(c Container) int {
	if int64(c) >= int64(h.containers) {
		return 0
	}
	return h.Host.Fixed(c)
}

type containerGuard struct {
	ContainerPolicy
	last Stream
}

func guardContainers(env Env, build func(Env) ContainerPolicy) ContainerPolicy {
	host := bound(env)
	env.Host = host
	return containerGuard{build(env), host.last}
}

func (g containerGuard) Route(req Request) Stream { return min(g.ContainerPolicy.Route(req), g.last) }

func (g containerGuard) Survives(key Key, at Place) (Stream, bool) {
	s, survives := g.ContainerPolicy.Survives(key, at)
	return min(s, g.last), survives
}

// blockGuard keeps its own account of the resident blocks. So the cache hears
// of no eviction of a block that it lacks, and a policy that evicts too little
// admits nothing more. It also hides any methods of a ContainerPolicy.
type blockGuard struct {
	Policy
	boundedHost
	capacity int
	resident map[Key]struct{}
}

func guardBlocks(env Env, build func(Env) Policy) Policy {
	g := &blockGuard{boundedHost: bound(env), capacity: env.Capacity, resident: map[Key]struct{}{}}
	env.Host = g
	g.Policy = build(env)
	return g
}

func (g *blockGuard) Evict(key Key) {
	if _, ok := g.resident[key]; ok {
		delete(g.resident, key)
		g.Host.Evict(key)
	}
}

func (g *blockGuard) Miss(req Request) bool {
	if !g.Policy.Miss(req) {
		return false
	}
	if len(g.resident) >= g.capacity {
		g.Policy.Remove(req.Key, Place{})
		return false
	}
	g.resident[req.Key] = struct{}{}
	return true
}

func (g *blockGuard) Insert(key Key) {
	g.Policy.Insert(key)
	g.resident[key] = struct{}{}
}

func (g *blockGuard) Remove(key Key, at Place) {
	delete(g.resident, key)
	g.Policy.Remove(key, at)
}

func (g *blockGuard) Resize(capacity int) {
	g.capacity = max(capacity, 1)
	g.Policy.Resize(g.capacity)
}
