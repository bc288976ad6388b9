// Package flashdev is the SSD: containers (erase blocks) that are written front
// to back and erased whole, channels with a queue each, latencies and wear counts.
//
// A Device keeps the accounts and enforces the order of writes. The bytes lie in
// a Store, which is a file in a mount and nothing at all in the simulator:
//
//	| label 0 .. 3 | container 0: page 0 .. Pages-1 | container 1 | ...
//
// A file is used past the page cache, but for the copies that ReadAround serves.
//
// Device, Store and RealClock are safe for concurrent use, and no lock is held
// during I/O. VirtualClock and FreeList are not. No call keeps a buffer that it
// was given.
//
// Reads share no lock. On a RealClock that does not wait, nothing depends on the
// queues, so a Read only adds to counters of its own processor. On any other
// clock it joins its channels' queues by compare-and-swap. Dynamic striping
// always needs the queues, and locks the one container. ReadAround updates one
// word for the container, and takes a lock only when a copy begins or ends, and
// once a second.
package flashdev
