# Each alert has an entry of its name in docs/runbook.md.
groups:
  - name: keyrelay
    rules:
      - alert: KeyrelayKeyRejected
        expr: max by (shop) (keyrelay_key_rejected) == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The vendor rejects the key of {{ $labels.shop }}."}
      - alert: KeyrelayRotationStalled
        expr: max by (shop) (keyrelay_rotation_unfinished_seconds) > 300
        labels: {severity: critical}
        annotations: {summary: "A rotation of {{ $labels.shop }} is unfinished after five minutes."}
      - alert: KeyrelayRotationOverdue
        expr: min by (shop) (keyrelay_rotation_due_seconds) < -86400
        labels: {severity: warning}
        annotations: {summary: "The rotation of {{ $labels.shop }} is more than a day overdue."}
      - alert: KeyrelayStoreLagging
        expr: max by (shop) (keyrelay_lagging_locations) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A store of {{ $labels.shop }} is not known to hold the key."}
      - alert: KeyrelayConsumerLagging
        expr: max by (shop) (keyrelay_lagging_consumers) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A consumer of {{ $labels.shop }} has not confirmed the key."}
      - alert: KeyrelayConsumerInTrouble
        expr: max by (shop, consumer, reason) (keyrelay_consumer_trouble) == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Consumer {{ $labels.consumer }} of {{ $labels.shop }} may not get the next key: {{ $labels.reason }}."}
      - alert: KeyrelayConsumerTokenExpiring
        expr: min by (shop, consumer) (keyrelay_consumer_token_expiring_seconds) < 7 * 86400
        labels: {severity: warning}
        annotations: {summary: "The token of consumer {{ $labels.consumer }} of {{ $labels.shop }} expires within a week."}
      - alert: KeyrelayChannelFailing
        expr: max by (channel) (keyrelay_channel_failing) == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Deliveries to channel {{ $labels.channel }} fail."}
      - alert: KeyrelayVendorUnreachable
        expr: sum(increase(keyrelay_probes_total{verdict="unknown"}[15m])) > 0 unless sum(increase(keyrelay_probes_total{verdict!="unknown"}[15m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "No probe gets a verdict from the vendor."}
      - alert: KeyrelayQueueBacklog
        expr: max(keyrelay_queue_depth) > 100
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "More than 100 deliveries are waiting."}
      - alert: KeyrelayDown
        expr: absent(keyrelay_database_up == 1)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No Keyrelay node answers with a working database."}
