package cli

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/keyrelay/keyrelay/apikey"
)

// askForKey reads a line from standard input, unseen if that is a terminal. Only
// there can it be asked for again.
func askForKey(ctx context.Context, prompt io.Writer) (text []byte, again bool, err error) {
	stdin := int(os.Stdin.Fd())
	state, err := term.GetState(stdin)
	if err != nil {
		text, _ = bufio.NewReader(io.LimitReader(os.Stdin, apikey.MaxText)).ReadBytes('\n')
		if len(bytes.TrimSpace(text)) == 0 {
			return nil, false, io.EOF
		}
		return text, false, nil
	}
	// Ctrl-C must not leave the terminal without its echo.
	ctx, stop := untilStopped(ctx)
	defer stop()
	defer fmt.Fprintln(prompt)
	fmt.Fprint(prompt, "New key (hidden): ")
	type line struct {
		text []byte
		err  error
	}
	read := make(chan line, 1)
	go func() {
		text, err := term.ReadPassword(stdin)
		read <- line{text, err}
	}()
	select {
	case got := <-read:
		return got.text, true, got.err
	case <-ctx.Done():
		_ = term.Restore(stdin, state)
		return nil, false, ctx.Err()
	}
}
