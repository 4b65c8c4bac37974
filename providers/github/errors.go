package github

import (
	"errors"
	"fmt"
	"net/http"
	"path"

	sdk "github.com/google/go-github/v93/github"

	"github.com/keyrelay/keyrelay/providers"
)

var errThrottled = errors.New("throttled by GitHub; if this lasts, find what else uses the token")

func status(err error) int {
	if reply, ok := errors.AsType[*sdk.ErrorResponse](err); ok {
		return reply.Response.StatusCode
	}
	return 0
}

// explain turns an SDK error into cause and remedy.
func (at secret) explain(err error) error {
	where := path.Join(at.owner, at.repo)
	if _, ok := errors.AsType[*sdk.RedirectionError](err); ok {
		return fmt.Errorf("%s has been renamed or moved; put its new name in the path", where)
	} else if limit, ok := errors.AsType[*sdk.RateLimitError](err); ok {
		return providers.Said(errThrottled, "GitHub", limit.Message)
	} else if limit, ok := errors.AsType[*sdk.AbuseRateLimitError](err); ok {
		return providers.Said(errThrottled, "GitHub", limit.Message)
	}
	reply, ok := errors.AsType[*sdk.ErrorResponse](err)
	if !ok {
		return err
	}
	switch status := status(err); {
	case status == http.StatusUnauthorized:
		err = errors.New("the token has expired or been revoked, or is mistyped; give the store a new one, unless it logs in as an app")
	case reply.Response.Header.Get("X-GitHub-SSO") != "":
		err = fmt.Errorf("%s enforces SAML single sign-on; authorise the token for that organisation", at.owner)
	case status == http.StatusTooManyRequests:
		err = errThrottled
	case status != http.StatusForbidden && status != http.StatusNotFound:
		return err
	case at.environment != "":
		err = fmt.Errorf(`not found or permission denied: the environment must exist, and the token needs "Environments" (read and write) on %s`, where)
	default:
		err = fmt.Errorf(`not found or permission denied: the token needs "Secrets" (read and write) on %s`, where)
	}
	return providers.Said(err, "GitHub", reply.Message)
}
