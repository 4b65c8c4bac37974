package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/gin-gonic/gin"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/access"
)

const problemType = "application/problem+json"

// A Problem is an error reply. Every one is made by newProblem, which masks it.
type Problem struct{ client.Problem }

// GetStatus implements huma.StatusError.
func (p *Problem) GetStatus() int { return p.Status }

// ContentType implements huma.ContentTypeFilter.
func (*Problem) ContentType(string) string { return problemType }

func newProblem(status int, code client.Code, detail string) *Problem {
	return &Problem{client.Problem{Title: http.StatusText(status), Status: status, Code: code, Detail: redact.Line(detail)}}
}

var (
	errNoRoute     = newProblem(http.StatusNotFound, client.CodeNotFound, "no such route; see /openapi.json")
	errNoMethod    = newProblem(http.StatusMethodNotAllowed, client.CodeMethodNotAllowed, "the route does not take this method")
	errTooLarge    = newProblem(http.StatusRequestEntityTooLarge, client.CodeTooLarge, "the body is larger than the limit of 1 MiB")
	errUnreadable  = newProblem(http.StatusBadRequest, client.CodeInvalid, "the body did not arrive whole")
	errUnprintable = newProblem(http.StatusBadRequest, client.CodeInvalid, "the URL has a control character, or is not UTF-8")
	errInternal    = newProblem(http.StatusInternalServerError, client.CodeInternal, "the server failed; its log says how")
	errUnavailable = newProblem(http.StatusServiceUnavailable, client.CodeUnavailable, "the database or an identity provider is unavailable; the server's log says how")
	errKeyNotSaved = newProblem(http.StatusServiceUnavailable, client.CodeKeyNotSaved,
		"the database is unavailable, so the key was NOT saved. Keep the key and send it again; that is always safe. If you have not rotated at the vendor yet, wait")
)

var knownErrors = []struct {
	err    error
	status int
	code   client.Code
}{
	{access.ErrUnauthenticated, http.StatusUnauthorized, client.CodeUnauthenticated},
	{access.ErrTooManyFailures, http.StatusTooManyRequests, client.CodeRateLimited},
	{access.ErrDenied, http.StatusForbidden, client.CodeForbidden},
	{access.ErrNoToken, http.StatusNotFound, client.CodeNotFound},
	{access.ErrTokenExists, http.StatusConflict, client.CodeInUse},
	{apikey.ErrMalformed, http.StatusUnprocessableEntity, client.CodeKeyMalformed},
	{rotation.ErrNoShop, http.StatusNotFound, client.CodeShopNotFound},
	{rotation.ErrNoRotation, http.StatusNotFound, client.CodeRotationNotFound},
	{rotation.ErrNoConsumer, http.StatusNotFound, client.CodeConsumerNotFound},
	{rotation.ErrNoKey, http.StatusNotFound, client.CodeNoKey},
	{rotation.ErrTaken, http.StatusConflict, client.CodeInUse},
	{rotation.ErrImmutable, http.StatusConflict, client.CodeImmutable},
	{rotation.ErrOnlyCopy, http.StatusConflict, client.CodeKeyNotStored},
	{rotation.ErrNotCancellable, http.StatusConflict, client.CodeNotCancellable},
	{rotation.ErrTooMany, http.StatusConflict, client.CodeLimitReached},
	{rotation.ErrKeyUnavailable, http.StatusServiceUnavailable, client.CodeKeyUnavailable},
	{rotation.ErrKeyInDoubt, http.StatusServiceUnavailable, client.CodeKeyUnavailable},
	{rotation.ErrKeyLost, http.StatusServiceUnavailable, client.CodeKeyUnavailable},
}

// Explain returns the reply for an error that callers are meant to see, or nil.
func Explain(err error) *Problem {
	problem, _ := errors.AsType[*Problem](err)
	if problem != nil {
		return problem
	}
	for _, known := range knownErrors {
		if errors.Is(err, known.err) {
			problem = newProblem(known.status, known.code, err.Error())
		}
	}
	if _, ok := errors.AsType[*rotation.PreflightError](err); ok {
		problem = newProblem(http.StatusConflict, client.CodePreflightFailed, err.Error())
	}
	if mistake, ok := errors.AsType[*rotation.FieldError](err); ok {
		problem = cmp.Or(problem, newProblem(http.StatusUnprocessableEntity, client.CodeInvalid, err.Error()))
		problem.Field = mistake.Field
	}
	return problem
}

// problem logs an error that callers are not meant to see.
func (a *api) problem(err error) *Problem {
	if problem := Explain(err); problem != nil {
		return problem
	}
	if !errors.Is(err, context.Canceled) {
		a.Log.Error("request failed", "error", err)
	}
	if _, ok := errors.AsType[unsavedError](err); ok {
		return errKeyNotSaved
	}
	return errUnavailable
}

// An unsavedError is a failure of a request that may have brought a key.
type unsavedError struct{ error }

func (e unsavedError) Unwrap() error { return e.error }

func notSaved(err error) error { return unsavedError{err} }

func (a *api) refuse(c *gin.Context, err error) {
	problem := a.problem(err)
	switch problem.Status {
	case http.StatusUnauthorized:
		c.Header("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests:
		c.Header("Retry-After", "60")
	}
	body, _ := json.Marshal(problem)
	c.Data(problem.Status, problemType, body)
	c.Abort()
}

// fromHuma replaces Huma's own errors, which carry the value that was refused.
func fromHuma(status int, message string, causes ...error) huma.StatusError {
	var details []string
	var field string
	for _, cause := range causes {
		if detail, ok := errors.AsType[*huma.ErrorDetail](cause); ok {
			_, name, _ := strings.Cut(detail.Location, ".")
			field = cmp.Or(field, name)
			details = append(details, cmp.Or(name, detail.Location)+": "+detail.Message)
		}
	}
	code := client.CodeInvalid
	if status >= http.StatusInternalServerError {
		code = client.CodeInternal
	}
	problem := newProblem(status, code, cmp.Or(strings.Join(details, "; "), message))
	problem.Field = redact.Line(field)
	return problem
}
