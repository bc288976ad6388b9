package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"
)

const (
	redrawInterval = 100 * time.Millisecond
	maxBarWidth    = 30
	eraseRest      = "\x1b[K"
)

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
	out     io.Writer
	largest int64 // the most that remaining was told

	mu     sync.Mutex
	redraw throttle
	drawn  bool
}

// newProgress waits one interval before it draws, so that quick work shows nothing.
func newProgress(out io.Writer) *progress { return &progress{out: out, redraw: throttle{time.Now()}} }

func (p *progress) Write(text []byte) (int, error) {
	p.clear()
	return p.out.Write(text)
}

// remaining shows work of which only the rest is known. It is for one goroutine.
func (p *progress) remaining(doing string, left int64) {
	p.largest = max(p.largest, left)
	p.show(doing, p.largest-left, p.largest)
}

// show shows work that is counted in bytes. A total of 0 is unknown.
func (p *progress) show(doing string, done, total int64) {
	p.draw(func(width int) string { return progressLine(doing, done, total, width) })
}

// share shows work that is not counted in bytes.
func (p *progress) share(doing string, done float64) {
	p.draw(func(width int) string { return barLine(doing, done, "", width) })
}

// tally shows work whose end is not known.
func (p *progress) tally(doing, done string) {
	p.draw(func(width int) string { return keepStart(doing+"... "+done, width) })
}

func (p *progress) draw(line func(width int) string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.redraw.due(redrawInterval) {
		return
	}
	if columns, _ := terminalSize(p.out); columns > 0 {
		fmt.Fprint(p.out, "\r", line(columns-1), eraseRest)
		p.drawn = true
	}
}

// keepDrawing calls draw until stop, which also clears the line.
func (p *progress) keepDrawing(draw func()) (stop func()) {
	done := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(2 * redrawInterval):
				draw()
			}
		}
	})
	return func() {
		close(done)
		drawing.Wait()
		p.clear()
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
	if total <= 0 {
		return keepStart(doing+"...", width)
	}
	return barLine(doing, float64(done)/float64(total), fmt.Sprintf("  %8s of %s", size(done), size(total)), width)
}

func barLine(doing string, share float64, amount string, width int) string {
	figures := fmt.Sprintf("%3.0f%%%s", 100*share, amount)
	room := min(width-len(doing)-len(figures)-4, maxBarWidth)
	return keepStart(fmt.Sprintf("%s [%s] %s", doing, gauge(share, max(room, 0)), figures), width)
}

func gauge(share float64, width int) string {
	full := min(max(int(share*float64(width)+0.5), 0), width)
	return strings.Repeat("#", full) + strings.Repeat("-", width-full)
}
