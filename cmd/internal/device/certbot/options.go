package certbot

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/pki"
)

// options are certbot's settings for one lineage, by the names that renewal files use.
type options map[string]option

type option struct {
	value   string
	fromCLI bool // it is from cli.ini
}

// readCLI reads cli.ini, and root's own, which certbot reads after it.
func (f *Folder) readCLI() (options, error) {
	paths := []string{filepath.Join(f.Dir, "cli.ini")}
	if f.root != "" {
		paths = append(paths, filepath.Join(f.root, "root/.config/letsencrypt/cli.ini"))
	}
	global := options{}
	for n, path := range paths {
		flags, err := pki.Load(path, parseCLI)
		if errors.Is(err, fs.ErrNotExist) || n > 0 && errors.Is(err, fs.ErrPermission) {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("certbot's settings: %w", err)
		}
		for _, flag := range slices.Sorted(maps.Keys(flags)) {
			for key, value := range translateFlag(flag, flags[flag]) {
				global[key] = option{value: value, fromCLI: true}
			}
		}
	}
	return global, nil
}

// translateFlag returns the settings that a line of cli.ini stands for.
func translateFlag(flag, value string) map[string]string {
	key := strings.ReplaceAll(flag, "-", "_")
	switch strings.ToLower(value) {
	case "false", "no", "off":
		return nil // the flag counts as not given
	case "true", "yes", "on":
		value = "true"
	}
	isPlugin := slices.Contains([]string{"standalone", "manual", "webroot"}, key) ||
		strings.HasPrefix(key, "dns_") && strings.Count(key, "_") == 1
	switch {
	case isPlugin:
		return map[string]string{"authenticator": flag}
	case key == "nginx" || key == "apache":
		return map[string]string{"authenticator": key, "installer": key}
	case key == "configurator":
		return map[string]string{"authenticator": value, "installer": value}
	case key == "staging" || key == "test_cert":
		staging, _ := device.KnownCA("letsencrypt-staging")
		return map[string]string{"server": staging}
	case key == "no_reuse_key" || key == "no_autorenew" || key == "no_directory_hooks":
		return map[string]string{strings.TrimPrefix(key, "no_"): "false"}
	}
	return map[string]string{storedName(key): value}
}

// storedName returns the one name of a setting that has several.
func storedName(key string) string {
	switch key {
	case "deploy_hook":
		return "renew_hook"
	case "http_01_port":
		return "http01_port"
	case "http_01_address":
		return "http01_address"
	case "preferred_challenges":
		return "pref_challs"
	}
	return key
}

// mergeOptions lets cli.ini override the renewal file, as certbot renew does.
func mergeOptions(sections map[string]map[string]string, global options) options {
	merged := options{}
	for _, name := range slices.Sorted(maps.Keys(sections)) {
		if name == "webroot_map" {
			continue
		}
		for key, value := range sections[name] {
			merged[storedName(key)] = option{value: value}
		}
	}
	maps.Copy(merged, global)
	return merged
}

// take returns a setting and removes it, so that what is left in the end is what nothing has carried over.
func (o options) take(key string) string {
	value := o[key].value
	delete(o, key)
	return value
}

func (o options) takeBool(key string, fallback bool) bool {
	value := o.take(key)
	if value == "" {
		return fallback
	}
	return strings.EqualFold(value, "true") || value == "1"
}

// takeAll is take for all of a plugin's settings.
func (o options) takeAll(plugin string) map[string]string {
	values := map[string]string{}
	for key := range o {
		if belongsTo(key, plugin) {
			values[key] = o.take(key)
		}
	}
	return values
}

func belongsTo(key, plugin string) bool {
	return strings.HasPrefix(withoutPackage(key), strings.ReplaceAll(withoutPackage(plugin), "-", "_")+"_")
}

// unaccounted lists the settings that are left, and that may have a bearing on renewals.
// plugins are the authenticator and the installer in use.
func (o options) unaccounted(plugins ...string) (keys []string) {
	for key, option := range o {
		isOff := option.value == "" || strings.EqualFold(option.value, "false")
		if !isOff && !isIrrelevant(key) && !isForOtherPlugin(key, plugins) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// isForOtherPlugin reports whether a setting belongs to a plugin that the lineage does not use. certbot ignores those too.
func isForOtherPlugin(key string, inUse []string) bool {
	owns := func(plugin string) bool { return belongsTo(key, plugin) }
	return slices.ContainsFunc([]string{"nginx", "apache", "manual", "webroot", "standalone", "dns"}, owns) &&
		!slices.ContainsFunc(inUse, owns)
}

// isIrrelevant reports whether a setting changes nothing about what a renewal leaves behind.
func isIrrelevant(key string) bool {
	return slices.Contains(strings.Fields(irrelevantSettings), key)
}

const irrelevantSettings = "" +
	// Where certbot keeps its own files and notes. The import reads those that it needs.
	"version archive_dir cert privkey chain fullchain account config_dir work_dir logs_dir ari_retry_after " +
	// What certbot prints, logs, asks and calls itself.
	"verbose verbose_level text quiet debug debug_challenges max_log_backups preconfigured_renewal " +
	"non_interactive noninteractive force_interactive user_agent user_agent_comment " +
	// For registering an account, which has been done.
	"email agree_tos register_unsafely_without_email eff_email no_eff_email eab_kid eab_hmac_key eab_hmac_alg " +
	// For getting a first certificate, and for commands other than renew.
	"domain domains cert_name expand duplicate keep keep_until_expiring reinstall renew_with_new_domains " +
	"cert_path key_path chain_path fullchain_path reason delete_after_revoke no_delete_after_revoke checkpoints " +
	// Written into a server's configuration once, where they stay. The import looks for auto-hsts by itself.
	"redirect no_redirect hsts no_hsts uir no_uir staple_ocsp no_staple_ocsp auto_hsts disable_renew_updates " +
	// How the nginx and apache plugins edit that configuration.
	"nginx_sleep_seconds apache_enmod apache_dismod apache_le_vhost_ext apache_vhost_root apache_logs_root " +
	"apache_challenge_location apache_handle_modules apache_handle_sites apache_bin apache_init_script " +
	// They matter only to standalone, to manual or to an installer, which take them.
	"http01_port http01_address https_port pref_challs " +
	// certbot's own checks and waits.
	"strict_permissions disable_hook_validation break_my_certs issuance_timeout no_random_sleep_on_renew " +
	// They make certbot's other commands run hooks as renew does.
	"run_deploy_hooks " +
	// certbot ignores these itself by now.
	"os_packages_only no_self_upgrade no_bootstrap no_permissions_check manual_public_ip_logging_ok " +
	"tls_sni_01_port tls_sni_01_address standalone_supported_challenges"
