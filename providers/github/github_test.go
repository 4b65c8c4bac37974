package github_test

import (
	"testing"

	"github.com/keyrelay/keyrelay/internal/testing/keytest"
	"github.com/keyrelay/keyrelay/internal/testing/standin"
	"github.com/keyrelay/keyrelay/providers"
	"github.com/keyrelay/keyrelay/providers/github"
	"github.com/keyrelay/keyrelay/providers/providertest"
)

func start(t *testing.T) (*standin.GitHub, *github.Store) {
	server := standin.NewGitHub(t)
	store, err := github.New(t.Context(), github.Config{URL: server.URL, Token: providers.Secret(server.Token)})
	providertest.WantError(t, err, "")
	return server, store
}

func TestConformance(t *testing.T) {
	server, store := start(t)
	for _, prefix := range []string{"acme/shop/", "acme/shop/live site/"} {
		providertest.Run(t, providertest.Backend{Provider: store, Prefix: prefix, Put: server.Put, Get: server.Get, LoseReplies: server.LoseReplies})
	}
}

func TestNamesWhatIsWrong(t *testing.T) {
	server, store := start(t)
	server.Refuse("PUT", standin.Denied)
	for ref, want := range map[providers.Ref]string{
		{Path: "acme/shop/KEY"}:             `"Secrets" (read and write) on acme/shop`,
		{Path: "acme/shop/live/KEY"}:        `"Environments"`,
		{Path: "acme/shop/KEY", Field: "f"}: `remove "field"`,
		{Path: "acme/../KEY"}:               `".."`,
		{Path: "KEY"}:                       "owner/repo/NAME",
	} {
		providertest.WantError(t, providertest.Write(t, store, ref, keytest.New()), want)
	}
}
