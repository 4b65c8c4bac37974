package vendors

import (
	"encoding/json"
	"net/url"
	"strings"
)

// A Call is a request that manages keys. See [Fill] for what its path and body may have in them.
type Call struct {
	Method string `yaml:"method"`
	Path   string `yaml:"path"`
	Body   string `yaml:"body"`
}

// Has reports whether the call has a placeholder, such as "id".
func (c Call) Has(name string) bool {
	for _, template := range []string{c.Path, c.Body} {
		for _, found := range placeholdersIn(template) {
			if found.name == name {
				return true
			}
		}
	}
	return false
}

// A KeyList is the GET that lists an account's keys. It is sent with Create's credential.
type KeyList struct {
	Path string `yaml:"path"`
	// Items is a JSON path to the array, and is empty where the reply is the array.
	Items string `yaml:"items"`
	// Next is a JSON path to the URL of the next page, for a vendor that has no Link header.
	Next string `yaml:"next"`

	// These are JSON paths into one item. All but ID are optional.
	ID       string `yaml:"id"`
	Name     string `yaml:"name"`
	EndsWith string `yaml:"ends_with"`
	LastUsed string `yaml:"last_used"`
	Rights   string `yaml:"rights"`
}

// Create is the call that makes a key.
type Create struct {
	Call `yaml:",inline"`
	// Key and ID are JSON paths into its reply. Of a pair, they lead to the secret and to the part before it.
	Key string `yaml:"key"`
	ID  string `yaml:"id"`
	// Lifetime is how far ahead "{expires}" and "{expires_at}" lie.
	Lifetime Duration `yaml:"lifetime"`
	// Credential is sent with this call, List and Revoke, in place of the shop's current key.
	Credential *Credential `yaml:"credential"`
}

// Revoke says that a new key leaves the old one working. With no Path, a person revokes that.
type Revoke struct {
	Call `yaml:",inline"`
	// After is how long the old key stays once everyone has switched.
	After Duration `yaml:"after"`
}

// KeysOverlap reports whether making a key is known to leave the others working.
func (p *Profile) KeysOverlap() bool { return p.Revoke != nil }

// CanRevoke reports whether the profile has a call that revokes a key.
func (p *Profile) CanRevoke() bool { return p.Revoke != nil && p.Revoke.Path != "" }

// RevokesByKey reports whether that call names a key by the key itself, and needs no id.
func (p *Profile) RevokesByKey() bool { return p.CanRevoke() && !p.Revoke.Has("id") }

// TracksUse reports whether the vendor says when a key was last used.
func (p *Profile) TracksUse() bool { return p.List != nil && p.List.LastUsed != "" }

// DrawsKeys reports whether Keyrelay chooses a new key, and tells the vendor.
func (p *Profile) DrawsKeys() bool { return p.Create != nil && p.Create.Has("new_key") }

// Fill is what takes the place of the placeholders in a call: "{account}", "{rotation}", "{expires}",
// "{expires_at}", "{id}", "{key}", "{new_key}" and "{rights}". Only Rights can have a character that JSON needs escaped.
type Fill struct {
	Account, Rotation, Expires, ID, ExpiresAt string

	Key    string // for "{key}" and "{new_key}"
	Rights Rights // "{rights.NAME}" stands for one member of it
}

// In returns a path, a form or a JSON body with its placeholders filled in.
func (f Fill) In(template string) string {
	var filled strings.Builder
	done := 0
	for _, found := range placeholdersIn(template) {
		if value, known := f.valueOf(found, IsJSONBody(template)); known {
			filled.WriteString(template[done:found.start] + value)
			done = found.end
		}
	}
	return filled.String() + template[done:]
}

func (f Fill) valueOf(p placeholder, inJSON bool) (value string, known bool) {
	value, known = map[string]string{
		"account": f.Account, "rotation": f.Rotation, "expires": f.Expires, "expires_at": f.ExpiresAt, "id": f.ID,
		"key": f.Key, "new_key": f.Key, "rights": string(f.Rights.member(p.member)),
	}[p.name]
	if inJSON || p.name != "rights" && !strings.HasSuffix(p.name, "key") {
		return value, known
	}
	if p.name == "rights" {
		_ = json.Unmarshal([]byte(value), &value) // outside JSON, a text goes without its quotation marks
	}
	return url.QueryEscape(value), known
}

// IsJSONBody reports whether a call's body is JSON. Any other is a form.
func IsJSONBody(body string) bool {
	body = strings.TrimSpace(body)
	return strings.HasPrefix(body, "{") || strings.HasPrefix(body, "[")
}

// A placeholder is a "{name}" or "{name.member}" in a template.
type placeholder struct {
	start, end   int
	name, member string
}

// placeholdersIn leaves out the selections of a GraphQL query, as in "errors{message}" or "deleted(…) {id}".
func placeholdersIn(template string) (found []placeholder) {
	var query []int
	if IsJSONBody(template) {
		query = compiled(`"query"\s*:\s*"(?:[^"\\]|\\.)*"`).FindStringIndex(template)
	}
	for _, at := range compiled(`\{(\w+)(?:\.([\w.-]+))?\}`).FindAllStringSubmatchIndex(template, -1) {
		p := placeholder{start: at[0], end: at[1], name: template[at[2]:at[3]]}
		if at[4] >= 0 {
			p.member = template[at[4]:at[5]]
		}
		afterField := compiled(`[\w)]\s*$`).MatchString(template[max(0, p.start-20):p.start])
		if query == nil || p.start < query[0] || p.start > query[1] || !afterField || p.name == "rotation" || p.name == "expires" {
			found = append(found, p)
		}
	}
	return found
}
