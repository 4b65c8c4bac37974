package rotation

import (
	"context"
	"fmt"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// credentials returns what a call that manages a shop's keys is made with. Own is the shop's key for that.
func (e *Engine) credentials(ctx context.Context, s *shop.Shop, own apikey.Key) (with Credentials, err error) {
	vendor := e.VendorOf(s)
	if with.Own = own; own.IsZero() && vendor.ManagesWithKey() {
		if with.Own, err = e.keys.load(ctx, s); err != nil {
			return with, err
		}
	}
	credential := vendor.ManagingCredential()
	if credential == nil || credential.Shop == "" {
		return with, nil
	}
	manager, err := e.Ledger.Shop(ctx, shop.Name(credential.Shop))
	if err != nil && credential.Shop == string(s.Name) {
		manager, err = s, nil // it manages its own keys, and is only now being added
	}
	switch {
	case err != nil:
		// The error is not wrapped, since the shop that is missing is not the one whose step this is.
		return with, fmt.Errorf("create.credential names the shop %s: %s", credential.Shop, err.Error())
	case e.setup().Environments[manager.Environment].Host != e.setup().Environments[s.Environment].Host:
		return with, fmt.Errorf("create.credential names the shop %s, whose key is for another host", manager.Name)
	case manager.Key.Status != shop.KeyAccepted:
		return with, fmt.Errorf("create.credential names the shop %s, which has no key that is known to work", manager.Name)
	}
	with.Manager, err = e.keys.load(ctx, manager)
	with.ManagerSend = e.VendorOf(manager).Send
	return with, err
}
