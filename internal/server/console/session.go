package console

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/server/access"
)

// sessionLife counts from the last page, so a sign-in cannot lapse between the
// page that says to click and the paste.
const sessionLife = 8 * time.Hour

// A session is sealed into its cookie. It thus survives a restart and works on
// every node, and it ends with its token, which is checked at every page.
type session struct {
	Token   string
	CSRF    string
	Expires time.Time
}

func (c *console) cookie(value string, life time.Duration) *http.Cookie {
	name := "keyrelay"
	if c.Secure {
		name = "__Host-keyrelay"
	}
	// Lax and not Strict: reminders link here from chat and mail.
	return &http.Cookie{Name: name, Value: value, Path: "/", MaxAge: int(life.Seconds()), HttpOnly: true, Secure: c.Secure, SameSite: http.SameSiteLaxMode} //nolint:gosec // Secure needs TLS, which loopback goes without
}

func (c *console) renew(v *visit) {
	v.session.Expires = c.Engine.Now().Add(sessionLife)
	text, _ := json.Marshal(v.session)
	http.SetCookie(v.Writer, c.cookie(base64.RawURLEncoding.EncodeToString(c.Sealer.Seal(text)), sessionLife))
}

func (c *console) resume(ctx context.Context, v *visit) error {
	cookie, err := v.Request.Cookie(c.cookie("", 0).Name)
	if err != nil {
		return access.ErrUnauthenticated
	}
	box, _ := base64.RawURLEncoding.DecodeString(cookie.Value)
	text, err := c.Sealer.Open(box)
	if err != nil || json.Unmarshal(text, &v.session) != nil || !c.Engine.Now().Before(v.session.Expires) {
		return access.ErrUnauthenticated
	}
	if v.Request.Method == http.MethodPost && subtle.ConstantTimeCompare([]byte(v.form("csrf")), []byte(v.session.CSRF)) != 1 {
		return errForged
	}
	if v.principal, err = c.Gate.Authenticate(ctx, v.session.Token, v.Request.RemoteAddr); err != nil {
		return err
	}
	c.renew(v)
	return nil
}

var ownPath = regexp.MustCompile(`^(/[A-Za-z0-9][A-Za-z0-9._-]*)+$`)

// destination returns path if it is one of ours, so that a link to the sign-in
// page cannot send anyone on to another site.
func destination(path string) string {
	if !ownPath.MatchString(path) || apikey.Within(path) {
		return "/"
	}
	return path
}

func (c *console) loginPage(g *gin.Context) {
	render(c, &visit{Context: g}, http.StatusOK, "login", "", destination(g.Query("next")))
}

func (c *console) login(g *gin.Context) {
	v := &visit{Context: g}
	v.session = session{Token: strings.Trim(v.form("token"), " \t\r\n\"'\ufeff\u200b"), CSRF: rand.Text()}
	next := destination(v.form("next"))
	if _, err := c.Gate.Authenticate(g.Request.Context(), v.session.Token, g.Request.RemoteAddr); err != nil {
		problem := c.explain(err)
		if errors.Is(err, access.ErrUnauthenticated) {
			problem.Detail = "That token is not valid. It may have expired or been revoked."
		}
		render(c, &visit{Context: g}, problem.Status, "login", problem.Detail, next)
		return
	}
	c.renew(v)
	g.Redirect(http.StatusSeeOther, next)
}

func (c *console) logout(g *gin.Context) {
	http.SetCookie(g.Writer, c.cookie("", -time.Second))
	g.Redirect(http.StatusSeeOther, "/login")
}
