package config

import (
	"errors"
	"fmt"
	"time"

	"go.yaml.in/yaml/v3"

	"couchgate/internal/config/yamlfile"
)

const defaultRetryFor = 24 * time.Hour

// Webhook is one webhook in the settings file, as it is written. The webhooks package checks it.
type Webhook struct {
	// Name identifies the webhook's stored state. By default it follows from the URL.
	Name, URL string
	// Secrets has several while one replaces another. Each signs every request.
	Secrets     []string
	Types       []string
	App, When   string
	IncludeDocs bool
	// RetryFor is how long after an event was recorded its delivery is still retried.
	RetryFor time.Duration
	// Origin says where it is written, for errors.
	Origin string
}

// WebhookSettings is what a command needs to work on the webhooks of the settings file.
type WebhookSettings struct {
	Store    `embed:""`
	Webhooks []Webhook `kong:"-"`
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

func (c *Serve) gatherWebhooks(from *sources) (err error) {
	c.Webhooks, err = from.file.webhooks()
	return err
}

func (f *file) webhooks() (hooks []Webhook, err error) {
	list := f.entries["webhooks"]
	if yamlfile.IsNull(list.Value) {
		return nil, nil
	}
	if list.Value.Kind != yaml.SequenceNode {
		return nil, fmt.Errorf(`%s: expected a list, with "- url: …" beginning each webhook`, f.Label(list))
	}
	for _, node := range list.Value.Content {
		hook, err := f.webhook(yamlfile.Target(node))
		if err != nil {
			return nil, err
		}
		hook.Origin = fmt.Sprintf("%s, the webhook on line %d", f.Path, node.Line)
		hooks = append(hooks, hook)
	}
	return hooks, nil
}

func (f *file) webhook(node *yaml.Node) (hook Webhook, err error) {
	var secrets, types, includeDocs, retryFor string
	keys := []string{"name", "url", "secret", "app", "when", "types", "include-docs", "retry-for"}
	values := []*string{&hook.Name, &hook.URL, &secrets, &hook.App, &hook.When, &types, &includeDocs, &retryFor}
	entries, err := f.Mapping(node, keys)
	if err != nil {
		return hook, err
	}
	for i, key := range keys {
		if *values[i], err = entries[key].Text(key == "types" || key == "secret", false); err != nil {
			return hook, fmt.Errorf("%s: %w", f.Label(entries[key]), err)
		}
	}
	hook.Secrets, hook.Types, hook.RetryFor = splitList(secrets, ','), splitList(types, ','), defaultRetryFor
	if includeDocs != "" && entries["include-docs"].Value.Decode(&hook.IncludeDocs) != nil {
		return hook, fmt.Errorf("%s: expected true or false", f.Label(entries["include-docs"]))
	}
	if retryFor != "" {
		if hook.RetryFor, err = ParseDuration(retryFor); err != nil || hook.RetryFor < 0 {
			return hook, fmt.Errorf("%s: expected a time such as 24h", f.Label(entries["retry-for"]))
		}
	}
	return hook, nil
}
