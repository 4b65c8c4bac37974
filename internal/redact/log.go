package redact

import (
	"fmt"
	"io"
	"log/slog"
	"runtime/debug"
)

// Writer returns a writer that masks each Write before it reaches w. It suits
// loggers, which write a whole record at a time.
func Writer(w io.Writer) io.Writer { return writer{w} }

type writer struct{ w io.Writer }

func (w writer) Write(p []byte) (int, error) {
	if _, err := w.w.Write(Bytes(p)); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Recover logs a panic and stops it, when deferred. Left to the runtime, the
// panic's value would go to standard error unmasked.
func Recover(log *slog.Logger) {
	if value := recover(); value != nil {
		log.Error("panic", "value", fmt.Sprint(value), "stack", string(debug.Stack()))
	}
}
