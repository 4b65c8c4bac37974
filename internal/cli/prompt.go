package cli

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"

	"github.com/keyrelay/keyrelay/apikey"
)

// pasteGap is the silence after which a paste is taken to have ended.
const pasteGap = 50 * time.Millisecond

// A keyPrompt asks for keys on standard input. At a terminal it hides what is typed, takes a
// whole key without Enter, and can ask again.
type keyPrompt struct {
	out      io.Writer
	terminal bool
	keys     chan []byte // what is typed at the terminal; closed at its end
}

func newKeyPrompt(out io.Writer) *keyPrompt {
	return &keyPrompt{out: out, terminal: term.IsTerminal(int(os.Stdin.Fd()))}
}

// ask returns the text that the person gives, or that arrives on copied before that.
func (p *keyPrompt) ask(ctx context.Context, copied <-chan []byte) ([]byte, error) {
	if !p.terminal && copied == nil {
		text, _ := bufio.NewReader(io.LimitReader(os.Stdin, apikey.MaxText)).ReadBytes('\n')
		if len(bytes.TrimSpace(text)) == 0 {
			return nil, io.EOF
		}
		return text, nil
	}
	// A signal must not leave the terminal without its echo.
	ctx, stop := untilStopped(ctx)
	defer stop()
	if p.terminal {
		state, err := term.MakeRaw(int(os.Stdin.Fd()))
		if err != nil {
			return nil, err
		}
		defer fmt.Fprintln(p.out)
		defer func() { _ = term.Restore(int(os.Stdin.Fd()), state) }()
		fmt.Fprint(p.out, "New key (hidden): ")
		p.listen()
	}
	var text []byte
	var quiet <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case key := <-copied:
			return key, nil
		case typed, open := <-p.keys:
			if !open || bytes.ContainsAny(typed, "\x03\x04") { // Ctrl-C or Ctrl-D
				return nil, io.EOF
			}
			text, quiet = edit(text, typed), time.After(pasteGap)
		case <-quiet:
			// The rest of a paste has been read by now, so none of it is left for the shell.
			if _, err := apikey.Parse(text); err == nil || bytes.ContainsAny(text, "\r\n") && len(bytes.TrimSpace(text)) > 0 {
				return text, nil
			}
		}
	}
}

// listen starts the one reader of the terminal. A read cannot be interrupted, so it lasts as
// long as the process.
func (p *keyPrompt) listen() {
	if p.keys != nil {
		return
	}
	p.keys = make(chan []byte)
	go func() {
		defer close(p.keys)
		for {
			typed := make([]byte, 4096)
			n, err := os.Stdin.Read(typed)
			if err != nil {
				return
			}
			p.keys <- typed[:n]
		}
	}()
}

// edit adds what was typed to a line. It keeps one byte past the limit, for Parse to refuse.
func edit(line, typed []byte) []byte {
	for _, c := range typed {
		switch {
		case c == '\b' || c == '\x7f':
			line = line[:max(0, len(line)-1)]
		case c == '\x15': // Ctrl-U
			line = nil
		case len(line) <= apikey.MaxText && (len(line) > 0 || c != '\r' && c != '\n'):
			line = append(line, c)
		}
	}
	return line
}
