package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/yamlfile"
)

const maxShopsFile = 8 << 20

func applyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "apply -f FILE", Short: "Register or change the shops in a file", Args: cobra.NoArgs}
	name := cmd.Flags().StringP("file", "f", "", "the YAML `FILE`, or - for standard input")
	dryRun := cmd.Flags().Bool("dry-run", false, "say what would change or be refused, and change nothing")
	_ = cmd.MarkFlagRequired("file")
	return remote(cmd, func(ctx context.Context, c *call) error {
		file, specs, err := readShops(c.cmd, *name)
		if err != nil {
			return err
		} else if *dryRun {
			return plan(ctx, c, file, specs)
		}
		return apply(ctx, c, file, specs)
	})
}

func apply(ctx context.Context, c *call, file *yamlfile.File, specs map[string]client.ShopSpec) (mistakes error) {
	changes := map[string][]string{}
	// The plan is only for the report, so a file that is too large for one is still applied.
	if plans, err := c.PlanShops(ctx, client.ShopSpecs{Shops: specs}); err == nil {
		for _, p := range plans.Items {
			changes[p.Shop] = p.Changes
		}
	}
	applied := client.Page[*client.Shop]{Items: []*client.Shop{}}
	for _, name := range slices.Sorted(maps.Keys(specs)) {
		shop, err := c.PutShop(ctx, name, specs[name])
		if err == nil {
			applied.Items = append(applied.Items, shop)
		} else if problem, ok := errors.AsType[*client.Problem](err); ok && problem.Field != "" {
			mistakes = errors.Join(mistakes, mistakeIn(file, name, problem.Field, err))
		} else {
			mistakes = errors.Join(mistakes, fmt.Errorf("%s: %w", name, err))
			break // not this shop's fault, so the rest would fail too
		}
	}
	return errors.Join(mistakes, show(c, applied, func(w io.Writer) {
		for _, shop := range applied.Items {
			fmt.Fprintf(w, "%s: applied", shop.Name)
			if changed := changes[shop.Name]; len(changed) > 0 {
				fmt.Fprintf(w, " (%s)", strings.Join(changed, "; "))
			}
			if shop.KeyStatus == client.KeyNone {
				fmt.Fprintf(w, `. It has no key yet: "keyrelay check %s" adopts one from its stores, and "keyrelay rotate %[1]s" takes a new one.`, shop.Name)
			}
			fmt.Fprintln(w)
		}
	}))
}

func plan(ctx context.Context, c *call, file *yamlfile.File, specs map[string]client.ShopSpec) (mistakes error) {
	plans, err := c.PlanShops(ctx, client.ShopSpecs{Shops: specs})
	if err != nil {
		return err
	}
	for _, p := range plans.Items {
		if p.Error != "" {
			mistakes = errors.Join(mistakes, mistakeIn(file, p.Shop, p.Field, errors.New(p.Error)))
		}
	}
	return errors.Join(mistakes, show(c, plans, func(w io.Writer) {
		for _, p := range plans.Items {
			switch {
			case p.Error != "":
			case p.New:
				row(w, p.Shop+": would be registered")
			case len(p.Changes) == 0:
				row(w, p.Shop+": unchanged")
			default:
				row(w, p.Shop+": would change: "+strings.Join(p.Changes, "; "))
			}
		}
	}))
}

// mistakeIn returns the server's refusal of a shop, with the line of the entry at fault.
func mistakeIn(file *yamlfile.File, shop, field string, refusal error) error {
	path := strings.FieldsFunc(field, func(r rune) bool { return strings.ContainsRune(".[]", r) })
	return file.At(fmt.Errorf("%s: %w", shop, refusal), append([]string{"shops", shop}, path...)...)
}

func readShops(cmd *cobra.Command, name string) (*yamlfile.File, map[string]client.ShopSpec, error) {
	data, err := readInput(cmd, name, maxShopsFile)
	if err != nil {
		return nil, nil, err
	}
	file, err := yamlfile.Parse(inputName(name), data)
	if err != nil {
		return nil, nil, err
	}
	var content struct {
		Shops map[string]client.ShopSpec `yaml:"shops"`
	}
	if err := yamlfile.Decode(file, &content); err != nil {
		return nil, nil, err
	} else if len(content.Shops) == 0 {
		return nil, nil, fmt.Errorf(`%s has no shops; it takes "shops:" and under that each shop by name`, inputName(name))
	}
	return file, content.Shops, refuseBlanks(file, content.Shops)
}

// refuseBlanks catches what an unset variable leaves in a template. It would mean
// production, and a shop's environment cannot be changed.
func refuseBlanks(file *yamlfile.File, specs map[string]client.ShopSpec) error {
	var written struct {
		Shops map[string]map[string]any `yaml:"shops"` // only the names of the entries matter
	}
	mistakes := yamlfile.Decode(file, &written)
	for _, name := range slices.Sorted(maps.Keys(specs)) {
		for _, entry := range []string{"environment", "vendor"} {
			if _, given := written.Shops[name][entry]; given && specs[name].Environment+specs[name].Vendor == "" {
				blank := fmt.Errorf("%s: %s is blank; name one, or remove the entry to take the default", name, entry)
				mistakes = errors.Join(mistakes, file.At(blank, "shops", name, entry))
			}
		}
	}
	return mistakes
}
