// Keyrelay rotates Neuroon Shop API keys across secret stores.
package main

import (
	"os"

	"github.com/keyrelay/keyrelay/internal/cli"
)

func main() { os.Exit(cli.Main()) }
