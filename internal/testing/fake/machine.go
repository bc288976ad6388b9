package fake

import (
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
)

// Device is one of the machine's two.
type Device string

// The devices.
const (
	Flash   Device = "flash"
	Backing Device = "backing"
)

// Effect says what a call does to its device.
type Effect uint8

// The effects. Only the last two change what a crash can leave.
const (
	Reads Effect = iota
	Writes
	Syncs
)

// Call is a device call that is about to happen.
type Call struct {
	N      int // counts the machine's calls, from 1
	Device Device
	Op     string // the method, such as "WriteAt"
	Effect Effect
	// Name is the name that the call takes, or else the one that the handle was opened by.
	Name        string
	Off, Length int64
	// Directory is set for the Sync of one, which can lose no file's pages.
	Directory bool

	handle  *handle
	need    hdd.Access
	request *request // nil unless the call changes backing
}

// Hook runs before each call that can fail, with no lock held. It may block, and
// may take crash images. If it returns an error, the call fails with it and
// changes nothing, except as Short says, and except that a failed sync may
// forget the unsynced pages (on backing it always does): they can still be read,
// but no later sync saves them.
type Hook func(Call) error

// Short is an error for a Hook to return. A WriteAt then stores half of its bytes before it fails.
// On backing it stops at the start of the sector if it would otherwise leave old bytes after the new:
// Linux copies a buffered write page by page, and fails between two pages.
type Short struct{ Errno syscall.Errno }

func (s Short) Error() string { return "short write: " + s.Errno.Error() }
func (s Short) Unwrap() error { return s.Errno }

// Machine holds the two devices and a clock.
type Machine struct {
	mu    sync.Mutex
	now   time.Time
	calls int
	hook  Hook
	flash *flash
	fs    *fileSystem
	open  int // handles of Disk, the root aside
}

// New returns a machine with an empty store and an empty backing directory.
func New(opts Options) *Machine {
	if opts.Capacity == 0 {
		opts.Capacity = 1 << 40
	}
	m := &Machine{now: time.Unix(1_700_000_000, 0), flash: new(flash)}
	m.fs = newFileSystem(opts, opts.serverTime(m.tick()))
	return m
}

// Store opens the SSD. Like flashdev.OpenFile, it drops the pages that a failed sync has kept from the device.
func (m *Machine) Store() flashdev.Store {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.flash.forgot {
		m.flash = m.flash.clone()
	}
	return &store{m: m}
}

// Disk returns the backing directory.
func (m *Machine) Disk() hdd.Disk { return newDisk(m, true) }

// Outsider returns the backing directory as another program has it: its calls
// are not counted, hooked or failed.
func (m *Machine) Outsider() hdd.Disk { return newDisk(m, false) }

// Now is our clock, which stamps the files unless Options.ClockOffset is set. It advances with each reading.
func (m *Machine) Now() time.Time {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.tick()
}

// Advance lets time pass.
func (m *Machine) Advance(d time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.now = m.now.Add(d)
}

func (m *Machine) tick() time.Time {
	m.now = m.now.Add(time.Microsecond)
	return m.now
}

func (m *Machine) stamp() hdd.Time { return m.fs.serverTime(m.tick()) }

// OpenHandles counts the handles that came from Disk and are not closed, the root aside.
func (m *Machine) OpenHandles() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.open
}

// SetHook replaces the hook. Nil removes it.
func (m *Machine) SetHook(hook Hook) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.hook = hook
}

// Once sets a hook that runs do inside the next call of that kind, before the
// call takes effect. If do returns an error, the call fails with it.
func (m *Machine) Once(device Device, op string, do func() error) {
	m.SetHook(func(c Call) error {
		if c.Device != device || c.Op != op {
			return nil
		}
		m.SetHook(nil)
		return do()
	})
}

// announce counts a call and returns the fault, if any, that it is to meet.
func (m *Machine) announce(c Call) error {
	m.mu.Lock()
	m.calls++
	c.N = m.calls
	hook := m.hook
	m.mu.Unlock()
	if hook == nil {
		return nil
	}
	return hook(c)
}

// PowerCut returns the machine as it would start after losing power now: with
// what was synced and a seeded share of the rest. Seed 0 keeps none of the rest.
func (m *Machine) PowerCut(seed uint64) *Machine {
	m.mu.Lock()
	defer m.mu.Unlock()
	rng := rand.New(rand.NewPCG(seed, 0))
	// The extremes matter most: one device far ahead of the other, or one write missing.
	draw := func() luck {
		shares := [...]float64{0, 0, 0.15, 0.5, 0.5, 0.85, 0.97, 1, 1}
		if seed == 0 {
			return luck{rng, 0}
		}
		return luck{rng, shares[rng.IntN(len(shares))]}
	}
	after := &Machine{now: m.now.Add(time.Second), flash: m.flash.afterPowerCut(draw())}
	fs, now := m.fs, m.fs.serverTime(after.now)
	if fs.Personality.Remote() {
		fs = fs.disconnected(now, true)
	}
	after.fs = fs.afterPowerCut(draw(), draw(), draw())
	if fs.Personality == ExFAT {
		after.fs.forgetTimes(now)
	}
	return after
}

// Kill returns the machine as the next process finds it after kill -9: every
// completed call shows, and what was not synced can still be lost in a PowerCut.
// Pages that a failed sync forgot have left the kernel's cache.
func (m *Machine) Kill() *Machine {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.now.Add(time.Second)
	return &Machine{now: now, flash: m.flash.clone(), fs: m.fs.disconnected(m.fs.serverTime(now), false)}
}

// DeleteCache leaves the store empty. Nothing may be using it.
func (m *Machine) DeleteCache() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.flash = new(flash)
}

// FlipBit damages the store's byte at off.
func (m *Machine) FlipBit(off int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, pages := range [][]*page{m.flash.shown, m.flash.synced} {
		damaged := pages[off/pageSize].copied()
		damaged[off%pageSize] ^= 1
		pages[off/pageSize] = damaged
	}
}

// luck decides which unsynced changes survive.
type luck struct {
	*rand.Rand
	share float64
}

func (l luck) keeps() bool { return l.Float64() < l.share }

// prefix picks how many of n changes survive, where they reach the disk in order.
func (l luck) prefix(n int) int {
	if l.share == 0 || l.share == 1 {
		return n * int(l.share)
	}
	return l.IntN(n + 1)
}
