package client

import (
	"time"
)

func (f *Follower) apply() {
	var pause backOff
	for f.life.Err() == nil {
		h := f.latest.Load()
		if h.Credential != nil {
			if err := f.onChange(h.Credential); err != nil {
				if f.life.Err() == nil {
					f.options.Log.Error("cannot switch to the key; trying again", "generation", h.Generation, "error", err)
				}
				pause.sleep(f.life, 30*time.Second, h.replaced)
				continue
			}
			pause = backOff{}
			f.applied.Store(h.Credential)
			select {
			case f.ackNow <- struct{}{}:
			default:
			}
		}
		select {
		case <-h.replaced:
		case <-f.life.Done():
		}
	}
}

func (f *Follower) onChange(credential *Credential) error {
	if f.options.OnChange == nil {
		return nil
	}
	return f.options.OnChange(f.life, credential)
}

// acknowledge goes on with the old key while OnChange fails, so that the
// instance shows as lagging and does not drop out.
func (f *Follower) acknowledge() {
	var pause backOff
	select {
	case <-f.ackNow: // the first key has been applied
	case <-f.life.Done():
	}
	for f.life.Err() == nil {
		err := f.client.Confirm(f.life, f.options.Shop, f.options.Consumer, Ack{f.applied.Load().Fingerprint, f.options.Instance})
		if err == nil {
			pause = backOff{}
			sleep(f.life, heartbeat, f.ackNow)
			continue
		}
		if pause.last == 0 && f.life.Err() == nil {
			f.options.Log.Warn("cannot acknowledge the key; trying again", "error", err)
		}
		pause.sleep(f.life, 15*time.Second, f.ackNow)
	}
}
