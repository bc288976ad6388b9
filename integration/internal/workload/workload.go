// Package workload applies one seeded stream of file operations to two
// directories, and reports the first answer that differs. One is a plain
// directory, which is taken to be right.
//
// A Workload belongs to one goroutine. Several may run at once in separate directories.
package workload

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/hybridfs/hybridfs/integration/internal/tree"
)

const (
	blockSize = 4096
	slots     = 6 // files that stay open across operations
)

// Config describes a workload.
type Config struct {
	Reference, Subject string // two empty directories
	Seed               uint64
	MaxFileSize        int
	// Direct makes part of the subject's I/O use O_DIRECT, at any alignment, as FUSE allows.
	Direct bool
}

// Workload is a stream of operations and its position.
type Workload struct {
	config             Config
	bytes              *rand.ChaCha8
	rand               *rand.Rand
	reference, subject side
	history            []string
}

// operation is a step whose random choices are all made, so that it does the same on both sides.
type operation struct {
	text  string
	apply func(*side) (answer []byte, err error)
}

// New fills both directories with the same files.
func New(config Config) (*Workload, error) {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], config.Seed)
	source := rand.NewChaCha8(key)
	w := &Workload{
		config:    config,
		bytes:     source,
		rand:      rand.New(source),
		reference: side{root: config.Reference, held: map[int]int{}},
		subject:   side{root: config.Subject, held: map[int]int{}, tested: true, direct: config.Direct},
	}
	for _, dir := range directories[1:] {
		if err := w.step(mkdir(dir)); err != nil {
			return nil, err
		}
		for _, name := range fileNames {
			if err := w.step(w.writeAt(target{path: dir + "/" + name}, 0, w.rand.IntN(config.MaxFileSize), 0)); err != nil {
				return nil, err
			}
		}
	}
	return w, nil
}

// Run applies the next n operations.
func (w *Workload) Run(n int) error {
	for range n {
		if err := w.step(w.next()); err != nil {
			return err
		}
	}
	return nil
}

// Close closes the files that the workload holds open. It can go on afterwards.
func (w *Workload) Close() error {
	return errors.Join(w.reference.closeAll(), w.subject.closeAll())
}

// Compare checks that both trees are the same, times apart.
func (w *Workload) Compare() error {
	want, err := tree.Read(w.config.Reference)
	if err != nil {
		return err
	}
	got, err := tree.Read(w.config.Subject)
	if err != nil {
		return err
	}
	return tree.Compare(want.Timeless(), got.Timeless())
}

func (w *Workload) step(op operation) error {
	want, wantErr := attempt(op, &w.reference)
	got, gotErr := attempt(op, &w.subject)
	w.history = append(w.history, op.text)

	err := tree.CompareBytes(want, got)
	switch {
	case !errors.Is(gotErr, wantErr):
		err = fmt.Errorf("want %s, got %s", outcome(wantErr), outcome(gotErr))
	case err != nil && len(want) < 200 && len(got) < 200:
		err = fmt.Errorf("want %q, got %q", want, got)
	case err == nil:
		return nil
	}
	return fmt.Errorf("seed %d, operation %d, %s: %w\nleading up to it:\n%s", w.config.Seed, len(w.history), op.text, err, w.recent())
}

// attempt turns the SIGBUS of a failed mapping into an error.
func attempt(op operation, s *side) (answer []byte, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch fault := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = syscall.EFAULT
		default:
			panic(fault)
		}
	}()
	return op.apply(s)
}

func outcome(err error) string {
	if err == nil {
		return "success"
	}
	return fmt.Sprintf("%q", err)
}

// recent lists the last operations that share their first name with the failed one.
func (w *Workload) recent() string {
	const most = 25
	name := strings.Fields(w.history[len(w.history)-1])[1]
	var lines []string
	for i, text := range slices.Backward(w.history) {
		if len(lines) < most && slices.Contains(strings.Fields(text), name) {
			lines = append(lines, fmt.Sprintf("  %d %s", i+1, text))
		}
	}
	slices.Reverse(lines)
	return strings.Join(lines, "\n")
}

func (w *Workload) next() operation {
	mix := []struct {
		weight int
		choose func() operation
	}{
		{50, w.read}, {40, w.write}, {6, w.appendTo}, {8, w.truncate}, {8, w.allocate}, {8, w.sync},
		{5, w.mapWrite}, {4, w.mapRead}, {4, w.copyRange}, {3, w.seek}, {6, w.dropPages}, {4, w.hold},
		{8, w.stat}, {3, w.list}, {6, w.rename}, {1, w.renameDirectory}, {3, w.link}, {1, w.symlink},
		{3, w.unlink}, {2, w.makeOrRemoveDirectory}, {2, w.chmod}, {2, w.touch}, {3, w.setXattr},
	}
	total := 0
	for _, kind := range mix {
		total += kind.weight
	}
	pick := w.rand.IntN(total)
	for _, kind := range mix {
		if pick -= kind.weight; pick < 0 {
			return kind.choose()
		}
	}
	panic("unreachable")
}

func oneOf[T any](w *Workload, choices ...T) T { return choices[w.rand.IntN(len(choices))] }
