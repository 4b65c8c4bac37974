package rotation

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
)

// pauses keeps this node from calling a service before the time that the service has asked for,
// whichever step or person wants the call. Probes have their own, in internal/probe.
type pauses struct {
	now   func() time.Time
	until sync.Map // service to refusal
}

// A service is what one pause holds for: a store, or one kind of call to the vendor for an account.
// So a limit on lists does not hold up the revocation of a leaked key.
type service struct {
	store   shop.StoreName
	account shop.Account
	call    string
}

func listOf(s *shop.Shop) service { return service{account: s.Account, call: "list"} }

type refusal struct {
	err   error
	until time.Time
}

// check returns the last refusal of a service that has to be left alone, with the wait that remains.
func (p *pauses) check(s service) error {
	found, _ := p.until.Load(s)
	if last, paused := found.(refusal); paused && p.now().Before(last.until) {
		return providers.Wait(last.err, last.until.Sub(p.now()))
	}
	return nil
}

// note takes the error of a call, and returns it with the end of the pause, if it asks for one.
func (p *pauses) note(s service, err error) error {
	wait := providers.WaitOf(err)
	if wait == 0 {
		return err
	}
	until := p.now().Add(wait)
	err = fmt.Errorf("%w; it asked to be left alone until %s, and a reload of the server ends that wait",
		err, until.UTC().Format("15:04:05 MST"))
	// Others get only the words: what the error means holds for this call alone.
	p.until.Store(s, refusal{errors.New(err.Error()), until})
	return err
}

// unlessPaused makes a call between check and note.
func unlessPaused[T any](p *pauses, s service, call func() (T, error)) (result T, err error) {
	if err := p.check(s); err != nil {
		return result, err
	}
	result, err = call()
	return result, p.note(s, err)
}
