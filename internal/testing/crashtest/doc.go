// Package crashtest holds the crash simulator and the error sweep. Both run
// random workloads through internal/volume, the code under a mount, on the
// devices of package fake, and judge the outcome by a model of what was promised
// that shares no code with the engine.
//
// The simulator takes crash images all through a workload, formatting and
// unmounting included. It mounts each one, judges what it shows, sometimes works
// on and crashes it again, unmounts it, and compares backing with what was shown.
// The sweep fails each device call of a workload in turn. Both run on each
// personality of backing, with a quarter of the count on all but the local disk.
//
// Both also start from a warm cache that loads behind the mount. The stages of
// loading are then operations of the workload, and after the take-over
// everything is read again.
//
// All of it is test code, steered by the environment:
//
//	HYBRIDFS_CRASH_STATES  crash states for each write policy
//	HYBRIDFS_SWEEP_RUNS    failed calls for each write policy
//	HYBRIDFS_CRASH_SEED    the first workload's seed; the others follow in order
//	HYBRIDFS_CRASH_OPS     the most operations in a workload; few give short failures
//	HYBRIDFS_CRASH_TRACE   if 1, a failure lists the device calls too
//
// A failure prints the command that repeats it.
package crashtest
