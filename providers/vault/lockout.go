package vault

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"sync"
	"time"
)

// afterRefusal is how long a refused secret id rests. Five refusals lock an AppRole for
// everyone who uses it, and by default Vault forgets them after 15 quiet minutes.
const afterRefusal = 16 * time.Minute

// guards has a guard for each secret id. It belongs to the process and not to a Store,
// because the stores for several mounts often share one role.
var guards sync.Map

// A guard keeps one secret id from being refused twice in a short time.
type guard struct {
	mu      sync.Mutex
	refusal error
	until   time.Time
}

func guardFor(address, namespace string, request loginRequest) *guard {
	found, _ := guards.LoadOrStore(sha256.Sum256(fmt.Appendln(nil, address, namespace, request)), new(guard))
	return found.(*guard)
}

// try runs login, unless it was refused a short while ago.
func (g *guard) try(login func() error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Now().Before(g.until) {
		return g.refusal
	}
	err := login()
	if status(err) != http.StatusBadRequest && status(err) != http.StatusForbidden {
		return explainLogin(err)
	}
	g.until = time.Now().Add(afterRefusal)
	g.refusal = fmt.Errorf("%w; so as not to lock the role, the next try is at %s, or when the secret id changes", explainLogin(err), g.until.UTC().Format("15:04 MST"))
	return g.refusal
}
