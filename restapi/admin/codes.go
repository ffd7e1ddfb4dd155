package admin

import (
	"math"

	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/model"
)

// codeList is a page of enrolment codes.
type codeList struct {
	model.CodePage
	Later bool // it is not the first
}

func (h *handler) showCodes(c call, refused *problem) error {
	after := c.URL.Query().Get("after")
	page, err := h.Fleet.Codes(c.Context(), after, 0)
	if err != nil {
		return err
	}
	return render(h, c, "codes", refused, codeList{CodePage: page, Later: after != ""})
}

// typedCodeRequest reads either form that makes codes. The one for a CSV has no name and no uses.
func typedCodeRequest(c call) (request model.CodeRequest, err error) {
	fields := (&parameters{values: c.PostForm}).withoutBlanks()
	request = model.CodeRequest{
		Name:  fields.text("name"),
		Uses:  fields.number("uses", math.MaxInt32),
		Life:  fields.life("days", day),
		Reuse: fields.flag("reuse"),
	}
	if fields.err != nil {
		return request, fields.err
	}
	request.Labels, err = typedLabels(c)
	return request, err
}

func (h *handler) makeCode(c call) error {
	request, err := typedCodeRequest(c)
	if err != nil {
		return err
	}
	code, err := h.Fleet.NewCode(c.Context(), c.actor(), request)
	if err != nil {
		return err
	}
	return render(h, c, "code", nil, code)
}

func (h *handler) makeCodesFromCSV(c call) error {
	each, err := typedCodeRequest(c)
	if err != nil {
		return err
	}
	file, _, err := c.FormFile("file")
	if err != nil {
		return invalid("file", "a CSV file of names")
	}
	defer file.Close()
	names, err := readBody(file, fleet.MaxCSV)
	if err != nil {
		return err
	}
	return h.answerWithCodes(c, names, each)
}

func (h *handler) cancelCode(c call) error {
	if err := h.Fleet.CancelCode(c.Context(), c.actor(), c.PathValue("id")); err != nil {
		return err
	}
	return c.redirect("/codes?done=cancelled")
}
