package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"
)

const (
	redrawInterval = 100 * time.Millisecond
	maxBarWidth    = 30
	eraseRest      = "\x1b[K"
)

func size[T int64 | uint64 | float64](bytes T) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// terminalSize returns zeros if w is no terminal.
func terminalSize(w io.Writer) (columns, rows int) {
	file, ok := w.(*os.File)
	if !ok || os.Getenv("TERM") == "dumb" {
		return 0, 0
	}
	columns, rows, err := term.GetSize(int(file.Fd()))
	switch {
	case err != nil:
		return 0, 0
	case columns == 0 || rows == 0:
		return 80, 24 // a serial line does not say
	}
	return columns, rows
}

// throttle lets something happen once in a while. The zero value is due.
type throttle struct{ last time.Time }

func (t *throttle) due(interval time.Duration) bool {
	if time.Since(t.last) < interval {
		return false
	}
	t.last = time.Now()
	return true
}

// progress is a line that is redrawn on a terminal, and silent elsewhere.
// Whatever else is written through it takes the line's place.
type progress struct {
	out io.Writer

	mu      sync.Mutex
	redraw  throttle
	largest int64
	drawn   bool
}

// newProgress waits one interval before it draws, so that quick work shows nothing.
func newProgress(out io.Writer) *progress { return &progress{out: out, redraw: throttle{time.Now()}} }

func (p *progress) Write(text []byte) (int, error) {
	p.clear()
	return p.out.Write(text)
}

// remaining shows work of which only the rest is known.
func (p *progress) remaining(doing string, left int64) {
	p.largest = max(p.largest, left)
	p.show(doing, p.largest-left, p.largest)
}

func (p *progress) show(doing string, done, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.redraw.due(redrawInterval) {
		return
	}
	if columns, _ := terminalSize(p.out); columns > 0 {
		fmt.Fprint(p.out, "\r", progressLine(doing, done, total, columns-1), eraseRest)
		p.drawn = true
	}
}

func (p *progress) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.drawn {
		fmt.Fprint(p.out, "\r", eraseRest)
		p.drawn = false
	}
}

func progressLine(doing string, done, total int64, width int) string {
	line := doing + "..."
	if total > 0 {
		share := float64(done) / float64(total)
		figures := fmt.Sprintf("%3.0f%%  %8s of %s", 100*share, size(done), size(total))
		room := min(width-len(doing)-len(figures)-4, maxBarWidth)
		line = fmt.Sprintf("%s [%s] %s", doing, bar(share, max(room, 0)), figures)
	}
	return line[:min(len(line), width)]
}

func bar(share float64, width int) string {
	full := min(max(int(share*float64(width)+0.5), 0), width)
	return strings.Repeat("#", full) + strings.Repeat("-", width-full)
}
