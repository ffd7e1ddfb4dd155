package admin

import (
	"context"
	"fmt"
	"strings"

	"github.com/certloop/certloop/state/model"
)

// summary is the state of the fleet, and of the service that it depends on.
type summary struct {
	model.Summary
	NameServers []NameServer `json:"name_servers"` // empty if this node cannot check them
	Rewound     bool         `json:"database_rewound"`
}

func (h *handler) summarize(ctx context.Context) (s summary, err error) {
	if s.Summary, err = h.Fleet.Summary(ctx); err != nil {
		return s, err
	}
	rewinds, err := h.Store.Rewinds(ctx)
	s.Rewound, s.NameServers = len(rewinds) > 0, []NameServer{}
	if h.NameServers != nil {
		s.NameServers = append(s.NameServers, h.NameServers(ctx)...)
	}
	return s, err
}

func (h *handler) showOverview(c call, _ *problem) error {
	s, err := h.summarize(c.Context())
	if err != nil {
		return err
	}
	return render(h, c, "overview", nil, s)
}

// NeedAttention counts the devices that somebody should look at.
func (s summary) NeedAttention() int64 {
	return s.States[model.StateExpired] + s.States[model.StateFailing] + s.States[model.StateExpiring] + s.States[model.StateSilent]
}

// verdict answers "is my fleet all right?".
type verdict struct{ Tone, Headline, Detail string }

// Verdict is good only for what has been seen to be so.
func (s summary) Verdict() verdict {
	grave, lesser := s.troubles()
	ok := s.States[model.StateOK]
	var facts []string
	if s.Total > 0 {
		facts = append(facts, fmt.Sprintf("%s of %s that all is well", number(ok), count(s.Total, "device reports", "devices report")))
	}
	if unknown := s.States[model.StateUnknown]; unknown > 0 {
		facts = append(facts, count(unknown, "is", "are")+" unknown")
	}
	if len(s.NameServers) == 0 {
		facts = append(facts, "The name servers are not checked")
	}
	v := verdict{Tone: tonePlain}
	switch {
	case len(grave) > 0:
		v.Tone, v.Headline = toneBad, grave[0]
		facts = append(append(grave[1:], lesser...), facts...)
	case len(lesser) > 0:
		v.Tone, v.Headline = toneWarn, lesser[0]
		facts = append(lesser[1:], facts...)
	case s.Total == 0:
		v.Headline = "No device has enrolled yet"
	case ok == 0:
		v.Headline = "No device is known to be well"
	case len(s.NameServers) == 0 || s.States[model.StateUnknown] > 0:
		v.Tone, v.Headline = toneGood, "The devices that report are all right"
	default:
		v.Tone, v.Headline = toneGood, "The fleet is all right"
	}
	if len(facts) > 0 {
		v.Detail = strings.Join(facts, ". ") + "."
	}
	return v
}

// troubles words what is wrong, with what affects the most devices first.
func (s summary) troubles() (grave, lesser []string) {
	var down int64
	for _, ns := range s.NameServers {
		if !ns.OK {
			down++
		}
	}
	if down > 0 {
		grave = append(grave, count(down, "name server is", "name servers are")+" failing")
	}
	if s.Rewound {
		grave = append(grave, "The database has lost changes: run certloop-server doctor")
	}
	devices := count(s.NeedAttention(), "device needs", "devices need") + " attention"
	if s.States[model.StateExpired]+s.States[model.StateFailing] > 0 {
		grave = append(grave, devices)
	} else if s.NeedAttention() > 0 {
		lesser = append(lesser, devices)
	}
	if b := s.Budget; b != nil && b.Zone > 0 && b.Used >= int64(b.Zone) {
		lesser = append(lesser, "The week's budget is used up")
	}
	if b := s.Budget; b != nil && b.Waiting > 0 {
		lesser = append(lesser, count(b.Waiting, "device is", "devices are")+" waiting for the budget")
	}
	return grave, lesser
}

// tile is the count of one state.
type tile struct {
	State model.State
	Count int64
}

// Tiles has the states in the order of their urgency.
func (s summary) Tiles() (tiles []tile) {
	for _, state := range model.States() {
		tiles = append(tiles, tile{state, s.States[state]})
	}
	return tiles
}

// bar is a column of the chart.
type bar struct {
	Label       string
	Count       int64
	Top, Height int64 // in percent of the chart's height
}

// Chart has the expiries of each coming week.
func (s summary) Chart() (bars []bar) {
	const tallest, shortest = 88, 2 // the first leaves room for a number, and the second keeps one in a million visible
	var most int64
	for _, week := range s.Weeks {
		bars = append(bars, bar{Label: week.Start.UTC().Format("2 Jan"), Count: week.Expiries})
		most = max(most, week.Expiries)
	}
	for i, b := range bars {
		if b.Count > 0 {
			bars[i].Height = max(shortest, tallest*b.Count/most)
		}
		bars[i].Top = 100 - bars[i].Height
	}
	return bars
}

// gauge shows how much of the zone's budget is used.
type gauge struct {
	Percent int64
	Tone    string
}

// Gauge needs a budget with a limit for the zone.
func (s summary) Gauge() gauge {
	percent := min(100, 100*s.Budget.Used/int64(s.Budget.Zone))
	switch {
	case percent == 100:
		return gauge{percent, toneBad}
	case percent >= 80:
		return gauge{percent, toneWarn}
	}
	return gauge{percent, toneGood}
}
