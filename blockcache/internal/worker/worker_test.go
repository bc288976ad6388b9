package worker

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

// These tests run on synctest's clock, so a sleep takes no time.

func TestAStepRunsAtOnceThenAtItsTimeOrItsSignal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, wake, start := NewGroup(time.Now), NewSignal(), time.Now()
		var ran []time.Duration
		g.Go(wake, func() (time.Time, error) {
			if ran = append(ran, time.Since(start)); len(ran) < 3 {
				return time.Now().Add(time.Minute), errors.New("an error does not end the worker")
			}
			return time.Time{}, nil
		})
		time.Sleep(90 * time.Second)
		// The third step asks for no time, which cancels what the second asked for.
		wake.Raise()
		time.Sleep(time.Hour)
		g.Stop()
		assert.Equal(t, []time.Duration{0, time.Minute, 90 * time.Second}, ran)
	})
}

func TestSignalsDuringAStepMakeOneMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, wake, proceed, steps := NewGroup(time.Now), NewSignal(), make(chan struct{}), 0
		g.Go(wake, func() (time.Time, error) { <-proceed; steps++; return time.Time{}, nil })
		synctest.Wait()
		for range 3 {
			wake.Raise()
		}
		close(proceed)
		synctest.Wait()
		g.Stop()
		assert.Equal(t, 2, steps)
	})
}

func TestStopWaitsForTheStepUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, proceed := NewGroup(time.Now), make(chan struct{})
		g.Go(NewSignal(), func() (time.Time, error) { <-proceed; return time.Time{}, nil })
		synctest.Wait()
		var stopped atomic.Int32
		for range 2 {
			go func() { g.Stop(); stopped.Add(1) }()
		}
		synctest.Wait()
		assert.Zero(t, stopped.Load())
		close(proceed)
		synctest.Wait()
		assert.EqualValues(t, 2, stopped.Load())
	})
}
