// Package server wires Keyrelay's parts together, and starts and stops them in order.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/api"
	"github.com/keyrelay/keyrelay/internal/server/audit"
	"github.com/keyrelay/keyrelay/internal/server/config"
	"github.com/keyrelay/keyrelay/internal/server/console"
	"github.com/keyrelay/keyrelay/internal/server/ledger"
	"github.com/keyrelay/keyrelay/internal/server/metrics"
	"github.com/keyrelay/keyrelay/internal/server/notify"
)

// Options are what a server takes from its process.
type Options struct {
	Log    *slog.Logger
	Getenv func(string) string
	Now    func() time.Time
}

// A Server is a running Keyrelay node.
type Server struct {
	URL string
	// AdminTokenFile is empty if the token came from the environment.
	AdminTokenFile string
	// Empty says that there were no shops at the start.
	Empty bool
	// Routes is everything that the server answers.
	Routes gin.RoutesInfo

	Options
	config *config.Config
	failed chan error
	stops  []func()
}

// Start returns once the server is listening. It waits for no store, issuer or vendor.
func Start(ctx context.Context, c *config.Config, options Options) (*Server, error) {
	s := &Server{Options: options, config: c, failed: make(chan error, 1)}
	if err := s.start(ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Failed yields an error if the listener breaks.
func (s *Server) Failed() <-chan error { return s.failed }

// Close answers the requests under way, and stops everything in the reverse of
// the order that it was started in.
func (s *Server) Close() {
	for _, stop := range slices.Backward(s.stops) {
		stop()
	}
	s.stops = nil
}

func (s *Server) onClose(stop func()) { s.stops = append(s.stops, stop) }

func (s *Server) start(ctx context.Context) error {
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	s.onClose(end)
	if s.config.Database != "" && (s.Getenv(adminTokenVariable) == "" || s.Getenv(masterKeyVariable) == "") {
		return fmt.Errorf("with PostgreSQL, %s and %s must both be set, to the same values on every node", adminTokenVariable, masterKeyVariable)
	}
	db, err := openLedger(ctx, s.config, s.Log)
	if err != nil {
		return err
	}
	s.onClose(func() { s.logIfError("closing the database", db.Close()) })
	secrets, err := s.loadSecrets(ctx, db)
	if err != nil {
		return err
	}
	db.KeepAudit(secrets.chain())
	first, err := db.Shops(ctx, "", 1)
	if err != nil {
		return err
	}
	s.Empty = len(first) == 0
	stores, err := openStores(life, s.config, secrets.masterKey)
	if err != nil {
		return err
	}
	trail := &audit.Trail{Store: db, Now: s.Now}
	gate, err := access.New(access.Options{
		AdminToken: secrets.adminToken, Tokens: db, OIDC: s.config.OIDC, PolicyFiles: s.config.Policies, Trail: trail, Log: s.Log, Now: s.Now,
	})
	if err != nil {
		return err
	}
	listener, err := s.listen(ctx)
	if err != nil {
		return err
	}
	s.onClose(func() { _ = listener.Close() })

	issuers, issuerSecrets := issuers(s.config, secrets)
	channels := channels(s.config, secrets)
	channelNames := slices.Sorted(maps.Keys(channels))
	meter := metrics.New(db, channelNames, s.Now)
	engine := rotation.New(rotation.Options{
		Ledger: db, Vendor: meter.Watch(prober(s.config)), Sealer: secrets.sealer, Log: s.Log, Now: s.Now, Ended: meter.Ended,
		Environments: vendorsOf(s.config), Stores: stores, Issuers: issuers, Channels: channelNames,
		CheckInterval: time.Duration(s.config.CheckInterval), MinInterval: time.Duration(s.config.MinRotationInterval),
		ConfirmAfter: time.Second, Reminders: reminders(s.config), Alone: !db.Shared(),
	})
	sender := notify.NewSender(notify.Guard{AllowLoopback: s.config.OnLoopback()}, s.consoleURL(listener))
	s.onClose(engine.Close)
	stopDelivering, err := (&deliverer{Ledger: db, Engine: engine, Sender: sender, Channels: channels, Log: s.Log}).start(life)
	if err != nil {
		return err
	}
	s.onClose(stopDelivering)
	if err := engine.Start(ctx); err != nil {
		return err
	}
	s.keepHouse(life, db, trail)

	draining, drain := context.WithCancel(life)
	router := api.New(api.Options{
		Engine: engine, Ledger: db, Gate: gate, Chain: secrets.chain(), Sender: sender, Log: s.Log, Draining: draining,
		VendorURLs: vendorURLs(s.config), Channels: channels, IssuerSecrets: issuerSecrets, Metrics: meter.Handler(),
	})
	console.Mount(router, console.Options{
		Engine: engine, Ledger: db, Gate: gate, Sealer: secrets.sealer, Log: s.Log, Draining: draining,
		Secure: s.config.TLS != nil || strings.HasPrefix(s.config.PublicURL, "https:"),
	})
	s.Routes = router.Routes()
	s.serve(life, listener, router, drain)
	return nil
}

func openLedger(ctx context.Context, c *config.Config, log *slog.Logger) (*ledger.Ledger, error) {
	if c.Database == "" {
		if err := os.MkdirAll(c.DataDir, 0o700); err != nil {
			return nil, fmt.Errorf("data_dir: %w", err)
		}
		return ledger.OpenSQLite(ctx, c.DataDir, log)
	}
	db, err := ledger.OpenPostgres(ctx, c.Database, log)
	if err != nil {
		return nil, fmt.Errorf("database: %w", err)
	}
	return db, nil
}

func (s *Server) logIfError(doing string, err error) {
	if err != nil && !errors.Is(err, net.ErrClosed) {
		s.Log.Error(doing, "error", err)
	}
}
