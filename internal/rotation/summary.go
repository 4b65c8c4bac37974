package rotation

import (
	"fmt"
	"strings"
)

// Summary says in a sentence or two how the rotation stands and what it waits for.
func (r *Rotation) Summary() string {
	switch {
	case r.State == AwaitingKey && r.Issuing:
		return sentences(r.Problem, "Waiting for the issuer")
	case r.State == AwaitingKey:
		return sentences(r.Problem, fmt.Sprintf(`Waiting for a new key, which "keyrelay rotate %s" asks for`, r.Shop))
	case r.State == Probing && r.Stuck:
		return sentences(r.Problem, "The key is safe and holds nothing up, and will be swapped in if the vendor accepts it",
			fmt.Sprintf(`If it is not wanted, an admin drops it with "keyrelay cancel %s --force --rotation %s"`, r.Shop, r.ID))
	case r.State == Probing:
		return sentences(r.Problem, "The key is safe, and will be swapped in as soon as the vendor accepts it")
	case r.State.spreading():
		return sentences(fmt.Sprintf("The key is safe and current, as generation %d", r.Generation), r.laggards(), "The rotation will finish by itself")
	case r.State == Done:
		return fmt.Sprintf("Generation %d is in every location and with every consumer.", r.Generation)
	}
	return sentences(r.Problem)
}

func (r *Rotation) laggards() string {
	var names []string
	add := func(name, problem string) {
		if problem != "" {
			name += " (" + problem + ")"
		}
		names = append(names, name)
	}
	for _, l := range r.Locations {
		if l.Holds != r.Generation {
			add(l.String(), l.Problem)
		}
	}
	for _, c := range r.Consumers {
		if !c.Settled() {
			add("consumer "+string(c.Name), c.Problem)
		}
	}
	if len(names) == 0 {
		return ""
	}
	return "Waiting for " + strings.Join(names, ", ")
}

func sentences(parts ...string) string {
	var text []string
	for _, part := range parts {
		if part != "" {
			text = append(text, strings.ToUpper(part[:1])+strings.TrimSuffix(part[1:], ".")+".")
		}
	}
	return strings.Join(text, " ")
}
