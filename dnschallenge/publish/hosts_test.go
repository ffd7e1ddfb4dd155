package publish_test

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/certloop/certloop/dnschallenge/publish"
)

// cloudHost plays the APIs of Cloudflare, DigitalOcean, Hetzner and Route 53 in front of the lab's name server.
type cloudHost struct {
	lab *dnsLab
	url string

	mu      sync.Mutex
	records map[int]publish.Record
	lastID  int
	refusal int // the status with which deletes are answered; 0 lets them through
	refused int // how many more of them
}

func (l *dnsLab) cloudHost() *cloudHost {
	c := &cloudHost{lab: l, records: map[int]publish.Record{}}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /client/v4/zones", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"success":true,"result":[{"id":%q}]}`, "id-of-"+r.FormValue("name"))
	})
	for _, path := range []string{"/client/v4/zones/id-of-" + zone + "/dns_records", "/v2/domains/" + zone + "/records"} {
		routes.HandleFunc("POST "+path, c.create)
		routes.HandleFunc("GET "+path, c.list)
		routes.HandleFunc("DELETE "+path+"/{id}", c.delete)
	}
	routes.HandleFunc("POST /v1/zones/"+zone+"/rrsets/{name}/TXT/actions/{action}", c.hetznerAction)
	routes.HandleFunc("GET /v1/actions/7", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"action":{"id":7,"status":"success"}}`)
	})
	routes.HandleFunc("GET /2013-04-01/hostedzonesbyname", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<R><HostedZones><HostedZone><Id>/hostedzone/Z1</Id><Name>%s.</Name><Config><PrivateZone>false</PrivateZone></Config></HostedZone></HostedZones></R>`, zone)
	})
	routes.HandleFunc("GET /2013-04-01/hostedzone/Z1/rrset", c.route53List)
	routes.HandleFunc("POST /2013-04-01/hostedzone/Z1/rrset", c.route53Change)
	routes.HandleFunc("GET /2013-04-01/change/", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, route53Done) })
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if credentials := r.Header.Get("Authorization") + r.Header.Get("X-Auth-Key"); !strings.Contains(credentials, apiSecret) {
			http.Error(w, fmt.Sprintf(`{"message":%q}`, "who is "+credentials), http.StatusForbidden)
			return
		}
		routes.ServeHTTP(w, r)
	}))
	l.t.Cleanup(server.Close)
	c.url = server.URL
	return c
}

func (c *cloudHost) refuseDeletes(status, times int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refusal, c.refused = status, times
}

func (c *cloudHost) refuses(w http.ResponseWriter) bool {
	if c.refused == 0 {
		return false
	}
	c.refused--
	http.Error(w, `{"success":false,"errors":[{"code":1,"message":"not now"}]}`, c.refusal)
	return true
}

func (c *cloudHost) add(name, value string) {
	c.lastID++
	c.records[c.lastID] = publish.Record{Name: strings.TrimSuffix(name, "."), Value: strings.Trim(value, `"`)}
	if err := c.lab.rfc2136().Add(c.lab.t.Context(), c.records[c.lastID]); err != nil {
		c.lab.t.Error(err)
	}
}

func (c *cloudHost) remove(id int) {
	if err := c.lab.rfc2136().Remove(c.lab.t.Context(), c.records[id]); err != nil {
		c.lab.t.Error(err)
	}
	delete(c.records, id)
}

func (c *cloudHost) idsAt(name string) []int {
	ids := slices.Sorted(maps.Keys(c.records))
	return slices.DeleteFunc(ids, func(id int) bool { return c.records[id].Name != strings.TrimSuffix(name, ".") })
}

// Cloudflare and DigitalOcean differ only in their fields' names, so one reply has both.
func (c *cloudHost) create(w http.ResponseWriter, r *http.Request) {
	var record struct{ Name, Content, Data string }
	_ = json.NewDecoder(r.Body).Decode(&record)
	c.add(record.Name, record.Content+record.Data)
	fmt.Fprintf(w, `{"success":true,"result":{"id":"%d"},"domain_record":{"id":%[1]d}}`, c.lastID)
}

func (c *cloudHost) list(w http.ResponseWriter, r *http.Request) {
	var cloudflare, digitalOcean []string
	for _, id := range c.idsAt(r.FormValue("name")) {
		cloudflare = append(cloudflare, fmt.Sprintf(`{"id":"%d","content":%q}`, id, strconv.Quote(c.records[id].Value)))
		digitalOcean = append(digitalOcean, fmt.Sprintf(`{"id":%d,"data":%q}`, id, c.records[id].Value))
	}
	fmt.Fprintf(w, `{"success":true,"result":[%s],"domain_records":[%s]}`, strings.Join(cloudflare, ","), strings.Join(digitalOcean, ","))
}

func (c *cloudHost) delete(w http.ResponseWriter, r *http.Request) {
	id, _ := strconv.Atoi(r.PathValue("id"))
	if _, exists := c.records[id]; !exists {
		http.NotFound(w, r)
	} else if !c.refuses(w) {
		c.remove(id)
		fmt.Fprint(w, `{"success":true,"result":{}}`)
	}
}

func (c *cloudHost) hetznerAction(w http.ResponseWriter, r *http.Request) {
	var change struct{ Records []struct{ Value string } }
	_ = json.NewDecoder(r.Body).Decode(&change)
	name, value := r.PathValue("name")+"."+zone, change.Records[0].Value
	if r.PathValue("action") == "add_records" {
		c.add(name, value)
	} else if c.refuses(w) {
		return
	}
	for _, id := range c.idsAt(name) {
		if r.PathValue("action") == "remove_records" && strconv.Quote(c.records[id].Value) == value {
			c.remove(id)
		}
	}
	fmt.Fprint(w, `{"action":{"id":7,"status":"running"}}`)
}

const route53Done = `<R><ChangeInfo><Id>/change/1</Id><Status>INSYNC</Status></ChangeInfo></R>`

func (c *cloudHost) route53List(w http.ResponseWriter, r *http.Request) {
	var values string
	for _, id := range c.idsAt(r.FormValue("name")) {
		values += fmt.Sprintf("<ResourceRecord><Value>%q</Value></ResourceRecord>", c.records[id].Value)
	}
	fmt.Fprintf(w, `<R><ResourceRecordSets><ResourceRecordSet><Name>%s</Name><Type>TXT</Type><ResourceRecords>%s</ResourceRecords></ResourceRecordSet></ResourceRecordSets></R>`, r.FormValue("name"), values)
}

// Route 53 replaces or deletes all of a name's values.
func (c *cloudHost) route53Change(w http.ResponseWriter, r *http.Request) {
	var change struct {
		Action string   `xml:"ChangeBatch>Changes>Change>Action"`
		Name   string   `xml:"ChangeBatch>Changes>Change>ResourceRecordSet>Name"`
		Values []string `xml:"ChangeBatch>Changes>Change>ResourceRecordSet>ResourceRecords>ResourceRecord>Value"`
	}
	_ = xml.NewDecoder(r.Body).Decode(&change)
	for _, id := range c.idsAt(change.Name) {
		c.remove(id)
	}
	for _, value := range change.Values {
		if change.Action == "UPSERT" {
			c.add(change.Name, value)
		}
	}
	fmt.Fprint(w, route53Done)
}
