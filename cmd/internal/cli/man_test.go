package cli

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	h "github.com/certloop/certloop/internal/harness"
)

func TestManPage(t *testing.T) {
	idle := func(*cobra.Command, []string) error { return nil }
	leaf := &cobra.Command{Use: "revoke SERIAL", Long: "First.\n.so looks like a request, and \\fB like an escape.", RunE: idle}
	leaf.Flags().String("reason", "", "why, as `WORD`")
	group, root := &cobra.Command{Use: "authority"}, &cobra.Command{Use: "tool", Short: "Do things"}
	group.AddCommand(leaf, &cobra.Command{Use: "secret", Hidden: true, RunE: idle})
	root.AddCommand(group)
	var page strings.Builder
	root.SetOut(&page)
	root.SetArgs([]string{"--man"})
	h.Equal(t, "exit status", Main(root), 0)
	h.Contains(t, page.String(), "tool \\- Do things\n", `.SS "tool authority revoke SERIAL [flags]"`, `\-\-reason WORD`, "\n\\&.so looks", `\efB`)
	h.Equal(t, "a hidden command is listed", strings.Contains(page.String(), "secret"), false)
}
