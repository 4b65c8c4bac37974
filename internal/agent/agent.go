// Package agent brings a shop's key to programs that know nothing of Keyrelay:
// through a proxy, in files, or in their environment. It reaches the server only
// through package client.
package agent

import (
	"context"
	"os"
	"time"

	"github.com/keyrelay/keyrelay/client"
)

// Run keeps files current and, if it has an address, serves a proxy, until ctx
// ends. It waits for a server that is down, but not for one that refuses it.
func Run(ctx context.Context, server *client.Client, follow client.FollowOptions, files *Files, options ProxyOptions) (err error) {
	var proxy *Proxy
	if options.Addr != "" {
		if proxy, err = Listen(ctx, options); err != nil {
			return err
		}
		options.Log.Info("the proxy is listening", "NEUROON_API_URL", "http://"+proxy.Addr)
	}
	// Requests that are held at shutdown still need the next key.
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	defer stopFollowing()
	follow.OnChange = files.Apply
	follower := server.Follow(following, follow)

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	refused := make(chan error, 1)
	go func() {
		if _, err := follower.Current(ctx); err != nil && ctx.Err() == nil {
			refused <- err
			stop()
		}
	}()
	if proxy == nil {
		<-ctx.Done()
	} else if err := proxy.Serve(ctx, follower); err != nil {
		return err
	}
	select {
	case err = <-refused:
	default:
	}
	return err
}

// Once writes the files and acknowledges the key. It does so as an instance, which
// drops out, so that later rotations do not wait for a job that has ended.
func Once(ctx context.Context, server *client.Client, follow client.FollowOptions, files *Files) error {
	asking, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	credential, err := server.Key(asking, follow.Shop)
	if err != nil {
		return err
	}
	if err := files.Apply(ctx, credential); err != nil {
		return err
	}
	host, _ := os.Hostname()
	return server.Confirm(ctx, follow.Shop, follow.Consumer, client.Ack{Fingerprint: credential.Fingerprint, Instance: host + "-once"})
}
