package kvpsend

import (
	"context"
	"errors"
)

// linkHealth is a Health as it crosses the sender's socket.
type linkHealth struct {
	Name       string `json:"name"`
	Error      string `json:"error,omitempty"`
	Refuses    bool   `json:"refuses,omitempty"`
	Duplicated bool   `json:"duplicated,omitempty"`
}

func encodeHealth(all []Health) (links []linkHealth) {
	for _, h := range all {
		l := linkHealth{Name: h.Name, Refuses: h.Refuses, Duplicated: h.Duplicated}
		if h.Err != nil {
			l.Error = h.Err.Error()
		}
		links = append(links, l)
	}
	return links
}

// Health is Sender.Health. It returns none if the sender is of a release that does not tell.
func (c *Client) Health(ctx context.Context) (all []Health, err error) {
	o, err := c.exchange(ctx, call{Probe: true, Health: true})
	if err != nil {
		return nil, err
	}
	for _, l := range o.Links {
		h := Health{Name: l.Name, Refuses: l.Refuses, Duplicated: l.Duplicated}
		if l.Error != "" {
			h.Err = errors.New(l.Error)
		}
		all = append(all, h)
	}
	return all, nil
}
