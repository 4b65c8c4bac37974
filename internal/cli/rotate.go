package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/vendors"
)

// A rotator is one run of the rotate command.
type rotator struct {
	*call
	vendor    *vendors.Profile
	vendorErr error // why the vendor is only assumed
	options   client.RotateOptions
	wait      time.Duration
	progress  timeline
	copied    <-chan []byte // keys from the clipboard; nil without --clipboard
}

func rotateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "rotate SHOP", Short: "Rotate a shop's key, and show each step", Args: cobra.ExactArgs(1),
		Long: `Rotate a shop's key, and show each step.

Without --key-file, preflight runs first. Then the shop's issuer is called or, if
it has none, you are told when to make a new key at the vendor, and asked for it.
With --clipboard, copying the key is enough.`,
	}
	var r rotator
	keyFile := cmd.Flags().String("key-file", "", "read the new key from `FILE`, or from standard input for -, and skip preflight")
	watch := cmd.Flags().Bool("clipboard", false, "submit the new key as soon as it is copied, and then clear the clipboard")
	cmd.MarkFlagsMutuallyExclusive("clipboard", "key-file")
	cmd.Flags().StringVar(&r.options.Reason, "reason", "", "the `TEXT` to record with the rotation")
	cmd.Flags().BoolVar(&r.options.Force, "force", false, "override an unknown verdict or a failed preflight (admins only)")
	cmd.Flags().BoolVar(&r.options.Leaked, "leaked", false, "end the old key at once, whoever still uses it; exit 0 only when the vendor rejects it")
	cmd.Flags().BoolVar(&r.options.AcceptRights, "accept-rights", false, "take a key that differs from the old one in what it may do")
	cmd.Flags().DurationVar(&r.wait, "wait", 10*time.Second, "how long to follow the rotation once its key is safe")
	return remote(cmd, func(ctx context.Context, c *call) (err error) {
		r.call, r.progress.out = c, c.out
		if r.options.Leaked && !cmd.Flags().Changed("wait") {
			r.wait = 30 * time.Second
		}
		if c.json {
			r.progress.out = c.cmd.ErrOrStderr()
		}
		r.vendor, r.vendorErr = vendorOf(ctx, c.Client, c.args[0])
		if *watch {
			if r.copied, err = watchClipboard(ctx, r.vendor); err != nil {
				return err
			}
		}
		if !cmd.Flags().Changed("key-file") {
			return r.guide(ctx)
		}
		text, err := readKeyText(c.cmd, *keyFile, r.vendor)
		if err != nil {
			return err
		}
		return r.submit(ctx, text, 0)
	})
}

// guide opens a rotation, and gets its key from the issuer or the person.
func (r *rotator) guide(ctx context.Context) error {
	// Nobody must be told to click on a guess of the vendor. A caller who may not ask has no better.
	if r.vendorErr != nil && client.CodeOf(r.vendorErr) != client.CodeForbidden {
		return r.vendorErr
	}
	opened, err := r.Rotate(ctx, r.args[0], r.options)
	if err != nil {
		return err
	}
	for opened.State == client.AwaitingKey && opened.Issuing {
		r.progress.update(opened)
		if opened, err = r.AwaitRotation(ctx, opened.ID, len(opened.Timeline), time.Minute); err != nil {
			return fmt.Errorf(`the issuer may have been called, and the rotation cannot be followed: %w; `+
				`once the server answers, "keyrelay status %s" says what became of it`, err, r.args[0])
		}
	}
	r.progress.update(opened)
	if opened.State != client.AwaitingKey {
		return r.follow(ctx, opened)
	}
	return r.askAndSubmit(ctx, opened)
}

// askAndSubmit gets a rotation's key from the person, again and again if it is refused.
func (r *rotator) askAndSubmit(ctx context.Context, opened *client.Rotation) error {
	ctx, stop := untilStopped(ctx) // a signal must not leave the terminal without its echo
	defer stop()
	prompt, err := openKeyPrompt(r.cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	defer prompt.close()
	action := "paste"
	if r.copied != nil {
		action = "copy"
	}
	fmt.Fprintf(prompt.out, "\nNow click %s in %s's dashboard, and %s the new key.\n", r.vendor.Instructions, r.vendor.Title, action)
	for again := prompt.atTerminal() || r.copied != nil; ; {
		text, err := prompt.ask(ctx, "New key", r.vendor, r.copied)
		if err != nil {
			return errors.Join(r.noKeyGiven(), r.finish(opened))
		}
		// The key is on no disk of the person's, so a server that is away is waited for.
		err = r.submit(ctx, text, time.Minute)
		if failed, _ := errors.AsType[exit](err); failed.code != exitRefused || !again {
			return err
		}
		fmt.Fprintln(prompt.out, err)
	}
}

func (r *rotator) noKeyGiven() error {
	if r.options.Leaked { // exitUnfinished would say that the server ends the leak by itself
		return errors.New("no key was given, so the leaked key still works; run this again")
	}
	const advice = `no key was given. The rotation stays open: run this again, or "keyrelay cancel %s"`
	return exit{exitUnfinished, fmt.Errorf(advice, r.args[0])}
}

func (r *rotator) submit(ctx context.Context, text []byte, patience time.Duration) (err error) {
	options := r.options
	if options.Key, err = apikey.ParseFor(r.vendor, text); err != nil && r.vendorErr != nil {
		return fmt.Errorf("the key is not one of Neuroon's (%w), and the shop's vendor is not known: %w\nThe key was not saved: keep it, and submit it again", err, r.vendorErr)
	} else if err != nil {
		return exit{exitRefused, err}
	}
	for giveUp := time.Now().Add(patience); ; time.Sleep(time.Second) {
		rotation, err := r.Rotate(ctx, r.args[0], options)
		problem, answered := errors.AsType[*client.Problem](err)
		switch {
		case err == nil && rotation.Unchanged && r.copied != nil:
			return exit{exitRefused, errors.New("that is the current key; copy the new one")}
		case err == nil:
			return r.follow(ctx, rotation)
		case client.CodeOf(err) == client.CodeKeyRejected:
			return exit{exitRefused, err}
		case answered && problem.Status < 500 || time.Now().After(giveUp) || ctx.Err() != nil:
			return fmt.Errorf("%w\nThe key may not have been saved: keep it, and submit it again", err)
		}
		fmt.Fprintln(r.cmd.ErrOrStderr(), "Not saved yet; trying again:", err)
	}
}

// follow shows a rotation that has a key, until it ends or the wait does.
func (r *rotator) follow(ctx context.Context, rotation *client.Rotation) error {
	submitted := rotation.Fingerprint
	unchanged := rotation.Unchanged
	// A key that is refused stays on the clipboard: it may be another shop's, and its only copy.
	keyIsSafe := sync.OnceFunc(func() {
		if r.copied != nil {
			clearClipboard(r.vendor, submitted, r.cmd.ErrOrStderr())
		}
	})
	for deadline := time.Now().Add(r.wait); !unchanged; {
		r.progress.update(rotation)
		if rotation.Generation > 0 || rotation.State == client.Probing && time.Now().After(deadline) {
			keyIsSafe()
		}
		counting := rotation.Outage != nil && rotation.Outage.Waiting > 0
		if !rotation.State.Open() && !counting || rotation.Fingerprint != submitted || rotation.RightsDiffer || time.Now().After(deadline) {
			break
		} else if !rotation.State.Open() {
			time.Sleep(250 * time.Millisecond) // the server does not wait on a rotation that has ended
		}
		latest, err := r.AwaitRotation(ctx, rotation.ID, len(rotation.Timeline), max(0, min(time.Until(deadline), time.Minute)))
		if err != nil {
			return exit{exitUnfinished, fmt.Errorf("the key is safe, but the rotation cannot be followed: %w", err)}
		}
		rotation = latest
	}
	if err := r.finish(rotation); err != nil {
		return err
	}
	r.nameOtherKeys(ctx)
	switch outcome := errors.New(rotation.Message); {
	case unchanged && r.options.Leaked && !rotation.Leaked:
		return exit{exitRefused, errors.New("that is the current key, so the leaked key has not been replaced; make a new one")}
	case rotation.State == client.Rejected || rotation.State == client.Failed || rotation.Fingerprint != submitted:
		return exit{exitRefused, outcome}
	case rotation.State.Open():
		return exit{exitUnfinished, outcome}
	case rotation.State != client.Done:
		return outcome
	}
	return nil
}

// nameOtherKeys says which keys work beside the new one, since a rotation ends before they do.
func (r *rotator) nameOtherKeys(ctx context.Context) {
	shop, err := r.Shop(ctx, r.args[0])
	if err != nil {
		return // the caller may be allowed to rotate and no more
	}
	for _, line := range describeSpareKeys(shop) {
		fmt.Fprintf(r.progress.out, "\nThe %s\n", line)
	}
	if len(shop.EarlierKeys) > 0 && !r.options.Leaked {
		fmt.Fprintf(r.progress.out, "To end an earlier key now, run \"keyrelay revoke %s\".\n", shop.Name)
	}
}

func (r *rotator) finish(rotation *client.Rotation) error {
	return show(r.call, rotation, func(w io.Writer) {
		if rotation.Unchanged && !rotation.State.Open() {
			row(w, rotation.Message)
		} else if len(rotation.Consumers) > 0 && !rotation.Unchanged {
			row(w)
			printConsumers(w, rotation.Consumers)
		}
		if rotation.OutageMessage != "" && !rotation.Unchanged {
			row(w)
			row(w, rotation.OutageMessage)
		}
	})
}
