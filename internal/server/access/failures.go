package access

import (
	"net/netip"
	"sync"
	"time"
)

// network returns the part of an address that one caller cannot vary at will.
func network(hostPort string) string {
	parsed, err := netip.ParseAddrPort(hostPort)
	if addr := parsed.Addr().Unmap(); err == nil && addr.Is6() {
		return netip.PrefixFrom(addr.WithZone(""), 64).Masked().String()
	} else if err == nil {
		return addr.String()
	}
	return "unknown"
}

// failures counts failed logins by address, a minute at a time.
type failures struct {
	mu     sync.Mutex
	minute time.Time
	counts map[string]int
}

func (f *failures) allow(address string, now time.Time) bool {
	const perMinute, mostAddresses = 20, 10_000
	f.mu.Lock()
	defer f.mu.Unlock()
	if now.Sub(f.minute) >= time.Minute {
		f.minute, f.counts = now, map[string]int{}
	}
	if f.counts[address] == 0 && len(f.counts) >= mostAddresses {
		return false
	}
	f.counts[address]++
	return f.counts[address] <= perMinute
}
