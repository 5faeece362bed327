package config

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"

	"couchgate/internal/databases/catalog"
	"couchgate/internal/events/webhooks"
)

const defaultRetryFor = 24 * time.Hour

// WebhookSettings is what a command needs to work on the webhooks of the settings file.
type WebhookSettings struct {
	Store    `embed:""`
	Webhooks []*webhooks.Hook `kong:"-"`
}

func (c *WebhookSettings) check(from *sources) (err error) {
	if err := c.Store.check(from); err != nil {
		return err
	}
	if c.Webhooks, err = from.file.webhooks(); err == nil && len(c.Webhooks) == 0 {
		return errors.New("no webhook is set: give the settings file that lists them, as --config FILE")
	}
	return err
}

// gatherWebhooks runs after checkDatabases, so that a webhook for a misspelt app does not stay silent for ever.
func (c *Serve) gatherWebhooks(from *sources) (err error) {
	if c.Webhooks, err = from.file.webhooks(); err != nil {
		return err
	}
	offered := catalog.Catalog{Apps: c.Apps, SelfService: c.SelfService}
	for _, hook := range c.Webhooks {
		if anyApp := c.Dev && len(c.Apps)+len(c.SelfService) == 0; hook.App != "" && !anyApp && !offered.TenantsHave(hook.App) {
			return fmt.Errorf("%s: no --app or --self-service names %q", from.file.label(from.file.entries["webhooks"]), hook.App)
		}
	}
	return nil
}

func (f *file) webhooks() (hooks []*webhooks.Hook, err error) {
	list := f.entries["webhooks"]
	if isNull(list.value) {
		return nil, nil
	}
	if list.value.Kind != yaml.SequenceNode {
		return nil, fmt.Errorf(`%s: expected a list, with "- url: …" beginning each webhook`, f.label(list))
	}
	for _, node := range list.value.Content {
		settings, err := f.webhook(target(node))
		if err != nil {
			return nil, err
		}
		hook, err := webhooks.New(settings)
		if err == nil && slices.ContainsFunc(hooks, func(other *webhooks.Hook) bool { return other.Name == hook.Name }) {
			err = errors.New("name: an earlier webhook has the same name, or the same url and no name; give each its own name")
		}
		if err != nil {
			return nil, fmt.Errorf("%s, the webhook on line %d: %w", f.path, node.Line, err)
		}
		hooks = append(hooks, hook)
	}
	return hooks, nil
}

func (f *file) webhook(node *yaml.Node) (hook webhooks.Settings, err error) {
	var secrets, types, includeDocs, retryFor string
	keys := []string{"name", "url", "secret", "app", "when", "types", "include-docs", "retry-for"}
	values := []*string{&hook.Name, &hook.URL, &secrets, &hook.App, &hook.When, &types, &includeDocs, &retryFor}
	entries, err := f.mapping(node, keys)
	if err != nil {
		return hook, err
	}
	for i, key := range keys {
		if *values[i], err = entries[key].text(key == "types" || key == "secret", false); err != nil {
			return hook, fmt.Errorf("%s: %w", f.label(entries[key]), err)
		}
	}
	hook.Secrets, hook.Types, hook.RetryFor = splitList(secrets, ','), splitList(types, ','), defaultRetryFor
	if includeDocs != "" && entries["include-docs"].value.Decode(&hook.IncludeDocs) != nil {
		return hook, fmt.Errorf("%s: expected true or false", f.label(entries["include-docs"]))
	}
	if retryFor != "" {
		if hook.RetryFor, err = parseDuration(retryFor); err != nil || hook.RetryFor < 0 {
			return hook, fmt.Errorf("%s: expected a time such as 24h", f.label(entries["retry-for"]))
		}
	}
	return hook, nil
}
