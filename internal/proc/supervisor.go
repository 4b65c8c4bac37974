package proc

import (
	"log/slog"

	"github.com/coreos/go-systemd/v22/daemon"
)

// SignalReady tells systemd that this process is at work, if it runs in a unit of Type=notify.
func SignalReady(log *slog.Logger) {
	if _, err := daemon.SdNotify(false, daemon.SdNotifyReady); err != nil {
		log.Warn("cannot tell systemd that the service is ready", "error", err)
	}
}
