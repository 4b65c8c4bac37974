// Package vendors holds all that Keyrelay knows of a vendor of API keys. The rest of
// the code is handed a [Profile], and spells no header, path or button itself.
package vendors

import (
	"path"
	"slices"
	"strings"
)

// A Profile describes one vendor.
type Profile struct {
	// Title is the vendor's name as people write it.
	Title string
	// Environments gives the base URL of each of the vendor's deployments.
	Environments map[string]string

	Account   Account
	Send      Send
	Probe     Probe
	Proxy     Proxy
	Env       Env
	Dashboard Dashboard
}

// Account says what the vendor's id for an account looks like.
type Account struct {
	Pattern string // a regular expression for the whole id
	Prefix  string // tells an account's id from the ids of other things
	Example string
}

// Send says how a request carries the key.
type Send struct {
	Header string
}

// Probe says how to ask the vendor whether a key works, and how to read its replies.
type Probe struct {
	// Path is the metadata endpoint, and Account lists the members of its reply that
	// may name the account.
	Path    string
	Account []string
	// ProofPath answers only the key of the account in place of "{account}". It is
	// asked when the metadata names no account.
	ProofPath string

	// These are the messages of the vendor's refusals.
	Rejected      string
	OtherAccount  string
	ForeignOrigin string

	// RateLimit and ProofRateLimit are the requests that each path allows in a minute.
	RateLimit      int
	ProofRateLimit int
	// RateLimitHeader is on the vendor's own replies, and not on those of a proxy.
	RateLimitHeader string
}

// Proxy says which requests may be given the key.
type Proxy struct {
	// Paths are prefixes if they end in "/". In the others, "*" stands for one segment.
	Paths []string
}

// Covers reports whether a request's path is one of Paths.
func (p Proxy) Covers(requested string) bool {
	return slices.ContainsFunc(p.Paths, func(allowed string) bool {
		if strings.HasSuffix(allowed, "/") {
			return strings.HasPrefix(requested, allowed)
		}
		matches, _ := path.Match(allowed, requested)
		return matches
	})
}

// Env names the places where the vendor's sample programs look for their settings.
type Env struct {
	Key string // the variable that holds the key
	URL string // the variable that holds the base URL

	// Section and Setting name the key in .NET's configuration, and URLSettings the base URL.
	Section     string
	Setting     string
	URLSettings []string
}

// Dashboard has the words that a person sees where keys are made.
type Dashboard struct {
	Page   string
	Rotate string // the button that replaces the key
	Create string // the button that adds a key, and leaves the old one alive
}
