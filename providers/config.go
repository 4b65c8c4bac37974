package providers

import (
	"fmt"
	"io"
	"net/url"

	"github.com/keyrelay/keyrelay/internal/redact"
)

// A Secret is a credential in a store's configuration. It prints as a mask, and
// once it has been loaded from a file, logs mask it too.
type Secret string

// Format writes a mask, whatever the verb.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "[redacted]") }

// UnmarshalYAML sets s.
func (s *Secret) UnmarshalYAML(decode func(any) error) error {
	err := decode((*string)(s))
	redact.Register(string(*s))
	return err
}

// CheckURL refuses the value of a configuration entry unless it is an HTTP URL.
func CheckURL(entry, value string) error {
	if u, err := url.Parse(value); err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http" {
		return fmt.Errorf("%s must be a URL that starts with https://", entry)
	}
	return nil
}
