package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"time"
)

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// collect returns what scan makes of each row.
func collect[T any](ctx context.Context, q querier, scan func(*sql.Rows) (T, error), query string, args ...any) (items []T, err error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		item, err := scan(rows)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, rows.Err()
}

// first returns the first of what collect found, or none if it found nothing.
func first[T any](items []T, err, none error) (item T, _ error) {
	if err != nil || len(items) == 0 {
		return item, cmp.Or(err, none)
	}
	return items[0], nil
}

// column scans a row of one column.
func column[T any](rows *sql.Rows) (value T, err error) {
	err = rows.Scan(&value)
	return value, err
}

// changed reports whether a statement touched a row.
func changed(result sql.Result, err error) (bool, error) {
	if err != nil {
		return false, err
	}
	n, err := result.RowsAffected()
	return n > 0, err
}

// millis is NULL for the zero time. It rounds up, so that a row is never found
// due before its time.
func millis(t time.Time) sql.NullInt64 {
	return sql.NullInt64{Int64: t.Add(time.Millisecond - 1).UnixMilli(), Valid: !t.IsZero()}
}
