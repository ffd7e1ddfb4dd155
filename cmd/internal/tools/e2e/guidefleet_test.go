package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strings"

	serverconfig "github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

func fleetGuide(r *reader) {
	t := r.t
	r.startResolver("")
	h.Check(t, os.Symlink(r.ServerConfig, r.file("", "/etc/certloop/server.toml")))
	h.Check(t, os.Symlink(r.path("server.db"), r.file("", "/etc/certloop/server.db")))
	enrolKitchen := func(machine, printed string) {
		code := regexp.MustCompile(`(?m)^\S+$`).FindString(printed)
		r.shell(machine, fmt.Sprintf("certloop init --ca %s --accept-terms --token-service %s --enroll-code %s; certloop run --once; certloop status", r.DirectoryURL, r.TokenURL, code)).
			Expect(0, "installation kitchen."+lab.Zone)
	}

	enrolKitchen("first", r.shell("", "certloop-server enroll-code --name kitchen --label batch=1").Expect(0).Output())
	r.through("installations show", "kitchen."+lab.Zone, "Pebble")
	r.through("installations delete", "changed the labels")
	r.shell("first", "certloop run --once; certloop status").Expect(1, "it has refused kitchen")

	enrolKitchen("second", r.shell("", "certloop-server enroll-code --name kitchen --reuse").Expect(0).Output())
	enrolKitchen("third", r.through("installations reclaim"))
	r.shell("second", "certloop run --once; certloop status").Expect(1, "it has refused kitchen")

	r.swaps["--name kitchen"], r.swaps["batch7"] = "--name pantry", "/run/batch7"
	h.Write(t, "/run/batch7.csv", r.blocks[1].text)
	r.through("--csv")
	r.lines("csv")
	headings, _, _ := strings.Cut(r.lines("csv"), "\n")
	h.Contains(t, string(h.Read(t, "/run/batch7-codes.csv")), headings, "gw-0002."+lab.Zone)

	_, err := serverconfig.Parse(r.ServerConfig, append(h.Read(t, r.ServerConfig), r.lines("toml")...))
	h.Check(t, err)
}
