package api

import (
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/keyrelay/keyrelay/internal/server/view"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/internal/textfile"
)

// rawSpace is white space between JSON's tokens. Within a string it is a mistake,
// and one that a shell makes when it splices in a key from a file.
var rawSpace = strings.NewReplacer("\n", " ", "\t", " ")

// readBody takes a body for JSON however it is labelled and encoded: curl calls
// it a form, and PowerShell saves it in UTF-16.
func readBody(r *http.Request) error {
	if r.ContentLength == 0 {
		return nil
	} else if r.ContentLength > view.MaxBody {
		return errTooLarge
	}
	body, err := textfile.ReadAll(r.Body, view.MaxBody)
	if _, tooLarge := errors.AsType[textfile.TooLargeError](err); tooLarge {
		return errTooLarge
	} else if err != nil {
		return errUnreadable
	}
	text := string(textfile.Decode(body))
	if err := textfile.CheckJSONDepth(text); err != nil {
		return &shop.FieldError{Field: "body", Err: err}
	}
	r.Body = io.NopCloser(strings.NewReader(rawSpace.Replace(text)))
	r.Header.Set("Content-Type", "application/json")
	return nil
}
