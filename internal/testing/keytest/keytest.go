// Package keytest makes keys at run time, so that none is written in a test.
package keytest

import (
	"crypto/rand"
	"encoding/hex"

	"github.com/keyrelay/keyrelay/apikey"
)

// New returns a random key.
func New() apikey.Key {
	var random [16]byte
	rand.Read(random[:])
	key, _ := apikey.Exact("sk_" + hex.EncodeToString(random[:]))
	return key
}
