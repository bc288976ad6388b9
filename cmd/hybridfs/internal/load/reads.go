package load

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
)

// webserver reads small files whole, all equally often.
var webserver = Load{
	Name: "webserver", Fits: true, workers: 16, items: fileSet.length,
	files: func(cacheSize int64) fileSet { return filling(cacheSize/2, 32<<10) },
	start: func(files fileSet) (requester, error) {
		order := shuffled(files.count)
		return site{files, func(_ *worker, n int) int { return order[n%len(order)] }}, nil
	},
}

// skewed is a web server with five times as much data as the cache holds, some
// of it far more popular than the rest. Here the cache policy decides the speed.
var skewed = Load{
	Name: "skewed", workers: 16, items: fileSet.length,
	files: func(cacheSize int64) fileSet { return filling(5*cacheSize, 32<<10) },
	start: func(files fileSet) (requester, error) {
		order, popularity := shuffled(files.count), zipf(files.count, 0.9)
		return site{files, func(w *worker, _ int) int { return order[popularity.draw(w.rand)] }}, nil
	},
}

// randread reads single blocks of one large file.
var randread = Load{
	Name: "randread", Fits: true, workers: 8, items: blocksOf,
	files: func(cacheSize int64) fileSet {
		return fileSet{count: 1, mean: max(1, cacheSize/2/blockSize) * blockSize}
	},
	start: func(files fileSet) (requester, error) {
		file, err := openUncached(files.path(0))
		return image{file, shuffled(blocksOf(files))}, err
	},
}

func blocksOf(files fileSet) int { return int(files.size(0) / blockSize) }

// shuffled is the numbers below n in a fixed order that has nothing to do with the disk's. 0 stays first.
func shuffled(n int) []int {
	order := rand.New(rand.NewPCG(0, 0)).Perm(n)
	order[slices.Index(order, 0)] = order[0]
	order[0] = 0
	return order
}

// distribution holds the cumulative weight of each rank.
type distribution []float64

// zipf allows the exponents below 1 that web traffic has, which rand.Zipf does not.
func zipf(n int, exponent float64) distribution {
	d, total := make(distribution, n), 0.0
	for rank := range d {
		total += math.Pow(float64(rank+1), -exponent)
		d[rank] = total
	}
	return d
}

func (d distribution) draw(random *rand.Rand) int {
	rank, _ := slices.BinarySearch(d, random.Float64()*d[len(d)-1])
	return rank
}

type site struct {
	files  fileSet
	choose func(w *worker, n int) int
}

func (s site) request(w *worker, n int) (int, error) {
	i := s.choose(w, n)
	file, err := openUncached(s.files.path(i))
	if err != nil {
		return 0, err
	}
	moved, err := file.read(w.buffer, 0, int(s.files.size(i)))
	return moved, errors.Join(err, file.Close())
}

func (site) close() error { return nil }

type image struct {
	file  uncached
	order []int
}

func (m image) request(w *worker, n int) (int, error) {
	return m.file.read(w.buffer, int64(m.order[n%len(m.order)])*blockSize, blockSize)
}

func (m image) close() error { return m.file.Close() }
