package setup

import (
	"cmp"
	"context"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
)

// Installation returns the name that the token service has given this device, if it is enrolled.
func Installation(ctx context.Context, o agent.Options) (string, error) {
	o.Certificates, o.StapleSources = nil, agent.StapleSources{}
	s, err := agent.Inspect(ctx, o)
	return s.Installation, err
}

// Enrol enrols the device, unless it is enrolled or has no token service, and returns its name there.
// The code is used once and stored nowhere.
func Enrol(ctx context.Context, o agent.Options, code string) (installation string, err error) {
	installation, err = Installation(ctx, o)
	if err != nil || installation != "" || o.TokenService.URL == "" {
		return installation, err
	}
	o.TokenService.EnrollCode = cmp.Or(code, o.TokenService.EnrollCode)
	if o.TokenService.EnrollCode == "" {
		return "", config.Errorf("this device is not enrolled yet: expected --enroll-code or --enroll-code-file")
	}
	o.Certificates, o.StapleSources = nil, agent.StapleSources{}
	if _, err := control.Do(ctx, &device.Config{Agent: o}, control.Command{Action: control.Enrol}); err != nil {
		return "", err
	}
	return Installation(ctx, o)
}
