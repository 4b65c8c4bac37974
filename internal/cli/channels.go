package cli

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/client"
)

func channelCommand() *cobra.Command {
	test := remote(&cobra.Command{Use: "test NAME", Short: "Send a channel an event of the real shape", Args: cobra.ExactArgs(1)}, func(ctx context.Context, c *call) error {
		return c.done(c.TestChannel(ctx, c.args[0]), "delivered")
	})
	return group("channel", "Test a channel, or show its signing secret", test, secretCommand("a webhook channel's events", (*client.Client).ChannelSecret))
}

// channelStatus is the part of the status that is about no one shop.
type channelStatus struct {
	Failing []client.Channel `json:"failing_channels,omitempty"`
}

// failingChannels finds none for a caller who may not ask, or on a server that is too old to say.
func failingChannels(ctx context.Context, c *call) (status channelStatus, err error) {
	channels, err := all(c.Channels(ctx))
	if code := client.CodeOf(err); code == client.CodeForbidden || code == client.CodeNotFound {
		return status, nil
	}
	status.Failing = slices.DeleteFunc(channels.Items, func(c client.Channel) bool { return c.Error == "" })
	return status, err
}

func (s channelStatus) print(w io.Writer) {
	for _, c := range s.Failing {
		row(w, fmt.Sprintf("Warning: channel %s has failed for %s: %s.", c.Name, age(c.FailingSince), c.Error))
	}
}

func issuerCommand() *cobra.Command {
	return group("issuer", "Show an issuer's signing secret", secretCommand("the calls to an HTTP issuer", (*client.Client).IssuerSecret))
}

func secretCommand(signs string, get func(*client.Client, context.Context, string) (*client.SigningSecret, error)) *cobra.Command {
	return remote(&cobra.Command{Use: "secret NAME", Short: "Print the secret that signs " + signs, Args: cobra.ExactArgs(1)}, func(ctx context.Context, c *call) error {
		secret, err := get(c.Client, ctx, c.args[0])
		if err != nil {
			return err
		}
		return show(c, secret, func(w io.Writer) { row(w, secret.SigningSecret) })
	})
}
