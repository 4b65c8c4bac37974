package cli

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/vendors"
)

// pasteGap is the silence after which a paste is taken to have ended.
const pasteGap = 50 * time.Millisecond

// A keyPrompt asks for keys on standard input. At a terminal it hides what is typed, takes a
// whole key without Enter, and can ask again.
type keyPrompt struct {
	out     io.Writer
	keys    chan []byte // what is typed at the terminal, or nil if there is none; closed at its end
	restore func()
}

// openKeyPrompt hides what is typed until close, so that a key that is pasted twice is not shown either.
func openKeyPrompt(out io.Writer) (p *keyPrompt, err error) {
	p = &keyPrompt{out: out}
	if !stdinIsTerminal() {
		return p, nil
	}
	if p.restore, err = hideInput(int(os.Stdin.Fd())); err != nil {
		return nil, err
	}
	p.keys = make(chan []byte)
	go p.listen()
	return p, nil
}

// close discards what has been typed, which the shell would otherwise show and keep in its history.
func (p *keyPrompt) close() {
	for open := p.atTerminal(); open; {
		select {
		case _, open = <-p.keys:
		case <-time.After(pasteGap):
			open = false
		}
	}
	if p.restore != nil {
		p.restore()
	}
}

// ask returns the text that the person gives, or that arrives on copied before that.
func (p *keyPrompt) ask(ctx context.Context, what string, vendor *vendors.Profile, copied <-chan []byte) ([]byte, error) {
	if !p.atTerminal() && copied == nil {
		line := make(chan []byte, 1)
		go func() {
			text, _ := bufio.NewReader(io.LimitReader(os.Stdin, apikey.MaxText)).ReadBytes('\n')
			line <- text
		}()
		copied = line
	} else if p.atTerminal() {
		fmt.Fprint(p.out, what+" (hidden): ")
		defer fmt.Fprintln(p.out)
	}
	var text []byte
	var quiet <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case given := <-copied:
			if len(bytes.TrimSpace(given)) == 0 {
				return nil, io.EOF
			}
			return given, nil
		case typed, open := <-p.keys:
			if !open || bytes.ContainsAny(typed, "\x03\x04") { // Ctrl-C or Ctrl-D
				return nil, io.EOF
			}
			text, quiet = edit(text, typed), time.After(pasteGap)
		case <-quiet:
			// The rest of a paste has been read by now, so none of it is left for the shell. Enter is
			// needed only where a key that is still being typed could pass for a whole one.
			if _, err := apikey.ParseFor(vendor, text); err == nil && vendor.Key.Length() > 0 || bytes.ContainsAny(text, "\r\n") && len(bytes.TrimSpace(text)) > 0 {
				return text, nil
			}
		}
	}
}

func (p *keyPrompt) atTerminal() bool { return p.keys != nil }

// askOpenly returns a line that is no secret, and so is shown as it is typed. It needs a terminal.
func (p *keyPrompt) askOpenly(ctx context.Context, what string) (answer string, err error) {
	p.restore()
	defer func() {
		if restore, hideErr := hideInput(int(os.Stdin.Fd())); hideErr == nil {
			p.restore = restore
		} else {
			err = hideErr
		}
	}()
	for answer == "" {
		fmt.Fprint(p.out, what+": ")
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case line, open := <-p.keys:
			if answer = string(bytes.TrimSpace(line)); !open {
				return "", io.ErrUnexpectedEOF
			}
		}
	}
	return answer, nil
}

// listen reads the terminal. A read cannot be interrupted, so it lasts as long as the process.
func (p *keyPrompt) listen() {
	defer close(p.keys)
	for {
		typed := make([]byte, 4096)
		n, err := os.Stdin.Read(typed)
		if err != nil {
			return
		}
		p.keys <- typed[:n]
	}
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
