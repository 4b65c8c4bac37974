package standin

import (
	"crypto/rand"
	"net/http"
	"regexp"
	"testing"

	"golang.org/x/crypto/nacl/box"
)

// GitHub plays the API for Actions secrets, from its published description.
type GitHub struct {
	Server
	Token           string
	public, private *[32]byte
	secrets         map[string]string // by "owner/repo/NAME" or "owner/repo/environment/NAME"
}

// NewGitHub starts a GitHub that lasts as long as the test.
func NewGitHub(t testing.TB) *GitHub {
	g := &GitHub{Token: rand.Text(), secrets: map[string]string{}}
	g.public, g.private, _ = box.GenerateKey(rand.Reader)
	g.start(t, g)
	return g
}

// Put writes a value as an outside writer would.
func (g *GitHub) Put(path, text string) { g.edit(func() { g.secrets[path] = text }) }

// Get returns the value that a workflow would see, or "".
func (g *GitHub) Get(path string) (text string) {
	g.edit(func() { text = g.secrets[path] })
	return text
}

func (g *GitHub) classify(r *http.Request) Call { return byMethod(r) }

func (g *GitHub) refuse(w http.ResponseWriter, how Refusal) {
	reply(w, how.status(), object{"message": "refused"})
}

var githubRoute = regexp.MustCompile(`^/repos/([^/]+/[^/]+)/(?:actions|environments(/[^/]+))/secrets/([^/]+)$`)

func (g *GitHub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	parts := githubRoute.FindStringSubmatch(r.URL.Path)
	if parts == nil || r.Header.Get("Authorization") != "Bearer "+g.Token {
		g.refuse(w, Denied)
		return
	}
	path := parts[1] + parts[2] + "/" + parts[3]
	switch _, exists := g.secrets[path]; {
	case parts[3] == "public-key":
		reply(w, http.StatusOK, object{"key_id": parts[1] + parts[2], "key": g.public[:]})
	case r.Method == http.MethodPut:
		g.put(w, r, path, parts[1]+parts[2])
	case exists:
		reply(w, http.StatusOK, object{"name": parts[3]})
	default:
		reply(w, http.StatusNotFound, object{"message": "Not Found"})
	}
}

func (g *GitHub) put(w http.ResponseWriter, r *http.Request, path, keyID string) {
	body, ok := decode[struct {
		KeyID  string `json:"key_id"`
		Sealed []byte `json:"encrypted_value"`
	}](w, r)
	if text, opened := box.OpenAnonymous(nil, body.Sealed, g.public, g.private); opened && body.KeyID == keyID {
		g.secrets[path] = string(text)
		w.WriteHeader(http.StatusNoContent)
	} else if ok {
		reply(w, http.StatusUnprocessableEntity, object{"message": "not sealed to this key"})
	}
}
