package api

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/access"
	"github.com/keyrelay/keyrelay/internal/rotation"
)

func (a *api) keyRoutes() {
	const key = "/v1/shops/{shop}/key"
	route(a, operation{http.MethodGet, key, access.ReadKey, "get-key", "Read the current key, or wait for another", http.StatusOK}, a.getKey)
	route(a, operation{http.MethodGet, "/v1/fingerprints/{fingerprint}", access.ListShops, "identify-key", "Say whose key has a fingerprint", http.StatusOK}, a.identify)
	a.huma.OpenAPI().Paths[key].Get.Responses["204"] = &huma.Response{Description: "The key is still the known one"}
}

// Credential is client.Credential with the key as text: the one reply that has it.
type Credential struct {
	Key         string             `json:"key"`
	Generation  int64              `json:"generation"`
	Fingerprint apikey.Fingerprint `json:"fingerprint"`
	ShopID      string             `json:"shop_id"`
	APIURL      string             `json:"api_url"`
}

type keyReply struct {
	Status int
	Body   *Credential
}

var errBadFingerprint = errors.New("must be a fingerprint: the first 16 hex digits of the key's SHA-256")

func (a *api) getKey(ctx context.Context, in *struct {
	InShop
	Known apikey.Fingerprint `query:"known" doc:"Wait until the key has another fingerprint than this."`
	Wait  string             `query:"wait" default:"30s" doc:"How long, up to 5m."`
},
) (*keyReply, error) {
	wait, err := parseWait(in.Wait)
	if err != nil {
		return nil, err
	}
	if in.Known != "" && !in.Known.Valid() {
		return nil, &rotation.FieldError{Field: "known", Err: errBadFingerprint}
	}
	who := callerOf(ctx)
	key, head, err := a.awaitKey(ctx, who, in.Known, wait)
	if err != nil {
		return nil, err
	} else if key.IsZero() {
		return &keyReply{Status: http.StatusNoContent}, nil
	}
	who.Generation = head.Generation
	if err := a.Gate.Allow(ctx, who.Request); err != nil {
		return nil, err
	}
	return &keyReply{http.StatusOK, &Credential{key.Reveal(), int64(head.Generation), head.Fingerprint, string(head.ShopID), a.VendorURLs[head.Environment]}}, nil
}

// awaitKey returns the zero Key if the known one is still current after the wait.
func (a *api) awaitKey(ctx context.Context, who *caller, known apikey.Fingerprint, wait time.Duration) (apikey.Key, rotation.Head, error) {
	if known == "" {
		return a.Engine.Key(ctx, who.Shop, "")
	}
	key, head, err := a.Engine.AwaitKey(ctx, who.Shop, known, wait, a.Draining.Done())
	// The token may have been revoked during the wait.
	principal, refusal := a.Gate.Authenticate(ctx, who.token, who.address)
	if refusal != nil {
		return apikey.Key{}, rotation.Head{}, refusal
	}
	who.Principal = principal
	return key, head, err
}
