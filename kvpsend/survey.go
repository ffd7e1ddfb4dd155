package kvpsend

import (
	"context"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

const surveyPoll = 2 * time.Millisecond

// surveyOthers has every other link check its name server against the database, and reports whether one is refused.
// It waits one heartbeat for those that say nothing, and for as long as it takes for those that are rescuing tokens.
func (l *link) surveyOthers(ctx context.Context) (refused bool) {
	s := l.sender
	s.mu.Lock()
	s.surveys++
	survey := s.surveys
	l.waiting = true
	s.mu.Unlock()
	for _, other := range s.links {
		if other != l {
			wait.Poke(other.wake)
			wait.Poke(other.redial)
		}
	}
	patienceEnd := time.Now().Add(s.heartbeat())
	for s.surveyIsOpen(survey, time.Now().Before(patienceEnd)) {
		if wait.For(ctx, surveyPoll) != nil {
			break
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	l.waiting, l.surveyed = false, s.surveys
	return s.refusalError() != nil
}

func (s *Sender) surveyIsOpen(survey uint64, patient bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.links, func(l *link) bool {
		return l.rescuing || patient && !l.always && !l.waiting && l.surveyed < survey
	})
}

func (s *Sender) currentSurvey() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.surveys
}

func (l *link) owesSurvey() bool {
	l.sender.mu.Lock()
	defer l.sender.mu.Unlock()
	return l.surveyed < l.sender.surveys
}

// noteSurveyed says that the name server accepts the database, and has no token that the database lacks.
func (l *link) noteSurveyed(survey uint64) {
	l.sender.mu.Lock()
	defer l.sender.mu.Unlock()
	l.surveyed, l.refusal = max(l.surveyed, survey), nil
}

func (l *link) setRescuing(rescuing bool) {
	l.sender.mu.Lock()
	defer l.sender.mu.Unlock()
	l.rescuing = rescuing
}
