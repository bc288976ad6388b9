package offline

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// admission is which insertions a policy makes.
type admission int

const (
	everyMiss    admission = iota
	readNext               // those whose block is read before the one it displaces
	rereadOnce             // R1: those of MIN that earn a read hit
	rereadOften            // RN: those that earn n
	withinBudget           // RT: the most useful that an erase budget allows
)

type kind struct {
	name      string
	admission admission
	// packs stands for the paper's E and CFR: a sorted write buffer, and no copy kept past its last hit.
	packs bool
}

var kinds = []kind{
	{"belady", everyMiss, false},
	{"min", readNext, false},
	{"min+", rereadOnce, false},
	{"min-n", rereadOften, false},
	{"min-t", withinBudget, false},
	{"c", rereadOnce, true},
	{"c-n", rereadOften, true},
	{"c-t", withinBudget, true},
}

// budgetUnit is what an erase budget counts.
type budgetUnit int

const (
	percentOfUnlimited budgetUnit = iota
	erasures
	perBlockPerDay
)

// Spec is an offline policy with its options. Specs can be compared with ==.
type Spec struct {
	kind
	text    string
	rereads int
	buffer  int // containers
	budget  float64
	unit    budgetUnit
}

// Names lists the offline policies.
func Names() []string {
	names := make([]string, len(kinds))
	for i, k := range kinds {
		names[i] = k.name
	}
	return names
}

// Parse reads NAME[:key=value,...]. The keys are n for min-n and c-n; budget
// (erasures, or a share of those without a limit) or epbpd for min-t and c-t;
// and buffer, in containers, for c, c-n and c-t.
func Parse(text string) (Spec, error) {
	text = strings.ToLower(strings.ReplaceAll(text, " ", ""))
	name, options, hasOptions := strings.Cut(text, ":")
	row := slices.Index(Names(), name)
	if row < 0 {
		return Spec{}, fmt.Errorf("unknown offline policy %q: choose one of %s", name, strings.Join(Names(), ", "))
	}
	s := Spec{kind: kinds[row], text: text, rereads: 1, budget: 50}
	if s.admission == rereadOften {
		s.rereads = 2
	}
	if s.packs {
		s.buffer = 4
	}
	if !hasOptions {
		return s, nil
	}
	seen := map[string]bool{}
	for option := range strings.SplitSeq(options, ",") {
		key, value, _ := strings.Cut(option, "=")
		if err := s.set(key, value); err != nil {
			return Spec{}, fmt.Errorf("policy %s: %w", name, err)
		}
		if seen[key] {
			return Spec{}, fmt.Errorf("policy %s: option %s is given twice", name, key)
		}
		seen[key] = true
	}
	if seen["budget"] && seen["epbpd"] {
		return Spec{}, fmt.Errorf("policy %s: give budget or epbpd, not both", name)
	}
	return s, nil
}

func (s *Spec) keys() (keys []string) {
	switch s.admission {
	case rereadOften:
		keys = []string{"n"}
	case withinBudget:
		keys = []string{"budget", "epbpd"}
	default:
	}
	if s.packs {
		keys = append(keys, "buffer")
	}
	return keys
}

func (s *Spec) set(key, value string) error {
	switch keys := s.keys(); {
	case len(keys) == 0:
		return fmt.Errorf("unknown option %q: it has no options", key)
	case !slices.Contains(keys, key):
		return fmt.Errorf("unknown option %q: choose from %s", key, strings.Join(keys, ", "))
	}
	const mostWhole, mostBudget = 1 << 16, 1e15
	if key == "n" || key == "buffer" {
		n, err := strconv.Atoi(value)
		if err != nil || n < 1 || n > mostWhole {
			return fmt.Errorf("%s=%q: want a whole number from 1 to %d", key, value, mostWhole)
		}
		if key == "n" {
			s.rereads = n
		} else {
			s.buffer = n
		}
		return nil
	}
	number := value
	s.unit = perBlockPerDay
	if key == "budget" {
		if number, s.unit = strings.TrimSuffix(value, "%"), erasures; number != value {
			s.unit = percentOfUnlimited
		}
	}
	var err error
	if s.budget, err = strconv.ParseFloat(number, 64); err != nil || math.IsNaN(s.budget) || s.budget < 0 || s.budget > mostBudget {
		return fmt.Errorf("%s=%q: want a number of 0 or more, up to %g", key, value, mostBudget)
	}
	return nil
}

// String gives the policy as it was written.
func (s Spec) String() string { return s.text }
