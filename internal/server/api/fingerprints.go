package api

import (
	"context"
	"errors"
	"net/http"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/access"
)

func (a *api) identify(ctx context.Context, in *struct {
	Fingerprint apikey.Fingerprint `path:"fingerprint"`
},
) (*reply[client.KnownKey], error) {
	if !in.Fingerprint.Valid() {
		return nil, &rotation.FieldError{Field: "fingerprint", Err: errBadFingerprint}
	}
	s, generation, err := a.Ledger.ShopWithKey(ctx, in.Fingerprint)
	if errors.Is(err, rotation.ErrNoShop) || err == nil && !a.may(ctx, access.ReadShop, s.Name) {
		return nil, newProblem(http.StatusNotFound, client.CodeKeyNotKnown, "no shop that you may see has had this key")
	} else if err != nil {
		return nil, err
	}
	live := generation == s.Key.Generation && s.Key.Status != rotation.KeyRejected
	return &reply[client.KnownKey]{client.KnownKey{Shop: string(s.Name), Generation: int64(generation), Live: live}}, nil
}
