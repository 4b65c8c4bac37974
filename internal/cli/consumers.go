package cli

import (
	"context"
	"io"

	"github.com/spf13/cobra"
)

func consumerCommand() *cobra.Command {
	remove := &cobra.Command{Use: "delete SHOP NAME", Short: "Forget a consumer that no longer exists", Args: cobra.ExactArgs(2)}
	remote(remove, func(ctx context.Context, c *call) error {
		shop, name := c.args[0], c.args[1]
		if err := c.DeleteConsumer(ctx, shop, name); err != nil {
			return err
		}
		return show(c, map[string]string{"deleted": name}, func(w io.Writer) { row(w, name+": deleted") })
	})
	return group("consumer", "Forget a consumer", remove)
}
