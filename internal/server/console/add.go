package console

import (
	"context"
	"net/http"
	"strings"

	"github.com/gin-gonic/gin"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/rotation"
	"github.com/keyrelay/keyrelay/internal/schedule"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/view"
	"github.com/keyrelay/keyrelay/internal/shop"
)

// An addForm is what a person has entered for a new shop, but for its key.
type addForm struct {
	Offers                                       []rotation.Offer
	Name, Environment, Account, Locations, Every string
	ByHand                                       bool
}

// adding is page, for a visitor who may register shops. The audit trail gets only a refusal here, since no shop is named yet.
func (c *console) adding(show func(context.Context, *visit) error) gin.HandlerFunc {
	return c.page(access.ListShops, func(ctx context.Context, v *visit) error {
		if !c.Gate.May(v.principal, access.PutShop, "") {
			return c.allow(ctx, v, access.PutShop)
		}
		return show(ctx, v)
	})
}

func (c *console) showAddForm(_ context.Context, v *visit) error {
	render(c, v, http.StatusOK, "add", "", addForm{Offers: c.Engine.Offers(), Every: "90d"})
	return nil
}

func (c *console) add(ctx context.Context, v *visit) error {
	field := func(name string) string { return strings.TrimSpace(v.form(name)) }
	form := addForm{c.Engine.Offers(), field("name"), field("environment"), field("account"), field("locations"), field("every"), field("by_hand") != ""}
	s, warnings, err := c.addShop(ctx, v, form)
	if err == nil {
		return c.showShop(ctx, v, s.Name, http.StatusCreated, "", warnings...)
	}
	// A key that was pasted into another field must not come back in the page.
	for _, entry := range []*string{&form.Name, &form.Account, &form.Locations, &form.Every} {
		for _, offer := range form.Offers {
			if redact.HasKey(*entry, redact.Secret) || len(offer.Vendor.Key.FindAll(*entry)) > 0 {
				*entry = ""
			}
		}
	}
	problem, outcome := c.explain(err), ". Nothing was added."
	if view.Explain(err) == nil {
		outcome = ". The shop may have been added; it is safe to send this again."
	}
	render(c, v, problem.Status, "add", strings.TrimSuffix(problem.Detail, ".")+outcome, form)
	return nil
}

// addShop asks for the same two actions as the API's route, now that the shop has a name.
func (c *console) addShop(ctx context.Context, v *visit, form addForm) (*shop.Shop, []string, error) {
	name := shop.Name(form.Name)
	if err := shop.CheckName("name", name); err != nil {
		return nil, nil, err
	} else if form.Environment == "" {
		return nil, nil, shop.BadField("vendor", "choose one")
	}
	for _, action := range []access.Action{access.PutShop, access.StartRotation} {
		if err := c.Gate.Allow(ctx, access.Request{Principal: v.principal, Action: action, Shop: name}); err != nil {
			return nil, nil, err
		}
	}
	spec := client.ShopSpec{ShopID: form.Account, Environment: form.Environment, Schedule: &client.Schedule{Every: form.Every}}
	for _, line := range strings.FieldsFunc(form.Locations, func(r rune) bool { return r == '\r' || r == '\n' }) {
		location, err := client.ParseLocation(line)
		if err != nil {
			return nil, nil, &shop.FieldError{Field: "locations", Err: err}
		}
		spec.Locations = append(spec.Locations, location)
	}
	addition := rotation.Addition{Spec: view.SpecOf(spec), ByHand: form.ByHand}
	if key := v.form("key"); key != "" {
		addition.Key = []byte(key)
	}
	return c.Engine.Add(ctx, name, addition, v.name())
}

// setSchedule takes the form of a shop's page. Its second button only pauses or resumes the schedule that is in force.
func (c *console) setSchedule(ctx context.Context, v *visit) error {
	field := func(name string) string { return strings.TrimSpace(v.form(name)) }
	err := c.Engine.ChangeSchedule(ctx, v.shopName(), func(s *schedule.Schedule) error {
		if pause := field("pause"); pause != "" {
			s.Paused = pause == "true" && !s.IsZero()
			return nil
		}
		entered := schedule.Schedule{Every: field("every"), Cron: field("cron"), Timezone: field("timezone")}
		shown := schedule.Schedule{Every: field("shown_every"), Cron: field("shown_cron"), Timezone: field("shown_timezone")}
		if !s.SameTimes(shown) && !s.SameTimes(entered) {
			return errStaleSchedule
		}
		entered.Paused = s.Paused && !entered.IsZero()
		*s = entered
		return nil
	})
	return c.backToShop(ctx, v, err)
}

var errStaleSchedule = view.NewProblem(http.StatusConflict, client.CodeInvalid,
	"Someone has changed the schedule since your page was loaded, so yours was not saved. This page shows theirs.")
