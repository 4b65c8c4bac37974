package api

import (
	"context"
	"net/http"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/view"
	"github.com/keyrelay/keyrelay/internal/shop"
)

func (a *api) tokenRoutes() {
	route(a, operation{http.MethodPost, "/v1/tokens", access.CreateToken, "create-token", "Make a token, which is shown once", http.StatusCreated}, a.createToken)
	route(a, operation{http.MethodGet, "/v1/tokens", access.ListTokens, "list-tokens", "List tokens", http.StatusOK}, a.listTokens)
	route(a, operation{http.MethodDelete, "/v1/tokens/{name}", access.RevokeToken, "revoke-token", "Revoke a token", http.StatusNoContent}, a.revokeToken)
}

func (a *api) createToken(ctx context.Context, in *struct{ Body client.TokenSpec }) (_ *reply[client.Token], err error) {
	var ttl time.Duration
	if in.Body.TTL != "" {
		if ttl, err = schedule.ParseDuration(in.Body.TTL); err != nil {
			return nil, &shop.FieldError{Field: "ttl", Err: err}
		}
	}
	callerOf(ctx).Subject = in.Body.Name
	if err := a.allow(ctx, access.CreateToken); err != nil {
		return nil, err
	}
	grant := access.Grant{Role: access.Role(in.Body.Role), Shops: view.All(in.Body.Shops, func(name string) shop.Name { return shop.Name(name) })}
	token, secret, err := a.Gate.CreateToken(ctx, access.Principal{Name: in.Body.Name, Grant: grant}, ttl)
	if err != nil {
		return nil, err
	}
	view := tokenView(token)
	view.Token = secret
	return &reply[client.Token]{view}, nil
}

func (a *api) listTokens(ctx context.Context, in *Paging) (*reply[client.Page[client.Token]], error) {
	return lister[*access.Token, client.Token]{
		fetch:  func(p Paging) ([]*access.Token, error) { return a.Ledger.Tokens(ctx, p.Cursor, p.Limit) },
		cursor: func(t *access.Token) string { return t.Name },
		view:   func(t *access.Token) (client.Token, bool) { return tokenView(t), true },
	}.page(*in)
}

func (a *api) revokeToken(ctx context.Context, in *Named[string]) (*struct{}, error) {
	return nil, a.Ledger.RevokeToken(ctx, in.Name)
}

func tokenView(t *access.Token) client.Token {
	shops := view.All(t.Shops, func(name shop.Name) string { return string(name) })
	return client.Token{Name: t.Name, Role: client.Role(t.Role), Shops: shops, CreatedAt: t.CreatedAt, ExpiresAt: view.OptionalTime(t.ExpiresAt)}
}
