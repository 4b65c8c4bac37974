package ledger

import (
	"context"
	"database/sql"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// CreateToken implements [access.TokenStore].
func (l *Ledger) CreateToken(ctx context.Context, token *access.Token, hash access.TokenHash) error {
	shops := make([]string, len(token.Shops))
	for i, shopName := range token.Shops {
		shops[i] = string(shopName)
	}
	created, err := touches(ctx, l.writer, `INSERT INTO tokens VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING RETURNING 1`,
		token.Name, hash, token.Role, strings.Join(shops, " "), millis(token.CreatedAt), millis(token.ExpiresAt))
	if err == nil && !created {
		return access.ErrTokenExists
	}
	return err
}

// Token implements [access.TokenStore].
func (l *Ledger) Token(ctx context.Context, hash access.TokenHash) (*access.Token, error) {
	return l.tokens.get(ctx, hash, func(ctx context.Context) (*access.Token, error) {
		found, err := l.selectTokens(ctx, `WHERE hash = $1`, hash)
		return first(found, err, access.ErrNoToken)
	})
}

// Tokens returns up to limit tokens that come after a name, in order of name.
func (l *Ledger) Tokens(ctx context.Context, after string, limit int) ([]*access.Token, error) {
	return l.selectTokens(ctx, `WHERE name > $1 ORDER BY name LIMIT $2`, after, limit)
}

// RevokeToken deletes a token.
func (l *Ledger) RevokeToken(ctx context.Context, name string) error {
	return l.write(ctx, func(ctx context.Context, t *tx) error {
		hashes, err := collect(ctx, t, column[access.TokenHash], `DELETE FROM tokens WHERE name = $1 RETURNING hash`, name)
		hash, err := first(hashes, err, access.ErrNoToken)
		if err != nil {
			return err
		}
		t.outdated.tokens = append(t.outdated.tokens, hash)
		return nil
	})
}

func (l *Ledger) selectTokens(ctx context.Context, where string, args ...any) ([]*access.Token, error) {
	return collect(ctx, l.reader, func(from row) (*access.Token, error) {
		var token access.Token
		var shops string
		var created int64
		var expires sql.NullInt64
		err := from.Scan(&token.Name, &token.Role, &shops, &created, &expires)
		for shopName := range strings.FieldsSeq(shops) {
			token.Shops = append(token.Shops, shop.Name(shopName))
		}
		token.CreatedAt = time.UnixMilli(created).UTC()
		token.ExpiresAt = timeOf(expires)
		return &token, err
	}, `SELECT name, role, shops, created_at, expires_at FROM tokens `+where, args...)
}

// ownersOf returns the statements that tell the consumers of shops how long their
// owners' tokens work. That is read afresh with each shop, so a revocation needs to
// change none.
func ownersOf(shops []*shop.Shop) (statements []statement) {
	owned := map[shop.Principal][]*shop.Consumer{}
	for _, s := range shops {
		for _, c := range s.Consumers {
			if c.Owner.HasStoredToken() {
				c.Token.Revoked = true // unless it is found
				owned[c.Owner] = append(owned[c.Owner], c)
			}
		}
	}
	found := func(from row) error {
		var name shop.Principal
		var expires sql.NullInt64
		err := from.Scan(&name, &expires)
		for _, c := range owned[name] {
			c.Token = shop.TokenLife{ExpiresAt: timeOf(expires)}
		}
		return err
	}
	for names := range slices.Chunk(slices.Collect(maps.Keys(owned)), 100) {
		var marks []string
		var args []any
		for i, name := range names {
			marks, args = append(marks, "$"+strconv.Itoa(i+1)), append(args, name)
		}
		statements = append(statements, statement{`SELECT name, expires_at FROM tokens WHERE name IN (` + strings.Join(marks, ", ") + `)`, args, found})
	}
	return statements
}
