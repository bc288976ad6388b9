package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/scout"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// Options say what to open. The caller keeps Disk and Store, and closes them after the volume.
type Options struct {
	Disk hdd.Disk
	// BackingPath names Disk in messages, and identifies it if its file system cannot.
	BackingPath string
	Store       flashdev.Store
	// CacheSize is needed for a new cache; 0 keeps an existing one's. Layout overrides it.
	CacheSize int64
	Layout    *blockcache.Layout
	Cache     blockcache.Config
	// Revalidate is negative if nobody else changes backing while it is mounted.
	Revalidate time.Duration
	// Exclusive says that nobody else changes backing, between mounts either.
	Exclusive bool
	// Missing gives a channel that is closed while backing is away or hung. If it is nil, backing counts as always there.
	Missing func() <-chan struct{}
	// Detached says that Disk fails every call until the caller attaches a directory that Recognise has accepted.
	Detached bool
	ReadOnly bool
	// MaxDescriptors bounds the idle handles. Write-back and a checkpoint may each pin half as many more.
	MaxDescriptors int
	// LoadBehindBytes is the size from which Open does not wait for a settled cache to load. 0 is 32 GiB.
	LoadBehindBytes int64
	// Revocations may be nil.
	Revocations Revocations
	// SetAside makes the file for our version of path, after someone else changed it.
	SetAside func(path string) (AsideFile, error)
	// Adopt is the user's word that Disk is a copy of the directory that the cache was made for.
	Adopt bool
}

const defaultDescriptors = 512

// Volume is a backing directory behind a cache.
type Volume struct {
	opts        Options
	cache       *blockcache.Cache
	descriptors *hdd.Descriptors
	log         *slog.Logger
	root        *inode
	started     time.Time
	// journaling is set if names go to the log.
	journaling bool
	// revoked holds, until recovery ends, the parts of the log that must not be replayed.
	revoked map[logPart]bool

	// names is held exclusively by the changes that move other files' paths, and shared by all other changes to names.
	names sync.RWMutex
	// renaming lets one rename at a time lock two directories.
	renaming sync.Mutex
	// moving keeps an open by name from falling between a rename and the update of the tree.
	moving sync.RWMutex

	kernel atomic.Pointer[Kernel]

	// tree is nil until recovery has ended, and so also while the cache loads behind the mount.
	tree atomic.Pointer[memory]
	// scout may be nil.
	scout *scout.Scout

	changes  changes
	readings readings
	loader   loader
	journal  journal
	groups   syncGroups
	space    spaceLedger
	quotas   quotaLedger

	mu     sync.Mutex
	inodes map[hdd.Identity]*inode
	// unnumbered holds the linked path-keyed inodes whose numbers are from an earlier mount.
	unnumbered map[twinKey][]*inode
	lastNode   NodeID
	pinned     map[hdd.Identity]blockcache.ID
	slow       map[string]uint64
	ghosts     []ghost

	nodesMu sync.RWMutex
	nodes   map[NodeID]*Node

	wake    chan struct{}
	stop    chan struct{}
	running sync.WaitGroup
	closed  atomic.Bool
	// squashed is set once the log has told of errSquashed.
	squashed atomic.Bool
	// treeRevoked is set once the tree on a failed SSD can do no harm.
	treeRevoked atomic.Bool
	// guessedAt is when a request last got an answer that backing could not confirm.
	guessedAt atomic.Pointer[time.Time]
}

// Open formats an empty store, or recovers the cache in it. Dirty data drains in the background.
func Open(opts Options) (*Volume, error) {
	opts.Cache.Logger = cmp.Or(opts.Cache.Logger, slog.New(slog.DiscardHandler))
	opts.MaxDescriptors = cmp.Or(opts.MaxDescriptors, defaultDescriptors)
	opts.Cache.RoundFiles = min(max(opts.MaxDescriptors/2, 8), 256)
	if opts.Cache.Now == nil {
		opts.Cache.Now = time.Now
	}
	opts.Cache.VerifyMisses = opts.Exclusive
	layout, err := opts.layout()
	if err != nil {
		return nil, err
	} else if opts.Detached {
		return openDetached(opts, layout)
	}
	root, err := opts.Disk.Root().Stat()
	if err != nil {
		return nil, fmt.Errorf("read the backing directory: %w", err)
	}
	self := owner{root.ID, opts.BackingPath}
	if v := openEarly(opts, self, layout, root); v != nil {
		return v, nil
	}
	cache, err := loadOrFormat(opts, self, layout)
	if err != nil {
		return nil, err
	}
	v, err := start(opts, cache, root)
	if err != nil || layout == nil || layout.Geometry == cache.Info().Layout.Geometry {
		return v, err
	}
	return v.resize(*layout, self, root)
}

func (o Options) layout() (*blockcache.Layout, error) {
	if o.Layout != nil || o.CacheSize == 0 {
		return o.Layout, nil
	}
	layout, err := blockcache.LayoutForBytes(o.CacheSize, o.Cache.Policy)
	return &layout, err
}

func loadOrFormat(opts Options, self owner, layout *blockcache.Layout) (*blockcache.Cache, error) {
	cache, err := blockcache.Load(opts.Store, opts.Cache)
	switch {
	case errors.Is(err, blockcache.ErrUnformatted) && layout != nil:
		return format(opts, *layout, self, nil)
	case err != nil:
		return nil, err
	}
	if err := self.owns(cache.Info().Owner); err != nil && !opts.Adopt {
		return nil, err
	}
	if opts.revoked(cache.Info().Token) {
		opts.Cache.Logger.Warn("the cache starts empty, because its SSD failed during the last mount; backing has everything")
		return format(opts, cache.Info().Layout, self, cache)
	}
	for _, finding := range cache.Info().Findings {
		opts.Cache.Logger.Warn("the cache has a flaw that costs no data", "flaw", finding)
	}
	damage := cache.Info().Damage
	if damage == nil {
		return cache, nil
	}
	const advice = "copy its dirty data out with `hybridfs recover --to DIR`, then clear it with `hybridfs recover --discard`"
	if errors.Is(damage, blockcache.ErrUnreadable) {
		return nil, fmt.Errorf("%w; the cache is unchanged, so try again; if the error stays, %s", damage, advice)
	}
	if slices.ContainsFunc(cache.Recovered(), func(f *blockcache.File) bool { return f.Status().HoldsData }) {
		return nil, fmt.Errorf("%w, and it holds data that may not have been written back; %s", damage, advice)
	}
	opts.Cache.Logger.Error("the cache starts empty; any writes that only the unreadable part recorded are lost", "error", damage)
	return format(opts, cache.Info().Layout, self, cache)
}

func format(opts Options, layout blockcache.Layout, self owner, before *blockcache.Cache) (*blockcache.Cache, error) {
	if err := blockcache.Format(opts.Store, layout, self.encode(), before); err != nil {
		return nil, err
	}
	return blockcache.Load(opts.Store, opts.Cache)
}

func newVolume(opts Options, cache *blockcache.Cache, root hdd.Attr) *Volume {
	v := &Volume{
		opts: opts, cache: cache, started: opts.Cache.Now(), log: opts.Cache.Logger, journaling: opts.Cache.WritePolicy.Absorbs(),
		descriptors: hdd.NewDescriptors(opts.MaxDescriptors),
		inodes:      map[hdd.Identity]*inode{}, unnumbered: map[twinKey][]*inode{}, nodes: map[NodeID]*Node{},
		pinned: map[hdd.Identity]blockcache.ID{}, slow: map[string]uint64{},
		changes: changes{inodes: map[*inode]struct{}{}, doubts: map[tree.Doubt]*doubt{}, inDir: map[tree.ID]int{}},
		journal: newJournal(), wake: make(chan struct{}, 1), stop: make(chan struct{}),
	}
	v.root = v.newInode(root)
	v.inodes[root.ID] = v.root
	// A file system without stable identities may keep no listing, so that reading one ahead would read it twice.
	if !opts.Cache.Manual && !v.root.pathKeyed {
		v.scout = scout.New(opts.Disk.Root(), func(name string) uint64 { return uint64(tree.OffsetOf(name)) })
	}
	v.Serve(Kernel{})
	v.nodeFor(v.root, root, 0)
	// The root lives for ever, whatever is forgotten.
	v.root.refs += 2
	v.root.node.lookups++
	return v
}

func start(opts Options, cache *blockcache.Cache, root hdd.Attr) (*Volume, error) {
	v := newVolume(opts, cache, root)
	v.loader.layout = cache.Info().Layout
	if err := v.carryRevocations(); err != nil {
		return nil, err
	}
	m := v.readTree()
	if !opts.Detached {
		if err := m.resembles(opts.Disk, root); err != nil {
			return nil, err
		}
	}
	if err := cache.Start(disk{v}); err != nil {
		return nil, err
	}
	err := v.resume(m)
	// An exclusive mount may next start without backing, and then goes by the path.
	if err == nil && (opts.Adopt || opts.Exclusive && !opts.Detached) {
		if err = v.changeOwner(owner{root.ID, opts.BackingPath}); err != nil {
			_ = cache.Close(false) // err says more
		}
	}
	if err != nil {
		v.descriptors.CloseAll()
		return nil, err
	}
	v.startCheckpoints()
	return v, nil
}

func (v *Volume) resume(m *memory) error {
	if v.revoked[filePart(blockcache.CleanBlocks)] {
		if err := v.cache.Await(v.cache.Apply(blockcache.Tx{DropClean: true})); err != nil {
			return fmt.Errorf("drop the blocks that are out of date: %w", err)
		}
	}
	if err := v.recover(m); err != nil {
		return fmt.Errorf("recover the cache: %w", err)
	}
	if err := v.reinstate(); err != nil {
		return err
	}
	v.joinTree(m)
	v.doubtRecovered()
	if err := v.cache.Await(blockcache.AllChanges); err != nil {
		return err
	}
	v.cache.Resume()
	if m.trusting && !v.opts.Detached && !v.loader.early.Load() {
		v.confirmInodes(m)
	}
	if !v.opts.Detached && (m.trusting || v.mayGuess()) {
		_, _ = v.root.askSpace(true) // for df to show while backing sleeps or is missing
	}
	v.settle()
	return nil
}

// resize drains the cache and makes a new one, which keeps the pins and the wear but starts cold.
func (v *Volume) resize(layout blockcache.Layout, self owner, root hdd.Attr) (*Volume, error) {
	if err := v.Close(nil); err != nil {
		return nil, fmt.Errorf("the cache must be written back before its size can change: %w", err)
	}
	cache, err := format(v.opts, layout, self, v.cache)
	if err != nil {
		return nil, err
	}
	resized, err := start(v.opts, cache, root)
	if err != nil {
		return nil, err
	}
	for _, identity := range v.cache.Pins() {
		f := cache.Open(identity, hdd.Attr{}, nil)
		cache.Apply(blockcache.Tx{Pin: f})
		f.Close()
	}
	for identity := range v.pinned {
		resized.pinDirectory(identity, true)
	}
	return resized, nil
}

// Layout is the cache's shape.
func (v *Volume) Layout() blockcache.Layout { return v.loader.layout }

// Step does one turn of all background work, if the cache is Manual.
func (v *Volume) Step() error {
	defer v.loader.enter().leave()
	defer v.closeUnused()
	return errors.Join(v.cache.Step(), v.tend())
}

// Close writes everything back and ends the volume. No other call may be under way. progress may be nil.
func (v *Volume) Close(progress func(leftBytes int64)) error {
	if v.closed.Swap(true) {
		return nil
	}
	close(v.stop)
	_ = v.loader.await() // after a failure the pass-through cache is what is closed
	v.running.Wait()
	if v.scout != nil {
		v.scout.Close()
	}
	upTo := v.changes.now()
	err := v.cache.Drain(context.Background(), nil, progress)
	if err != nil {
		// One passing failure should not strand the data.
		err = v.cache.Drain(context.Background(), nil, progress)
	}
	if err != nil {
		err = v.describeLeftovers(err)
	}
	v.letGhostsGo()
	if syncErr := v.checkpoint(); syncErr != nil {
		err, upTo = cmp.Or(err, fmt.Errorf("sync the backing directory: %w", syncErr)), 0
	}
	err = cmp.Or(err, v.standingLoss(v.root))
	// Notes can go only once the log knows that their files are clean.
	if !v.cache.Status().Failed && v.cache.Await(blockcache.AllChanges) == nil {
		v.prune()
		v.settleChanges(upTo)
	}
	err = cmp.Or(err, v.cache.Close(v.journal.settled() && !v.opts.Exclusive))
	v.descriptors.CloseAll()
	for _, n := range v.nodes {
		n.strays.close()
	}
	return err
}

func (v *Volume) describeLeftovers(cause error) error {
	stats := v.cache.Stats()
	return fmt.Errorf("%d bytes in %d files could not be written back, and stay in the cache: %w",
		stats.DirtyBytes, stats.PendingFiles, cause)
}

// ErrLostWrites is returned by Flush for as long as a barrier on the file would report the loss.
var ErrLostWrites = errors.New("backing lost writes")

// standingLoss names a file at or below top whose writes backing has lost.
func (v *Volume) standingLoss(top *inode) error {
	_, losses := v.cache.AtRisk(0)
	for _, loss := range losses {
		if v.covers(top, loss.Backing) {
			return fmt.Errorf("%w to %q that had bypassed the cache: %w", ErrLostWrites, loss.Backing.Name(), loss.Err)
		}
	}
	return nil
}
