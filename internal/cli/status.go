package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/vendors"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status [SHOP]", Short: "Show all shops, or one in full", Args: cobra.MaximumNArgs(1)}
	return remote(cmd, func(ctx context.Context, c *call) error {
		if len(c.args) == 1 {
			return showShop(ctx, c, c.args[0])
		}
		shops, err := all(c.Shops(ctx))
		if err != nil {
			return err
		}
		trouble, err := serverTrouble(ctx, c)
		if err != nil {
			return err
		}
		status := struct {
			client.Page[client.Shop]
			serverStatus
		}{shops, trouble}
		return show(c, status, func(w io.Writer) { printShops(w, shops.Items); trouble.print(w) })
	})
}

func showShop(ctx context.Context, c *call, name string) error {
	shop, err := c.Shop(ctx, name)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	trouble, err := serverTrouble(ctx, c)
	if err != nil {
		return err
	}
	status := struct {
		*client.Shop
		serverStatus
	}{shop, trouble}
	return show(c, status, func(w io.Writer) { printShop(w, shop); trouble.print(w) })
}

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check SHOP", Short: "Probe a shop's keys and reconcile its locations; exit 1 if trouble remains", Args: cobra.ExactArgs(1)}
	return remote(cmd, func(ctx context.Context, c *call) error {
		shop, err := c.Check(ctx, c.args[0])
		if err == nil {
			err = show(c, shop, func(w io.Writer) { printShop(w, shop) })
		}
		if err == nil && shop.KeyStatus == client.KeyNone {
			return fmt.Errorf(`no location holds a key that works for this shop; see that each path and field is right, or hand the key in with "keyrelay rotate %s --key-file FILE"`, shop.Name)
		} else if err == nil && (shop.KeyStatus != client.KeyAccepted || shop.CheckError != "" || len(lagging(shop)) > 0) {
			return exit{code: exitFailed}
		}
		return err
	})
}

func printShops(w io.Writer, shops []client.Shop) {
	if len(shops) == 0 {
		row(w, `No shops. Add one with "keyrelay add NAME".`)
		return
	}
	row(w, "SHOP", "KEY", "GENERATION", "AGE", "NEXT ROTATION", "CHECKED", "STORES", "CONSUMERS", "ROTATION")
	for _, s := range shops {
		var behind, open []string
		for _, c := range s.Consumers {
			if word := c.Label(); word != string(client.ConsumerConfirmed) {
				behind = append(behind, c.Name+" "+word)
			}
		}
		for _, r := range s.OpenRotations {
			open = append(open, string(r.State))
		}
		if s.PreflightError != "" {
			open = append(open, "preflight fails")
		}
		row(w, s.Name, string(s.KeyStatus), fmt.Sprint(s.Generation), age(s.KeyChangedAt), when(s.NextRotationAt, "-"), when(s.CheckedAt, "not yet"),
			tally(len(s.Locations), lagging(&s)), tally(len(s.Consumers), behind), cmp.Or(strings.Join(open, ", "), "-"))
	}
	for _, s := range shops {
		printWarnings(w, s.Name+": ", s.Locations, s.Consumers)
		for _, line := range describeSpareKeys(&s) {
			row(w, s.Name+": the "+line)
		}
	}
}

func describeSpareKeys(s *client.Shop) (lines []string) {
	for _, k := range s.EarlierKeys {
		lines = append(lines, "earlier key of "+describeEarlier(k))
	}
	for _, k := range s.OrphanedKeys {
		lines = append(lines, "orphaned key "+describeOrphaned(k))
	}
	return lines
}

func describeOrphaned(k client.OrphanedKey) string {
	return k.Name + " may work at the vendor. " + k.Message
}

func describeEarlier(k client.EarlierKey) string {
	works := "still works"
	if k.Status == client.KeyUnknown {
		works = "may still work"
	}
	text := fmt.Sprintf("generation %d, fingerprint %s, %s. %s", k.Generation, k.Fingerprint, works, k.Message)
	if k.RevokeAt != nil && k.RevokeAt.After(time.Now()) {
		text += " That wait ends " + when(k.RevokeAt, "") + "."
	}
	return text
}

func printWarnings(w io.Writer, prefix string, locations []client.Location, consumers []client.Consumer) {
	for _, l := range locations {
		for _, warning := range []string{l.Warning, l.Awaits} {
			if warning != "" {
				row(w, fmt.Sprintf("Warning: %s%s:%s: %s.", prefix, l.Store, l.Path, warning))
			}
		}
	}
	for _, c := range consumers {
		for _, warning := range []string{c.Error, c.Warning} {
			if warning != "" {
				row(w, fmt.Sprintf("Warning: %sconsumer %s: %s.", prefix, c.Name, warning))
			}
		}
	}
}

func lagging(s *client.Shop) (stores []string) {
	for _, l := range s.Locations {
		if l.State != client.LocationVerified && l.State != client.LocationWritten {
			stores = append(stores, l.Store+" "+string(l.State))
		}
	}
	return stores
}

func tally(total int, behind []string) string {
	switch {
	case total == 0:
		return "-"
	case len(behind) == 0:
		return fmt.Sprintf("%d/%d", total, total)
	}
	return fmt.Sprintf("%d/%d (%s)", total-len(behind), total, strings.Join(behind, ", "))
}

func printShop(w io.Writer, s *client.Shop) {
	row(w, "Shop", fmt.Sprintf("%s (%s, %s)", s.Name, s.ShopID, s.Environment))
	if s.Vendor != "" && s.Vendor != vendors.Default {
		row(w, "Vendor", s.Vendor)
	}
	row(w, "Key", describeKey(s.KeyStatus, s.Generation, s.Fingerprint, s.KeyChangedAt))
	if s.KeyLeaked {
		row(w, "Leaked", fmt.Sprintf(`The key has leaked, and works until "keyrelay rotate %s" replaces it.`, s.Name))
	}
	if s.KeyExpiresAt != nil {
		row(w, "Expires", when(s.KeyExpiresAt, "")+", "+s.KeyExpiresAt.Local().Format("2006-01-02 15:04 MST"))
	}
	for _, k := range s.EarlierKeys {
		row(w, "Earlier key", describeEarlier(k))
	}
	for _, k := range s.OrphanedKeys {
		row(w, "Orphaned key", describeOrphaned(k))
	}
	if next := s.NextRotationAt; next != nil {
		row(w, "Next rotation", strings.TrimSpace(fmt.Sprintf("%s, %s  %s", when(next, ""), next.Local().Format("2006-01-02 15:04 MST"), s.PreflightError)))
	}
	row(w, "Checked", strings.TrimSpace(when(s.CheckedAt, "not yet")+"  "+s.CheckError))
	for _, r := range s.OpenRotations {
		row(w, "Rotation", fmt.Sprintf("%s is %s. %s", r.ID, r.State, r.Message))
	}
	row(w)
	row(w, "STORE", "PATH", "STATE")
	for _, l := range s.Locations {
		row(w, l.Store, strings.TrimSuffix(l.Path+"#"+l.Field, "#"), string(l.State), l.Error)
	}
	if len(s.Consumers) > 0 {
		row(w)
		printConsumers(w, s.Consumers)
	}
	printWarnings(w, "", s.Locations, s.Consumers)
}

func describeKey(status client.KeyStatus, generation int64, fingerprint apikey.Fingerprint, changed *time.Time) string {
	if status == client.KeyNone {
		return string(status)
	}
	return fmt.Sprintf("%s, generation %d, fingerprint %s, age %s", status, generation, fingerprint, age(changed))
}

func printConsumers(w io.Writer, consumers []client.Consumer) {
	row(w, "CONSUMER", "GENERATION", "DELAY", "STATE")
	for _, c := range consumers {
		row(w, c.Name, fmt.Sprint(c.Generation), delay(c.DelayMS), c.Label())
		for _, i := range c.Instances {
			row(w, "  "+i.Name, fmt.Sprint(i.Generation), delay(i.DelayMS), "seen "+when(&i.SeenAt, ""))
		}
	}
}
