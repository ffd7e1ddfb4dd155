package acme

import (
	"context"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// CAs return the same pending order for the same names, so an RSA and an ECDSA certificate take turns.
// One waits at most this long for the other. After that, sharing an order costs a second order at worst.
const sameNamesWait = 10 * time.Second

// sameNamesLocks has one lock for each set of domains.
type sameNamesLocks struct {
	mu    sync.Mutex
	locks map[string]wait.Mutex
}

// lock waits for the other certificates with these domains, for as long as patience.
func (s *sameNamesLocks) lock(ctx context.Context, req Request, patience time.Duration) (unlock func()) {
	lock := s.lockFor(req.domainsDigest())
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if lock.Lock(ctx) != nil {
		return func() {}
	}
	return lock.Unlock
}

func (s *sameNamesLocks) lockFor(domains string) wait.Mutex {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.locks == nil {
		s.locks = map[string]wait.Mutex{}
	}
	if s.locks[domains] == nil {
		s.locks[domains] = wait.NewMutex()
	}
	return s.locks[domains]
}
