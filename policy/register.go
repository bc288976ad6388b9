package policy

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"sync"
)

// Definition describes a policy to Register. It has either New or NewContainer.
// They are called for each cache that runs the policy, from any goroutine.
type Definition struct {
	// Name, like an option's key, is up to 32 lower-case letters, digits, '-' and '_', starting with a letter.
	Name string
	// Options holds at most eight.
	Options []Option
	// New builds a block policy, empty.
	New func(Env, Values) Policy
	// NewContainer builds a container policy, empty.
	NewContainer func(Env, Values) ContainerPolicy
	// Streams is how many streams a container policy wants, up to 32; 0 counts as 1.
	// A small device gives fewer: see Env.Streams. Any stream past the last means the last.
	Streams int
}

// Values holds the value of every option of a policy, by key.
type Values map[string]float64

const maxStreams = 32

// registering keeps two calls of Register from taking one name or one row.
var registering sync.Mutex

// Register adds a policy to those that Parse and Names know, for the life of the
// process, and returns its Spec with the default options. Any goroutine may call it.
func Register(d Definition) (Spec, error) {
	d.Options = slices.Clone(d.Options)
	if err := d.validate(); err != nil {
		return Spec{}, fmt.Errorf("register policy %q: %w", d.Name, err)
	}
	registering.Lock()
	defer registering.Unlock()
	if slices.Contains(Names(), d.Name) {
		return Spec{}, fmt.Errorf("register policy %q: the name is taken; choose another", d.Name)
	}
	extended.Store(new(slices.Concat(kinds(), []kind{d.kind()})))
	return Parse(d.Name)
}

// word matches what survives Parse, a list of mount options and the header of a trace.
var word = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,31}$`)

const wordRule = "use up to 32 lower-case letters, digits, '-' and '_', starting with a letter"

func (d Definition) validate() error {
	switch {
	case !word.MatchString(d.Name):
		return errors.New("bad name: " + wordRule)
	case (d.New == nil) == (d.NewContainer == nil):
		return errors.New("set either New or NewContainer")
	case d.New != nil && d.Streams != 0:
		return errors.New("a block policy has no streams; leave out Streams, or set NewContainer")
	case d.Streams < 0 || d.Streams > maxStreams:
		return fmt.Errorf("%d streams are not possible; the range is 1 to %d", d.Streams, maxStreams)
	case len(d.Options) > maxOptions:
		return fmt.Errorf("%d options are too many; the limit is %d", len(d.Options), maxOptions)
	}
	for i, o := range d.Options {
		switch {
		case !word.MatchString(o.Key):
			return fmt.Errorf("bad option key %q: %s", o.Key, wordRule)
		case slices.ContainsFunc(d.Options[:i], func(earlier Option) bool { return earlier.Key == o.Key }):
			return fmt.Errorf("option %s is listed twice", o.Key)
		case !o.allows(o.Default):
			return fmt.Errorf("option %s: the default %s is not %s", o.Key, decimal(o.Default), o.wants())
		}
	}
	return nil
}

func (d Definition) kind() kind {
	k := kind{name: d.Name, options: d.Options}
	if d.NewContainer != nil {
		// A small device keeps at least four containers for each open one.
		k.streams = func(containers int, _ settings) int { return max(min(containers/5, d.Streams), 1) }
	}
	k.build = func(env Env, s settings) Policy {
		values := Values{}
		for i, o := range d.Options {
			values[o.Key] = s[i]
		}
		if d.NewContainer != nil {
			return guardContainers(env, func(env Env) ContainerPolicy { return d.NewContainer(env, values) })
		}
		return guardBlocks(env, func(env Env) Policy { return d.New(env, values) })
	}
	return k
}
