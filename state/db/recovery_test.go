package db

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"sync"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/model"
)

// Publications that share a transaction must still count against the limit one by one.
func testPublish(t *testing.T, f fixture) {
	ctx, id := t.Context(), f.enrol("a").ID
	var wg sync.WaitGroup
	for n := range maxTokensPerName + 20 {
		wg.Go(func() {
			receipt, err := f.Publish(ctx, id, []Token{{"a", fmt.Sprint(n)}, {"b", "shared"}}, time.Hour)
			if _, known, _ := f.Changes(ctx, receipt.Position, 0); err == nil && !known {
				t.Errorf("the position %v is unknown", receipt.Position)
			}
		})
	}
	wg.Wait()
	h.Equal(t, "tokens", len(strings.Fields(f.values())), maxTokensPerName+1)
	receipt, err := f.PublishRolling(ctx, id, Token{"a", "rolled"}, time.Hour)
	h.Check(t, err)
	h.Equal(t, "lifetime", time.Until(receipt.Expires).Round(time.Hour), time.Hour)
	h.Equal(t, "tokens after rolling", len(strings.Fields(f.values())), maxTokensPerName+1)
	h.Contains(t, f.values(), "rolled")
	_, err = f.Publish(ctx, "nobody", []Token{{"a", "1"}}, time.Hour)
	is(t, err, ErrDisabled)
}

func testRescue(t *testing.T, f fixture) {
	ctx, known, disabled := t.Context(), f.enrol("a").ID, f.enrol("b").ID
	token := func(id, value string) Record {
		return Record{Name: "_acme-challenge." + id + ".zone", Type: "TXT", Value: value}
	}
	h.Check(t, f.AddTokens(ctx, known, []Token{{token(known, "").Name, "renewed"}}, time.Now()))
	h.Check(t, f.SetDisabled(ctx, disabled, true))
	h.Check(t, f.NoteTokenLifetime(ctx, 3*time.Hour))
	rescue := model.Rescue{Zone: "zone", NameServer: "ns", Lost: Position{Revision: 99, Stamp: 1}, Age: time.Hour, Tokens: []Record{
		token(known, "renewed"), token(known, "lost"), token("unknown", "orphan"), token(disabled, "disabled"), token(known, "nul\x00"),
		{Name: "elsewhere", Type: "TXT", Value: "outside"}, {Name: known + ".zone", Type: "A", Value: "192.0.2.1"},
	}}
	for _, want := range []int{2, 0} {
		missing, _, err := f.Rescue(ctx, rescue)
		h.Check(t, err)
		h.Equal(t, "missing", missing, want)
	}
	testpki.Must(f.Sweep(ctx, time.Now().Add(110*time.Minute)))
	h.Equal(t, "before they expire", f.values(), "[lost orphan renewed]")
	h.Check(t, f.DeleteToken(ctx, known, "lost"))
	h.Equal(t, "after its owner has deleted one", f.values(), "[orphan renewed]")
	testpki.Must(f.Sweep(ctx, time.Now().Add(130*time.Minute)))
	h.Equal(t, "after they expire", f.values(), "[]")
	h.Equal(t, "installations", len(testpki.Must(f.Installations(ctx, "", 10))), 2)

	rescue.Age = 4 * time.Hour
	_, _, err := f.Rescue(ctx, rescue)
	h.Check(t, err)
	h.Equal(t, "from a name server that was down for long", f.values(), "[]")
	rewinds := testpki.Must(f.AcknowledgeRewinds(ctx))
	h.Equal(t, "one rewind with two tokens", len(rewinds) == 1 && rewinds[0].Tokens == 2, true)
	h.Equal(t, "rewinds left", len(testpki.Must(f.Rewinds(ctx))), 0)
}

// Writes whose loss matters move the history on, and change no record.
func testMarks(t *testing.T, f fixture) {
	ctx, a := t.Context(), f.enrol("a")
	h.Check(t, f.AddTokens(ctx, f.enrol("b").ID, []Token{{"b", "token"}}, inAnHour()))
	code, _, err := f.NewCode(ctx, 1, inAnHour())
	h.Check(t, err)
	for n, write := range []func(){
		func() { f.enrol("c") },
		func() { h.Check(t, f.SetSecret(ctx, a, "next")) },
		func() { h.Check(t, f.SetDisabled(ctx, a.ID, true)) },
		func() { h.Check(t, f.DeleteInstallation(ctx, a.ID)) },
		func() { testpki.Must(f.CancelCode(ctx, code)) },
		func() { testpki.Must(f.Revocations().Add(ctx, "ca", Revocation{Serial: big.NewInt(1)})) },
	} {
		before := testpki.Must(f.Head(ctx))
		write()
		changes, _, err := f.Changes(ctx, before, 10)
		h.Check(t, err)
		h.Equal(t, fmt.Sprint("write ", n), len(changes) == 1 && changes[0].Value == "token" && !changes[0].Deleted, true)
	}
}

func TestHalfRestoredDatabase(t *testing.T) {
	t.Parallel()
	ctx, f := t.Context(), fixture{t: t, location: h.StartPostgres(t).NewDatabase(t)}
	f.Store = f.reopen()
	id := f.enrol("a").ID
	h.SQL(t, f.location, "ALTER TABLE records DROP CONSTRAINT records_pkey")
	_, _, err := f.Snapshot(ctx)
	is(t, err, errIncomplete)
	_, err = f.Publish(ctx, id, []Token{{"a", "1"}}, time.Hour)
	is(t, err, errIncomplete)
	is(t, f.NoteLease(ctx, Lease{Receiver: "ns"}), errIncomplete)
	_, err = f.BySecret(ctx, "not loaded yet")
	is(t, err, errIncomplete)
	_, err = f.Revocations().Get(ctx, "ca", big.NewInt(1))
	is(t, err, errIncomplete)

	t.Log("a backup by the first release has none of the added tables, and gets the same id each time")
	var ids []string
	for range 2 {
		h.SQL(t, f.location, "DROP SCHEMA public CASCADE", "CREATE SCHEMA public", string(h.Read(t, "testdata/format1.postgres.sql")))
		ids = append(ids, testpki.Must(f.Describe(ctx)).Identity.ID)
	}
	h.Equal(t, "id", ids[0], ids[1])
}

func TestEveryTableTellsOfARestore(t *testing.T) {
	t.Parallel()
	f := fixture{t: t, location: h.StartPostgres(t).NewDatabase(t)}
	f.reopen()
	for table := range strings.FieldsSeq(h.SQL(t, f.location, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")) {
		h.Contains(t, allTables, "'"+table+"'")
	}

	t.Log("a node that starts before the rows are loaded adds none of its own")
	h.SQL(t, f.location, "ALTER TABLE additions DROP CONSTRAINT additions_pkey", "TRUNCATE additions")
	_, err := Open(t.Context(), f.location)
	is(t, err, errIncomplete)
	h.Equal(t, "additions", h.SQL(t, f.location, "SELECT count(*) FROM additions"), "0")
}

// A failed ping takes three seconds; a statement's own deadline is thirty.
func TestSilentConnectionsAreReplaced(t *testing.T) {
	t.Parallel()
	server := h.StartPostgres(t)
	relay := h.StartRelay(t, server.Address)
	f := fixture{t: t, location: strings.Replace(server.NewDatabase(t), server.Address, relay.Address, 1)}
	f.Store = f.reopen()
	h.Until(t, "the watchdog", func() bool {
		return h.SQL(t, f.location, "SELECT count(*) FROM pg_stat_activity WHERE query = '-- ping'") != "0"
	})
	err := f.write(t.Context(), func(ctx context.Context, b *batch) error {
		relay.Move(server.Address)
		_, err := b.exec(ctx, "SELECT CAST($1 AS BIGINT)", 1)
		return err
	})
	h.Equal(t, "the statement has failed before its deadline", err != nil && !errors.Is(err, context.DeadlineExceeded), true)
	h.Fails(t, err, "the database has fallen silent")
	f.enrol("after")
}
