package policy

// newDualQueue builds SAC's baseline, the two CLOCK queues of the Linux page
// cache. That is sac with one replacement queue, blind to completion order.
func newDualQueue(env Env) *sac {
	p := newSAC(env)
	p.priorities = 1
	return p
}
