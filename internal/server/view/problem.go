package view

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// MaxBody bounds the body of a request, to the API or the console.
const MaxBody = 1 << 20

// ProblemType is the media type of a Problem.
const ProblemType = "application/problem+json"

// A Problem is an error reply. Make it with NewProblem.
type Problem struct{ client.Problem }

// GetStatus implements huma.StatusError.
func (p *Problem) GetStatus() int { return p.Status }

// ContentType implements huma.ContentTypeFilter.
func (*Problem) ContentType(string) string { return ProblemType }

// NewProblem returns a Problem with its detail masked.
func NewProblem(status int, code client.Code, detail string) *Problem {
	return &Problem{client.Problem{Title: http.StatusText(status), Status: status, Code: code, Detail: redact.Line(detail)}}
}

var knownErrors = []struct {
	err    error
	status int
	code   client.Code
}{
	{access.ErrUnauthenticated, http.StatusUnauthorized, client.CodeUnauthenticated},
	{access.ErrSSORefused, http.StatusUnauthorized, client.CodeUnauthenticated},
	{access.ErrTooManyFailures, http.StatusTooManyRequests, client.CodeRateLimited},
	{access.ErrDenied, http.StatusForbidden, client.CodeForbidden},
	{access.ErrNoToken, http.StatusNotFound, client.CodeNotFound},
	{access.ErrTokenExists, http.StatusConflict, client.CodeInUse},
	{apikey.ErrMalformed, http.StatusUnprocessableEntity, client.CodeKeyMalformed},
	{shop.ErrNoShop, http.StatusNotFound, client.CodeShopNotFound},
	{shop.ErrNoRotation, http.StatusNotFound, client.CodeRotationNotFound},
	{shop.ErrNoConsumer, http.StatusNotFound, client.CodeConsumerNotFound},
	{shop.ErrNoKey, http.StatusNotFound, client.CodeNoKey},
	{shop.ErrUnknownKey, http.StatusNotFound, client.CodeKeyNotKnown},
	{shop.ErrKeyIsCurrent, http.StatusConflict, client.CodeKeyIsCurrent},
	{shop.ErrKeyInUse, http.StatusConflict, client.CodeKeyInUse},
	{shop.ErrNotRevocable, http.StatusConflict, client.CodeNotRevocable},
	{shop.ErrTaken, http.StatusConflict, client.CodeInUse},
	{shop.ErrShopExists, http.StatusConflict, client.CodeInUse},
	{rotation.ErrKeyRefused, http.StatusUnprocessableEntity, client.CodeKeyRejected},
	{rotation.ErrNoVerdict, http.StatusServiceUnavailable, client.CodeKeyNotSaved},
	{rotation.ErrUnfit, http.StatusConflict, client.CodePreflightFailed},
	{shop.ErrImmutable, http.StatusConflict, client.CodeImmutable},
	{shop.ErrOnlyCopy, http.StatusConflict, client.CodeKeyNotStored},
	{shop.ErrNotCancellable, http.StatusConflict, client.CodeNotCancellable},
	{shop.ErrTooMany, http.StatusConflict, client.CodeLimitReached},
	{shop.ErrNoEnvironment, http.StatusServiceUnavailable, client.CodeUnavailable},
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
			problem = NewProblem(known.status, known.code, err.Error())
		}
	}
	if _, ok := errors.AsType[*shop.PreflightError](err); ok {
		problem = NewProblem(http.StatusConflict, client.CodePreflightFailed, err.Error())
	}
	if mistake, ok := errors.AsType[*shop.FieldError](err); ok {
		problem = cmp.Or(problem, NewProblem(http.StatusUnprocessableEntity, client.CodeInvalid, err.Error()))
		problem.Field = mistake.Field
	}
	return problem
}
