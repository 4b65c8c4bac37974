package api

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/server/access"
	"github.com/keyrelay/keyrelay/internal/server/audit"
	"github.com/keyrelay/keyrelay/internal/shop"
)

func (a *api) auditRoutes() {
	route(a, operation{http.MethodGet, "/v1/audit", access.ListAudit, "list-audit", "List audit entries, newest first", http.StatusOK}, a.listAudit)
	route(a, operation{http.MethodGet, "/v1/audit/verify", access.VerifyAudit, "verify-audit", "Check the audit trail's chain", http.StatusOK}, a.verifyAudit)
}

func (a *api) listAudit(ctx context.Context, in *struct {
	Paging
	Principal string    `query:"principal"`
	Action    string    `query:"action"`
	Shop      string    `query:"shop"`
	Allowed   string    `query:"allowed" enum:"true,false"`
	Since     time.Time `query:"since"`
	Until     time.Time `query:"until"`
},
) (*reply[client.Page[client.AuditEntry]], error) {
	filter := audit.Filter{Principal: in.Principal, Action: in.Action, Shop: in.Shop, Since: in.Since, Until: in.Until}
	if in.Allowed != "" {
		filter.Allowed = new(in.Allowed == "true")
	}
	if err := a.Gate.Trail.Flush(ctx); err != nil {
		return nil, err
	}
	return lister[audit.Entry, client.AuditEntry]{
		fetch: func(p Paging) (_ []audit.Entry, err error) {
			if filter.Cursor, err = p.number(); err != nil {
				return nil, err
			}
			filter.Limit = p.Limit
			return a.Ledger.Audit(ctx, filter)
		},
		cursor: func(e audit.Entry) string { return fmt.Sprint(e.Seq) },
		view: func(e audit.Entry) (client.AuditEntry, bool) {
			return client.AuditEntry(e), a.may(ctx, access.ReadAudit, shop.Name(e.Shop))
		},
	}.page(in.Paging)
}

func (a *api) verifyAudit(ctx context.Context, _ *struct{}) (*reply[client.AuditVerdict], error) {
	reached, fault, err := a.Chain.Verify(ctx, a.Ledger)
	return &reply[client.AuditVerdict]{client.AuditVerdict{Intact: fault == "", Entries: reached.Seq, Hash: reached.Hash, Fault: fault}}, err
}
