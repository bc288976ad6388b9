package main

import (
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/width"

	"github.com/hybridfs/hybridfs/internal/base/escape"
)

// say prints one line, which may hold file names.
func say(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, escape.Line(fmt.Sprintf(format, args...)))
}

// table prints labelled lines.
type table struct{ out io.Writer }

func (t table) row(label, format string, args ...any) {
	say(t.out, "%-11s %s", label, fmt.Sprintf(format, args...))
}

func (t table) list(label string, items []string) {
	for _, item := range items {
		t.row(label, "%s", item)
		label = ""
	}
}

func size[T int64 | uint64 | float64](bytes T) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func count(n uint64) string { return humanize.Comma(int64(n)) }

func plural(n uint64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return count(n) + " " + many
}

func percent(part, whole uint64) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(whole))
}

// brief rounds to two or three digits.
func brief(d time.Duration) string {
	unit := time.Duration(1)
	for d/unit >= 100 && unit < time.Second {
		unit *= 10
	}
	return d.Round(unit).String()
}

// keepStart cuts a line down to so many terminal cells.
func keepStart(line string, room int) string {
	runes := []rune(line)
	for cells(string(runes)) > max(room, 0) {
		runes = runes[:len(runes)-1]
	}
	return string(runes)
}

// keepEnd shortens a path from the front to so many terminal cells.
func keepEnd(path string, room int) string {
	path = escape.Line(path)
	if cells(path) <= room {
		return path
	}
	runes := []rune(path)
	runes = runes[max(len(runes)-max(room, 0), 0):]
	for len(runes) > 0 && cells(string(runes))+len("...") > room {
		runes = runes[1:]
	}
	return "..." + string(runes)
}

func cells(text string) int {
	n := 0
	for _, r := range text {
		n++
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n++
		}
	}
	return n
}
