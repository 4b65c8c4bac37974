package client_test

import (
	"context"
	"log"
	"net/http"
	"os"
	"strings"

	"github.com/keyrelay/keyrelay/client"
)

// A program that calls Neuroon never sees the key, and no request of its fails in a rotation.
func ExampleTransport() {
	ctx := context.Background()
	server := client.New(os.Getenv("KEYRELAY_ADDR"), os.Getenv("KEYRELAY_TOKEN"))
	follower := server.Follow(ctx, client.FollowOptions{Shop: "acme", Consumer: "catalogue-sync"})
	defer follower.Close()
	neuroon := &http.Client{Transport: &client.Transport{Follower: follower}}

	shop, err := follower.Current(ctx)
	if err != nil {
		log.Print(err)
		return
	}
	url := shop.APIURL + "/api/plugin/shops/" + shop.ShopID + "/products/sync"
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(`{"products": []}`))
	if err != nil {
		log.Print(err)
		return
	}
	response, err := neuroon.Do(request)
	if err != nil {
		log.Print(err)
		return
	}
	defer response.Body.Close()
	log.Print(response.Status)
}

// A program that signs widget tokens with the key signs new ones when it changes.
// The rotation is not done until OnChange has succeeded.
func ExampleClient_Follow() {
	server := &client.Client{Addr: os.Getenv("KEYRELAY_ADDR"), TokenFile: "/var/run/secrets/keyrelay/token"}
	server.Follow(context.Background(), client.FollowOptions{
		Shop: "acme", Consumer: "storefront",
		OnChange: func(_ context.Context, shop *client.Credential) error {
			log.Printf("dropping the widget tokens from before generation %d", shop.Generation)
			return nil
		},
	})
}
