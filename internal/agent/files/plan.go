package files

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/keyrelay/keyrelay/apikey"
)

// An arbiter decides about the keys that are found in a file.
type arbiter interface {
	// isEarlier reports whether a key is one that the shop had before the current one.
	isEarlier(apikey.Key) (bool, error)
	// mayReplace returns why a key must stay, or nil.
	mayReplace(found apikey.Key, earlier bool) error
}

// A plan decides where the current key goes in one target: its file, and for PHP the files that
// this includes.
//
// Keys are found by their value first, which needs no parser. Syntax only fills a placeholder,
// replaces a key that the shop never had, or adds an entry that is missing.
type plan struct {
	documents []*document
	format    Format
	current   apikey.Key
	arbiter   arbiter

	ours     map[apikey.Fingerprint]bool // the current key and the earlier ones that were found
	inEffect bool                        // one of those lies outside a comment
	problems []error
	unsure   error // why a key that was left might be an earlier one
}

// make fills in each document's changes. Those may be saved even if it returns an error, which
// says what it had to leave.
func (p *plan) make() error {
	p.replaceEarlierKeys()
	// A PHP file defines a constant more than once only in branches, for different environments.
	// Elsewhere each entry may be the one that a reader takes.
	if p.format != PHP || !p.someEntryIsOurs() {
		p.fillEntries()
	}
	switch {
	case p.inEffect || len(p.problems) > 0:
	case p.unsure != nil:
		return p.unsure
	default:
		p.addEntry()
	}
	return errors.Join(p.problems...)
}

func (p *plan) replaceEarlierKeys() {
	p.ours = map[apikey.Fingerprint]bool{p.current.Fingerprint(): true}
	for _, d := range p.documents {
		for _, found := range d.keys {
			if !found.key.Equal(p.current) {
				earlier, err := p.arbiter.isEarlier(found.key)
				if p.unsure = cmp.Or(p.unsure, err); !earlier {
					continue
				}
				p.ours[found.key.Fingerprint()] = true
				p.replace(d, found)
			}
			p.inEffect = p.inEffect || !d.inComment(found)
		}
	}
}

func (p *plan) someEntryIsOurs() bool {
	return slices.ContainsFunc(p.documents, func(d *document) bool {
		return slices.ContainsFunc(d.entries, func(entry slot) bool {
			found := d.keyIn(entry)
			return found != nil && p.ours[found.key.Fingerprint()]
		})
	})
}

func (p *plan) fillEntries() {
	if d, unknown := p.unknownInclude(); unknown != nil && slices.ContainsFunc(p.documents, func(d *document) bool { return d.guarded }) {
		p.refuse(d, fmt.Errorf("%w, so that a definition here would have no effect; give that file to --write", unknown))
		return
	}
	filled := false
	var others []func() bool
	for _, d := range p.documents {
		for _, entry := range d.entries {
			if found := d.keyIn(entry); found == nil {
				d.changes, filled = append(d.changes, entry), true
			} else if !p.ours[found.key.Fingerprint()] {
				others = append(others, func() bool { return p.replace(d, *found) })
			}
		}
	}
	if p.format == PHP && filled {
		others = nil
	}
	before := len(p.problems)
	for _, replace := range others {
		filled = replace() || filled
	}
	if p.format == PHP && filled {
		p.problems = p.problems[:before] // the keys that stay belong to other branches
	}
	p.inEffect = p.inEffect || filled
}

func (p *plan) unknownInclude() (*document, error) {
	for _, d := range p.documents {
		for _, included := range d.includes {
			if included.unknown != nil {
				return d, included.unknown
			}
		}
	}
	return nil, nil
}

func (p *plan) replace(d *document, found foundKey) bool {
	if why := p.arbiter.mayReplace(found.key, p.ours[found.key.Fingerprint()]); why != nil {
		p.refuse(d, mistake(d.text, found.start, fmt.Sprintf("holds key %s, %v", found.key.Fingerprint(), why)))
		return false
	}
	d.changes = append(d.changes, found.slot)
	return true
}

// addEntry adds one only if no file has anything that might already define the key.
func (p *plan) addEntry() {
	first := p.documents[0]
	for _, d := range p.documents {
		if d.doubt != nil {
			p.refuse(d, d.doubt)
			return
		}
	}
	switch d, unknown := p.unknownInclude(); {
	case unknown != nil:
		p.refuse(d, addByHand(unknown, first.addition))
	case first.noPlace != nil:
		p.refuse(first, addByHand(first.noPlace, first.addition))
	default:
		first.changes = append(first.changes, first.addition)
	}
}

func (p *plan) refuse(d *document, why error) {
	p.problems = append(p.problems, fmt.Errorf("%s was left alone: %w", d.path, why))
}
