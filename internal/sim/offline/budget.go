package offline

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hybridfs/hybridfs/flashdev"
)

// budgetRounds bounds the search. It usually comes within 1% of the budget sooner.
const budgetRounds = 8

// trial is how many erasures it took to make at most so many insertions.
type trial struct {
	insertions int
	erasures   uint64
}

// fitBudget is the paper's algorithm HT. The paper turns the budget into a
// number of insertions once. Copy-forwards make that inexact, so here each
// guess is carried out, and only one that kept the budget is accepted.
func (r *Replay) fitBudget(ctx context.Context) error {
	if r.cfg.Spec.unit == perBlockPerDay && r.cfg.Duration == 0 {
		return errors.New("epbpd needs a trace with a clock; give budget=N erasures, or a share such as budget=50%")
	}
	capacity := r.cfg.Layout.Capacity
	r.plan.decide(capacity, rules{})
	earnings, insertions := r.plan.earnings()
	useful := 0
	if insertions > 0 {
		useful = insertions - earnings[0]
	}
	decide := func(insertions int) { r.decideAbove(earnings.omitting(useful - insertions)) }

	decide(useful)
	over := trial{useful, r.countErasures()}
	budget := r.erasureBudget(over.erasures)
	r.budget = &budget
	if over.erasures <= budget {
		return nil
	}
	var within trial // no insertion, no erasure
	for range budgetRounds {
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("fit the erase budget: %w", err)
		}
		guess := trial{insertions: interpolate(within, over, budget)}
		decide(guess.insertions)
		if guess.erasures = r.countErasures(); guess.erasures > budget {
			over = guess
		} else if within = guess; guess.erasures > 0 && guess.erasures >= budget-budget/100 {
			return nil
		}
	}
	decide(within.insertions)
	return nil
}

// interpolate keeps clear of both ends, so that the interval shrinks even where the curve bends.
func interpolate(within, over trial, budget uint64) int {
	share := float64(budget-within.erasures) / float64(over.erasures-within.erasures)
	if budget == 0 {
		share = 0.5
	}
	return within.insertions + int(min(max(share, 0.1), 0.9)*float64(over.insertions-within.insertions))
}

func (r *Replay) erasureBudget(unlimited uint64) uint64 {
	budget := r.cfg.Spec.budget
	switch r.cfg.Spec.unit {
	case percentOfUnlimited:
		budget = budget * float64(unlimited) / 100
	case perBlockPerDay:
		budget *= float64(r.cfg.Layout.Containers) * float64(r.cfg.Duration) / float64(24*time.Hour)
	case erasures:
	}
	return uint64(min(budget, math.MaxInt64/2))
}

func (r *Replay) countErasures() uint64 {
	r.rewind(&flashdev.VirtualClock{})
	for range r.slots {
		r.access()
	}
	return r.flash.dev.Stats().Erasures
}
