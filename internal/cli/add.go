package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/vendors"
)

// An adder is one run of the add command.
type adder struct {
	*call
	options client.AddOptions
	vendor  *vendors.Profile
	keyFile string
	prompt  *keyPrompt // nil until there is something to ask: a job in the background may not touch the terminal
}

func addCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add SHOP --vendor VENDOR", Short: "Put Keyrelay in charge of a key", Args: cobra.ExactArgs(1),
		Long: `Put Keyrelay in charge of a key.

It takes a key that works today, learns the account from the vendor, registers
the shop, stores the key and sets a schedule. It makes and revokes nothing. If the
key is wrong, or a rotation's preflight would fail, nothing is added. The key comes
from --key-file, or else from a location that has it, or else from standard input.
At a terminal it asks for what is missing.`,
	}
	var a adder
	flags, spec := cmd.Flags(), &a.options.ShopSpec
	flags.StringVar(&spec.Vendor, "vendor", "", "the `VENDOR`, as in \"keyrelay vendor list\" or the server's configuration")
	flags.StringVar(&spec.Environment, "environment", "", "the `NAME` of the environment, if the vendor has several")
	flags.StringVar(&spec.ShopID, "shop-id", "", "the vendor's `ID` for the account (default: as the vendor says)")
	flags.StringVar(&spec.Issuer, "issuer", "", "the `NAME` of what makes new keys, or none for a person (default: the vendor's API, if it has one)")
	flags.StringVar(&a.keyFile, "key-file", "", "read the key from `FILE`, or from standard input for -")
	locations := flags.StringArray("location", nil, "keep the key in `STORE:PATH` or STORE:PATH#FIELD; may be repeated (default: the local store)")
	every := flags.String("every", "90d", "the `TIME` between rotations, or never")
	asYAML := flags.Bool("yaml", false, "print the shop as \"keyrelay apply\" takes it, and all else to standard error")
	remote(cmd, func(ctx context.Context, c *call) (err error) {
		a.call = c
		for _, text := range *locations {
			location, err := client.ParseLocation(text)
			if err != nil {
				return usage("--location: %w", err)
			}
			spec.Locations = append(spec.Locations, location)
		}
		for _, name := range []string{"vendor", "environment", "shop-id", "issuer", "key-file", "every"} {
			if flag := flags.Lookup(name); flag.Changed && strings.TrimSpace(flag.Value.String()) == "" {
				return usage("--%s is blank", name)
			}
		}
		if *every != "never" {
			spec.Schedule = &client.Schedule{Every: *every}
		}
		if spec.Issuer == "none" {
			spec.Issuer, a.options.ByHand = "", true
		}
		added, err := a.add(ctx)
		if err != nil {
			return err
		} else if !*asYAML {
			return errors.Join(show(c, added, func(w io.Writer) { a.report(w, added) }), unfinished(added))
		}
		a.report(cmd.ErrOrStderr(), added)
		shops := client.ShopSpecs{Shops: map[string]client.ShopSpec{added.Shop.Name: added.Shop.Spec()}}
		return errors.Join(yaml.NewEncoder(c.out, yaml.IndentSequence(true)).Encode(shops), unfinished(added))
	})
	cmd.MarkFlagsMutuallyExclusive("yaml", "json")
	return cmd
}

// add asks the server, and then the person for whatever the server still needs.
func (a *adder) add(ctx context.Context) (_ *client.Added, err error) {
	if stdinIsTerminal() {
		var stop func()
		ctx, stop = untilStopped(ctx) // a signal must not leave the terminal without its echo
		defer stop()
	}
	defer func() {
		if a.prompt != nil {
			a.prompt.close()
		}
	}()
	if err := a.chooseVendor(ctx); err != nil {
		return nil, err
	}
	// A person is asked only once the server has found nothing else wrong.
	if a.keyFile != "" || !stdinIsTerminal() && len(a.options.Locations) == 0 {
		err = a.getKey(ctx)
	}
	for err == nil {
		var added *client.Added
		if added, err = a.Add(ctx, a.args[0], a.options); err == nil {
			return added, nil
		}
		err = a.mend(ctx, err)
	}
	return nil, err
}

// mend asks for what a refusal shows to be missing or wrong. It returns the refusal if there is nobody to ask.
func (a *adder) mend(ctx context.Context, refusal error) (err error) {
	problem, answered := errors.AsType[*client.Problem](refusal)
	if !answered || problem.Code == client.CodeUnavailable || problem.Code == client.CodeInternal {
		return fmt.Errorf("%w\nSee \"keyrelay status\" for whether the shop was added", refusal)
	} else if problem.Code == client.CodeKeyRejected && a.options.Key.IsZero() {
		refusal = fmt.Errorf("%w\nThat key was found in the locations; --key-file gives another", refusal)
	}
	switch lacksAccount := problem.Field == "shop_id" && problem.Code == client.CodeInvalid; {
	case problem.Code == client.CodeNoKey:
		return a.getKey(ctx)
	case problem.Code == client.CodeKeyRejected && a.asksForKey():
		fmt.Fprintln(a.cmd.ErrOrStderr(), refusal)
		return a.getKey(ctx)
	case problem.Code == client.CodeKeyRejected:
		return notAdded(exitRefused, refusal)
	case lacksAccount && stdinIsTerminal():
		fmt.Fprintln(a.cmd.ErrOrStderr(), refusal)
		a.options.ShopID, err = a.askOpenly(ctx, "Account")
		return err
	case lacksAccount:
		refusal = fmt.Errorf("%w (--shop-id)", refusal)
	}
	return notAdded(exitFailed, refusal)
}

func notAdded(code int, why error) error { return exit{code, fmt.Errorf("%w\nNothing was added", why)} }

var errNoAnswer = errors.New("nothing was added")

func (a *adder) asksForKey() bool { return stdinIsTerminal() && (a.keyFile == "" || a.keyFile == "-") }

// getKey reads the key, or asks for it until it is well-formed.
func (a *adder) getKey(ctx context.Context) error {
	for a.asksForKey() {
		if err := a.openPrompt(); err != nil {
			return err
		}
		text, err := a.prompt.ask(ctx, a.vendor.Title+" key", a.vendor, nil)
		if err != nil {
			return errNoAnswer
		} else if a.options.Key, err = apikey.ParseFor(a.vendor, text); err == nil {
			return nil
		}
		fmt.Fprintln(a.prompt.out, err)
	}
	text, err := readKeyText(a.cmd, cmp.Or(a.keyFile, "-"), a.vendor)
	if err != nil {
		return err
	} else if a.keyFile == "" && len(bytes.TrimSpace(text)) == 0 {
		return usage("no key was given, and no location has one; give --key-file, or a location with its #FIELD")
	} else if a.options.Key, err = apikey.ParseFor(a.vendor, text); err != nil {
		return notAdded(exitRefused, err)
	}
	return nil
}

func (a *adder) askOpenly(ctx context.Context, what string) (string, error) {
	if err := a.openPrompt(); err != nil {
		return "", err
	}
	answer, err := a.prompt.askOpenly(ctx, what)
	if err != nil {
		fmt.Fprintln(a.prompt.out)
		return "", errNoAnswer
	}
	return answer, nil
}

func (a *adder) openPrompt() (err error) {
	if a.prompt == nil {
		a.prompt, err = openKeyPrompt(a.cmd.ErrOrStderr())
	}
	return err
}

// chooseVendor finds the profile by which the key is read. It never guesses, since the key is about to be sent there.
func (a *adder) chooseVendor(ctx context.Context) error {
	known, err := all(a.AllEnvironments(ctx))
	if err != nil {
		return err
	}
	spec := &a.options.ShopSpec
	names := vendors.Names()
	for _, e := range known.Items {
		names = append(names, e.Vendor)
	}
	slices.Sort(names)
	for choice := strings.Join(slices.Compact(names), ", "); spec.Environment == "" || spec.Vendor != ""; {
		if !slices.Contains(names, spec.Vendor) {
			spec.Vendor = strings.ToLower(spec.Vendor) // people write "SendGrid"
		}
		if spec.Vendor != "" && slices.Contains(names, spec.Vendor) {
			break
		} else if !stdinIsTerminal() {
			return usage("--vendor must be one of %s", choice)
		}
		fmt.Fprintf(a.cmd.ErrOrStderr(), "Choose one of %s.\n", choice)
		if spec.Vendor, err = a.askOpenly(ctx, "Vendor"); err != nil {
			return err
		}
	}
	at := slices.IndexFunc(known.Items, func(e client.Environment) bool {
		return e.Name == spec.Environment || spec.Environment == "" && e.Vendor == spec.Vendor
	})
	if at < 0 {
		_, err := a.Add(ctx, a.args[0], a.options) // with no key, only for the server's own explanation
		return cmp.Or(err, errors.New("the server's vendors have just changed; see \"keyrelay status\""))
	}
	a.vendor = cmp.Or(known.Items[at].Profile, vendors.Neuroon())
	return nil
}

func (a *adder) report(w io.Writer, added *client.Added) {
	s := added.Shop
	account := ""
	if a.vendor.NeedsAccount() {
		account = ", account " + s.ShopID
	}
	fmt.Fprintf(w, "Added %s: %s%s, key %s.\n", s.Name, a.vendor.Title, account, cmp.Or(string(s.Fingerprint), "not yet current"))
	if a.options.Key.IsZero() {
		fmt.Fprintln(w, "That key was found in the locations.")
	}
	for _, l := range s.Locations {
		fmt.Fprintln(w, strings.TrimSpace(fmt.Sprintf("%s is %s. %s", l.Text(), l.State, l.Error)))
	}
	for _, line := range describeSpareKeys(&s) {
		fmt.Fprintln(w, "The", line)
	}
	fmt.Fprintf(w, "\n%s\n", strings.Join(added.Outlook, "\n"))
	for _, warning := range added.Warnings {
		fmt.Fprintf(w, "Warning: %s.\n", strings.TrimSuffix(warning, "."))
	}
	fmt.Fprintf(w, "\nConnect each program that uses the key, before the first rotation:\n  keyrelay run --intercept --shop %s --name app -- COMMAND\n", s.Name)
}

// unfinished returns an error while the key has yet to reach every location.
func unfinished(added *client.Added) error {
	if open := added.Shop.OpenRotations; len(open) > 0 {
		return exit{exitUnfinished, errors.New(open[0].Message)}
	}
	return nil
}
