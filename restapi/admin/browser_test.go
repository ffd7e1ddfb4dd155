package admin

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/model"
)

var screenshots = flag.String("screenshots", "", "save a picture of each screen in this `folder`")

// markup is what a device might send to become more than text.
const markup = `"><img src=/planted onerror=document.title=1><script>document.title=1</script>`

// fillFleet enrols more devices than fit on one page, in each state that needs no waiting.
func (s *service) fillFleet() {
	for n := range 54 {
		id := fmt.Sprintf("till-%03d", n+1)
		secret := s.enrol(id, model.Labels{"site": []string{"oslo", "porto"}[n%2]}, certificate(id, 32+n*n%58, ""))
		if n < 17 {
			h.Check(s.t, s.devices.Publish(s.t.Context(), secret, []dnschallenge.Record{{Name: id + "." + zone, Value: dnschallenge.NewSecret()}}))
		}
	}
	s.enrol("cellar", model.Labels{"site": "oslo"}, certificate("cellar", -2, ""))
	s.enrol("gate", model.Labels{"site": "porto"}, certificate("gate", 19, "validate: the CA found no TXT record; the CNAME of _acme-challenge is gone"))
	s.enrol("printer", model.Labels{"site": "oslo", "floor": "2"}, certificate("printer", 61, "reload: exit status 1: the socket is in use"))
	s.enrol("workshop", nil, certificate("workshop", 6, ""))
	s.enrol("nas", nil)
	s.enrol("kiosk", nil)
	h.Check(s.t, s.Fleet.Disable(s.t.Context(), "command line", "kiosk"))
}

func TestInChromium(t *testing.T) {
	t.Parallel()
	b, s := startBrowser(t), newService(t)
	b.emulate(1200, "light")
	b.open(s.url + "/codes")
	b.fill("[name=token]", "wrong")
	b.follow("button")
	h.Contains(t, b.text("[role=alert]"), "unknown")
	checkLooks(b, "login")
	b.fill("[name=token]", s.full)
	b.follow("[name=token]")
	h.Equal(t, "where the login leads", b.text("h1"), "Enrolment codes")
	h.Equal(t, "the cookies that a script sees", b.eval("document.cookie"), "")
	b.follow(".brand")
	h.Equal(t, "an empty fleet", b.text("h1"), "No device has enrolled yet")
	checkLooks(b, "empty")

	s.fillFleet()
	readOverview(b, s)
	findDevices(b)
	manageDevice(b)
	manageCodes(b, s)
	readWhatADeviceSent(b, s)

	h.Equal(t, "complaints of the browser", fmt.Sprint(b.complaints), "[]")
	for _, url := range b.requested {
		h.Equal(t, "a request for "+url, strings.HasPrefix(url, s.url+"/") && !strings.HasSuffix(url, "/planted") || strings.HasPrefix(url, "data:"), true)
	}
	// Even markup that got past the templates would not run.
	b.eval(`document.body.append(Object.assign(document.createElement("script"), {text: "document.title = 1"}))`)
	h.Equal(t, "the title was changed", b.eval("document.title") == "1", false)

	b.follow("[action='/logout'] button")
	b.open(s.url)
	h.Equal(t, "after logging out", b.text("h1"), "Log in to certloop")
}

func readOverview(b *browser, s *service) {
	b.open(s.url)
	h.Equal(b.t, "headline", b.text("h1"), "4 devices need attention")
	h.Equal(b.t, "counts", b.text(".tiles"), "1 expired 2 failing 1 expiring 0 silent 54 ok 1 unknown 1 disabled")
	h.Contains(b.t, b.text("#attention"), "cellar expired", "gate failing", "the socket is in use", "workshop expiring")
	h.Contains(b.t, b.text("#budget"), "17 of 50")
	h.Equal(b.t, "devices in the chart", b.eval(`[...document.querySelectorAll(".chart text")].reduce((sum, bar) => sum + +bar.textContent, 0)`), "57")
	checkLooks(b, "overview")

	s.nameServerDown.Store(true)
	b.open(s.url)
	h.Equal(b.t, "headline", b.text("h1"), "1 name server is failing")
	h.Contains(b.t, b.text("#name-servers"), "192.0.2.1:7053 up to date", "198.51.100.1:7053 failing no acknowledgement")
}

func findDevices(b *browser) {
	listed := func() string { return b.eval(`[...document.querySelectorAll("td.name")].map(cell => cell.innerText)`) }
	b.follow(".tiles [href$=failing]")
	h.Equal(b.t, "failing", listed(), "gate,printer")
	b.fill("#filter [name=label]", "site=oslo")
	b.follow("#filter button")
	h.Equal(b.t, "failing in Oslo", listed(), "printer")

	b.follow("nav [href='/devices']")
	checkLooks(b, "devices")
	b.open(b.eval(`document.querySelector("[rel=next]").href`))
	h.Equal(b.t, "the second page", len(strings.Split(listed(), ",")), 10)

	for _, search := range []string{"floor=2", "PRI"} {
		b.fill("header [name=search]", search)
		b.follow("header [name=search]")
		h.Equal(b.t, "a search for "+search, listed(), "printer")
	}
	b.follow("td.name a")
}

func manageDevice(b *browser) {
	h.Contains(b.t, b.text("main"), "printer: failing", "printer."+zone, "v1.1.0", "Example CA", "the socket is in use")
	b.fill("#labels textarea", "site=oslo\nroom=copy room\n")
	b.follow("#labels button")
	b.fill("#allow-from textarea", "192.0.2.0/24, 2001:db8::/32")
	b.follow("#allow-from button")
	h.Contains(b.t, b.text("#facts"), "Labels room=copy room site=oslo Allowed from 192.0.2.0/24 2001:db8::/32")
	h.Contains(b.t, b.text("#history"), "token ops")
	checkLooks(b, "device")

	b.follow("#disable button")
	h.Equal(b.t, "after disabling", b.text("h1"), "printer: disabled")
	b.follow("#enable button")
	b.follow("#reclaim button")
	h.Equal(b.t, "after reclaiming", b.text("h1"), "Reclaim code for printer")
	b.follow("main [href='/devices/printer']")
	b.tabTo("summary")
	b.press("Enter")
	b.fill("[name=confirm]", "printer")
	b.follow("#delete button")
	h.Equal(b.t, "after deleting", b.text("h1"), "printer: deleted")
}

func manageCodes(b *browser, s *service) {
	b.follow("nav [href='/codes']")
	b.fill("#one [name=name]", "garage")
	b.follow("#one button")
	checkLooks(b, "code")
	h.Equal(b.t, "who enrols with the code", testpki.Must(s.devices.Enrol(b.t.Context(), b.text(".secret"), dnschallenge.NewSecret())).ID, "garage")

	b.follow("main [href='/codes']")
	dir := b.t.TempDir()
	b.call("Page.setDownloadBehavior", params{"behavior": "allow", "downloadPath": dir})
	b.choose("[type=file]", h.Write(b.t, filepath.Join(dir, "wrong.csv"), "name\nunit-1\nnot a name\n"))
	b.follow("#many button")
	h.Contains(b.t, b.text("[role=alert]"), "line 3")
	b.choose("[type=file]", h.Write(b.t, filepath.Join(dir, "names.csv"), "name;site\r\nunit-1;oslo\r\nunit-2;porto\r\n"))
	b.tabTo("#many button")
	b.press("Enter")
	h.Until(b.t, "the download", func() bool {
		codes, _ := os.ReadFile(filepath.Join(dir, "codes.csv"))
		return strings.Contains(string(codes), "unit-2")
	})

	b.open(s.url + "/codes")
	b.follow("#list button")
	h.Contains(b.t, b.text("#list tbody tr"), "cancelled unit-")
	checkLooks(b, "codes")
}

func readWhatADeviceSent(b *browser, s *service) {
	c := certificate("odd", 1, markup+strings.Repeat("W", 300))
	c.Name, c.Issuer, c.Served = markup[:40], markup, strings.Repeat("W", 40)
	id := "odd-" + strings.Repeat("w", 50)
	s.enrol(id, model.Labels{"note": markup[:50]}, c)
	for name, path := range map[string]string{"overview": "/", "devices": "/devices?search=odd", "device": "/devices/" + id} {
		b.open(s.url + path)
		h.Contains(b.t, b.text("main"), markup)
		h.Equal(b.t, "planted elements at "+path, b.eval(`document.querySelectorAll("main img, script").length`), "0")
		checkLooks(b, "odd-"+name)
	}
}

// flaws lists what is wrong with the page as it is drawn: the contrast is that of WCAG 2, level AA.
const flaws = `(() => {
	const luminance = colour => colour.match(/[\d.]+/g).slice(0, 3)
		.map(v => v / 255).map(v => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4)
		.reduce((sum, v, i) => sum + v * [0.2126, 0.7152, 0.0722][i], 0)
	const behind = e => {
		const colour = getComputedStyle(e).backgroundColor
		return colour == "rgba(0, 0, 0, 0)" ? behind(e.parentElement) : colour
	}
	const found = new Set()
	if (document.documentElement.scrollWidth > %d) found.add("it scrolls sideways")
	if (luminance(behind(document.body)) < 0.5 != %t) found.add("it ignores the colour scheme")
	for (const e of document.body.querySelectorAll("*")) {
		if (e.matches("input:not([type=hidden]), select, textarea") && !e.labels.length && !e.ariaLabel) found.add("no label for " + e.name)
		if (![...e.childNodes].some(n => n.nodeType == Node.TEXT_NODE && n.data.trim())) continue
		const [a, b] = [getComputedStyle(e).color, behind(e)].map(colour => luminance(colour) + 0.05)
		if (Math.max(a / b, b / a) < 4.5) found.add("low contrast: " + e.textContent)
	}
	return [...found]
})()`

// checkLooks sees the page in dark on a small phone, and in light on a desk.
func checkLooks(b *browser, name string) {
	b.t.Helper()
	checkLook(b, name+"-phone", 360, "dark")
	checkLook(b, name, 1200, "light")
}

func checkLook(b *browser, name string, width int, scheme string) {
	b.t.Helper()
	b.emulate(width, scheme)
	if *screenshots != "" {
		b.screenshot(filepath.Join(*screenshots, name+".png"))
	}
	if found := b.eval(flaws, width, scheme == "dark"); found != "" {
		b.t.Errorf("%s: %s", name, found)
	}
}
