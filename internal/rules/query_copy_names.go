package rules

import (
	"regexp"
	"strings"

	"couchgate/internal/store/leaves"
)

// A copy describes attachments without holding them, which the store allows only under another name than _attachments.
// So that word is changed wherever it names a field, and changed back in replies. Users' values stay as they are.

var (
	attachmentsWord = regexp.MustCompile(`\b_attachments\b`)
	// jsonString matches each string of a JSON text, with its colon if it is a key.
	jsonString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"(?:\s*:)?`)
)

// AttachmentsInCopy is the other name. Users cannot know it, so no text of theirs has it.
// It is as long as the word, so the lengths of replies stay right.
func (s *Service) AttachmentsInCopy() string {
	return ("a" + s.signer.Digest("attachments in a copy"))[:len("_attachments")]
}

// renameEverywhere is for code and lists of fields. A longer word, such as has_attachments, stays.
func (s *Service) renameEverywhere(text string) string {
	return attachmentsWord.ReplaceAllLiteralString(text, s.AttachmentsInCopy())
}

func (s *Service) renameInKeys(json string) string {
	if !strings.Contains(json, "_attachments") {
		return json
	}
	name := s.AttachmentsInCopy()
	return jsonString.ReplaceAllStringFunc(json, func(text string) string {
		if !strings.HasSuffix(text, ":") {
			return text
		}
		return attachmentsWord.ReplaceAllLiteralString(text, name)
	})
}

// QueryForCopy is a query's JSON body as a copy needs it.
func (s *Service) QueryForCopy(body string) string {
	if !strings.Contains(body, "_attachments") {
		return body
	}
	members := leaves.FieldsOf(s.renameInKeys(body))
	for i, member := range members {
		if member.Name == "fields" || member.Name == "sort" {
			members[i].Value = s.renameEverywhere(member.Value)
		}
	}
	return members.JSON()
}
