package admin

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// browser is one tab of a real Chromium. It speaks the DevTools protocol over two pipes, in JSON that ends in a zero byte.
type browser struct {
	t        *testing.T
	to, from *os.File
	replies  *bufio.Reader
	lastID   int
	session  string

	loads      int
	requested  []string // every URL
	complaints []string // of the browser's console, which has what the content security policy refused
}

type params map[string]any

// message is a reply or an event.
type message struct {
	ID     int
	Result json.RawMessage
	Error  *struct{ Message string }
	Method string
	Params struct {
		Request struct{ URL string }
		Entry   struct{ Source, Text string }
	}
}

func startBrowser(t *testing.T) *browser {
	t.Helper()
	// These keep it from calling any host but the test's.
	cmd := exec.Command(h.Need(t, "chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--disable-dev-shm-usage", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir())
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	commands, to, err := os.Pipe()
	h.Check(t, err)
	from, replies, err := os.Pipe()
	h.Check(t, err)
	cmd.ExtraFiles = []*os.File{commands, replies}
	process := h.StartCmd(t, cmd)
	_, _ = commands.Close(), replies.Close()
	t.Cleanup(func() {
		_, _ = to.Close(), from.Close() // which makes it exit, and stop writing to its folder
		process.Wait()
	})

	b := &browser{t: t, to: to, from: from, replies: bufio.NewReader(from)}
	target := ask[struct{ TargetID string }](b, "Target.createTarget", params{"url": "about:blank"}).TargetID
	b.session = ask[struct{ SessionID string }](b, "Target.attachToTarget", params{"targetId": target, "flatten": true}).SessionID
	for _, domain := range []string{"Page", "Log", "Network"} {
		b.call(domain+".enable", nil)
	}
	b.call("Emulation.setFocusEmulationEnabled", params{"enabled": true})
	return b
}

func (b *browser) receive() (m message) {
	b.t.Helper()
	h.Check(b.t, b.from.SetReadDeadline(time.Now().Add(h.Patience)))
	data, err := b.replies.ReadBytes(0)
	h.Check(b.t, err)
	h.Check(b.t, json.Unmarshal(data[:len(data)-1], &m))
	switch m.Method {
	case "Page.loadEventFired":
		b.loads++
	case "Network.requestWillBeSent":
		b.requested = append(b.requested, m.Params.Request.URL)
	case "Log.entryAdded":
		if m.Params.Entry.Source == "security" {
			b.complaints = append(b.complaints, m.Params.Entry.Text)
		}
	}
	return m
}

func (b *browser) call(method string, p params) json.RawMessage {
	b.t.Helper()
	b.lastID++
	command := params{"id": b.lastID, "method": method}
	if p != nil {
		command["params"] = p
	}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	_, err := b.to.Write(append(testpki.Must(json.Marshal(command)), 0))
	h.Check(b.t, err)
	for {
		if m := b.receive(); m.Error != nil {
			b.t.Fatalf("%s: %s", method, m.Error.Message)
		} else if m.ID == b.lastID {
			return m.Result
		}
	}
}

func ask[T any](b *browser, method string, p params) (result T) {
	b.t.Helper()
	h.Check(b.t, json.Unmarshal(b.call(method, p), &result))
	return result
}

// eval returns the value of a JavaScript expression as text. DevTools may run one, whatever the page's policy.
func (b *browser) eval(format string, args ...any) string {
	b.t.Helper()
	expression := fmt.Sprintf(format, args...)
	reply := ask[struct {
		Result           struct{ Value, Description string }
		ExceptionDetails *struct{}
	}](b, "Runtime.evaluate", params{"expression": "String(" + expression + ")"})
	if reply.ExceptionDetails != nil {
		b.t.Fatalf("%s: %s", expression, reply.Result.Description)
	}
	return reply.Result.Value
}

// loading does something that leads to another page, and waits for that.
func (b *browser) loading(do func()) {
	b.t.Helper()
	before := b.loads
	do()
	for b.loads == before {
		b.receive()
	}
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.loading(func() { b.call("Page.navigate", params{"url": url}) })
}

func (b *browser) press(key string) {
	b.t.Helper()
	event := params{"type": "keyDown", "key": key, "windowsVirtualKeyCode": map[string]int{"Tab": 9, "Enter": 13}[key]}
	if key == "Enter" {
		event["text"] = "\r"
	}
	b.call("Input.dispatchKeyEvent", event)
	event["type"] = "keyUp"
	b.call("Input.dispatchKeyEvent", event)
}

// tabTo presses Tab until the element has the focus, and shows it. The tests use no mouse.
func (b *browser) tabTo(selector string) {
	b.t.Helper()
	for range 200 {
		if b.eval("document.activeElement.matches(%q)", selector) == "true" {
			h.Equal(b.t, "the outline of "+selector, b.eval("getComputedStyle(document.activeElement).outlineStyle"), "solid")
			return
		}
		b.press("Tab")
	}
	b.t.Fatalf("the keyboard does not reach %s on a page that says:\n%s", selector, b.text("body"))
}

// fill replaces what a field holds.
func (b *browser) fill(selector, text string) {
	b.t.Helper()
	b.tabTo(selector)
	b.eval("document.activeElement.select()")
	b.call("Input.insertText", params{"text": text})
}

// follow presses Enter on a link, a button or a field.
func (b *browser) follow(selector string) {
	b.t.Helper()
	b.tabTo(selector)
	b.loading(func() { b.press("Enter") })
}

func (b *browser) choose(selector, file string) {
	b.t.Helper()
	type handle struct{ Result struct{ ObjectID string } }
	field := ask[handle](b, "Runtime.evaluate", params{"expression": fmt.Sprintf("document.querySelector(%q)", selector)})
	b.call("DOM.setFileInputFiles", params{"objectId": field.Result.ObjectID, "files": []string{file}})
}

// text is what an element shows, with one space between words.
func (b *browser) text(selector string) string {
	b.t.Helper()
	return strings.Join(strings.Fields(b.eval("document.querySelector(%q).innerText", selector)), " ")
}

func (b *browser) emulate(width int, scheme string) {
	b.t.Helper()
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": 640, "deviceScaleFactor": 1, "mobile": width < 600})
	b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}})
}

// screenshot saves the whole page as a PNG.
func (b *browser) screenshot(path string) {
	b.t.Helper()
	size := ask[struct{ CSSContentSize params }](b, "Page.getLayoutMetrics", nil).CSSContentSize
	size["scale"] = 1
	h.Write(b.t, path, ask[struct{ Data []byte }](b, "Page.captureScreenshot", params{"captureBeyondViewport": true, "clip": size}).Data)
}
