// Package integration tests the real hybridfs binary through real mounts, as
// a user would drive it. It holds only tests; their tools are under internal/.
//
// Every file system runs in a process of its own, because a process that
// touches its own mount can deadlock. Each test has its own directories and
// daemons, so tests may run in parallel.
//
// The environment scales and steers a run:
//
//	HYBRIDFS_SEED=N       the seed of every random choice (default 1)
//	HYBRIDFS_FULL=1       full sizes: gigabytes and a million files (make cases)
//	HYBRIDFS_CUTS=N       power cuts per write policy (make powercut)
//	HYBRIDFS_SOAK=D       the length of the soak (make soak)
//	HYBRIDFS_BINARY=PATH  test this binary instead of building one
//	HYBRIDFS_STRICT=1     fail where a missing tool would skip; CI=true does too
package integration
