// Package policy decides what a cache admits, keeps and evicts.
//
// A policy only advises. It does no I/O, reads no clock and takes no lock; the
// caller serialises every call. The engine alone decides what is safe to drop,
// so a bad policy costs hits and never data.
//
// Parse turns a name into a Spec, which is a plain value that any goroutine may
// use, and Spec.New builds the Policy. Register adds a policy from another module.
package policy

// FileID names a file for the life of a cache. It is never reused.
type FileID uint64

// BlockNo counts 4 KiB blocks from the start of a file.
type BlockNo uint64

// Key names one block.
type Key struct {
	File  FileID
	Block BlockNo
}

// Container numbers the erase blocks of the device, from 0.
type Container uint32

// Place is where a block lies on flash.
type Place struct {
	Container Container
	Page      uint32
}

// Stream numbers the containers that are open for appending. Stream 0 always
// exists and also carries the engine's own records.
type Stream uint16

// Request is one access to one block.
type Request struct {
	Key   Key
	Write bool
	// At is where the block lies. It is set on a hit only.
	At Place
	// Run counts the blocks of the file that were accessed in sequence just before this one.
	Run uint64
	// Overtaken counts the requests that were issued before this miss and
	// were still waiting when it returned.
	Overtaken uint32
}

// Host is the cache as a policy sees it. A policy may call it from within any
// of its own methods, and no such call re-enters the policy.
type Host interface {
	// Evict takes a resident block out of the cache, and no Remove follows. A dirty block leaves once it is clean.
	Evict(Key)
	// Seal closes the stream's container, so that its next block starts a new one. Sealed follows later.
	Seal(Stream)
	// Fixed counts a sealed container's blocks that reclaim has to copy whatever the policy says: the dirty and the pinned.
	Fixed(Container) int
}

// Env is what a policy is built for.
type Env struct {
	// Capacity is the most blocks that may be resident. Less than 1 counts as 1.
	Capacity int
	// Containers and Pages give the device's geometry, spare space included.
	Containers, Pages int
	// Streams is how many streams the device gives the policy. Spec.New sets it.
	Streams int
	Host    Host
}

// Policy tracks which blocks are resident. On its own it is a block policy:
// it evicts single blocks to stay within its capacity, and the engine reclaims
// the emptiest container and copies the resident blocks forward.
type Policy interface {
	// Hit reports an access to a resident block. A write hit then moves the block.
	Hit(Request)
	// Miss reports an access to any other block. If it returns true, the block is resident.
	Miss(Request) bool
	// Insert makes a block resident without asking: it was warmed, or found at mount.
	Insert(Key)
	// Remove forgets a resident block that was deleted or lost. That is no eviction.
	Remove(Key, Place)
	// Resize changes the capacity. A block policy evicts down to it at once.
	Resize(capacity int)
}

// ContainerPolicy evicts by the container. It need not call Host.Evict: the
// engine reclaims a victim whenever the resident blocks reach the capacity or
// free containers run short.
type ContainerPolicy interface {
	Policy
	// Route picks the stream for a block that was just admitted, inserted or overwritten.
	Route(Request) Stream
	// Placed reports where a resident block was written, or found at mount.
	// If it moved, from is its former place.
	Placed(key Key, at, from Place, moved bool)
	// Sealed reports that a container takes no more blocks, and so can be a
	// victim. At mount it follows the container's Placed calls, oldest container first.
	Sealed(Container, Stream)
	// Victim picks a sealed container. With false the engine takes the emptiest,
	// as it also does when victims in a row have freed nothing.
	Victim() (Container, bool)
	// Survives is asked for each resident block of a victim. With false the block is evicted;
	// with true it is copied to the stream, and Placed or Remove follows.
	Survives(Key, Place) (Stream, bool)
	// Erased reports that a sealed container is gone, whoever chose it.
	Erased(Container)
}
