package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/text"
)

// A table is aligned this many rows at a time, so that a million need no more memory than a few.
const rowsAtATime = 5000

// listCommand makes a command "list" that prints rows as a table, or as one JSON object a line.
func (a *app) listCommand(short string, columns []string, list func(s session, row func(...string)) error) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{Use: "list", Short: short, Args: cobra.NoArgs, RunE: a.withStore(func(s session) error {
		out := bufio.NewWriter(s.OutOrStdout())
		table, rows := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), 0
		if !asJSON {
			fmt.Fprintln(table, strings.ToUpper(strings.Join(columns, "\t")))
		}
		err := list(s, func(values ...string) {
			object := map[string]string{}
			for n, v := range values {
				object[columns[n]], values[n] = v, cmp.Or(text.Line(v), "-")
			}
			// out keeps the first error, and returns it from Flush.
			if asJSON {
				_ = json.NewEncoder(out).Encode(object)
				return
			}
			fmt.Fprintln(table, strings.Join(values, "\t"))
			if rows++; rows%rowsAtATime == 0 {
				_ = table.Flush()
			}
		})
		if err != nil && rows == 0 && !asJSON {
			return err // headings alone would read as an empty list
		}
		return cmp.Or(err, table.Flush(), out.Flush())
	})}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object a line")
	return cmd
}
