// Package agent brings a shop's key to programs that know nothing of Keyrelay:
// through a proxy, in files, or in their environment. It reaches the server only
// through package client.
package agent

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/agent/files"
	"github.com/keyrelay/keyrelay/internal/agent/proxy"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// Run keeps files current and, if it has an address, serves a proxy, until ctx
// ends. It waits for a server that is down, but not for one that refuses it.
func Run(ctx context.Context, server *client.Client, follow client.FollowOptions, writer *files.Writer, options proxy.Options) (err error) {
	var listening *proxy.Proxy
	if options.Addr != "" {
		if listening, err = proxy.Listen(ctx, options); err != nil {
			return err
		}
		options.Log.Info("the proxy is listening", options.Vendor.Env.URL, "http://"+listening.Addr)
	}
	// Requests that are held at shutdown still need the next key.
	follow.OnChange = writer.Apply
	follower := server.Follow(context.WithoutCancel(ctx), follow)
	defer follower.Close()

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	refused := make(chan error, 1)
	go func() {
		if _, err := follower.Current(ctx); err != nil && ctx.Err() == nil {
			refused <- err
			stop()
		}
	}()
	if listening == nil {
		<-ctx.Done()
	} else if err := listening.Serve(ctx, follower); err != nil {
		return err
	}
	select {
	case err = <-refused:
	default:
	}
	return err
}

// Once writes the files and acknowledges the key. It does so as an instance that is
// leaving, so that later rotations neither wait for a job that has ended nor warn of it.
func Once(ctx context.Context, server *client.Client, follow client.FollowOptions, writer *files.Writer) error {
	asking, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	credential, err := server.Key(asking, follow.Shop)
	if err != nil {
		return err
	}
	host, _ := os.Hostname()
	ack := client.Ack{Instance: host + "-once", Leaving: true}
	if err = writer.Apply(ctx, credential); err == nil {
		ack.Fingerprint = credential.Fingerprint
	} else {
		ack.Problem = redact.Line(err.Error())
	}
	if credential.KeyStatus == client.KeyRejected {
		writer.Log.Warn("the vendor rejects this key; run this again after the next rotation")
	}
	return errors.Join(err, server.Confirm(ctx, follow.Shop, follow.Consumer, ack))
}
