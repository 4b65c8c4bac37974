// Package e2e tests Keyrelay from outside: a real server, the real SDKs and the
// real command line, against servers that each test starts on loopback.
//
// Every test ends by searching the debug logs, replies, webhooks and stored data
// for each key that the vendor's sandbox made.
package e2e
