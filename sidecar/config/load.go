package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
)

const envPrefix = "ROWCAST_"

// Overrides are the command line's flags. An empty one was not given.
type Overrides struct {
	DB, Node, Listen, HTTP, Topology, SecretFile string
	HTTPTokenFile, HTTPCert, HTTPKey, HTTPCA     string
	LogLevel, LogFormat                          string
	Peers, Include, Exclude                      []string
	Advertise                                    string
	MDNS                                         bool
	KeepJournalMode                              *bool
}

// Load gathers a node's options and resolves them. Flags beat the ROWCAST_* variables that env
// looks up, which beat the YAML file. If file is "", ROWCAST_CONFIG may name one. An error says
// where the faulty value came from, and never shows a password.
func Load(file string, env func(string) string, flags Overrides) (Config, error) {
	c, set, err := gather(file, env, flags)
	if err != nil {
		return Config{}, err
	}
	c.sources = set
	c, err = c.Resolve()
	return c, set.locate(err)
}

func gather(file string, env func(string) string, flags Overrides) (Config, origins, error) {
	if env == nil {
		env = func(string) string { return "" }
	}
	if file == "" {
		file = env(envPrefix + "CONFIG")
	}
	c, set := Config{}, origins{}
	if file != "" {
		if err := decodeFile(file, &c, set); err != nil {
			return c, nil, err
		}
		if c.Secret != "" && c.SecretFile != "" {
			return c, nil, set.locate(blame("secret_file", errors.New("secret is set as well; remove one")))
		}
		c.DB, c.SecretFile = besideFile(file, c.DB), besideFile(file, c.SecretFile)
	}

	if err := c.prepareAccess(file, env, flags); err != nil {
		return c, nil, set.locate(err)
	}
	// A secret from a stronger source replaces the weaker one's, in whichever form that came.
	switch secret, secretFile := env(envPrefix+"SECRET"), env(envPrefix+"SECRET_FILE"); {
	case secret != "" && secretFile != "" && flags.SecretFile == "":
		return c, nil, errors.New("ROWCAST_SECRET and ROWCAST_SECRET_FILE are both set; unset one")
	case secret != "" || secretFile != "":
		c.Secret, c.SecretFile = "", ""
	}
	if err := decodeEnv(env, reflect.ValueOf(&c).Elem(), "", set); err != nil {
		return c, nil, err
	}
	flags.apply(&c, set)
	return c, set, nil
}

// besideFile makes a relative path in a config file mean the same from any working directory.
func besideFile(file, path string) string {
	if path == "" || filepath.IsAbs(path) || strings.ContainsAny(path, ":=") {
		return path
	}
	return filepath.Join(filepath.Dir(file), path)
}

// flagVariables are second names for the variables of settings whose flag is named otherwise.
var flagVariables = map[string]string{"peers": envPrefix + "PEER", "include": envPrefix + "TABLE"}

// decodeEnv reads a variable for each setting but tables and groups: log.level is ROWCAST_LOG_LEVEL.
func decodeEnv(env func(string) string, section reflect.Value, path string, set origins) error {
	for i, key := range keysOf(section.Type()) {
		field, fieldPath := section.Field(i), joinPath(path, key)
		if isSection(field.Type()) {
			if err := decodeEnv(env, field, fieldPath, set); err != nil {
				return err
			}
			continue
		}
		variable := envPrefix + strings.ToUpper(strings.ReplaceAll(fieldPath, ".", "_"))
		if second, ok := flagVariables[fieldPath]; ok && env(variable) == "" {
			variable = second
		}
		text := env(variable)
		if text == "" {
			continue
		}
		set[fieldPath] = variable
		switch list, isList := field.Addr().Interface().(*[]string); {
		case isList:
			*list = splitList(text)
		case key == "tables":
			return fmt.Errorf("%s: tables can be set only in the config file; to choose tables, use ROWCAST_INCLUDE", variable)
		case field.Kind() == reflect.Map || field.Kind() == reflect.Slice:
			return fmt.Errorf("%s: %s can be set only in the config file", variable, key)
		default:
			if err := setScalar(field, text); err != nil {
				return fmt.Errorf("%s: %w", variable, err)
			}
		}
	}
	return nil
}

func splitList(text string) (items []string) {
	for item := range strings.SplitSeq(text, ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

func (o Overrides) apply(c *Config, set origins) {
	text := func(flag, path string, field *string, value string) {
		if value != "" {
			*field, set[path] = value, flag
		}
	}
	list := func(flag, path string, field *[]string, values []string) {
		if len(values) > 0 {
			*field, set[path] = values, flag
		}
	}
	text("--db", "db", &c.DB, o.DB)
	text("--node", "node", &c.Node, o.Node)
	text("--listen", "listen", &c.Listen, o.Listen)
	text("--http", "http", &c.HTTP, o.HTTP)
	text("--http-token-file", "http_token_file", &c.HTTPTokenFile, o.HTTPTokenFile)
	text("--http-cert", "http_cert", &c.HTTPCert, o.HTTPCert)
	text("--http-key", "http_key", &c.HTTPKey, o.HTTPKey)
	text("--http-ca", "http_ca", &c.HTTPCA, o.HTTPCA)
	text("--topology", "topology", &c.Topology, o.Topology)
	text("--advertise", "advertise", &c.Advertise, o.Advertise)
	text("--secret-file", "secret_file", &c.SecretFile, o.SecretFile)
	text("--log-level", "log.level", &c.Log.Level, o.LogLevel)
	text("--log-format", "log.format", &c.Log.Format, o.LogFormat)
	list("--peer", "peers", &c.Peers, o.Peers)
	list("--table", "include", &c.Include, o.Include)
	list("--exclude", "exclude", &c.Exclude, o.Exclude)
	if o.HTTPTokenFile != "" {
		c.HTTPToken = ""
	}
	if o.SecretFile != "" {
		c.Secret = ""
	}
	if o.MDNS {
		c.MDNS, set["mdns"] = true, "--mdns"
	}
	if o.KeepJournalMode != nil {
		c.KeepJournalMode, set["keep_journal_mode"] = *o.KeepJournalMode, "--keep-journal-mode"
	}
}

// origins tells, by a setting's path, where it was set: a line of the file, a variable or a flag.
type origins map[string]string

// locate adds to an error where the setting that it blames, or the section around it, was set.
func (o origins) locate(err error) error {
	blamed, ok := errors.AsType[*settingError](err)
	if !ok {
		return err
	}
	for path := blamed.path; path != ""; path = path[:max(0, strings.LastIndexByte(path, '.'))] {
		switch origin := o[path]; {
		case strings.HasPrefix(origin, "--"), strings.HasPrefix(origin, envPrefix):
			return fmt.Errorf("%s: %w", origin, blamed.err)
		case origin != "":
			return fmt.Errorf("%s: %w", origin, err)
		}
	}
	return err
}
