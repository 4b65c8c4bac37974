package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/client"
)

func deleteCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete SHOP", Short: "Forget a shop and its history, and leave its stores alone", Args: cobra.ExactArgs(1)}
	yes := cmd.Flags().Bool("yes", false, "do not ask first")
	force := cmd.Flags().Bool("force", false, "delete even if that loses a key that no store has yet")
	return remote(cmd, func(ctx context.Context, c *call) error {
		if !*yes && !stdinIsTerminal() {
			return usage("there is no terminal to ask at; add --yes")
		}
		shop, err := c.Shop(ctx, c.args[0])
		if err != nil {
			return fmt.Errorf("%s: %w", c.args[0], err)
		}
		const warning = "Warning: %s, and Keyrelay will not revoke it. Revoke it at the vendor.\n"
		for _, k := range shop.EarlierKeys {
			fmt.Fprintf(cmd.ErrOrStderr(), warning, fmt.Sprintf("the key of generation %d (%s) still works", k.Generation, k.Fingerprint))
		}
		for _, k := range shop.OrphanedKeys {
			fmt.Fprintf(cmd.ErrOrStderr(), warning, "the orphaned key "+k.Name+" may work")
		}
		if !*yes && !confirmsDeletion(cmd, shop) {
			return errors.New("nothing was deleted")
		}
		err = c.DeleteShop(ctx, shop.Name, *force)
		if client.CodeOf(err) == client.CodeKeyNotStored {
			err = fmt.Errorf("%w (--force)", err)
		}
		return c.done(err, "deleted")
	})
}

func confirmsDeletion(cmd *cobra.Command, shop *client.Shop) bool {
	fmt.Fprintf(cmd.ErrOrStderr(), "This forgets %s (%s) and its history. Its consumers (%d) will get no key from Keyrelay; its stores keep theirs.\nType the shop's name to go on: ",
		shop.Name, shop.ShopID, len(shop.Consumers))
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n')
	return strings.TrimSpace(answer) == shop.Name
}
