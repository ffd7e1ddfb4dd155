package admin

import (
	"maps"
	"net/url"
	"strings"

	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/model"
)

// deviceList is a page of devices, with the filter that found them.
type deviceList struct {
	Devices     []model.Device
	Filter      model.Filter
	Filtered    bool
	States      []model.State
	First, Next string // addresses of other pages; empty if this is the first or the last
}

func (h *handler) showDevices(c call, _ *problem) error {
	query := queryOf(c.Request).withoutBlanks()
	if search := query.values.Get("search"); strings.Contains(search, "=") {
		query.values.Add("label", search)
		query.values.Del("search")
	}
	filter, err := readFilter(query)
	var page model.Page
	if err == nil {
		page, err = h.Fleet.List(c.Context(), filter)
	}
	list := deviceList{Devices: page.Devices, Filter: filter, Filtered: len(query.values) > 0, States: model.States()}
	if err != nil {
		return render(h, c, "devices", h.problemFor(c.Request, err), list)
	}
	if filter.After != "" {
		list.First = devicesAfter(query.values, "")
	}
	if page.Next != "" {
		list.Next = devicesAfter(query.values, page.Next)
	}
	return render(h, c, "devices", nil, list)
}

// devicesAfter returns the address of another page of the same list.
func devicesAfter(query url.Values, after string) string {
	query = maps.Clone(query)
	query.Del("after")
	if after != "" {
		query.Set("after", after)
	}
	return "/devices?" + query.Encode()
}

func (h *handler) showDevice(c call, refused *problem) error {
	device, err := h.Fleet.Show(c.Context(), c.PathValue("id"))
	if err != nil {
		return err
	}
	return render(h, c, "device", refused, device)
}

func (c call) backToDevice(done string) error {
	return c.redirect(deviceAddress(c.PathValue("id")) + "?done=" + done)
}

func deviceAddress(id string) string { return "/devices/" + url.PathEscape(id) }

func changeOnPage(do change, done string) func(call) error {
	return func(c call) error {
		if err := do(c.Context(), c.actor(), c.PathValue("id")); err != nil {
			return err
		}
		return c.backToDevice(done)
	}
}

// typedLabels reads the field that has one label on each line.
func typedLabels(c call) (model.Labels, error) {
	var pairs []string
	for line := range strings.Lines(c.PostForm.Get("labels")) {
		if line = strings.TrimSpace(line); line != "" {
			pairs = append(pairs, line)
		}
	}
	return fleet.ParseLabels(pairs)
}

func (h *handler) saveLabels(c call) error {
	labels, err := typedLabels(c)
	if err != nil {
		return err
	}
	return h.save(c, model.Edit{ClearLabels: true, SetLabels: labels})
}

func (h *handler) saveAllowFrom(c call) error {
	networks := strings.Fields(strings.ReplaceAll(c.PostForm.Get("allow_from"), ",", " "))
	return h.save(c, model.Edit{AllowFrom: &networks})
}

func (h *handler) save(c call, edit model.Edit) error {
	if err := h.Fleet.Edit(c.Context(), c.actor(), c.PathValue("id"), edit); err != nil {
		return err
	}
	return c.backToDevice("saved")
}

func (h *handler) deleteDevice(c call) error {
	if strings.TrimSpace(c.PostForm.Get("confirm")) != c.PathValue("id") {
		return invalid("nothing was deleted", "the device's id, typed out to confirm")
	}
	return changeOnPage(h.Fleet.Delete, "deleted")(c)
}

func (h *handler) reclaimDevice(c call) error {
	code, err := h.Fleet.Reclaim(c.Context(), c.actor(), c.PathValue("id"), 0)
	if err != nil {
		return err
	}
	return render(h, c, "code", nil, code)
}
