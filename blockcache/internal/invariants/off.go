//go:build !invariants && !race

package invariants

// Enabled is set by the build tag invariants, and by the race detector.
const Enabled = false
