// Package load generates the file I/O that hybridfs bench measures. It works on
// any directory, and reads past the page cache, so that it measures devices
// and not RAM.
//
// A Load holds no state: Prepare and Run may be called at once on different directories.
package load

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hybridfs/hybridfs/flashdev"
)

// Load is a set of files and a way of using them.
type Load struct {
	// Name is what Parse accepts.
	Name string
	// Writes is whether its speed depends on the write policy rather than on what is cached.
	Writes bool
	// Fits is whether the cache can hold all of its files.
	Fits bool

	workers int
	// files says what it works on, for a cache of that many bytes.
	files func(cacheSize int64) fileSet
	// items counts what its requests choose from.
	items func(fileSet) int
	// start returns the load's way of making requests.
	start func(fileSet) (requester, error)
}

// requester makes requests for many workers at once.
type requester interface {
	// request makes the run's nth request, and returns how many bytes it moved.
	request(w *worker, n int) (int, error)
	close() error
}

// worker is what one goroutine has to itself.
type worker struct {
	id     int
	rand   *rand.Rand
	buffer []byte
}

var loads = []Load{webserver, randread, varmail, skewed}

func names() []string {
	var all []string
	for _, l := range loads {
		all = append(all, l.Name)
	}
	return all
}

// Parse finds a load by name.
func Parse(name string) (Load, error) {
	for _, l := range loads {
		if l.Name == name {
			return l, nil
		}
	}
	return Load{}, fmt.Errorf("unknown load %q; the known ones are %s", name, strings.Join(names(), ", "))
}

// Limit ends a run. At least one of its fields must be set.
type Limit struct {
	Duration time.Duration
	// OnePass stops after as many requests as the load has files or blocks. A
	// load that fits the cache has then read each of them once.
	OnePass bool
}

// Result is what a run achieved.
type Result struct {
	Requests, Bytes int64
	Elapsed         time.Duration
}

// Prepare makes the load's files in the empty directory dir, durably.
func (l Load) Prepare(ctx context.Context, dir string, cacheSize int64) error {
	return l.files(cacheSize).in(dir).create(ctx)
}

// Sample is the path of a file that is among the first that a run in dir uses.
func (l Load) Sample(dir string, cacheSize int64) string { return l.files(cacheSize).in(dir).path(0) }

// Run applies the load to the files that Prepare made. Runs with the same seed make the same choices.
func (l Load) Run(ctx context.Context, dir string, cacheSize int64, limit Limit, seed uint64) (Result, error) {
	files := l.files(cacheSize).in(dir)
	r, err := l.start(files)
	if err != nil {
		return Result{}, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	var next, requests, bytes atomic.Int64
	var workers sync.WaitGroup
	start, pass := time.Now(), l.items(files)
	for id := range l.workers {
		w := &worker{id: id, rand: rand.New(rand.NewPCG(seed, uint64(id))), buffer: flashdev.Buffer(bufferSize / flashdev.PageSize)}
		workers.Go(func() {
			for ctx.Err() == nil {
				n := int(next.Add(1) - 1)
				if limit.OnePass && n >= pass {
					return
				}
				moved, err := r.request(w, n)
				if err != nil {
					fail(err)
					return
				}
				requests.Add(1)
				bytes.Add(int64(moved))
				if limit.Duration > 0 && time.Since(start) >= limit.Duration {
					return
				}
			}
		})
	}
	workers.Wait()
	result := Result{requests.Load(), bytes.Load(), time.Since(start)}
	if err := r.close(); err != nil {
		fail(err)
	}
	return result, context.Cause(ctx)
}
