package cli

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/client"
)

func keyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "key SHOP", Short: "Print a shop's current key", Args: cobra.ExactArgs(1)}
	return remote(cmd, func(ctx context.Context, c *call) error {
		credential, err := c.Key(ctx, c.args[0])
		if err != nil {
			return err
		}
		if credential.KeyStatus == client.KeyRejected {
			fmt.Fprintf(c.cmd.ErrOrStderr(), "keyrelay: the vendor rejects this key; see \"keyrelay status %s\"\n", c.args[0])
		}
		revealed := struct {
			Key string `json:"key"` // hides the Credential's own, which marshals as apikey.Mask
			*client.Credential
		}{credential.Key.Reveal(), credential}
		return show(c, revealed, func(w io.Writer) { row(w, revealed.Key) })
	})
}
