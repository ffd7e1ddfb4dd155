package fleet

import (
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/certloop/certloop/restapi/acmedns"
	"github.com/certloop/certloop/state/model"
)

const (
	maxText       = 300 // characters of a search
	maxLabelValue = 200
	maxLabels     = 32
	maxNetworks   = 64
)

var (
	labelKey = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_./-]{0,62}$`)
	hostName = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$`)
)

// isPlainText reports whether s is one line of UTF-8 that cannot change how the text around it is shown.
func isPlainText(s string, length int) bool {
	return utf8.ValidString(s) && utf8.RuneCountInString(s) <= length &&
		!strings.ContainsFunc(s, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control) })
}

// ParseLabels reads labels that are each written as key=value.
func ParseLabels(pairs []string) (model.Labels, error) {
	labels := model.Labels{}
	for _, pair := range pairs {
		key, value, err := parseLabel(pair)
		if err != nil {
			return nil, err
		}
		if earlier, given := labels[key]; given && earlier != value {
			return nil, invalid("the label %q is given twice", key)
		}
		labels[key] = value
	}
	return labels, nil
}

func parseLabel(pair string) (key, value string, err error) {
	key, value, found := strings.Cut(pair, "=")
	if !found {
		return "", "", invalid("the label %.80q: expected key=value", pair)
	}
	return checkLabel(key, value)
}

// checkKey returns a label's key in lower case.
func checkKey(key string) (string, error) {
	key = strings.ToLower(strings.TrimSpace(key))
	if !labelKey.MatchString(key) {
		return "", invalid("the label %.80q: expected a key of up to 63 letters, digits and _ . / -, starting with a letter or digit", key)
	}
	return key, nil
}

func checkLabel(key, value string) (string, string, error) {
	key, err := checkKey(key)
	if err != nil {
		return "", "", err
	}
	value = strings.TrimSpace(value)
	if value == "" || !isPlainText(value, maxLabelValue) {
		return "", "", invalid("the label %q: expected a value of 1 to %d characters, on one line", key, maxLabelValue)
	}
	return key, value, nil
}

func checkLabels(given model.Labels) (model.Labels, error) {
	if len(given) > maxLabels {
		return nil, invalid("an installation can have %d labels", maxLabels)
	}
	labels := model.Labels{}
	for _, written := range slices.Sorted(maps.Keys(given)) {
		key, value, err := checkLabel(written, given[written])
		if err != nil {
			return nil, err
		}
		if _, twice := labels[key]; twice {
			return nil, invalid("the label %q is given twice", key)
		}
		labels[key] = value
	}
	return labels, nil
}

// checkEdit returns the edit in normal form.
func checkEdit(given model.Edit) (edit model.Edit, err error) {
	edit.ClearLabels = given.ClearLabels
	edit.SetLabels, err = checkLabels(given.SetLabels)
	if err != nil {
		return edit, err
	}
	for _, written := range given.RemoveLabels {
		key, err := checkKey(written)
		if err != nil {
			return edit, err
		}
		if _, set := edit.SetLabels[key]; set {
			return edit, invalid("the label %q is to be both set and removed", key)
		}
		edit.RemoveLabels = append(edit.RemoveLabels, key)
	}
	if given.AllowFrom == nil {
		return edit, nil
	}
	networks, err := checkNetworks(*given.AllowFrom)
	edit.AllowFrom = &networks
	return edit, err
}

func checkNetworks(given []string) (networks []string, err error) {
	if len(given) > maxNetworks {
		return nil, invalid("allowfrom can have %d networks", maxNetworks)
	}
	for _, written := range given {
		written = strings.TrimSpace(written)
		network, ok := acmedns.Network(written)
		if address, err := netip.ParseAddr(written); err == nil && address.Zone() == "" {
			network, ok = netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen()).String(), true
		}
		if !ok {
			return nil, invalid("allowfrom %.80q: expected a network such as 192.0.2.0/24, or an address", written)
		}
		if !slices.Contains(networks, network) {
			networks = append(networks, network)
		}
	}
	return networks, nil
}

// checkName returns the id that a new installation is to have.
func (f *Fleet) checkName(written string) (string, error) {
	id := f.idOf(written)
	if !hostName.MatchString(id) {
		return "", invalid("the name %.80q: expected up to 63 of a-z, 0-9 and -, with no - at either end", written)
	}
	// RFC 5890 keeps such labels for international names, and CAs refuse the others.
	if len(id) >= 4 && id[2:4] == "--" && !isInternational(id) {
		return "", invalid("the name %q: -- cannot be its third and fourth characters", id)
	}
	if len("_acme-challenge."+f.nameOf(id)) > 253 {
		return "", invalid("the name %q is too long for this zone", id)
	}
	// An installation owns all below its name too.
	for _, name := range f.options.Reserved {
		if f.labelOf(name) == id {
			return "", refusal{ErrConflict, "the name \"" + id + "\" is not free: the zone itself uses " + name}
		}
	}
	return id, nil
}

func isInternational(label string) bool {
	_, err := idna.Registration.ToUnicode(label)
	return strings.HasPrefix(label, "xn--") && err == nil
}
