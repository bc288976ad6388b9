package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/hybridfs/hybridfs"
	"github.com/hybridfs/hybridfs/internal/control"
)

// parsed is a flag that is checked as it is set.
type parsed[T any] struct {
	target *T
	text   string
	kind   string
	parse  func(string) (T, error)
}

func (p *parsed[T]) String() string { return p.text }
func (p *parsed[T]) Type() string   { return p.kind }

func (p *parsed[T]) Set(text string) error {
	value, err := p.parse(text)
	if err == nil {
		*p.target, p.text = value, text
	}
	return err
}

// parsedFlag defines a flag whose value is called kind in the help. With an
// empty default the target keeps its value.
func parsedFlag[T any](flags *pflag.FlagSet, target *T, parse func(string) (T, error), name, kind, byDefault, usage string) {
	p := &parsed[T]{target: target, kind: kind, parse: parse}
	if byDefault != "" {
		if err := p.Set(byDefault); err != nil {
			panic(err)
		}
	}
	flags.Var(p, name, usage)
}

// parseSize reads 10G and 10GB as powers of ten, and 10Gi and 10GiB as powers of two.
func parseSize(text string) (int64, error) {
	n, err := humanize.ParseBytes(strings.TrimSpace(text))
	// humanize drops commas, which would make 1,5G fifteen.
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") {
		return 0, errors.New("write a size such as 512MiB, 10G or 1.5t")
	}
	return int64(n), nil
}

func parseCacheSize(text string) (int64, error) {
	n, err := parseSize(text)
	if err == nil && n == 0 {
		return 0, errors.New("a cache of 0 bytes is too small to work")
	}
	return n, err
}

func parseDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return 0, errors.New("write a time such as 0, 500ms, 5s or 1h")
	}
	return d, nil
}

func parseInterval(text string) (time.Duration, error) {
	d, err := parseDuration(text)
	if err == nil && (d < control.MinDuration || d > control.MaxDuration) {
		err = fmt.Errorf("write a time between %v and 1h", control.MinDuration)
	}
	return d, err
}

// parseDelay is for a hybridfs.Config, where 0 would mean the default.
func parseDelay(text string) (time.Duration, error) {
	d, err := parseDuration(text)
	return cmp.Or(d, hybridfs.Immediately), err
}

func parseRevalidate(text string) (time.Duration, error) {
	if text == "never" {
		return hybridfs.Never, nil
	}
	d, err := parseDelay(text)
	if err != nil {
		return 0, errors.New("write a time such as 0, 5s or 1h, or never")
	}
	return d, nil
}

func parseWearBudget(text string) (float64, error) {
	n, err := strconv.ParseFloat(text, 64)
	if err != nil || !(n > 0) || math.IsInf(n, 0) {
		return 0, errors.New("write a number of drive writes per day above 0, such as 0.3")
	}
	return n, nil
}

// parsePath refuses the empty path that an unset shell variable leaves.
func parsePath(text string) (string, error) {
	if text == "" {
		return "", errors.New("the path is empty")
	}
	return text, nil
}
