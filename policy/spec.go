package policy

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Option is a number that can be set as NAME:key=value.
type Option struct {
	Key string
	// Default lies between Min and Max, which are allowed too.
	Default, Min, Max float64
	// Whole refuses fractions.
	Whole bool
}

func (o Option) allows(value float64) bool {
	inRange := value >= o.Min && value <= o.Max // false for NaN
	return inRange && (!o.Whole || value == math.Trunc(value))
}

func (o Option) wants() string {
	what := "a number"
	if o.Whole {
		what = "a whole number"
	}
	return fmt.Sprintf("%s from %s to %s", what, decimal(o.Min), decimal(o.Max))
}

const maxOptions = 8

// settings holds the value of each option of a kind, in the kind's order. It is
// an array so that Specs can be compared.
type settings [maxOptions]float64

// Spec is a policy's name with its options. The zero Spec is the default
// policy, which has no options. Specs can be compared with ==.
type Spec struct {
	row      int
	settings settings
}

// Parse reads NAME[:key=value,...], in either letter case.
func Parse(text string) (Spec, error) {
	name, options, hasOptions := strings.Cut(strings.ToLower(text), ":")
	name = strings.TrimSpace(name)
	spec := Spec{row: slices.Index(Names(), name)}
	if spec.row < 0 {
		return Spec{}, fmt.Errorf("unknown policy %q: choose one of %s", name, strings.Join(Names(), ", "))
	}
	k := spec.kind()
	for i, o := range k.options {
		spec.settings[i] = o.Default
	}
	if !hasOptions {
		return spec, nil
	}
	var seen [maxOptions]bool
	for pair := range strings.SplitSeq(options, ",") {
		i, value, err := k.parseOption(pair)
		if err != nil {
			return Spec{}, fmt.Errorf("policy %s: %w", name, err)
		}
		if seen[i] {
			return Spec{}, fmt.Errorf("policy %s: option %s is given twice", name, k.options[i].Key)
		}
		seen[i], spec.settings[i] = true, value
	}
	return spec, nil
}

func (k *kind) parseOption(pair string) (index int, value float64, err error) {
	key, text, _ := strings.Cut(pair, "=")
	key, text = strings.TrimSpace(key), strings.TrimSpace(text)
	if len(k.options) == 0 {
		return 0, 0, fmt.Errorf("unknown option %q: it has no options", key)
	}
	keys := make([]string, len(k.options))
	for i, o := range k.options {
		keys[i] = o.Key
	}
	if index = slices.Index(keys, key); index < 0 {
		return 0, 0, fmt.Errorf("unknown option %q: choose from %s", key, strings.Join(keys, ", "))
	}
	o := k.options[index]
	value, err = strconv.ParseFloat(text, 64)
	if err != nil || !o.allows(value) {
		return 0, 0, fmt.Errorf("%s=%q: want %s", key, text, o.wants())
	}
	return index, value, nil
}

func decimal(v float64) string { return strconv.FormatFloat(v, 'f', -1, 64) }

func (s Spec) kind() *kind { return &kinds()[s.row] }

// Name is the policy's name without options.
func (s Spec) Name() string { return s.kind().name }

// String gives the name and the options that differ from their defaults. It parses back.
func (s Spec) String() string {
	var text strings.Builder
	text.WriteString(s.Name())
	separator := ":"
	for i, o := range s.kind().options {
		if s.settings[i] != o.Default {
			text.WriteString(separator + o.Key + "=" + decimal(s.settings[i]))
			separator = ","
		}
	}
	return text.String()
}

// Streams is how many open containers the policy needs on a device of so many containers.
func (s Spec) Streams(containers int) int {
	if streams := s.kind().streams; streams != nil {
		return streams(containers, s.settings)
	}
	return 1
}

// Containers reports whether New returns a ContainerPolicy.
func (s Spec) Containers() bool { return s.kind().streams != nil }

// Buckets reports whether the policy ties each container to one range of a
// file. Its open containers then are the cache, and it copies nothing forward.
func (s Spec) Buckets() bool { return s.kind().buckets }

// FillsBuckets reports whether a read miss is to fetch the whole of that range.
func (s Spec) FillsBuckets() bool { return s.Buckets() && wlfcFills(s.settings) }

// BucketBlocks is the length of that range for containers of so many pages, and 1 for other policies.
func (s Spec) BucketBlocks(pages int) int {
	if !s.Buckets() {
		return 1
	}
	return bucketBlocks(pages)
}

// New builds the policy, empty.
func (s Spec) New(env Env) Policy {
	env.Capacity = max(env.Capacity, 1)
	env.Streams = s.Streams(env.Containers)
	return s.kind().build(env, s.settings)
}
