package embedded

import (
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"slices"
	"strconv"
	"strings"

	"couchgate/internal/protocol/apierr"
	"couchgate/internal/store/embedded/storage"
)

// readMultipart reads a document whose attachments follow it, in the order of its JSON.
func (c *call) readMultipart() (*incomingDocument, error) {
	_, options, err := mime.ParseMediaType(c.r.Header.Get("Content-Type"))
	if err != nil || options["boundary"] == "" {
		return nil, badContentType("multipart/related needs a boundary")
	}
	body, err := c.body()
	if err != nil {
		return nil, err
	}
	parts := multipart.NewReader(body, options["boundary"])
	part, err := parts.NextRawPart()
	if err != nil {
		return nil, bodyReadError(err)
	}
	data, err := c.readAll(part, 0)
	if err != nil {
		return nil, err
	}
	value, err := parseJSON(data)
	if err != nil {
		return nil, err
	}
	doc, err := parseDocument(value)
	if err == nil {
		doc.parts = parts
	}
	return doc, err
}

func (c *call) uploadParts(doc *incomingDocument) error {
	if doc.parts == nil {
		return nil
	}
	for i := range doc.sources {
		a, source := &doc.Attachments[i], &doc.sources[i]
		if !source.follows {
			continue
		}
		part, err := doc.parts.NextRawPart()
		if errors.Is(err, io.EOF) {
			return nil // uploadInline names the attachment.
		} else if err != nil {
			return bodyReadError(err)
		}
		if err := c.upload(a, part); err != nil {
			return err
		}
		// The digest of a gzip stream is that of its bytes or of their content, depending on who made it.
		if strings.HasPrefix(source.digest, "md5-") && source.digest != a.Digest && !a.Gzip {
			return errDigest
		}
		source.follows = false
	}
	switch _, err := doc.parts.NextRawPart(); {
	case err == nil:
		return apierr.BadRequest("The request has more parts than its document has attachments marked to follow")
	case errors.Is(err, io.EOF):
		return nil
	default:
		return bodyReadError(err)
	}
}

func relatedType(boundary string) string { return `multipart/related; boundary="` + boundary + `"` }

// addRelated appends a revision and then its attachments, as they are stored.
func (c *call) addRelated(r *revision, o readOptions, boundary string) error {
	o.encodingInfo = true
	c.add("--", boundary, "\r\nContent-Type: application/json\r\n\r\n")
	c.out = r.appendJSON(c.out, o)
	c.add("\r\n--", boundary)
	wanted := r.attachmentFilter(o)
	for i := range r.content.Attachments {
		a := &r.content.Attachments[i]
		if !wanted(a) {
			continue
		}
		name := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(headerSafe(a.Name))
		c.add("\r\nContent-Disposition: attachment; filename=\"", name, "\"\r\nContent-Type: ", headerSafe(a.ContentType))
		c.add("\r\nContent-Length: ", strconv.FormatInt(a.Size, 10))
		if a.Gzip {
			c.add("\r\nContent-Encoding: gzip")
		}
		c.add("\r\n\r\n")
		if err := c.addStored(a, span{0, a.Size}); err != nil {
			return err
		}
		c.add("\r\n--", boundary)
	}
	c.add("--")
	return c.sendIfLarge()
}

// addPart appends the headers and body of a revision's part in a multipart/mixed reply, which always has attachments.
func (c *call) addPart(r *revision, o readOptions) error {
	r, err := c.load(r)
	if err != nil {
		return err
	}
	o.attachments, o.encodingInfo = true, true
	wanted := r.attachmentFilter(o)
	if slices.ContainsFunc(r.content.Attachments, func(a storage.Attachment) bool { return wanted(&a) }) {
		boundary := newID()
		c.add("\r\nContent-Type: ", relatedType(boundary), "\r\n\r\n")
		return c.addRelated(r, o, boundary)
	}
	c.add("\r\nContent-Type: application/json\r\n\r\n")
	c.out = r.appendJSON(c.out, o)
	return c.sendIfLarge()
}

const errorPartHeader = "\r\nContent-Type: application/json; error=\"true\"\r\n\r\n"

func (c *call) addMixed(all []requestedRevision, o readOptions) error {
	boundary := newID()
	c.setHeader("Content-Type", `multipart/mixed; boundary="`+boundary+`"`)
	c.add("--", boundary)
	for _, one := range all {
		if one.revision == nil {
			c.add(errorPartHeader)
			c.addMissing(one.missing)
		} else if err := c.addPart(one.revision, o); err != nil {
			return err
		}
		c.add("\r\n--", boundary)
	}
	c.add("--")
	return nil
}
