package api_test

import (
	"bytes"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/server/api"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
)

func TestAPanicInARouteIsLoggedMaskedAndAnsweredWithAProblem(t *testing.T) {
	var log bytes.Buffer
	router := api.New(api.Options{
		Log:     slog.New(slog.NewJSONHandler(redact.Writer(&log), nil)),
		Metrics: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(keytest.New().Reveal()) }),
	})
	reply := httptest.NewRecorder()
	router.ServeHTTP(reply, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	if reply.Code != http.StatusInternalServerError || !strings.Contains(log.String(), apikey.Mask) || apikey.Within(log.String()+reply.Body.String()) {
		t.Errorf("answered %d %s, and logged %s", reply.Code, reply.Body, &log)
	}
}
