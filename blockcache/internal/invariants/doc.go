// Package invariants says whether this build runs the engine's costly cross-checks.
// A check that fails has found a bug of ours, and panics.
package invariants
